"""Errors, and the log that carries warnings."""

import logging
from collections.abc import Iterable

log = logging.getLogger("nipype_conn")


class InputError(ValueError):
    """An argument or input file is wrong. The message names the file, the cause and the remedy."""


class StepError(RuntimeError):
    """One or more steps of a workflow failed. The message says which, and why."""


def listed(items: Iterable[object], limit: int = 8) -> str:
    """Join the first few items, for a message."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - limit} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + rest if words else "none"
