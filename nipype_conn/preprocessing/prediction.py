"""Predict each volume of a shell from the others, by a Gaussian process over directions.

A voxel's signals are a sum of independent bands: their mean, harmonics of degree 2, 4 and 6, and
the rest. Each band has a variance of its own, so a volume's error against its prediction is the
sum of its bands, each over that variance.

References
----------
Andersson JLR, Sotiropoulos SN. NeuroImage 122 (2015) 166-176. doi:10.1016/j.neuroimage.2015.07.067
"""

import numpy as np
from scipy.linalg import null_space

from nipype_conn.core.gradients import LEAST_SHELL_VOLUMES, Gradients
from nipype_conn.core.harmonics import basis_matrix, degrees_and_phases

_ORDER = 6
_DISTINCT = 0.05  # of a harmonic's size: less of it than this is already in the lower bands
_LEAST_REST = 4  # dimensions


def shells_of(gradients: Gradients) -> list[np.ndarray]:
    """Return the places of the b0s and of each shell; a small one joins its neighbour."""
    shells: list[list[int]] = []
    for bval in gradients.shells:
        if not shells or len(shells[-1]) >= LEAST_SHELL_VOLUMES:
            shells.append([])
        shells[-1] += np.flatnonzero(gradients.bvals == bval).tolist()
    if len(shells) > 1 and len(shells[-1]) < LEAST_SHELL_VOLUMES:
        shells[-2:] = [shells[-2] + shells[-1]]
    return [np.flatnonzero(gradients.bvals == 0), *map(np.sort, shells)]


def bands_of(gradients: Gradients) -> list[np.ndarray]:
    """Return orthonormal (volumes, dimensions) bases that span all but the mean of a shell."""
    count = len(gradients.bvals)
    taken = np.full((count, 1), count**-0.5)
    candidates = []
    if np.ptp(gradients.bvals) > 0:
        candidates.append(gradients.bvals[:, None] / np.ptp(gradients.bvals))
    if gradients.bvals.any():
        harmonics = basis_matrix(_ORDER, gradients.directions) * np.sqrt(4 * np.pi)
        degrees = degrees_and_phases(_ORDER)[0]
        candidates += [harmonics[:, degrees == degree] for degree in range(2, _ORDER + 1, 2)]
    bands = []
    for columns in candidates:
        left, sizes, _ = np.linalg.svd(columns - taken @ (taken.T @ columns), full_matrices=False)
        band = left[:, sizes > _DISTINCT * np.sqrt(count)]
        if count - taken.shape[1] - band.shape[1] < _LEAST_REST:
            break
        bands.append(band)
        taken = np.hstack([taken, band])
    bands.append(null_space(taken.T))
    return [band.astype(np.float32) for band in bands if band.size]


def prediction_weights(bands: list[np.ndarray], signal: np.ndarray) -> np.ndarray:
    """Return the (volumes, volumes) weights, 0 on the diagonal, for (volumes, n) samples."""
    variances = np.array([np.mean((band.T @ signal) ** 2, dtype=float) for band in bands])
    variances = variances.clip(max(variances[-1], 1e-4 * variances.max(), 1e-30))
    precision = np.sum([band @ band.T / v for band, v in zip(bands, variances, strict=True)], 0)
    weights = np.eye(len(signal)) - precision / precision.diagonal()[:, None]
    return weights.astype(np.float32)


def fill_with_mean(signal: np.ndarray) -> np.ndarray:
    """Give the NaN among (volumes, n) samples the others' mean, or 0; return where they were."""
    missing = np.isnan(signal)
    lacking = np.flatnonzero(missing.any(axis=0))
    some = signal[:, lacking]
    means = np.nansum(some, axis=0) / np.isfinite(some).sum(axis=0).clip(1)
    signal[:, lacking] = np.where(missing[:, lacking], means, some)
    return missing
