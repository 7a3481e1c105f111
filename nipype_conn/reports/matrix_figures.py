"""Region matrices in hemisphere order."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import text_to_path
from matplotlib.ticker import Formatter, FuncFormatter
from matplotlib.transforms import IdentityTransform

from nipype_conn.anatomy.hemispheres import LEFT, NEITHER, RIGHT
from nipype_conn.reports.pages import WIDTH_INCHES, Cells, tell_cells

_MOST_NAMES = 90
_NAME_LETTERS = (23, 38)
_MOST_DECADES = 15
_LINEAR_RANGE = 20
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Regions(NamedTuple):
    """An atlas's regions in the matrix's order."""

    names: tuple[str, ...]
    sides: np.ndarray
    centres: np.ndarray | None = None


def with_units(measure: str, units: str) -> str:
    """Label a colour bar."""
    if measure in units:
        return units
    return f"{measure} ({plain_units(units)})" if plain_units(units) else measure


def plain_units(units: str) -> str:
    """Spell a sidecar's units for people; nothing for a pure number."""
    return "" if units == "1" else units.replace("^2", "²").replace("^3", "³")


def fitting_scale(matrix: np.ndarray) -> Normalize:
    """Span the positive entries, by their logarithm if they differ widely."""
    positive = matrix[(matrix > 0) & ~np.eye(len(matrix), dtype=bool)]
    low, high = np.percentile(positive, [2, 99.5]) if len(positive) else (1, 1)
    if high < _LINEAR_RANGE * low:
        return Normalize(low if low < high else 0, high)
    return LogNorm(max(low, high * 10.0**-_MOST_DECADES), high)


def tick_format(scale: Normalize) -> Formatter | None:
    """Write a logarithmic scale's powers as plain text: Matplotlib's typesetting is slow."""
    return FuncFormatter(_power_of_ten) if isinstance(scale, LogNorm) else None


def _power_of_ten(value: float, _: int) -> str:
    power = round(np.log10(value))
    if not np.isclose(value, 10.0**power, atol=0):
        return f"{value:.3g}"
    return f"10{str(power).translate(_SUPERSCRIPTS)}"


def mark_clipping(bar: Colorbar, values: np.ndarray) -> None:
    """Say at each end of a colour bar how far the positive values go beyond it."""
    positive = values[values > 0]
    style: Any = {"transform": bar.ax.transAxes, "size": 7, "color": "0.3", "ha": "center"}
    if (positive > bar.norm.vmax).any():
        bar.ax.text(0.5, 1.03, f"clipped; up\nto {positive.max():.3g}", va="bottom", **style)
    if (positive < bar.norm.vmin).any():
        bar.ax.text(0.5, -0.03, f"clipped; down\nto {positive.min():.3g}", va="top", **style)


def show_matrix(
    axes: Axes,
    matrix: np.ndarray,
    regions: Regions,
    scale: Normalize,
    label: str,
    *,
    colours: str = "magma_r",
    named: bool = True,
    units: str = "",
) -> None:
    """Draw a matrix with its colour bar. Zeros are white; the diagonal and ``n/a`` are grey."""
    order = np.argsort(regions.sides, kind="stable")
    values = matrix[np.ix_(order, order)]
    tell_cells(axes, Cells([regions.names[row] for row in order], values.copy(), units))
    np.fill_diagonal(values, np.nan)
    floor = scale.vmin or 0
    shown = np.where(values == 0, floor / 2 if floor else -1, np.maximum(values, floor))
    palette = colormaps[colours].with_extremes(bad="0.8", under="white")
    image = axes.imshow(shown, norm=scale, cmap=palette, interpolation="nearest")
    place = axes.inset_axes((1.07 if named else 1.12, 0.15, 0.03, 0.7))
    bar = axes.figure.colorbar(image, cax=place, format=tick_format(scale))
    bar.set_label(label, parse_math=False)
    bar.minorticks_off()
    mark_clipping(bar, values)
    mark_regions(axes, regions, order, named=False)
    if named and len(order) <= _MOST_NAMES:
        _outline_names(axes, _row_names(regions, order))


def mark_regions(axes: Axes, regions: Regions, order: np.ndarray, *, named: bool = True) -> None:
    """Label a matrix's hemispheres, and its rows if they are few."""
    axes.spines[:].set_visible(False)
    axes.set(xticks=[], yticks=[])
    _mark_sides(axes, regions.sides[order])
    if named and len(order) <= _MOST_NAMES:
        names = _row_names(regions, order)
        style: Any = {"size": _name_size(names), "ha": "right", "va": "center"}
        for row, name in enumerate(names):
            beside = axes.get_yaxis_transform()
            axes.text(-0.008, row, name, transform=beside, parse_math=False, **style)


def _row_names(regions: Regions, order: np.ndarray) -> tuple[str, ...]:
    return tuple(_shortened(regions.names[row], len(order)) for row in order)


def _name_size(names: tuple[str, ...]) -> float:
    return min(8, 370 / len(names))


def _outline_names(axes: Axes, names: tuple[str, ...]) -> None:
    """Name the rows by outlines. As text, each of a page's matrices would lay them out again."""
    shapes = PathCollection(
        _outlines(names),
        sizes=[1],
        offsets=[(-0.008, row) for row in range(len(names))],
        offset_transform=axes.get_yaxis_transform(),
        transform=IdentityTransform(),
        color="black",
        linewidths=0.08,
        clip_on=False,
    )
    axes.add_collection(shapes, autolim=False)


@lru_cache(maxsize=4)
def _outlines(names: tuple[str, ...]) -> list[Path]:
    """Return each name in points, from the middle of its right end."""
    size = _name_size(names)
    paths = []
    for name in names:
        points, codes = text_to_path.get_text_path(FontProperties(), name, ismath=False)
        vertices = np.reshape(points, (-1, 2)) * size / text_to_path.FONT_SCALE
        paths.append(Path(vertices - (vertices[:, 0].max(initial=0), 0.3 * size), codes))
    return paths


def draw_statistics(statistics: dict[str, np.ndarray], regions: Regions, name: str) -> Figure:
    """Draw a group's mean, variability and consistency side by side."""
    figure = Figure(figsize=(WIDTH_INCHES, 3.3), layout="constrained")
    mean = statistics["mean"]
    variation = statistics["sd"] / np.where(mean == 0, 1, mean)
    widest = np.nanpercentile(variation, 99) if (variation > 0).any() else 0
    panels = (
        (mean, fitting_scale(mean), f"mean {name}", "magma_r"),
        (variation, Normalize(0, widest or 1), "SD / mean", "viridis_r"),
        (statistics["strong"], Normalize(0, 1), "share in whom it is strong", "Blues"),
    )
    for axes, (matrix, scale, label, colours) in zip(figure.subplots(1, 3), panels, strict=True):
        show_matrix(
            axes, matrix, regions, scale, "", colours=colours, named=False, units=f"({label})"
        )
        axes.set_title(label, pad=18, parse_math=False)
    return figure


def _mark_sides(axes: Axes, sides: np.ndarray) -> None:
    style: Any = {"ha": "center", "va": "center", "clip_on": False}
    for side, word in ((LEFT, "left"), (RIGHT, "right"), (NEITHER, "")):
        if len(rows := np.flatnonzero(sides == side)):
            axes.text(rows.mean(), 1.035, word, transform=axes.get_xaxis_transform(), **style)
            beside = axes.get_yaxis_transform()
            axes.text(1.04, rows.mean(), word, transform=beside, rotation=-90, **style)
            for line in (axes.axhline, axes.axvline) if rows[0] else ():
                line(rows[0] - 0.5, color="black", linewidth=0.6)


def _shortened(name: str, rows: int) -> str:
    """Cut a name to the margin, which holds more of the small letters of many rows."""
    most = int(np.clip(0.45 * rows, *_NAME_LETTERS))
    return name if len(name) <= most else name[: most - 1] + "…"
