"""Betweenness, which SciPy lacks and NetworkX is slow at, and the distances that it finds.

Lengths are a symmetric matrix with inf for no edge.
"""

import numpy as np

from nipype_conn.core.kernels import kernel, outlined

_DETOURS = 12  # through so many of a node's nearest neighbours


def paths_of(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Search from every node, as Brandes does.

    Returns the shortest paths' lengths, with inf on the diagonal; and each node's share of the
    shortest paths between the others.
    """
    size = len(lengths)
    tails, heads = np.nonzero(_may_be_shortest(lengths))
    first = np.searchsorted(tails, np.arange(size + 1))
    distances = np.full((size, size), np.inf)
    totals = _brandes(first, heads.copy(), lengths[tails, heads], distances)
    np.fill_diagonal(distances, np.inf)
    return distances, totals / max((size - 1) * (size - 2), 1)


def _may_be_shortest(lengths: np.ndarray) -> np.ndarray:
    """Rule out most edges of a dense graph: those that are longer than some detour."""
    nodes = np.arange(len(lengths))
    nearest = np.argsort(lengths, axis=1)[:, :_DETOURS]
    bounds = lengths.copy()
    for via in nearest.T:
        np.minimum(bounds, lengths[nodes, via, None] + bounds[via], out=bounds)
    return (lengths <= np.minimum(bounds, bounds.T) * (1 + 1e-9)) & np.isfinite(lengths)


@kernel()
def _brandes(
    first: np.ndarray, heads: np.ndarray, lengths: np.ndarray, all_distances: np.ndarray
) -> np.ndarray:
    size = len(first) - 1
    totals = np.zeros(size)
    paths = np.zeros(size)
    through = np.zeros(size)
    order = np.empty(size, np.int64)
    ranks = np.empty(size, np.int64)
    waiting = np.empty(size, np.int64)
    keys = np.empty(size)
    places = np.empty(size, np.int64)
    for source in range(size):
        distances = all_distances[source]
        for node in range(size):
            ranks[node] = size
            through[node] = 0
        distances[source] = 0
        paths[source] = 1
        _rise(waiting, keys, places, 0, source, 0.0)
        count = 1
        settled = 0
        while count:
            node = waiting[0]
            count -= 1
            _sink(waiting, keys, places, count)
            ranks[node] = settled
            order[settled] = node
            settled += 1
            for edge in range(first[node], first[node + 1]):
                head = heads[edge]
                further = distances[node] + lengths[edge]
                if further < distances[head]:
                    if distances[head] == np.inf:
                        places[head] = count
                        count += 1
                    distances[head] = further
                    paths[head] = paths[node]
                    _rise(waiting, keys, places, places[head], head, further)
                elif further == distances[head] and ranks[head] == size:
                    paths[head] += paths[node]
        for rank in range(settled - 1, 0, -1):
            node = order[rank]
            for edge in range(first[node], first[node + 1]):
                tail = heads[edge]
                if distances[tail] + lengths[edge] == distances[node] and ranks[tail] < rank:
                    through[tail] += paths[tail] / paths[node] * (1 + through[node])
            totals[node] += through[node]
    return totals


# A binary heap whose keys can fall, so that a node waits in it only once.
@outlined
def _rise(
    waiting: np.ndarray, keys: np.ndarray, places: np.ndarray, place: int, node: int, key: float
) -> None:
    while place and keys[(place - 1) >> 1] > key:
        parent = (place - 1) >> 1
        waiting[place] = waiting[parent]
        keys[place] = keys[parent]
        places[waiting[place]] = place
        place = parent
    waiting[place] = node
    keys[place] = key
    places[node] = place


@outlined
def _sink(waiting: np.ndarray, keys: np.ndarray, places: np.ndarray, count: int) -> None:
    """Close the gap at the top of a heap that is to hold so many."""
    place = 0
    while 2 * place + 1 < count:
        child = 2 * place + 1
        child += keys[child + 1] < keys[child]
        if child == count:
            break
        waiting[place] = waiting[child]
        keys[place] = keys[child]
        places[waiting[place]] = place
        place = child
    _rise(waiting, keys, places, place, waiting[count], keys[count])
