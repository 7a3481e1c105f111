"""Frozen settings whose default, range and help text are written once, on the field."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple, get_args, get_origin, get_type_hints

from nipype_conn.core.errors import InputError, listed


def setting(default: Any, meaning: str, *, low: float = -math.inf, high: float = math.inf) -> Any:
    """Declare a field of a `Settings` class; a number must lie in [low, high]."""
    return dataclasses.field(default=default, metadata={"meaning": meaning, "range": (low, high)})


class Option(NamedTuple):
    """One field of a `Settings` class, as flags and interface inputs need it."""

    name: str
    kind: type
    default: Any
    meaning: str
    choices: tuple[str, ...]
    low: float
    high: float

    def checked(self, value: Any) -> Any:
        """Return the value in the field's own type, or raise `InputError`."""
        if self.choices:
            valid, wanted = value in self.choices, f"one of {listed(self.choices)}"
        elif self.kind is bool:
            valid, wanted = isinstance(value, bool), "True or False"
        else:
            number = isinstance(value, int | self.kind) and not isinstance(value, bool)
            valid = number and self.low <= value <= self.high
            wanted = f"a number from {self.low:g} to {self.high:g}"
        if not valid:
            raise InputError(f"{self.name} must be {wanted}, not {value!r}")
        return self.kind(value)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """Base of each method's settings. Values are checked on construction."""

    def __post_init__(self) -> None:
        for option in options(type(self)):
            object.__setattr__(self, option.name, option.checked(getattr(self, option.name)))


def options(settings: type[Settings]) -> Iterator[Option]:
    """Describe the fields of a settings class."""
    hints = get_type_hints(settings)
    for field in dataclasses.fields(settings):
        hint = hints[field.name]
        choices = get_args(hint) if get_origin(hint) is Literal else ()
        meaning, (low, high) = field.metadata["meaning"], field.metadata["range"]
        kind = str if choices else hint
        yield Option(field.name, kind, field.default, meaning, choices, low, high)


@dataclasses.dataclass(frozen=True, kw_only=True)
class RegionSettings(Settings):
    """How regions reach into the tracking mask."""

    distance: float = setting(
        3.0,
        "tracking-mask voxels within this many mm of a region, and at least its neighbours, take "
        "its label; 0 only intersects regions and mask",
        low=0,
        high=20,
    )
