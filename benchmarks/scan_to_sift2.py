"""From a preprocessed scan to a SIFT2 matrix: our command, and MRtrix3's five, all really run.

MRtrix3 gets our masks, seeds and tracking options for nothing, and makes no checks or report.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from common import app, outputs, parse, print_table, run_watched, timed, whole_atlas
from tracking import correlation, whole_brain_inputs

from nipype_conn.anatomy.five_tissues import read_for_tracking
from nipype_conn.bids.finding import find_scans
from nipype_conn.core.harmonics import ORDER_OF_COUNT
from nipype_conn.io.images import read_fod, read_volume
from nipype_conn.io.matrices import read_matrix
from nipype_conn.methods.streamlines.settings import StreamlinesSettings
from nipype_conn.models import mrtrix
from nipype_conn.tracking.batches import TrackingField
from nipype_conn.tracking.mrtrix_engine import MrtrixTracker


def mrtrix_commands(args: argparse.Namespace, work: Path, folder: Path) -> list[list[str]]:
    """Return the commands, to be run in a subfolder of one that gets their masks."""
    output = outputs(args)
    inputs = whole_brain_inputs(work, output("model-csd_param-wm_dwimap.nii.gz"))
    fod, mask, grid = read_fod(inputs["fod_file"], "tournier07", inputs["mask_file"])
    tissues = inputs.get("tissues_file") and read_for_tracking(inputs["tissues_file"], grid)
    seeds = inputs.get("seed_file") and read_volume(inputs["seed_file"])
    field = TrackingField(grid.unmask(fod, mask), mask, grid, tissues, StreamlinesSettings())
    options = MrtrixTracker(field, seeds, folder).options

    files = find_scans(args.bids_dir.absolute(), args.participant_label)[0].runs()[0]
    dwi, bvec, bval = (str(files[f"{kind}_file"]) for kind in ("dwi", "bvec", "bval"))
    scan = ["-fslgrad", bvec, bval, "-mask", str(output("desc-brain_mask.nii.gz"))]
    order = str(ORDER_OF_COUNT[fod.shape[1]])
    counting = ["-tck_weights_in", "weights.txt", "-symmetric"]
    return [
        [*mrtrix.dwi2response(), "dhollander", dwi, "wm.txt", "gm.txt", "csf.txt", *scan],
        ["dwi2fod", "csd", dwi, "wm.txt", "fod.mif", "-lmax", order, *scan],
        ["tckgen", "fod.mif", "all.tck", *options, "-select", str(args.count)],
        ["tcksift2", "all.tck", "fod.mif", "weights.txt", *["-act", "../5tt.nii"] * bool(tissues)],
        ["tck2connectome", "all.tck", str(whole_atlas(output)), "sift2.csv", *counting],
    ]


def by_mrtrix(args: argparse.Namespace, work: Path, scratch: Path) -> dict[str, float]:
    """Return each command's seconds. The scan must have one shell."""
    commands = mrtrix_commands(args, work, scratch)
    (folder := scratch / "run").mkdir()
    seconds = {}
    for command in commands:
        name = command[0] if seconds else "dwi2response"  # which may need an interpreter first
        seconds[name] = timed(lambda: mrtrix.run(command, folder, args.threads))[0]  # noqa: B023
        if name == "dwi2response":
            # One shell's CSD takes the response without its b0.
            np.savetxt(folder / "wm.txt", np.loadtxt(folder / "wm.txt")[-1:])
    return seconds


if __name__ == "__main__":
    parser = parse(__doc__)
    parser.add_argument("--count", type=int, default=StreamlinesSettings.count)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        rows = []
        for count in (2 * args.count, args.count):
            work = scratch / f"work-{count}"
            flags = "--methods", "streamlines", "--streamlines-count", str(count)
            ours = run_watched(app(args, *flags, "--work-dir", str(work)))[0]
            rows.append((f"ours, {count:,} streamlines, with checks and report", f"{ours:.1f}"))
        theirs = by_mrtrix(args, work, scratch)
        expected = np.loadtxt(scratch / "run/sift2.csv", delimiter=",")
    rows += [(f"`{name}`", f"{seconds:.1f}") for name, seconds in theirs.items()]
    print_table(["command", "s"], [*rows, ("MRtrix3, in all", f"{sum(theirs.values()):.1f}")])
    found = read_matrix(outputs(args)("meas-sift2_desc-streamlines_relmat.tsv")).values
    pairs = np.triu_indices(len(found), 1)
    print(f"\nRatio: {sum(theirs.values()) / ours:.1f}")
    print(f"r of the matrices: {correlation(expected[pairs], np.nan_to_num(found)[pairs]):.4f}")
