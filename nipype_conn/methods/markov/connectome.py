"""The region matrix: many sources propagate together, one in each lane."""

from typing import NamedTuple

import numpy as np

from nipype_conn.core.lanes import LINE
from nipype_conn.core.threads import map_threads
from nipype_conn.methods.markov.chain import Chain
from nipype_conn.methods.markov.propagation import Propagator, smoothed, visits_image
from nipype_conn.methods.markov.settings import MarkovSettings, visit_teams


class VisitMatrix(NamedTuple):
    """Rows are sources. A region without voxels is NaN."""

    visits: np.ndarray
    remaining: np.ndarray


def connectome(
    chain: Chain, regions: list[np.ndarray], settings: MarkovSettings, *, threads: int = 1
) -> VisitMatrix:
    """Sum each region's visitation map over every region.

    Parameters
    ----------
    chain
        From `build_chain`.
    regions : sequence of integer arrays
        Each region's voxels, by their numbers in the mask.

    Returns
    -------
    Connectome
        (regions, regions) visits per walk, and the share of each row's mass that had not ended.

    References
    ----------
    Iglesias JE, Thompson P, Liu C-Y, Tu Z. Discretizing stochastic tractography: a fast
    implementation.
    """
    present = np.flatnonzero([len(voxels) for voxels in regions])
    visits = np.full((len(regions),) * 2, np.nan)
    remaining = np.full(len(regions), np.nan)
    if not len(present):
        return VisitMatrix(visits, remaining)
    # The blocks do not depend on the threads, so neither does the result.
    blocks = np.array_split(present, -(-len(present) // LINE))
    members = np.concatenate([regions[row] for row in present])
    firsts = np.cumsum([0, *(len(regions[row]) for row in present[:-1])])
    teams = min(visit_teams(len(chain.links), len(present), threads), len(blocks))

    def run(team: int) -> None:
        propagator = Propagator(chain, LINE)
        for rows in blocks[team::teams]:
            found = propagator.propagate(
                [regions[row] for row in rows],
                tolerance=settings.matrix_tolerance,
                max_sweeps=settings.max_sweeps,
                threads=threads // teams,
            )
            remaining[rows] = found.remaining
            for row, mass in zip(rows, found.mass.T, strict=True):
                if settings.sums == "smoothed":
                    image = smoothed(visits_image(chain, mass), chain.affine, settings.smoothing)
                    mass = image[chain.mask]
                visits[row, present] = np.add.reduceat(mass[members], firsts, dtype=float)

    map_threads(run, range(teams), teams)
    return VisitMatrix(visits, remaining)
