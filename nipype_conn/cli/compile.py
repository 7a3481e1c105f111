"""``nipype-conn-compile``: compile the kernels now, so that no run waits for that."""

import multiprocessing
import os
import platform
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

from nipype_conn import __version__
from nipype_conn.cli.arguments import Parser, add_flag, positive
from nipype_conn.core.allowance import available_cpus
from nipype_conn.core.compiling import compile_and_note, usual_variants
from nipype_conn.core.errors import log
from nipype_conn.core.processors import LEVELS, PORTABLE

_MOST_PROCESSES = 8


def main(argv: Sequence[str] | None = None) -> int:
    """Compile, and return the exit code."""
    parser = Parser(
        prog="nipype-conn-compile",
        description="Compile the kernels now, so that no run waits for that.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    add_flag(parser, "--nprocs", type=positive, metavar="N", help="processors (default: all)")
    meaning = f"for any x86-64 processor with AVX2, as in an image; runs then need {PORTABLE}=1"
    add_flag(parser, "--portable", action="store_true", help=meaning)
    args = parser.parse_args(argv)

    from nipype_conn.cli.console import exit_code

    return exit_code(lambda: _run(args.nprocs or available_cpus(), portable=args.portable))


def _run(processes: int, *, portable: bool) -> None:
    variants = usual_variants()
    context = multiprocessing.get_context("spawn")
    for level in LEVELS if portable and platform.machine() == "x86_64" else [None]:
        log.info(f"Compiling {len(variants)} kernels for {level or 'this processor'}")
        count = min(processes, _MOST_PROCESSES)
        with ProcessPoolExecutor(count, context, _aim_at, (level,)) as pool:
            list(pool.map(compile_and_note, variants))


def _aim_at(level: str | None) -> None:
    if level:
        os.environ.update(NUMBA_CPU_NAME=level, NUMBA_CPU_FEATURES="")
