"""Real, even spherical harmonics. Past the door they are in MRtrix3's basis."""

import numpy as np

from nipype_conn.core.conventions import ShBasis
from nipype_conn.core.sphere import icosahedral_axes

MAX_ORDER = 16


def coefficient_count(order: int) -> int:
    """Return the number of coefficients up to an even order."""
    return (order + 1) * (order + 2) // 2


ORDER_OF_COUNT = {coefficient_count(order): order for order in range(2, MAX_ORDER + 1, 2)}


def degrees_and_phases(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return l and m of each coefficient."""
    pairs = [(deg, m) for deg in range(0, order + 1, 2) for m in range(-deg, deg + 1)]
    degrees, phases = np.array(pairs).T
    return degrees, phases


def basis_matrix(order: int, directions: np.ndarray) -> np.ndarray:
    """Return the (directions, coefficients) matrix that turns coefficients into amplitudes."""
    from scipy.special import sph_harm_y

    x, y, z = directions.T
    polar = np.arctan2(np.hypot(x, y), z)
    azimuth = np.arctan2(y, x)
    degrees, phases = degrees_and_phases(order)
    values = sph_harm_y(degrees, np.abs(phases), polar[:, None], azimuth[:, None])
    return np.where(phases < 0, values.imag, values.real) * np.where(phases, np.sqrt(2), 1)


def turned(coefficients: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Bring coefficients (last axis) into world space from a frame with these axes as columns."""
    order = ORDER_OF_COUNT[coefficients.shape[-1]]
    directions = icosahedral_axes()
    change = np.linalg.pinv(basis_matrix(order, directions)) @ basis_matrix(
        order, directions @ axes
    )
    return coefficients @ change.T.astype(coefficients.dtype)


def to_mrtrix_basis(coefficients: np.ndarray, basis: ShBasis) -> np.ndarray:
    """Re-express coefficients (last axis) in MRtrix3's basis; amplitudes stay as they are."""
    if basis == "tournier07":
        return coefficients
    _, phases = degrees_and_phases(ORDER_OF_COUNT[coefficients.shape[-1]])
    if basis == "tournier07-legacy":
        return coefficients / np.where(phases == 0, 1, np.sqrt(2))
    # Descoteaux keeps the cosine terms at -m, and since DIPY 1.3 signs the odd ones.
    swapped = coefficients[..., np.arange(len(phases)) - 2 * phases]
    if basis == "descoteaux07-legacy":
        return swapped
    return np.where((phases > 0) & (phases % 2 == 1), -swapped, swapped)
