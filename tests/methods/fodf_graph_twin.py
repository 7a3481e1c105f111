"""The fODF graph as its definition reads: every direction, every node, SciPy's Dijkstra."""

import itertools

import numpy as np
from dipy.data import get_sphere
from dipy.reconst.shm import sh_to_sf
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

SPHERE = get_sphere(name="repulsion724").subdivide(n=1)
STEPS = [step for step in itertools.product((-1, 0, 1), repeat=3) if any(step)]


def edges(fod, mask, affine, settings):
    """Map ((voxel, arrival), (voxel, arrival)) to cost; the naive graph's only arrival is 0."""
    world = np.array(STEPS) @ affine[:3, :3].T
    cosines = SPHERE.vertices @ (world / np.linalg.norm(world, axis=1)[:, None]).T
    nearest, oriented = cosines.argmax(axis=1), settings.graph == "oriented"
    number = {tuple(voxel): n for n, voxel in enumerate(np.argwhere(mask))}
    amplitudes = sh_to_sf(fod, SPHERE, sh_order_max=4, basis_type="tournier07", legacy=False)
    found = {}
    for voxel, n in number.items():
        kept = amplitudes[n] * (amplitudes[n] >= max(settings.threshold * amplitudes[n].max(), 0))
        for arrival in range(26 if oriented else 1):
            cone = cosines[:, arrival] >= np.cos(np.radians(settings.max_angle)) if oriented else 1
            shares = np.bincount(nearest, kept * cone, minlength=26)
            for step in np.flatnonzero(shares):
                head = number.get(tuple(np.add(voxel, STEPS[step])))
                if head is not None:
                    cost = -np.log(shares[step] / shares.sum())
                    found[(n, arrival), (head, step * oriented)] = abs(cost)
    return found


def costs(graph, voxel_count, sources, targets):
    ends = np.array([[26 * voxel + arrival for voxel, arrival in edge] for edge in graph], np.int32)
    shape = (26 * voxel_count,) * 2
    matrix = sparse.csr_array((list(graph.values()), tuple(ends.reshape(-1, 2).T)), shape=shape)
    rows = []
    for source in sources:
        starts = (26 * source[:, None] + np.arange(26)).ravel()
        reach = dijkstra(matrix, indices=starts, min_only=True).reshape(-1, 26)
        rows.append([reach[target].min() for target in targets])
    return np.array(rows)


def cost_along(graph, path):
    """Return the cheapest way to walk these voxels in turn."""
    reach = dict.fromkeys(range(26), 0.0)
    for here, there in itertools.pairwise(path):
        walks = [
            (step, cost + graph[(here, arrival), (there, step)])
            for arrival, cost in reach.items()
            for step in range(26)
            if ((here, arrival), (there, step)) in graph
        ]
        reach = dict(sorted(walks, key=lambda walk: -walk[1]))
    return min(reach.values())
