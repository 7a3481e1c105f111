"""How long a computer's first run waits for its kernels; or, with --record, which those are."""

import argparse
import json
import os
import pickle
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from common import BIN, app, parse, print_table, timed

from nipype_conn.core.compiling import LISTED, SWITCH, Variant, usual_variants
from nipype_conn.core.signatures import described

# It takes longest, and the steps before it leave a processor idle.
FIRST = "nipype_conn.tracking.ifod2.growth"


def use_caches(folder: Path) -> None:
    """Have later commands keep their kernels there, and read no others."""
    os.environ["NUMBA_CACHE_DIR"] = os.environ["XDG_CACHE_HOME"] = str(folder)


def compiled(folder: Path) -> Iterator[Variant]:
    """Yield what a cache holds, the oldest first."""
    for path in sorted(folder.rglob("*.nbc"), key=os.path.getmtime):
        _, function, _, signature, *_ = pickle.loads(path.read_bytes())
        with suppress(TypeError):
            arguments = list(map(described, signature.args))
            yield Variant(f"{function.modname}:{function.qualname}", arguments)


def record(args: argparse.Namespace, caches: Path, flags: list[str]) -> None:
    """Add what a run compiles to the package's list."""
    os.environ[SWITCH] = "0"
    subprocess.run(app(args, "--no-report", *flags), check=True)
    variants = [*usual_variants(), *compiled(caches)]
    variants.sort(key=lambda variant: not variant.kernel.startswith(FIRST))
    LISTED.write_text("".join(dict.fromkeys(json.dumps(variant) + "\n" for variant in variants)))


def race(args: argparse.Namespace, caches: Path, flags: list[str]) -> None:
    """Run the command twice, each time from an empty work folder."""
    subprocess.run([BIN / "python", "-c", "import matplotlib.figure"], check=True)  # its fonts
    seconds = []
    for name in ("first", "second"):
        command = app(args, "--work-dir", str(caches / name), *flags)
        seconds.append(timed(lambda: subprocess.run(command, check=True))[0])  # noqa: B023
    row = [f"{value:.0f}" for value in (*seconds, seconds[0] - seconds[1])]
    print_table(["first run, s", "second, s", "waiting, s"], [row])
    listed = usual_variants()
    print("\nNot in the list:", [own.kernel for own in compiled(caches) if own not in listed])


if __name__ == "__main__":
    parser = parse(f"{__doc__} Other flags go to the command.")
    meaning = "add to data/kernels.jsonl; empty that file first to start afresh"
    parser.add_argument("--record", action="store_true", help=meaning)
    args, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        # Several recordings into one folder need not compile the same again.
        caches = args.output_dir.absolute().parent / "kernels" if args.record else Path(scratch)
        use_caches(caches)
        (record if args.record else race)(args, caches, flags)
