"""Small-worldness, rich club and participation, against rewired graphs of the same degrees.

References
----------
Maslov S, Sneppen K. Science 296 (2002) 910-913. doi:10.1126/science.1065103
Humphries MD, Gurney K. PLoS ONE 3 (2008) e2051. doi:10.1371/journal.pone.0002051
Colizza V, Flammini A, Serrano MA, Vespignani A. Nat Phys 2 (2006) 110-115. doi:10.1038/nphys209
Guimerà R, Amaral LAN. Nature 433 (2005) 895-900. doi:10.1038/nature03288
"""

import numpy as np

from nipype_conn.core.kernels import kernel
from nipype_conn.statistics.network_measures import Measures

CLUB_SHARE = 0.15  # of the regions: those of the highest degree
SWAPS_PER_EDGE = 10


def with_null_measures(found: Measures, weights: np.ndarray, count: int, seed: int) -> Measures:
    """Add to a graph's measures those that compare it with so many rewired ones.

    `weights` are as `measure_graph` took them. Small-worldness and the rich club count edges, and
    participation weighs them, among the modules that were found.
    """
    present = ~np.isnan(weights.diagonal())
    weights = np.nan_to_num(weights[np.ix_(present, present)])
    modules = found.nodal["module"][present]
    names = ("small_worldness", "rich_club", "participation")
    nodal = {
        name: np.full(len(present), np.nan) for name in ("participation", "participation_ratio")
    }
    overall = dict.fromkeys(names, np.nan)
    if weights.any():
        rng = np.random.default_rng(seed)
        own = _describe(weights, modules)
        null = np.mean([_describe(rewired(weights, rng), modules) for _ in range(count)], axis=0)
        clustering, length, club, participation = _ratio(own[:4], null[:4])
        overall = dict(
            zip(names, map(float, (clustering / length, club, participation)), strict=True)
        )
        nodal["participation"][present] = own[4:]
        nodal["participation_ratio"][present] = _ratio(own[4:], null[4:])
    return Measures(found.nodal | nodal, found.overall | overall)


def rewired(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Swap the ends of random pairs of edges, which keep their weights."""
    ends = np.argwhere(np.triu(weights, 1))
    swapped = weights.copy()
    picks = rng.integers(0, 2 * len(ends), (SWAPS_PER_EDGE * len(ends), 2))
    _swap(swapped, np.ascontiguousarray(ends), picks)
    return swapped


@kernel()
def _swap(weights: np.ndarray, ends: np.ndarray, picks: np.ndarray) -> None:
    """Turn a-b and c-d into a-d and c-b. A pick is an edge, and which of its ends comes first."""
    for attempt in range(len(picks)):
        one, one_side = divmod(picks[attempt, 0], 2)
        other, other_side = divmod(picks[attempt, 1], 2)
        a, b = ends[one, one_side], ends[one, 1 - one_side]
        c, d = ends[other, other_side], ends[other, 1 - other_side]
        if a == d or c == b or weights[a, d] or weights[c, b]:
            continue
        weights[a, d] = weights[d, a] = weights[a, b]
        weights[c, b] = weights[b, c] = weights[c, d]
        weights[a, b] = weights[b, a] = weights[c, d] = weights[d, c] = 0
        ends[one, 1 - one_side] = d
        ends[other, 1 - other_side] = b


def _describe(weights: np.ndarray, modules: np.ndarray) -> np.ndarray:
    """Return clustering, path length, the club's density, mean participation, and each region's."""
    links = (weights > 0).astype(np.float32)
    degrees = links.sum(axis=1, dtype=float)
    two_steps = links @ links
    triangles = (two_steps * links).sum(axis=1, dtype=float)
    clustering = np.mean(triangles / np.maximum(degrees * (degrees - 1), 1))
    # Regions that tie with the last member are members too.
    club = degrees >= np.sort(degrees)[-max(round(CLUB_SHARE * len(links)), 2)]
    density = links[np.ix_(club, club)].sum(dtype=float) / (club.sum() * (club.sum() - 1))
    by_module = weights @ (modules[:, None] == np.unique(modules))
    strengths = by_module.sum(axis=1, keepdims=True)
    shares = by_module / np.where(strengths > 0, strengths, 1)
    participation = np.where(degrees > 0, 1 - (shares**2).sum(axis=1), 0)
    return np.r_[clustering, _path_length(links), density, participation.mean(), participation]


def _path_length(links: np.ndarray) -> float:
    """Return the mean number of steps between the regions that a path joins."""
    frontier = links > 0
    reached = frontier | np.eye(len(links), dtype=bool)
    counts = [frontier.sum()]
    while counts[-1] and not reached.all():
        frontier = (frontier.astype(np.float32) @ links > 0) & ~reached
        reached |= frontier
        counts.append(frontier.sum())
    return float(np.average(np.arange(1, len(counts) + 1), weights=counts))


def _ratio(own: np.ndarray, null: np.ndarray) -> np.ndarray:
    return np.asarray(own / np.where(null > 1e-12, null, np.nan))
