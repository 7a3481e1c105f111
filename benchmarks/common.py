"""What the benchmarks share: timing, peak memory, and a participant's derivative to start from."""

import argparse
import multiprocessing
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from nipype_conn import interfaces
from nipype_conn.bids.atlases import find_atlas
from nipype_conn.bids.finding import find_scans


def parse(description: str) -> argparse.ArgumentParser:
    """Return a parser with the arguments that every benchmark takes."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("bids_dir", type=Path)
    parser.add_argument("output_dir", type=Path, help="for the participant's derivative")
    parser.add_argument("--participant-label", default="01")
    parser.add_argument("--threads", type=int, default=2)
    return parser


def derivative(args: argparse.Namespace, method: str, *flags: str) -> Callable[[str], Path]:
    """Run the BIDS-App; return a function that finds the first output ending in a pattern."""
    command = [Path(sys.executable).with_name("nipype-conn"), args.bids_dir, args.output_dir]
    options = ["participant", "--participant-label", args.participant_label, "--methods", method]
    subprocess.run([*command, *options, *flags], check=True)
    folder = args.output_dir.absolute() / f"sub-{args.participant_label}"
    return lambda pattern: min(folder.rglob(f"*_{pattern}"))


def atlas_inputs(args: argparse.Namespace, reference: Path) -> dict[str, Path]:
    """Return the participant's own atlas as `SourceRegions` and `TargetRegions` take it."""
    atlas = find_atlas(find_scans(args.bids_dir.absolute(), args.participant_label)[0], None)
    return {"labels_file": atlas.image, "table_file": atlas.table, "reference_file": reference}


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """Return the median time in seconds, and the result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return sorted(seconds)[repeats // 2], result


def run_step(name: str, folder: str, inputs: dict[str, Any]) -> None:
    """Run an interface from files to files."""
    getattr(interfaces, name)(**inputs).run(cwd=folder)


def in_fresh_process(work: Callable[..., Any], *arguments: Any) -> tuple[float, float]:
    """Return the seconds and the peak resident MB of a call in a new interpreter."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_measure, work, arguments).result()


def _measure(work: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[float, float]:
    seconds, _ = timed(lambda: work(*arguments))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (2**20 if sys.platform == "darwin" else 2**10)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(row)} |")
