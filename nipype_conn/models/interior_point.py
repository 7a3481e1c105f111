"""Multi-tissue CSD by a primal-dual interior-point method, many voxels in step.

References
----------
Nocedal J, Wright SJ. Numerical Optimization, 2nd edition (2006), chapter 16.
doi:10.1007/978-0-387-40065-5
"""

import numpy as np

from nipype_conn.core.harmonics import coefficient_count
from nipype_conn.models.csd_kernel import PenalisedEquations

_MOST_STEPS = 40
_CENTRING = 0.25
_TO_BOUNDARY = 0.95
# For a signal of norm 1: the mean product of an amplitude and its multiplier, first and last.
_FIRST_GAP = 1e-3
_LAST_GAP = 1e-8
_LAST_STEP = 2e-3  # as a share of the solution


class InteriorPoint:
    """Minimises ``|forward @ x - signal|`` with no negative amplitude on the axes, or tissue."""

    def __init__(self, forward: np.ndarray, order: int, axes: np.ndarray) -> None:
        count = coefficient_count(order)
        norms = np.linalg.norm(forward, axis=0)
        self._scales = np.r_[np.full(count, norms[0]), norms[count:]]
        scaled = forward / self._scales
        self._equations = PenalisedEquations(scaled.T @ scaled, order, axes)
        self._normal = (scaled.T @ scaled).astype(np.float32)
        self._forward = scaled
        self._start = np.zeros((len(norms), 1), np.float32)
        self._start[0] = self._start[count:] = 0.7

    def __call__(self, signal: np.ndarray) -> np.ndarray:
        """Solve (voxels, volumes). A voxel that does not converge in single precision is NaN."""
        norms = np.linalg.norm(signal, axis=1).astype(float)
        solutions = np.where(norms > 0, np.nan, np.zeros(self._start.shape))
        voxels = np.flatnonzero(norms)
        amplitudes = self._equations.amplitudes
        right = (self._forward.T @ signal[voxels].T / norms[voxels]).astype(np.float32)
        x = np.repeat(self._start, len(voxels), axis=1)
        slack = amplitudes @ x
        dual = _FIRST_GAP / slack
        with np.errstate(all="ignore"):
            for _ in range(_MOST_STEPS):
                if not len(voxels):
                    break
                gap = (slack * dual).mean(axis=0)
                weights = dual / slack
                pull = _CENTRING * gap / slack
                step = self._equations.solve(
                    weights, right - self._normal @ x + amplitudes.T @ pull
                )
                rise = amplitudes @ step
                change = pull - dual - weights * rise
                share = _feasible_share(rise, slack)
                x += share * step
                slack += share * rise
                dual += _feasible_share(change, dual) * change
                moved = np.linalg.norm(step, axis=0) / np.linalg.norm(x, axis=0)
                done = (moved < _LAST_STEP) & (gap < _LAST_GAP)
                solutions[:, voxels[done]] = x[:, done]
                if not (going := ~done & np.isfinite(moved)).all():
                    voxels, right, x, slack, dual = (
                        part.compress(going, axis=-1) for part in (voxels, right, x, slack, dual)
                    )
        return (solutions * norms).T / self._scales


def _feasible_share(change: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return how much of each voxel's step keeps its values above 0."""
    return _TO_BOUNDARY / np.maximum(-(change / values).min(axis=0), _TO_BOUNDARY)
