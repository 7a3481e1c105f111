"""Score edges by the connected components that they lie in, at one height or at all.

References
----------
Zalesky A, Fornito A, Bullmore ET. NeuroImage 53 (2010) 1197-1207.
doi:10.1016/j.neuroimage.2010.06.041
Baggio HC, Abos A, Segura B, et al. Hum Brain Mapp 39 (2018) 2289-2302. doi:10.1002/hbm.24007
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from nipype_conn.core.kernels import kernel

# MRtrix3's defaults for the threshold-free statistic.
HEIGHT_STEP = 0.1
EXTENT_POWER = 0.4
HEIGHT_POWER = 3.0


def extents(z: np.ndarray, ends: np.ndarray, threshold: float) -> np.ndarray:
    """Return the number of edges in each edge's component above a threshold; 0 below it.

    `ends` are the (edges, 2) regions, numbered from 0.
    """
    return np.asarray(_enhance((z > threshold).astype(np.int64), ends, np.ones(1), 1.0))


def threshold_free(z: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Sum extent ** 0.4 * height ** 3 over the heights 0.1, 0.2, ... that each edge reaches."""
    levels = np.maximum(z / HEIGHT_STEP, 0).astype(np.int64)
    heights = HEIGHT_STEP * np.arange(1, levels.max() + 1)
    return np.asarray(_enhance(levels, ends, heights**HEIGHT_POWER, EXTENT_POWER))


def component_numbers(z: np.ndarray, ends: np.ndarray, threshold: float) -> np.ndarray:
    """Give the components of positive and of negative edges numbers from 1, the largest first."""
    size = ends.max() + 1
    above = np.abs(z) > threshold
    # Negative edges join a second copy of the regions.
    tails, heads = (ends[above] + size * (z[above, None] < 0)).T
    graph = coo_array((np.ones(len(tails)), (tails, heads)), shape=(2 * size, 2 * size))
    labels = connected_components(graph, directed=False)[1][tails]
    _, own, counts = np.unique(labels, return_inverse=True, return_counts=True)
    numbers = np.zeros(len(z), int)
    numbers[above] = 1 + np.argsort(np.argsort(-counts, kind="stable"))[own]
    return numbers


@kernel()
def _enhance(levels: np.ndarray, ends: np.ndarray, weights: np.ndarray, power: float) -> np.ndarray:
    """Add the edges from the highest level down, so that components only ever join.

    An edge is at the levels from 1 to its own, and at each in the component of either end.
    """
    regions = ends.max() + 1
    first = np.full(len(weights) + 1, -1)
    following = np.empty(len(levels), np.int64)
    for edge, level in enumerate(levels):
        following[edge] = first[level]
        first[level] = edge

    component = np.arange(regions)
    sizes = np.zeros(regions)
    worth = np.zeros(regions)
    gains = np.zeros((len(weights) + 1, regions))
    for level in range(len(weights), 0, -1):
        edge = first[level]
        while edge >= 0:
            kept = component[ends[edge, 0]]
            joined = component[ends[edge, 1]]
            if kept != joined:
                for region in range(regions):
                    component[region] = kept if component[region] == joined else component[region]
                sizes[kept] += sizes[joined]
                sizes[joined] = 0
            sizes[kept] += 1
            edge = following[edge]
        for region in range(regions):
            worth[region] = weights[level - 1] * sizes[region] ** power if sizes[region] else 0.0
        for region in range(regions):
            gains[level, region] = worth[component[region]]

    for level in range(1, len(gains)):
        for region in range(regions):
            gains[level, region] += gains[level - 1, region]
    enhanced = np.empty(len(levels))
    for edge, level in enumerate(levels):
        enhanced[edge] = gains[level, ends[edge, 0]]
    return enhanced
