"""Public names that load on first use, so that ``--help`` waits for neither Nipype nor Numba."""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def load_on_use(
    package: str, names_by_module: dict[str, list[str]]
) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """Return a package's ``__all__``, ``__getattr__`` and ``__dir__``."""
    homes = {name: module for module, names in names_by_module.items() for name in names}

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(f"nipype_conn.{homes[name]}"), name)

    return sorted(homes), load, lambda: sorted(homes)
