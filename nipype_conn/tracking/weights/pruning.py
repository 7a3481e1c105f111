"""Prune a connectome: refit the weights, with a price on every pair of regions that keeps any.

Like COMMIT2 it asks for the fewest bundles that explain the fibre densities. It fits SIFT2's
fixels and not the signal, so it is not that method.

References
----------
Schiavi S, Ocampo-Pineda M, Barakovic M, et al. Science Advances 6 (2020) eaba8245.
doi:10.1126/sciadv.aba8245
"""

import numpy as np

from nipype_conn.core.kernels import LEAN, kernel
from nipype_conn.core.lanes import add, lane, times, zeros
from nipype_conn.tracking.weights.sweeps import FOUR, WHOLE, Sweep, Sweeper, spread, visit
from nipype_conn.tracking.weights.visits import FixelVisits, visits_of

_FREE_ROUNDS = 20
_PRICED_ROUNDS = 60
_HEAVIEST = 1e5


def prune(
    visits: FixelVisits, pairs: np.ndarray, strength: float, threads: int
) -> tuple[np.ndarray, float | None]:
    """Return a weight for each streamline, and SIFT2's mu, whose scale they are on.

    Parameters
    ----------
    pairs : (streamlines,) integer array
        The pair of regions that each joins; -1 for none, which gets no weight.
    strength
        The price is on the logarithm of a pair's total, so a weak pair pays more for each
        streamline. One that has this share of a typical pair's weight can no longer pay. Typical is
        the mean of the pairs' totals before pricing, weighted by themselves.
    """
    joined = pairs >= 0
    weights = joined.astype(np.float32)
    prices = np.zeros(len(pairs), np.float32)
    if len(visits.words) == len(pairs) or not joined.any():
        return 0 * weights, None
    sweeper = Sweeper(visits, threads)
    pairs = np.unique(pairs[joined], return_inverse=True)[1]
    tracked = sweeper.to_density * sweeper.lengths
    price = 0.0
    for turn in range(_FREE_ROUNDS + _PRICED_ROUNDS):
        if turn >= _FREE_ROUNDS:
            totals = np.bincount(pairs, weights[joined]).clip(1e-9)
            price = price or strength * (totals @ totals) / totals.sum()
            prices[joined] = (price / totals)[pairs]
        values = [visits.densities * sweeper.fitted, tracked * sweeper.fitted]
        tracked = sweeper.to_density * sweeper(_rescale, values, weights, prices)[0] / WHOLE
    return weights, sweeper.mu


@kernel(**LEAN)
def _rescale(sweep: Sweep, weights: np.ndarray, prices: np.ndarray) -> None:
    """Scale each weight by fibre density over track density, along its streamline."""
    for line in range(len(weights)):
        if weights[line] < 1 / WHOLE:
            weights[line] = 0
            continue
        start, stop = visits_of(sweep.words, sweep.heads[line])
        along = zeros(FOUR)
        for at in range(start, stop):
            values, length = visit(sweep, at)
            along = add(along, times(values, length))
        fibres, tracks = lane(along, 0), lane(along, 1)
        # One that visits no fitted fixel is taken to fit, and pays like the rest of its pair.
        excess = tracks / fibres if tracks > 0 else 1.0
        weights[line] = min(weights[line] / (excess + prices[line]), _HEAVIEST)
        spread(sweep, line, weights[line], 0.0)
