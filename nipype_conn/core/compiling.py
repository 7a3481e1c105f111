"""Compile the usual kernels ahead of their use: all at once, or beside a computer's first run.

``data/kernels.jsonl`` lists them, with their argument types; ``benchmarks/first_run.py --record``
writes it. A kernel that it lacks is compiled when it is first called.
"""

import hashlib
import json
import multiprocessing
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from nipype_conn.core.caches import cache_home
from nipype_conn.core.package import DATA, HOME, dependencies, source_digest
from nipype_conn.core.processes import end_with_parent, importing_alike
from nipype_conn.core.processors import processor_name

LISTED = DATA / "kernels.jsonl"
SWITCH = "NIPYPE_CONN_COMPILE_AHEAD"


class Variant(NamedTuple):
    """A kernel, for one set of argument types."""

    kernel: str  # module:name
    arguments: list[Any]

    @property
    def source(self) -> Path:
        """The file that defines it."""
        module = self.kernel.partition(":")[0]
        return HOME.joinpath(*module.split(".")[1:]).with_suffix(".py")

    def compile(self) -> None:
        """Compile it, unless it is in the cache."""
        from nipype_conn.core.signatures import named, numba_type

        named(self.kernel).compile(tuple(map(numba_type, self.arguments)))


def usual_variants() -> list[Variant]:
    """Return them in the order in which to compile them."""
    return [Variant(*json.loads(line)) for line in LISTED.read_text().splitlines()]


@contextmanager
def compiling_ahead(modules: Iterable[Path]) -> Iterator[None]:
    """Compile the kernels that some modules may call, on idle processors, while the block runs."""
    missing = [] if os.environ.get(SWITCH) == "0" else _missing(modules)
    if not missing:
        yield
        return
    helper = multiprocessing.get_context("spawn").Process(target=_help, args=(missing,))
    with importing_alike():
        helper.start()
    try:
        yield
    finally:
        helper.kill()
        helper.join()


def compile_and_note(variant: Variant) -> None:
    """Compile it, and spare later runs the question."""
    variant.compile()
    with suppress(OSError):
        note = _note(variant)
        note.parent.mkdir(parents=True, exist_ok=True)
        note.touch()


def _missing(modules: Iterable[Path]) -> list[Variant]:
    reached = set().union(*map(dependencies, set(modules)))
    return [own for own in usual_variants() if own.source in reached and not _note(own).exists()]


def _help(variants: list[Variant]) -> None:
    end_with_parent()
    os.nice(19)
    for variant in variants:
        # The step that needs it will try again, and report what is wrong.
        with suppress(Exception):
            compile_and_note(variant)


def _note(variant: Variant) -> Path:
    """Name an empty file that says it is compiled. To ask Numba would take a second."""
    where = processor_name(), sys.prefix, sys.version, str(HOME), os.environ.get("NUMBA_CACHE_DIR")
    key = repr((variant, source_digest(variant.source), where))
    return cache_home() / "nipype-conn" / "compiled" / hashlib.sha256(key.encode()).hexdigest()[:24]
