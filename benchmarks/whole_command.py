"""The default command from an empty work folder, beside ``tckgen`` alone."""

import argparse
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

from common import BIN, app, outputs, parse, print_table, run_watched, timed

from nipype_conn.bids.run_record import RunRecord


def add_arguments(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
    """Add what this benchmark takes."""
    parser.add_argument("--peer-streamlines", type=int, default=100_000, help="for tckgen")
    return parser


def megabytes(*folders: Path) -> float:
    """Return the size of the files in some folders."""
    return sum(path.stat().st_size for folder in folders for path in folder.rglob("*")) / 2**20


def tckgen(args: argparse.Namespace) -> tuple[float, float]:
    """Track the whole brain with MRtrix3's defaults, from fODFs that are already there."""
    output = outputs(args)
    mask = output("desc-brain_mask.nii.gz")
    with tempfile.TemporaryDirectory() as scratch:
        files = [output("model-csd_param-wm_dwimap.nii.gz"), Path(scratch, "all.tck")]
        options = ["-seed_image", mask, "-mask", mask, "-select", args.peer_streamlines]
        return run_watched(["tckgen", *files, *options, "-nthreads", args.threads, "-quiet"])


def print_whole_command(args: argparse.Namespace) -> None:
    """Print the times, and the longest steps."""
    participant = f"sub-{args.participant_label}"
    work = args.output_dir / "work" / "nipype_conn" / participant
    if work.exists():
        raise SystemExit(f"{work} is not empty; remove it, or choose another folder")
    costs = {"the default methods, with the report": run_watched(app(args))}
    costs["the same, cached"] = run_watched(app(args))
    if shutil.which("tckgen"):
        costs[f"`tckgen`, {args.peer_streamlines:,} streamlines"] = tckgen(args)
    rows = [(name, f"{seconds:,.1f}", f"{peak:,.0f}") for name, (seconds, peak) in costs.items()]
    ask = partial(subprocess.run, [BIN / "nipype-conn", "--help"], capture_output=True, check=True)
    print_table(["command", "s", "peak MB"], [*rows, ("`--help`", f"{timed(ask, 5)[0]:.2f}", "")])

    steps = RunRecord.read(args.output_dir, participant).steps
    longest = sorted(steps.items(), key=lambda step: -step[1]["Seconds"])[:10]
    rows = [(name, f"{step['Seconds']:.0f}", f"{step['PeakMB']:,}") for name, step in longest]
    print_table(["step", "s", "peak MB"], rows)
    kept = megabytes(args.output_dir / participant)
    print(f"\n{kept:.0f} MB of outputs, {megabytes(work):.0f} MB in the work folder")


if __name__ == "__main__":
    print_whole_command(add_arguments(parse(__doc__)).parse_args())
