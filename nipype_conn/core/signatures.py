"""Kernels' argument types as JSON, so that they can be compiled before anything calls them."""

from importlib import import_module
from typing import Any

from numba import types


def described(kind: Any) -> Any:
    """Return a Numba type in plain words. Raises `TypeError` for one that no usual kernel takes."""
    if isinstance(kind, types.Array) and not isinstance(kind.dtype, types.Record):
        return f"{kind.dtype} {kind.ndim}d {kind.layout}{'' if kind.mutable else ' readonly'}"
    if isinstance(kind, types.BaseNamedTuple):
        home = kind.instance_class
        return {f"{home.__module__}:{home.__name__}": list(map(described, kind))}
    if isinstance(kind, types.UniTuple):
        return {"repeat": [described(kind.dtype), kind.count]}
    if isinstance(kind, types.BaseTuple):
        return list(map(described, kind))
    is_scalar = isinstance(kind, types.Number | types.Boolean | types.NoneType)
    # Only another kernel passes a literal, and that compiles this one too.
    if is_scalar and not isinstance(kind, types.Literal):
        return str(kind)
    raise TypeError(f"{kind} cannot be described")


def numba_type(description: Any) -> Any:
    """Undo `described`."""
    if isinstance(description, list):
        return types.BaseTuple.from_types(list(map(numba_type, description)))
    if isinstance(description, dict):
        [(name, parts)] = description.items()
        if name == "repeat":
            return types.UniTuple(numba_type(parts[0]), parts[1])
        return types.BaseTuple.from_types(list(map(numba_type, parts)), named(name))
    scalar, *shape = description.split()
    kind = types.boolean if scalar == "bool" else getattr(types, scalar)
    if not shape:
        return kind
    return types.Array(kind, int(shape[0].removesuffix("d")), shape[1], "readonly" in shape)


def named(name: str) -> Any:
    """Import ``module:attribute``."""
    module, attribute = name.split(":")
    return getattr(import_module(module), attribute)
