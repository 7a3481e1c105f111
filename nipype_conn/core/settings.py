"""Frozen settings whose default, range and help text are written once, on the field."""

import dataclasses
import math
import os
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple, Self, get_args, get_origin, get_type_hints

from nipype_conn.core.errors import InputError, listed


@dataclasses.dataclass(frozen=True)
class ByPreset:
    """A default that depends on the class's field ``preset``."""

    accurate: Any
    published: Any

    def __str__(self) -> str:
        return f"{self.accurate}; published: {self.published}"


def setting(
    default: Any,
    meaning: str,
    *,
    low: float = -math.inf,
    high: float = math.inf,
    metavar: str = "X",
    sloppy: Any = None,
) -> Any:
    """Declare a field of a `Settings` class.

    A number must lie in [low, high]. `sloppy` replaces the default in a quick trial.
    """
    details = {"meaning": meaning, "low": low, "high": high, "metavar": metavar, "sloppy": sloppy}
    return dataclasses.field(default=default, metadata=details)


class Option(NamedTuple):
    """One field of a `Settings` class, as flags and interface inputs need it."""

    name: str
    kind: type  # bool, int, float, str, or tuple for several words
    default: Any
    choices: tuple[str, ...]
    meaning: str
    low: float
    high: float
    metavar: str
    sloppy: Any

    def checked(self, value: Any) -> Any:
        """Return the value in the field's own type, or raise `InputError`."""
        if self.choices:
            valid, wanted = value in self.choices, f"one of {listed(self.choices)}"
        elif self.kind is bool:
            valid, wanted = isinstance(value, bool), "True or False"
        elif self.kind is str:
            valid, wanted = isinstance(value, str | os.PathLike | int | float), "text"
        elif self.kind is tuple:
            valid, wanted = isinstance(value, list | tuple), "a list of names or ids"
        else:
            number = isinstance(value, int | self.kind) and not isinstance(value, bool)
            valid = number and self.low <= value <= self.high
            wanted = f"a{' whole' * (self.kind is int)} number from {self.low:,} to {self.high:,}"
        if not valid:
            raise InputError(f"{self.name} must be {wanted}, not {value!r}")
        return tuple(map(str, value)) if self.kind is tuple else self.kind(value)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """Base of each method's settings. Values are checked on construction."""

    def __post_init__(self) -> None:
        for option in options(type(self)):
            value = getattr(self, option.name)
            if isinstance(value, ByPreset):
                value = getattr(value, vars(self)["preset"])
            object.__setattr__(self, option.name, option.checked(value))

    def sloppy(self) -> Self:
        """Return settings for a quick trial, in which costly defaults are cut down."""
        cuts = {
            option.name: option.sloppy
            for option in options(type(self))
            if option.sloppy is not None and getattr(self, option.name) == option.default
        }
        return dataclasses.replace(self, **cuts)


def options(settings: type[Settings]) -> Iterator[Option]:
    """Describe the fields of a settings class."""
    hints = get_type_hints(settings)
    for field in dataclasses.fields(settings):
        hint = hints[field.name]
        choices = get_args(hint) if get_origin(hint) is Literal else ()
        kind = str if choices else get_origin(hint) or hint
        yield Option(field.name, kind, field.default, choices, **field.metadata)


def redefault(settings: type[Settings], name: str, default: Any) -> Any:
    """Declare an inherited field again, with another default."""
    return dataclasses.field(default=default, metadata=settings.__dataclass_fields__[name].metadata)
