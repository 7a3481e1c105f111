"""How each method's time and memory grow with the voxels and the regions, from files to files."""

from pathlib import Path

from common import in_fresh_process, print_table, run_step
from problems import Files, divided, resampled

FEW_VOXELS, MANY_REGIONS = 40_000, 400
# For each method, its interfaces, and the files of their inputs.
STEPS = {
    "fodf-graph": {"FodfGraphConnectome": {"fod": "fod", "mask": "white", "labels": "regions"}},
    "passthrough": {
        "PassthroughCounts": {"tractogram": "tracks", "source": "source", "targets": "targets"}
    },
    "markov": {
        "MarkovOperator": {"fod": "fod", "mask": "white", "gamma": "gamma"},
        "MarkovConnectome": {"operator": "operator", "labels": "regions"},
    },
    "diffusion": {
        "DiffusionConnectome": {"tensor": "tensor", "tissues": "tissues", "labels": "atlas"}
    },
    "voxel": {"VoxelConnectome": {"tensor": "tensor", "mask": "nodes", "labels": "regions"}},
}


def run_method(method: str, files: Files, scratch: Path, threads: int) -> None:
    """Run a method's interfaces in turn."""
    known = files | {"operator": scratch / "markov.operator"}
    for step, fields in STEPS[method].items():
        inputs = {f"{field}_file": known[name] for field, name in fields.items()}
        run_step(step, str(scratch), inputs | {"num_threads": threads})


def print_growth(files: Files, scratch: Path, threads: int) -> None:
    """Print the table."""
    coarse = resampled(files, FEW_VOXELS, scratch)
    problems = {
        f"{FEW_VOXELS:,} brain voxels": coarse,
        "ten times the voxels": resampled(files, 10 * FEW_VOXELS, scratch),
        f"{MANY_REGIONS} regions": divided(coarse, MANY_REGIONS, scratch),
    }
    rows = []
    for method in [name for name in STEPS if name != "passthrough" or "tracks" in files]:
        costs = [
            in_fresh_process(run_method, method, p, scratch, threads) for p in problems.values()
        ]
        rows.append([method, *(f"{seconds:.1f} s, {peak:,.0f} MB" for seconds, peak, _ in costs)])
    print_table(["method", *problems], rows)
