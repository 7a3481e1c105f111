"""The entry point of ``nipype-conn``."""

import os
import sys
from collections.abc import Sequence

from nipype_conn.cli.arguments import build_parser
from nipype_conn.cli.settings_files import parse_with_files


def limit_library_threads() -> None:
    """Keep BLAS and OpenMP to one thread, before they load; steps start their own threads."""
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"


def main(argv: Sequence[str] | None = None) -> int:
    """Run the BIDS-App and return its exit code."""
    args = parse_with_files(build_parser(), sys.argv[1:] if argv is None else argv)
    limit_library_threads()

    from nipype_conn.cli.console import exit_code
    from nipype_conn.cli.participant import run_participants

    return exit_code(lambda: run_participants(args), verbose=args.verbose > 0)
