"""The slowest steps of two source trees in one run: this one, and an earlier release's.

Unpack that with ``git archive COMMIT | tar -x -C FOLDER``. Each step runs from files to files, in
turns, after a run that compiles its kernels.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import derivative, parse, print_table, whole_atlas

from nipype_conn.core.package import HOME
from nipype_conn.io.matrices import read_matrix

STEP = """
import json, sys, time
from nipype_conn import interfaces
name, inputs = json.loads(sys.argv[1])
step = getattr(interfaces, name)(**inputs)
start = time.perf_counter()
step.run()
print(time.perf_counter() - start)
"""


def seconds(tree: Path, folder: Path, name: str, inputs: dict[str, object]) -> float:
    """Run one tree's interface in a new process."""
    folder.mkdir(exist_ok=True)
    command = [sys.executable, "-c", STEP, json.dumps([name, inputs], default=str)]
    variables = os.environ | {"PYTHONPATH": str(tree), "OPENBLAS_NUM_THREADS": "1"}
    return float(subprocess.check_output(command, cwd=folder, env=variables).split()[-1])


def largest_change(old: Path, new: Path) -> float:
    """Return the largest relative change among the entries that hold 99% of a matrix."""
    before, after = (read_matrix(path).values for path in (old, new))
    between = ~np.eye(len(before), dtype=bool) & np.isfinite(before)
    before, after = before[between], after[between]
    order = np.argsort(-before)
    held = order[: np.searchsorted(before[order].cumsum(), 0.99 * before.sum()) + 1]
    return np.abs(after[held] / before[held] - 1).max()


if __name__ == "__main__":
    parser = parse(__doc__)
    parser.add_argument("release", type=Path, help="the earlier source tree")
    parser.add_argument("--repeats", type=int, default=2)
    args = parser.parse_args()
    output = derivative(args, "diffusion", "markov", "--no-report")
    field = {
        "fod_file": output("model-csd_param-wm_dwimap.nii.gz"),
        "mask_file": output("desc-markov_mask.nii.gz"),
    }
    spreading = {
        "tensor_file": output("param-tensor_dwimap.nii.gz"),
        "tissues_file": output("desc-tissues_dseg.nii.gz"),
        "labels_file": whole_atlas(output),
    }
    visiting = {
        "operator_file": "markov.operator",
        "labels_file": output("desc-markov_dseg.nii.gz"),
    }
    steps = {
        "DiffusionConnectome": (spreading, {"horizon": 1000}, "concentration.tsv"),
        "MarkovConnectome": (visiting, {"matrix_tolerance": 0.5}, "visits.tsv"),
    }
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        sides = [
            (args.release.absolute(), Path(scratch, "old")),
            (HOME.parent, Path(scratch, "new")),
        ]
        for side in sides:
            seconds(*side, "MarkovOperator", field)
        for name, (inputs, briefly, matrix) in steps.items():
            inputs["num_threads"] = args.threads
            for side in sides:
                seconds(*side, name, inputs | briefly)
            times = [[seconds(*side, name, inputs) for side in sides] for _ in range(args.repeats)]
            old, new = np.mean(times, axis=0)
            change = largest_change(*(folder / matrix for _, folder in sides))
            rows.append((name, f"{old:.1f}", f"{new:.1f}", f"{old / new:.2f}", f"{change:.2%}"))
    print_table(["step", "release, s", "now, s", "ratio", "largest change"], rows)
