"""SIFT2: a weight for each streamline, so that their density follows the fibres'.

With weights exp(F), it minimises the sum over fixels of ``white matter weight * (mu * track
density - fibre density)²``, plus the asymmetric regulariser that keeps a streamline's F near the
mean F of each fixel it visits. The constants are those of ``tcksift2``.

References
----------
Smith RE, Tournier J-D, Calamante F, Connelly A. NeuroImage 119 (2015) 338-351.
doi:10.1016/j.neuroimage.2015.06.092
"""

import math
from typing import NamedTuple

import numpy as np

from nipype_conn.core.kernels import LEAN, kernel
from nipype_conn.core.lanes import add, lane, maximum, times, with_lane, zeros
from nipype_conn.tracking.weights.sweeps import FOUR, WHOLE, Sweep, Sweeper, spread, visit
from nipype_conn.tracking.weights.visits import EMPTY, FixelVisits, visits_of

_REGULARISATION = 0.1
_LEAST_DECREASE = 2.5e-5
_FEWEST_ROUNDS = 10
_MOST_ROUNDS = 1000
_MOMENTUM = 0.6  # only hastens convergence
_LARGEST_F = 12.0
_FAR = np.float32(1e30)


class FittedWeights(NamedTuple):
    """The result of SIFT2."""

    weights: np.ndarray  # 0 for an empty streamline
    mu: float | None  # None if no streamline visits a fixel


def sift2(visits: FixelVisits, threads: int) -> FittedWeights:
    """Find the weights; they are the same on any number of threads."""
    densities = visits.densities
    white_weights = visits.white_weights
    filled = visits.words[visits.heads] != EMPTY
    if len(visits.words) == len(filled):
        return FittedWeights(filled.astype(np.float32), None)
    sweeper = Sweeper(visits, threads)
    stiffness = _REGULARISATION * float(white_weights @ densities**2) / int(filled.sum())
    logs, steps, penalties = np.zeros((3, len(filled)), np.float32)
    tracked = sweeper.to_density * sweeper.lengths
    means = np.zeros(len(densities))
    # A fixel that is not fitted has values that add nothing.
    unfitted = np.where(sweeper.fitted, 0, _FAR)
    costs: list[float] = []
    while len(costs) < _MOST_ROUNDS:
        excess = tracked - densities
        values = [means - unfitted, -np.exp(means) - unfitted, excess, tracked]
        values[2:] = (value * sweeper.fitted for value in values[2:])
        scale = sweeper.mu * visits.unit_mm
        sums = sweeper(_improve, values, scale, stiffness, logs, steps, penalties) / WHOLE
        costs.append(white_weights @ excess**2 + stiffness * penalties.sum(dtype=np.float64))
        tracked = sweeper.to_density * sums[0]
        means = sums[1] / np.maximum(sweeper.lengths, 1)
        if len(costs) >= _FEWEST_ROUNDS and np.ptp(costs[-3:]) <= 2 * _LEAST_DECREASE * costs[0]:
            break
    return FittedWeights(np.exp(logs) * filled, sweeper.mu)


@kernel(**LEAN)
def _improve(
    sweep: Sweep,
    mu: float,
    stiffness: float,
    logs: np.ndarray,
    steps: np.ndarray,
    penalties: np.ndarray,
) -> None:
    """Take one Newton step for each streamline, as if all others in its fixels took it too.

    A fixel's values are its mean F, minus the exponential of that, its excess density, and its
    track density. `penalties` gets the regulariser's cost before the step.
    """
    floors = with_lane(with_lane(zeros(FOUR), 2, -_FAR), 3, -_FAR)
    for line in range(len(logs)):
        start, stop = visits_of(sweep.words, sweep.heads[line])
        if start == stop:
            continue
        weight = math.exp(logs[line])
        whole = np.float32(0)
        # The first two lanes become how far F is under the mean, and the weight over the mean's.
        shift = with_lane(with_lane(zeros(FOUR), 0, -logs[line]), 1, weight)
        linear = squared = zeros(FOUR)
        for at in range(start, stop):
            values, length = visit(sweep, at)
            values = maximum(add(values, shift), floors)
            part = times(values, length)
            whole += length
            linear = add(linear, part)
            squared = add(squared, times(part, values))
        under = lane(linear, 0) / whole
        over = weight * lane(linear, 1) / whole
        slope = mu * weight * lane(linear, 2) + stiffness * (over - under)
        curvature = mu * weight * lane(linear, 3) + stiffness * (max(1.0, weight**2) + over)
        step = min(max(_MOMENTUM * steps[line] - slope / curvature, -1.0), 1.0)
        log = min(max(logs[line] + step, -_LARGEST_F), _LARGEST_F)
        logs[line], steps[line] = log, log - logs[line]
        penalties[line] = (lane(squared, 0) + lane(squared, 1)) / whole
        spread(sweep, line, math.exp(log), log)
