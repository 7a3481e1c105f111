"""Constrained spherical deconvolution without MRtrix3."""

import warnings

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.reconst.csdeconv import AxSymShResponse, ConstrainedSphericalDeconvModel
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.optimize import nnls

from nipype_conn.core.gradients import Gradients
from nipype_conn.core.harmonics import basis_matrix, degrees_and_phases, to_mrtrix_basis


def deconvolve(
    signal: np.ndarray, gradients: Gradients, responses: list[np.ndarray], order: int
) -> np.ndarray:
    """Return the white matter fODFs, in MRtrix3's basis, of (voxels, volumes) signals."""
    if len(responses) == 1:
        return _single_tissue(signal, gradients, responses[0][0], order)
    return _multi_tissue(signal, gradients, responses, order)


def _single_tissue(
    signal: np.ndarray, gradients: Gradients, response: np.ndarray, order: int
) -> np.ndarray:
    zonal = np.zeros(order // 2 + 1)
    zonal[: len(response)] = response[: len(zonal)]
    # DIPY's safeguard for a singular system is absolute, so it needs signals near 1.
    scale = zonal[0]
    with warnings.catch_warnings():
        # It remarks on its own legacy basis, on super-resolution and on single voxels.
        warnings.simplefilter("ignore")
        model = ConstrainedSphericalDeconvModel(
            gradient_table(gradients.bvals, bvecs=gradients.directions),
            AxSymShResponse(1.0, zonal / scale),
            sh_order_max=order,
        )
        fods = model.fit(signal / scale).shm_coeff
    return to_mrtrix_basis(fods, "descoteaux07-legacy").astype(np.float32)


def _multi_tissue(
    signal: np.ndarray, gradients: Gradients, responses: list[np.ndarray], order: int
) -> np.ndarray:
    """Solve least squares under non-negative amplitudes (Jeurissen et al. 2014).

    The problem's dual is plain non-negative least squares, so it needs no convex solver.
    """
    white, *isotropic = responses
    degrees, _ = degrees_and_phases(order)
    shell = np.searchsorted([0, *gradients.shells], gradients.bvals)
    zonal = np.pad(white, [(0, 0), (0, order)])[shell][:, degrees // 2]
    forward = np.column_stack(
        [basis_matrix(order, gradients.directions) * zonal * np.sqrt(4 * np.pi / (2 * degrees + 1))]
        + [tissue[shell, 0] for tissue in isotropic]
    )
    amplitudes = block_diag(basis_matrix(order, default_sphere.vertices), np.eye(len(isotropic)))

    normal = forward.T @ forward
    root = cholesky(normal + 1e-10 * normal.diagonal().max() * np.eye(len(normal)), lower=True)
    constraints = solve_triangular(root, amplitudes.T, lower=True)
    constraints /= np.linalg.norm(constraints, axis=0)
    whitened = signal @ solve_triangular(root, forward.T, lower=True).T
    for voxel in whitened:
        voxel += constraints @ nnls(constraints, -voxel, maxiter=100 * len(amplitudes))[0]
    fods = solve_triangular(root.T, whitened.T).T
    return fods[:, : len(degrees)].astype(np.float32)
