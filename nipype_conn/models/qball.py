"""Analytic Q-ball ODFs (Descoteaux et al. 2007), sharpened by a kernel taken from the data."""

import numpy as np
from scipy import ndimage
from scipy.special import eval_legendre

from nipype_conn.core.gradients import Gradients
from nipype_conn.core.harmonics import basis_matrix, degrees_and_phases
from nipype_conn.core.sphere import icosahedral_axes

ORDER = 6
_SMOOTHNESS = 0.006
_FOURTH_DEGREE_KEPT = 0.1
_KERNEL_VOXELS = 300
_DEGREES = degrees_and_phases(ORDER)[0]


def fit_odfs(signal: np.ndarray, gradients: Gradients) -> np.ndarray:
    """Return the harmonics of one shell's ODFs, with the first set to 1 where there is signal."""
    basis = basis_matrix(ORDER, gradients.directions)
    roughness = np.diag(_SMOOTHNESS * (_DEGREES * (_DEGREES + 1.0)) ** 2)
    funk_radon = eval_legendre(_DEGREES, 0)
    odfs = signal @ np.linalg.solve(basis.T @ basis + roughness, basis.T).T * funk_radon
    return np.divide(odfs, odfs[:, :1], out=np.zeros_like(odfs), where=odfs[:, :1] > 0)


def estimate_kernel(odfs: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Average the most anisotropic ODFs about their axes; return the gain at each even degree."""
    second = _DEGREES == 2
    # Noise fakes anisotropy at the brain's edge.
    interior = ndimage.binary_erosion(mask, iterations=3)[mask]
    count = max(1, min(_KERNEL_VOXELS, len(odfs) // 100))
    sharpest = odfs[np.lexsort((-np.linalg.norm(odfs[:, second], axis=1), ~interior))[:count]]
    # Aligning by the second degree alone keeps noise in the higher ones out of the kernel.
    basis = basis_matrix(ORDER, icosahedral_axes(4))
    axes = np.argmax(sharpest[:, second] @ basis[:, second].T, axis=1)
    along_axis = np.bincount(_DEGREES // 2, (sharpest * basis[axes]).mean(axis=0))
    gains = along_axis / (2 * np.unique(_DEGREES) + 1)
    return gains / gains[0]


def deconvolve(odfs: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Return fODF harmonics by Tikhonov deconvolution, which is diagonal in the harmonics.

    The kernel's scale, and with it the regularisation, is set so that degree 4 keeps a tenth of
    its size. That parts a 90-degree crossing; more lets noise fill the gamma mask.
    """
    gains = kernel[_DEGREES // 2]
    # The floor holds where noise has left the kernel no fourth degree.
    fourth = max(abs(kernel[2]), 0.02 * kernel[1], 1e-6)
    inverse = gains / (gains**2 + fourth**2 * (1 / _FOURTH_DEGREE_KEPT - 1))
    return (odfs * inverse / inverse[0] / np.sqrt(4 * np.pi)).astype(np.float32)
