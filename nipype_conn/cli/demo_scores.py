"""How well the demo's matrices recover the phantom's bundles."""

from pathlib import Path

import numpy as np

from nipype_conn.bids import names
from nipype_conn.bids.simulated import ATLAS
from nipype_conn.models.phantom import Phantom
from nipype_conn.models.scoring import score_against

_MAIN_MEASURES = {
    "fodfgraph": "probability",
    "markov": "visits",
    "diffusion": "concentration",
    "voxel": "efficiency",
    "streamlines": "count",
}


def print_scores(phantom: Phantom, scan: Path) -> None:
    """Print each method's score, and the matrix to open."""
    for method, measure in _MAIN_MEASURES.items():
        path = names.matrix(names.with_atlas(scan, ATLAS), measure, method)
        score = score_against(np.genfromtxt(path, delimiter="\t")[1:, 1:], phantom.truth)
        print(
            f"{method}: {score.hits} of the {score.connections} strongest pairs are true bundles; "
            f"area under the ROC curve {score.auc:.3f}\n  {path}"
        )
    figure = names.pie_figure(names.with_atlas(scan, ATLAS), "passthrough")
    print(f"passthrough: the thalami, divided by the cortex that they reach\n  {figure}")
