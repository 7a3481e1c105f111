"""Media for the tests, and the connectome by dense eigenvectors and brute-force quadrature."""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from nipype_conn.core.lattice import Lattice
from nipype_conn.methods.diffusion.conductances import conductances
from nipype_conn.methods.diffusion.medium import Medium
from tests.helpers import oblique


def random_tensors(rng, count, least=1e-4):
    axes = Rotation.random(count, rng=rng).as_matrix()
    values = np.exp(rng.uniform(np.log(least), np.log(2e-3), (count, 1, 3)))
    return (axes * values) @ axes.swapaxes(1, 2)


def rough(seed, shape=(9, 7, 5), regions=5):
    """Random tensors, tissues and holes, and slabs as regions."""
    rng = np.random.default_rng(seed)
    mask = ndimage.uniform_filter(rng.random(shape), 2) > 0.35
    count = mask.sum()
    tensors, factors = random_tensors(rng, count), rng.choice([1, 0.05], count)
    slabs = np.array_split(np.arange(count), regions)
    return Medium(Lattice(mask, oblique()), tensors, factors), [slab[::2] for slab in slabs]


def uniform(mask, affine=None, tensor=None, factors=1.0):
    tensor = 1e-3 * np.eye(3) if tensor is None else tensor
    tensors = np.tile(tensor, (mask.sum(), 1, 1))
    lattice = Lattice(mask, np.eye(4) if affine is None else affine)
    return Medium(lattice, tensors, factors * np.ones(mask.sum()))


def smooth_phantom(shape=(25, 25, 5)):
    """Fibres that circle in a slab, fading smoothly towards its edges, and six sectors."""
    lattice = Lattice(np.ones(shape, bool), np.diag([2.0, 2, 2, 1]))
    x, y, _ = (lattice.positions() - lattice.positions().mean(axis=0)).T
    radius, angle = np.hypot(x, y), np.arctan2(y, x)
    along = np.column_stack([-np.sin(angle), np.cos(angle), 0 * x])
    ring = np.exp(-(((radius - 13) / 6) ** 2))
    tensors = 4e-4 * np.eye(3) + 1e-3 * np.einsum("v,vi,vj->vij", ring, along, along)
    sector = np.where(np.abs(radius - 13) < 4, (angle + np.pi) // (np.pi / 3), -1)
    regions = [np.flatnonzero(sector == number) for number in range(6)]
    return Medium(lattice, tensors, 0.01 + 0.99 * ring), regions


def exact_solution(medium, regions):
    """Return c(t) as (voxels, sources), and the regions' indicators."""
    links = conductances(medium).toarray()
    rates, modes = np.linalg.eigh(np.diag(links.sum(axis=1)) - links)
    rates[rates < 1e-15] = 0
    members = np.array([np.isin(np.arange(len(links)), region) for region in regions], float).T
    start = modes.T @ members
    return lambda t: modes @ (np.exp(-rates * t)[:, None] * start), members


def slow_integrals(medium, regions, horizon):
    solution, members = exact_solution(medium, regions)
    steady, edges = solution(1e20), np.geomspace(1e-6 * horizon, horizon, 6000)
    totals = np.zeros((2, len(regions), len(regions)))
    for time, length in zip((edges[1:] + edges[:-1]) / 2, np.diff(edges), strict=True):
        c = solution(time)
        totals += length * np.array([(c * (c > 1.001 * steady)).T @ members, c.T @ members])
    return totals * (1 - np.eye(len(regions)))
