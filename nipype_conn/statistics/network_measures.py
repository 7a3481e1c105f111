"""Graph measures of a region matrix, by NetworkX's definitions, as array code."""

from typing import NamedTuple

import numpy as np

_SEARCHED_WEIGHT = 0.99


class Measures(NamedTuple):
    """By name: a value for each region, NaN if it is absent; and one for the whole graph."""

    nodal: dict[str, np.ndarray]
    overall: dict[str, float]


def undirected(matrix: np.ndarray) -> np.ndarray:
    """Average the two directions, and clear the diagonal of the regions that are present."""
    weights = (matrix + matrix.T) / 2
    np.fill_diagonal(weights, np.where(np.isnan(weights).all(axis=1), np.nan, 0))
    return weights


def measure_graph(weights: np.ndarray, lengths: np.ndarray) -> Measures:
    """Measure a graph from symmetric weights, as from `undirected`, and its edges' lengths."""
    from nipype_conn.statistics.shortest_paths import paths_of

    present = ~np.isnan(weights.diagonal())
    among = np.ix_(present, present)
    weights = np.nan_to_num(weights[among])
    count = int(present.sum())
    lengths = np.where(weights > 0, lengths[among], np.inf)
    distances, betweenness = paths_of(lengths)
    modules, modularity = _communities(weights)
    nodal = {
        "strength": weights.sum(axis=1),
        "efficiency": (1 / distances).sum(axis=1) / max(count - 1, 1),
        "clustering": _clustering(weights),
        "betweenness": betweenness,
    }
    overall = {name: float(values.mean()) if count else np.nan for name, values in nodal.items()}
    overall["modularity"] = modularity
    overall["density"] = np.count_nonzero(weights) / max(count * (count - 1), 1)
    spread = {name: np.full(len(present), np.nan) for name in (*nodal, "module")}
    for name, values in (*nodal.items(), ("module", modules)):
        spread[name][present] = values
    return Measures(spread, overall)


def _clustering(weights: np.ndarray) -> np.ndarray:
    roots = np.cbrt(weights / (weights.max(initial=0) or 1))
    degrees = (weights > 0).sum(axis=1)
    return ((roots @ roots) * roots).sum(axis=1) / np.maximum(degrees * (degrees - 1), 1)


def _communities(weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Seek modules among the edges that hold nearly all weight, and score them on every edge."""
    from nipype_conn.statistics.modules import find_modules, modularity

    if not weights.any():
        return 1.0 + np.arange(len(weights)), np.nan
    shares = weights / weights.sum()
    falling = np.sort(shares, axis=None)[::-1]
    weakest = falling[np.searchsorted(falling.cumsum(), _SEARCHED_WEIGHT)]
    modules = find_modules(shares * (shares >= weakest))
    return modules, modularity(shares, modules)
