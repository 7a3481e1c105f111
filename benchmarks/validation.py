"""Every region matrix on data that nothing was tuned on: turned phantoms, networks, rescans."""

import argparse
import subprocess
from itertools import combinations
from pathlib import Path

import numpy as np
from common import BIN, print_table
from yardsticks import UNSEEN, against_hcp, against_truth, network, turned

from nipype_conn.io.matrices import read_matrix
from nipype_conn.statistics.group import pair_values, rank_correlation

MEASURES = {
    "crosssection": "markov",
    "visits": "markov",
    "count": "streamlines",
    "sift2": "streamlines",
    "probability": "fodf-graph",
    "efficiency": "voxel",
    "concentration": "diffusion",
}
STRONGEST = list(MEASURES)[:4]
TURNS = range(1, 6)
BRAIN_HEADER = [
    *("sub-01 with HCP", "sub-02 with HCP", "rescans with HCP, mean"),
    "worst two rescans: Spearman, Pearson",
]


def run(bids: Path, folder: Path, measures: list[str], *flags: str) -> dict[str, list[Path]]:
    """Return each measure's file for every scan."""
    out, methods = folder / f"{bids.name}-results", {MEASURES[name] for name in measures}
    command = [
        BIN / "nipype-conn",
        bids,
        out,
        "participant",
        "--methods",
        *methods,
        *flags,
        "--no-report",
    ]
    subprocess.run(command, check=True, capture_output=True)
    return {name: sorted(out.glob(f"sub-*/dwi/*meas-{name}_*relmat.tsv")) for name in measures}


def scores(phantoms: list[Path], folder: Path, measures: list[str], *flags: str) -> np.ndarray:
    """Return (measures, phantoms, 3) scores."""
    flags = ("--streamlines-count=100000", *flags)
    runs = [(bids, run(bids, folder, measures, *flags)) for bids in phantoms]
    return np.array([[against_truth(by[name][0], bids) for bids, by in runs] for name in measures])


def print_phantoms(data: Path, folder: Path) -> None:
    """Score ISBI 2013 as it is and turned, and the networks."""
    isbi = [data / "isbi2013", *(turned(data / "isbi2013", folder, seed) for seed in TURNS)]
    kinds = ([network(folder, seed, winding=way) for seed in UNSEEN] for way in (False, True))
    networks = [scores(own, folder, STRONGEST).mean(axis=1) for own in kinds]
    rows = []
    for n, found in enumerate(scores(isbi, folder, list(MEASURES))):
        ranges = zip(found[1:].min(axis=0), found[1:].max(axis=0), (3, 0, 2), strict=True)
        rows.append([
            f"`{list(MEASURES)[n]}`",
            "{:.3f}, {:.0f}, {:.2f}".format(*found[0]),
            ", ".join(f"{low:.{digits}f} to {high:.{digits}f}" for low, high, digits in ranges),
            *("{:.3f}, {:.1f}, {:.3f}".format(*own[n]) if n < len(own) else "" for own in networks),
        ])  # fmt: skip
    print_table(["measure", "isbi2013", "turned", "networks", "winding"], rows)


def brain_rows(data: Path, folder: Path, measures: list[str], *flags: str) -> list[list[str]]:
    """Compare real brains with the HCP group, and three scans of one head with each other."""
    atlas = "--atlases", f"DK={data / 'mni/tpl-MNI152_atlas-DK_dseg.nii.gz'}", "--atlas-space=MNI"
    brains = run(data / "brain", folder, measures, *flags)
    rescans = run(data / "rescan", folder, measures, *atlas, *flags)
    rows = []
    for name in measures:
        values = [pair_values(read_matrix(file).values) for file in rescans[name]]
        values = np.array(values)[:, np.isfinite(values).all(axis=0)]
        agreements = [
            (rank_correlation(*two), np.corrcoef(two)[0, 1]) for two in combinations(values, 2)
        ]
        with_hcp = [against_hcp(file, data) for file in brains[name]]
        with_hcp.append(np.mean([against_hcp(file, data) for file in rescans[name]], axis=0))
        cells = [*with_hcp, np.min(agreements, axis=0)]
        rows.append([f"`{name}`", *("{:.3f}, {:.3f}".format(*cell) for cell in cells)])
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of test data")
    parser.add_argument("output_dir", type=Path)
    args = parser.parse_args()
    print_phantoms(args.data, args.output_dir)
    print_table(["measure", *BRAIN_HEADER], brain_rows(args.data, args.output_dir, STRONGEST))
