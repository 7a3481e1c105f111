"""What accuracy is measured against: networks, turned phantoms, and the HCP group connectome."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial.transform import Rotation
from scipy.stats import spearmanr

from nipype_conn.io.matrices import read_matrix
from nipype_conn.simulation.dataset import write_phantom
from nipype_conn.simulation.networks import random_network
from nipype_conn.simulation.scoring import score_against
from nipype_conn.simulation.signals import spiral_scheme

# Settings were chosen on the networks 1 to 3.
UNSEEN = (101, 102, 103, 104, 105)


def network(folder: Path, seed: int, *, winding: bool = False) -> Path:
    """Write a random network as a dataset, unless it is there, and return its folder."""
    root = folder / f"{'winding' if winding else 'network'}-{seed}"
    gradients = spiral_scheme([3000], 64)
    if not root.exists():
        phantom = random_network(gradients, seed, winding=winding)
        write_phantom(root, phantom, gradients, participants=1)
    return root


def turned(bids_dir: Path, folder: Path, seed: int) -> Path:
    """Copy a phantom with cubic voxels, turned at random within its grid; return the folder."""
    root, turn = folder / f"{bids_dir.name}-turned-{seed}", Rotation.random(None, seed).as_matrix()
    if root.exists():
        return root
    shutil.copytree(bids_dir, root, copy_function=shutil.copyfile)
    for path in root.glob("sub-*/*/*.nii.gz"):
        image, is_scan = nib.load(path), path.name.endswith("_dwi.nii.gz")
        centre, volumes = (np.array(image.shape[:3]) - 1) / 2, image.get_fdata(dtype=np.float32)
        how = {"offset": centre - turn.T @ centre, "order": 3 if is_scan else 0}
        volumes = np.moveaxis(volumes.reshape(*image.shape[:3], -1), 3, 0)
        moved = np.stack([ndimage.affine_transform(each, turn.T, **how) for each in volumes], 3)
        nib.save(nib.Nifti1Image(moved.clip(0).reshape(image.shape), image.affine), path)
        if is_scan:
            bvec = str(path).replace(".nii.gz", ".bvec")
            flip = np.diag([-np.sign(np.linalg.det(image.affine)), 1, 1])
            np.savetxt(bvec, flip @ turn @ flip @ np.loadtxt(bvec), "%.6f")
    return root


def read_truth(path: Path) -> np.ndarray:
    """Read a matrix with or without names."""
    return read_matrix(path).values if path.read_text().startswith("node") else np.loadtxt(path)


def against_truth(matrix_file: Path, bids_dir: Path) -> tuple[float, float, float]:
    """Return the area under the ROC curve, the true among the strongest pairs, and Pearson's r."""
    truth = read_truth(bids_dir / "sourcedata/truth.tsv")
    score = score_against(read_matrix(matrix_file).values, truth)
    return score.auc, score.hits, score.pearson


def against_hcp(matrix_file: Path, data: Path) -> tuple[float, float]:
    """Return the area under the ROC curve for its cortical pairs, and Spearman's r on those."""
    group, ours = (
        pd.read_csv(path, sep="\t", index_col=0)
        for path in (data / "hcp-group/hcp_atlas-DK_cortex68.tsv", matrix_file)
    )
    values, truth = ours.loc[group.index, group.columns].fillna(0).to_numpy(), group.to_numpy()
    kept = np.triu(truth > 0, 1)
    return score_against(values, truth).auc, spearmanr((values + values.T)[kept], truth[kept])[0]
