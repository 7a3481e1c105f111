"""Louvain's search for modules, on a dense matrix.

It visits the nodes in the order of NetworkX's ``louvain_communities(seed=0)``, and so finds the
same modules, ties aside.

References
----------
Blondel VD, Guillaume J-L, Lambiotte R, Lefebvre E. J Stat Mech (2008) P10008.
doi:10.1088/1742-5468/2008/10/P10008
"""

import random

import numpy as np

from nipype_conn.core.kernels import kernel

_LEAST_GAIN = 1e-7


def modularity(weights: np.ndarray, modules: np.ndarray) -> float:
    """Return the share of weight within modules, less what chance would put there."""
    shares = weights / weights.sum()
    excess = shares - np.outer(shares.sum(axis=1), shares.sum(axis=1))
    return float(excess[modules[:, None] == modules].sum())


def find_modules(weights: np.ndarray) -> np.ndarray:
    """Return each node's module, numbered from 1, the largest first."""
    shares = weights / weights.sum()
    modules = np.arange(len(weights))
    shuffler = random.Random(0)
    gain = np.inf
    while gain > _LEAST_GAIN:
        order = list(range(len(shares)))
        shuffler.shuffle(order)
        moved = np.arange(len(shares))
        strengths = shares.sum(axis=1)
        scratch = strengths.copy(), np.zeros(len(shares))
        _move_nodes(shares, strengths, np.array(order), moved, *scratch)
        merged = np.unique(moved, return_inverse=True)[1]
        gain = modularity(shares, merged) - modularity(shares, np.arange(len(shares)))
        members = np.eye(merged.max() + 1)[merged]
        shares = members.T @ shares @ members
        modules = merged[modules]
    _, firsts, sizes = np.unique(modules, return_index=True, return_counts=True)
    return 1 + np.argsort(np.lexsort((firsts, -sizes)))[modules]


@kernel(_nrt=False)
def _move_nodes(
    shares: np.ndarray,
    strengths: np.ndarray,
    order: np.ndarray,
    modules: np.ndarray,
    totals: np.ndarray,
    links: np.ndarray,
) -> None:
    """Move each node to the neighbouring module that suits it best, until none moves.

    `totals` are the modules' strengths, and `links` is scratch.
    """
    count = len(shares)
    moved = True
    while moved:
        moved = False
        for node in order:
            for module in range(count):
                links[module] = 0
            for other in range(count):
                if other != node:
                    links[modules[other]] += shares[node, other]
            best = modules[node]
            totals[best] -= strengths[node]
            most = links[best] - totals[best] * strengths[node]
            for other in range(count):
                module = modules[other]
                gain = links[module] - totals[module] * strengths[node]
                # The margin keeps rounding from moving a node to and fro.
                if shares[node, other] > 0 and gain > most + 1e-12 * strengths[node]:
                    best, most = module, gain
            totals[best] += strengths[node]
            moved |= best != modules[node]
            modules[node] = best
