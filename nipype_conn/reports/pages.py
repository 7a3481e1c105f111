"""Self-contained pages from templates, in which all text is escaped."""

import base64
import io
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib import rc_context
from matplotlib.figure import Figure

from nipype_conn import __version__

WIDTH_INCHES = 11.0
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}


class Picture(NamedTuple):
    """A figure in a page."""

    source: str
    caption: str

    @classmethod
    def of(cls, png: bytes, caption: str) -> "Picture":
        """Embed a PNG file's content."""
        return cls("data:image/png;base64," + base64.b64encode(png).decode(), caption)

    @classmethod
    def drawn(cls, draw: Callable[..., Figure], *what: Any, caption: str) -> "Picture":
        """Call a drawing function in the pages' style."""
        png = io.BytesIO()
        with rc_context(_STYLE):
            draw(*what).savefig(
                png, dpi=150, pil_kwargs={"compress_level": 3}, metadata={"Software": "nipype-conn"}
            )
        return cls.of(png.getvalue(), caption)


class Table(NamedTuple):
    """Rows of cells under a header."""

    header: list[str]
    rows: list[list[Any]]


class Section(NamedTuple):
    """A heading, with pictures and a table."""

    title: str
    pictures: list[Picture]
    table: Table | None = None


def render(template: str, **content: Any) -> str:
    """Fill in one of the templates."""
    return _environment().get_template(template).render(version=__version__, **content)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("nipype_conn.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["cell"] = _cell
    return environment


def _cell(value: object) -> object:
    if value is None or value != value:
        return "n/a"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e6 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else value
