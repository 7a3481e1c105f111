"""The table of each kernel's speed and memory, beside its peer and this computer's limits."""

import shutil
from pathlib import Path
from typing import Any

from common import in_fresh_process, print_table, timed
from machine import measure_limits
from problems import Files
from races import RACES

_WORTH_REPEATING_S = 5


def race(method: str, files: Files, scratch: Path, threads: int, ours: bool) -> tuple[float, Any]:
    """Return one side's seconds for all sources, and its result."""
    solve, share = RACES[method][0](files, scratch, threads, ours)
    seconds, work = timed(solve)
    if seconds < _WORTH_REPEATING_S:
        seconds, work = timed(solve, repeats=3)
    return seconds / share, work if ours else None


def print_speed(files: Files, scratch: Path, threads: int) -> None:
    """Print the table. Each side runs in a process of its own."""
    limits, rows = measure_limits(threads), []
    for method, (_, peer) in RACES.items():
        if method == "passthrough" and not ("tracks" in files and shutil.which("tckmap")):
            print("passthrough is left out: it needs a thalamus, and its peer MRtrix3")
            continue
        (_, peak, (ours, work)), (_, their_peak, (theirs, _)) = (
            in_fresh_process(race, method, files, scratch, threads, side) for side in (True, False)
        )
        shares = [f"{done / ours / most:.0%}" for done, most in zip(work, limits, strict=True)]
        ours_text = f"{ours:.2g}" if ours < 10 else f"{ours:.0f}", f"{peak:,.0f}"
        theirs_text = f"{theirs:,.1f}", f"{their_peak:,.0f}", f"{theirs / ours:.1f}"
        rows.append([method, *ours_text, peer, *theirs_text, *shares])
    print(f"\n{limits.bytes / 1e9:.0f} GB/s and {limits.operations / 1e9:.0f} GFLOP/s at the most")
    print_table(["method", "s", "MB", "peer", "s", "MB", "ratio", "bandwidth", "arithmetic"], rows)
