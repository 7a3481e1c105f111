"""Polynomials for the exponential, as series of Chebyshev's T(y).

A mode's rate is (1 - y) / 2 of the fastest. `decay` is the fastest times an interval's length.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import linalg, special

from nipype_conn.methods.diffusion.intervals import NODES

_MOST_FITTED_TERMS = 1000  # fitting takes time by their cube
_FIT_SHARE = 0.1  # of the tolerance: a fit errs that much in every mode, and a plain series in few
_LARGEST_GAIN = 0.5  # of a mode that has died out, so that what rounding puts there dies too
_LEAST_SUMMED_TERMS = 24  # fewer would make a series longer than it need be


def coefficients(decay: float, tolerance: float) -> np.ndarray:
    """Expand exp(-node decay (1 - y) / 2), for each node after the first.

    Returns (terms, nodes). Each column sums to 1, which conserves mass, and has T0 and an even
    number of terms more before its zeros.
    """
    series = 2 * special.ive(np.arange(32 + 6 * math.sqrt(decay))[:, None], decay / 2 * NODES[1:])
    series[0] /= 2
    counts = 3 + 2 * (np.argmax(1 - series.cumsum(axis=0) < tolerance, axis=0) // 2)
    for column, count in zip(series.T, counts, strict=True):
        # What is left out goes to the last term, which it resembles most.
        column[count - 1 :] = 0
        column[count - 1] = 1 - column.sum()
    return series[: counts.max()]


@lru_cache(maxsize=64)
def later_coefficients(decay: float, earlier: float, tolerance: float) -> np.ndarray:
    """Do the same with fewer terms, for a state that has already decayed by `earlier`.

    The error in a mode counts only by what is left of it, so a weighted fit needs three quarters of
    the terms. Most of those get no weight, and so are never summed.
    """
    plain = coefficients(decay, tolerance)
    allowed = _FIT_SHARE * tolerance
    stride = _stride(len(plain), earlier, allowed)
    degrees = np.arange(stride, len(plain) + stride, stride)
    if not earlier or len(degrees) > _MOST_FITTED_TERMS:
        return plain
    samples = 3 * (len(degrees) + 1)
    angles = np.pi / stride * (np.arange(samples) + 0.5) / samples
    rates = (1 - np.cos(angles)) / 2
    weights = np.maximum(np.exp(-earlier * rates), allowed / _LARGEST_GAIN)
    # The slowest modes carry concentration to far regions, so their relative error counts too.
    weights *= 1 + 1 / (decay * rates + 0.05)
    # Without T0 every term is 0 at the rate 0, and so mass is conserved.
    terms = weights[:, None] * (np.cos(np.outer(angles, degrees)) - 1)
    wanted = weights[:, None] * np.expm1(-decay * np.outer(rates, NODES[1:]))
    basis, triangle = np.linalg.qr(terms)

    series = np.zeros((1 + degrees[-1], plain.shape[1]))
    for column, exact, parts in zip(series.T, wanted.T, wanted.T @ basis, strict=True):
        errors = np.abs(exact[:, None] - np.cumsum(basis * parts, axis=1)).max(axis=0)
        enough = np.flatnonzero((errors < allowed) & (degrees % 2 == 0))
        if not len(enough):
            return plain
        count = 1 + enough[0]
        column[degrees[:count]] = linalg.solve_triangular(triangle[:count, :count], parts[:count])
        column[0] = 1 - column.sum()
    return series[: 1 + np.flatnonzero(series.any(axis=1))[-1]]


def _stride(terms: int, earlier: float, allowed: float) -> int:
    """Return 1, or an even number of degrees that may lie between two terms.

    With y = cos(angle), the terms sample a cosine. Every nth is enough for angles up to pi / n, and
    the modes beyond must have died out.
    """
    alive = math.asin(min(math.sqrt(math.log(10 / allowed) / max(earlier, 1)), 1)) * 2
    most = min(math.pi / alive, terms / _LEAST_SUMMED_TERMS + 1)
    return 2 * int(most / 2) or 1
