"""The diffusion tensor, in world space and mm²/s, as (xx, yy, zz, xy, xz, yz)."""

import numpy as np

from nipype_conn.core.gradients import Gradients
from nipype_conn.core.threads import chunks, map_threads
from nipype_conn.models.protocol import tensor_design

# Free water at body temperature is 3e-3; pulsating CSF reads somewhat higher.
EIGENVALUE_RANGE = (1e-5, 4e-3)
LIVING_MD = (0.35e-3, 1.25e-3)  # an adult brain's median
_MATRIX = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
_ROWS, _COLUMNS = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]


def fit_tensors(
    signal: np.ndarray, gradients: Gradients, *, threads: int = 1
) -> tuple[np.ndarray, int]:
    """Fit diffusion tensors by weighted least squares on the log signal.

    Samples that are NaN or not positive are left out. The estimator is DIPY's WLS, solved through
    the normal equations, which is several times faster than its SVD per voxel.

    Parameters
    ----------
    signal : (voxels, volumes) array
        The signal in a mask.
    gradients
        Those volumes' b-values in s/mm², and their directions in world space.

    Returns
    -------
    tensors : (voxels, 6) array
        In mm²/s, with eigenvalues clipped to `EIGENVALUE_RANGE`.
    repaired : int
        How many needed that.
    """
    design = tensor_design(gradients)
    outer = np.einsum("vi,vj->vij", design, design).reshape(len(design), -1)
    tensors = np.empty((len(signal), 6), np.float32)

    def solve(logs: np.ndarray, weights: np.ndarray) -> np.ndarray:
        # The tiny ridge keeps a voxel with too few usable samples solvable.
        normal = (weights @ outer).reshape(-1, 7, 7) + 1e-12 * np.eye(7)
        return np.linalg.solve(normal, ((weights * logs) @ design)[..., None])[..., 0]

    def fit(chunk: slice) -> int:
        usable = signal[chunk] > 0
        logs = np.log(np.where(usable, signal[chunk], 1), dtype=np.float64)
        predicted = solve(logs, usable.astype(np.float64)) @ design.T
        weights = usable * np.exp(2 * (predicted - predicted.max(axis=1, keepdims=True)))
        tensors[chunk], changed = _clipped(1e-3 * solve(logs, weights)[:, :6])
        return int(changed.sum())

    return tensors, sum(map_threads(fit, chunks(len(signal), 8192), threads))


def repair_tensors(tensors: np.ndarray) -> tuple[np.ndarray, int]:
    """Make (voxels, 6) tensors from anywhere physical; return them, and how many were not.

    Eigenvalues are clipped. A zero or undefined tensor becomes isotropic, of the median size.
    """
    known = np.isfinite(tensors).all(axis=1) & tensors.any(axis=1)
    repaired = np.zeros(tensors.shape)
    repaired[known], changed = _clipped(tensors[known].astype(np.float64))
    sizes = mean_diffusivity(repaired[known]) if known.any() else EIGENVALUE_RANGE
    repaired[~known, :3] = np.median(sizes)
    return repaired, int(changed.sum() + (~known).sum())


def _clipped(tensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    identity = as_components(np.eye(3))
    low, high = EIGENVALUE_RANGE
    doubtful = ~(_is_positive(tensors - low * identity) & _is_positive(high * identity - tensors))
    values, vectors = eigensystem(tensors[doubtful])
    clipped = values.clip(low, high)
    result = tensors.copy()
    result[doubtful] = as_components((vectors * clipped[:, None]) @ vectors.swapaxes(1, 2))
    changed = np.zeros(len(tensors), bool)
    # What was clipped once and then rounded to float32 does not count again.
    changed[doubtful] = (np.abs(clipped - values) > 1e-9).any(axis=1)
    return result, changed


def _is_positive(tensors: np.ndarray) -> np.ndarray:
    """Tell by Sylvester's criterion, which is far quicker than their eigenvalues."""
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = as_matrices(tensors).T
    minor = xx * yy - xy * xy
    determinant = minor * zz - xx * yz * yz - yy * xz * xz + 2 * xy * xz * yz
    return (xx > 0) & (minor > 0) & (determinant > 0)


def as_matrices(tensors: np.ndarray) -> np.ndarray:
    """Unpack (..., 6) components."""
    return tensors[..., _MATRIX]


def as_components(matrices: np.ndarray) -> np.ndarray:
    """Pack symmetric (..., 3, 3) matrices."""
    return matrices[..., _ROWS, _COLUMNS]


def eigensystem(tensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return rising eigenvalues, and eigenvectors as columns."""
    return np.linalg.eigh(as_matrices(tensors))


def mean_diffusivity(tensors: np.ndarray) -> np.ndarray:
    """Return a third of the trace."""
    return tensors[..., :3].mean(axis=-1)


def fractional_anisotropy(tensors: np.ndarray) -> np.ndarray:
    """Return FA; 0 for a zero tensor."""
    diagonal = tensors[..., :3]
    shear = 2 * (tensors[..., 3:] ** 2).sum(axis=-1)
    spread = ((diagonal - diagonal.mean(axis=-1, keepdims=True)) ** 2).sum(axis=-1) + shear
    size = (diagonal**2).sum(axis=-1) + shear
    return np.sqrt(1.5 * np.divide(spread, size, out=np.zeros_like(size), where=size > 0))
