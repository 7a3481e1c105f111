"""The chain written out from the publication's Table 1, and the walk from its equation 2."""

import itertools
import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from nipype_conn.core.harmonics import ORDER_OF_COUNT, basis_matrix
from nipype_conn.core.sphere import icosahedral_axes

STEPS = np.array([s for s in itertools.product(range(-2, 3), repeat=3) if math.gcd(*s) == 1])
DIRECTIONS = np.vstack([icosahedral_axes(), -icosahedral_axes()])


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def fodfs(field):
    psi = np.maximum(field.fod @ basis_matrix(ORDER_OF_COUNT[field.fod.shape[1]], DIRECTIONS).T, 0)
    psi[psi < field.settings.threshold * psi.max(axis=1, keepdims=True)] = 0
    psi **= field.settings.power
    return psi / psi.sum(axis=1, keepdims=True)


def gammas(field):
    return 1 - field.settings.inertia * (1 - field.gamma.astype(float))


def solve(field, seed):
    """Return the image of visits from some mask voxels."""
    mask, psi, gamma = np.pad(field.lattice.mask, 2), fodfs(field), gammas(field)
    voxels, along = np.argwhere(mask), unit(STEPS @ field.lattice.affine[:3, :3].T)
    number = np.cumsum(mask).reshape(mask.shape) - 1
    cones = along @ DIRECTIONS.T > np.cos(np.radians(field.settings.max_angle))
    states, moves, ends = 98 * len(voxels), [], []
    for (p, place), u in itertools.product(enumerate(voxels), range(98)):
        deflected = gamma[p] * DIRECTIONS[cones[u]] + (1 - gamma[p]) * along[u]
        probs = np.bincount(np.argmax(deflected @ along.T, axis=1), psi[p, cones[u]], 98)
        for v in np.flatnonzero(probs):
            q, half = tuple(place + STEPS[v]), np.trunc(STEPS[v] / 2).astype(int)
            jumps = not (mask[tuple(place + half)] or mask[tuple(q - half)])
            entry = probs[v] / probs.sum(), 98 * p + u
            if mask[q] and not (jumps and field.settings.gaps == "end"):
                moves.append((*entry, 98 * number[q] + v))
            else:
                last = tuple(place + half) if mask[q] else q
                ends.append((*entry, np.ravel_multi_index(last, mask.shape)))

    def matrix(entries, rows):
        weight, column, row = np.reshape(entries, (-1, 3)).T
        return sparse.csc_array((weight, (row.astype(int), column.astype(int))), (rows, states))

    start = np.zeros((len(voxels), 98))
    for p in seed:
        start[p] = np.bincount(np.argmax(DIRECTIONS @ along.T, axis=1), psi[p], 98) / len(seed)
    total = spsolve(sparse.eye_array(states, format="csc") - matrix(moves, states), start.ravel())
    image = (matrix(ends, mask.size) @ total).reshape(mask.shape)
    image[mask] += total.reshape(-1, 98).sum(axis=1)
    return image[2:-2, 2:-2, 2:-2]


def walk(field, seed, settings, rng):
    """Return the image of entries into each voxel, per particle."""
    mask, psi, gamma = np.pad(field.lattice.mask, 2), fodfs(field), gammas(field)
    number, entries = np.cumsum(mask).reshape(mask.shape) - 1, np.zeros(mask.shape)
    to_voxels = settings.step * np.linalg.inv(field.lattice.affine[:3, :3]).T

    def draw(weights):
        running = weights.cumsum(axis=1)
        return DIRECTIONS[(running < rng.random((len(running), 1)) * running[:, -1:]).sum(axis=1)]

    voxel = np.argwhere(mask)[np.resize(seed, settings.count)]
    place, heading = voxel + rng.random(voxel.shape), draw(psi[number[tuple(voxel.T)]])
    np.add.at(entries, tuple(voxel.T), 1)
    while len(place):
        p = number[tuple(voxel.T)]
        cone = psi[p] * (heading @ DIRECTIONS.T > np.cos(np.radians(settings.max_angle)))
        heading = unit(gamma[p, None] * draw(cone) + (1 - gamma[p, None]) * heading)
        place, alive = place + heading @ to_voxels, cone.any(axis=1)
        before, voxel = voxel, place.astype(int)
        np.add.at(entries, tuple(voxel[alive & (voxel != before).any(axis=1)].T), 1)
        alive &= mask[tuple(voxel.T)]
        place, heading, voxel = place[alive], heading[alive], voxel[alive]
    return entries[2:-2, 2:-2, 2:-2] / settings.count
