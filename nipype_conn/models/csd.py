"""Constrained spherical deconvolution without MRtrix3."""

import numpy as np
from scipy.linalg import block_diag

from nipype_conn.core.gradients import Gradients
from nipype_conn.core.harmonics import basis_matrix, coefficient_count, degrees_and_phases
from nipype_conn.core.sphere import icosahedral_axes
from nipype_conn.core.threads import chunks, map_threads
from nipype_conn.models.cone_projection import ConeProjection
from nipype_conn.models.csd_kernel import PenalisedEquations
from nipype_conn.models.interior_point import InteriorPoint

_FIRST_ORDER = 4
_CHUNK_VOXELS = 4096
_TISSUE_CHUNK_VOXELS = 512


def deconvolve(
    signal: np.ndarray,
    gradients: Gradients,
    responses: list[np.ndarray],
    order: int,
    *,
    threads: int = 1,
) -> np.ndarray:
    """Fit white matter fODFs, in MRtrix3's basis.

    Parameters
    ----------
    signal : (voxels, volumes) array
        The signal in a mask.
    gradients
        Those volumes' b-values in s/mm², and their directions in world space.
    responses : list of (shells, degrees) arrays
        From `estimate_responses`.
    order
        The highest harmonic degree, lmax.

    Returns
    -------
    (voxels, coefficients) array
        In world space.

    References
    ----------
    Tournier J-D, Calamante F, Connelly A. NeuroImage 35 (2007) 1459-1472.
    doi:10.1016/j.neuroimage.2007.02.016
    Jeurissen B, Tournier J-D, Dhollander T, et al. NeuroImage 103 (2014) 411-426.
    doi:10.1016/j.neuroimage.2014.07.061
    """
    if len(responses) > 1:
        tissues = fit_tissues(signal, gradients, responses, order, threads=threads)
        return tissues[:, : coefficient_count(order)]
    weighted = gradients.bvals > 0
    forward = _forward(responses[0], gradients.directions[weighted], order)
    return _single_tissue(signal[:, weighted], forward, order, threads)


def _forward(responses: np.ndarray, directions: np.ndarray, order: int) -> np.ndarray:
    """Return the matrix from an fODF to its signal, given one response or one for each volume."""
    degrees, _ = degrees_and_phases(order)
    zonal = np.pad(responses, [(0, 0), (0, order)])[:, degrees // 2]
    return basis_matrix(order, directions) * zonal * np.sqrt(4 * np.pi / (2 * degrees + 1))


def _single_tissue(signal: np.ndarray, forward: np.ndarray, order: int, threads: int) -> np.ndarray:
    """Penalise negative amplitudes, and the fODF's norm, as strongly as ``dwi2fod csd`` does."""
    axes = icosahedral_axes()
    size = forward.shape[1]
    scale = forward[0, 0]
    forward = forward / scale
    penalty = 50**2 / (300 * len(axes))
    normal = forward.T @ forward
    equations = PenalisedEquations(normal + 2e-4 * normal[0, 0] * np.eye(size), order, axes)
    few = min(coefficient_count(_FIRST_ORDER), size)
    to_guess = np.pad(np.linalg.pinv(forward[:, :few]).T, [(0, 0), (0, size - few)])

    def fit(voxels: slice) -> np.ndarray:
        measured = (signal[voxels] / scale).astype(np.float32)
        fods = measured @ to_guess.astype(np.float32)
        equations.penalise_negative(penalty, measured @ forward.astype(np.float32), fods)
        return fods

    return np.concatenate(map_threads(fit, chunks(len(signal), _CHUNK_VOXELS), threads))


def fit_tissues(
    signal: np.ndarray,
    gradients: Gradients,
    responses: list[np.ndarray],
    order: int,
    *,
    threads: int = 1,
) -> np.ndarray:
    """Return each voxel's fODF and then its isotropic tissues, none of them negative."""
    return fit_nonnegative(signal, tissue_signals(gradients, responses, order), order, threads)


def tissue_signals(gradients: Gradients, responses: list[np.ndarray], order: int) -> np.ndarray:
    """Return the matrix from an fODF, and then each isotropic tissue, to the volumes' signal."""
    white, *isotropic = responses
    shell = np.searchsorted([0, *gradients.shells], gradients.bvals)
    fibres = _forward(white[shell], gradients.directions, order)
    return np.column_stack([fibres] + [tissue[shell, 0] for tissue in isotropic])


def fit_nonnegative(
    signal: np.ndarray, forward: np.ndarray, order: int, threads: int
) -> np.ndarray:
    """Solve (voxels, volumes) for the columns of `tissue_signals`, or for the first of them."""
    isotropic = forward.shape[1] - coefficient_count(order)
    amplitudes = block_diag(basis_matrix(order, icosahedral_axes()), np.eye(isotropic))
    exactly = ConeProjection(forward, amplitudes)
    # With so few unknowns, the exact method is also the faster.
    quickly = InteriorPoint(forward, order, icosahedral_axes()) if order > 2 else exactly

    def fit(voxels: slice) -> np.ndarray:
        found = quickly(signal[voxels])
        failed = np.isnan(found[:, 0])
        found[failed] = exactly(signal[voxels][failed])
        return found.astype(np.float32)

    return np.concatenate(map_threads(fit, chunks(len(signal), _TISSUE_CHUNK_VOXELS), threads))
