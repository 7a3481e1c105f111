"""CSD's hot loop: normal equations plus a penalty on chosen axes, for a voxel in each lane.

A product of two harmonics is a sum of a few harmonics of twice the order. So a voxel's penalties
are first reduced to those, by one matrix product, and then spread over its equations.
"""

from typing import NamedTuple

import numpy as np
from numba import float32, uint64
from scipy.linalg import block_diag

from nipype_conn.core import lanes
from nipype_conn.core.harmonics import basis_matrix, coefficient_count
from nipype_conn.core.kernels import LEAN, kernel, outlined
from nipype_conn.core.lanes import LINE, add, load, minus, store, times

_WIDTH = 32
_LANES = lanes.width(_WIDTH)
_LINE = lanes.width(LINE)
_MOST_ROUNDS = 50


class _Equations(NamedTuple):
    """The packed lower triangle; each entry gains some `factors` times the `harmonics`' moments."""

    normal: np.ndarray
    firsts: np.ndarray
    harmonics: np.ndarray
    factors: np.ndarray


class _Block(NamedTuple):
    """Working memory for some voxels, each array (rows, lanes)."""

    moments: np.ndarray
    right: np.ndarray
    lower: np.ndarray
    scaled: np.ndarray
    solution: np.ndarray


class PenalisedEquations:
    """Solves ``(normal + A.T @ diag(weights) @ A) @ fod = right``, where A is `amplitudes`.

    Unknowns beyond the harmonics are isotropic tissues, each with a row of A to itself.
    """

    def __init__(self, normal: np.ndarray, order: int, axes: np.ndarray) -> None:
        tissues = np.eye(len(normal) - coefficient_count(order))
        amplitudes, doubled = (block_diag(basis_matrix(n * order, axes), tissues) for n in (1, 2))
        self.amplitudes = np.ascontiguousarray(amplitudes, np.float32)
        rows, columns = np.tril_indices(len(normal))
        products = amplitudes[:, rows] * amplitudes[:, columns]
        spread = np.linalg.lstsq(doubled, products, rcond=None)[0].T
        pairs, harmonics = np.nonzero(np.abs(spread) > 1e-9)
        self._equations = _Equations(
            normal=normal[rows, columns].astype(np.float32),
            firsts=np.searchsorted(pairs, np.arange(len(rows) + 1)),
            harmonics=harmonics.copy(),
            factors=spread[pairs, harmonics].astype(np.float32),
        )
        self._doubled = np.ascontiguousarray(doubled.T, np.float32)

    def solve(self, weights: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return (coefficients, voxels), given that and (axes, voxels) weights."""
        size, voxels = right.shape
        padded = -(-voxels // _WIDTH) * _WIDTH
        moments, fods = (
            np.zeros((rows, padded), np.float32) for rows in (len(self._doubled), size)
        )
        moments[:, :voxels] = self._doubled @ weights
        fods[:, :voxels] = right
        _solve_all(self._equations, moments, fods, self._block())
        return fods[:, :voxels]

    def penalise_negative(self, penalty: float, right: np.ndarray, fods: np.ndarray) -> None:
        """Refine (voxels, coefficients) guesses, until the penalised axes are the negative."""
        count, axes = self._doubled.shape
        of_axis = lanes.aligned_zeros(axes, -(-count // LINE) * LINE)
        of_axis[:, :count] = penalty * self._doubled.T
        of_lane = lanes.aligned_zeros(_WIDTH, of_axis.shape[1])
        negative = np.zeros(axes, np.uint64)
        turns = np.zeros((2, _WIDTH), np.int64)
        scratch = self._block(), of_lane, negative, turns
        _refine(self._equations, self.amplitudes, of_axis, right, fods, *scratch)

    def _block(self) -> _Block:
        size = self.amplitudes.shape[1]
        rows = len(self._doubled), size, len(self._equations.normal), size, size
        return _Block(*(lanes.aligned_zeros(count, _WIDTH) for count in rows))


@kernel(**LEAN)
def _solve_all(equations: _Equations, moments: np.ndarray, fods: np.ndarray, block: _Block) -> None:
    size, voxels = fods.shape
    for voxel in range(0, voxels, _WIDTH):
        for n in range(len(moments)):
            store(block.moments, n * _WIDTH, load(moments, n * voxels + voxel, _LANES))
        for n in range(size):
            store(block.right, n * _WIDTH, load(fods, n * voxels + voxel, _LANES))
        _solve(equations, block)
        for n in range(size):
            store(fods, n * voxels + voxel, load(block.solution, n * _WIDTH, _LANES))


@kernel(**LEAN)
def _refine(
    equations: _Equations,
    amplitudes: np.ndarray,
    of_axis: np.ndarray,
    right: np.ndarray,
    fods: np.ndarray,
    block: _Block,
    of_lane: np.ndarray,
    negative: np.ndarray,
    turns: np.ndarray,
) -> None:
    """Give a lane the next voxel when its own has settled. `negative` has a bit for each lane.

    Few axes change their sign in a round, so a lane's moments are kept, and only those are added
    or taken away.
    """
    voxels = turns[0]
    rounds = turns[1]
    idle = uint64(2**_WIDTH - 1)
    following = 0
    while True:
        while idle and following < len(fods):
            lane = lanes.lowest_bit(idle)
            idle &= idle - uint64(1)
            voxels[lane] = following
            rounds[lane] = 0
            for n in range(fods.shape[1]):
                block.right[n, lane] = right[following, n]
                block.solution[n, lane] = fods[following, n]
            for n in range(of_lane.shape[1]):
                of_lane[lane, n] = 0
            for axis in range(len(negative)):
                negative[axis] &= ~(uint64(1) << lane)
            following += 1
        if idle == uint64(2**_WIDTH - 1):
            return
        changed = _follow_signs(amplitudes, of_axis, block.solution, of_lane, negative)
        for place in range(_WIDTH):
            bit = uint64(1) << uint64(place)
            has_settled = rounds[place] > 0 and not changed & bit
            if not idle & bit and (has_settled or rounds[place] == _MOST_ROUNDS):
                for n in range(fods.shape[1]):
                    fods[voxels[place], n] = block.solution[n, place]
                idle |= bit
            rounds[place] += 1
            for n in range(len(block.moments)):
                block.moments[n, place] = of_lane[place, n]
        _solve(equations, block)


@outlined
def _follow_signs(
    amplitudes: np.ndarray,
    of_axis: np.ndarray,
    solution: np.ndarray,
    of_lane: np.ndarray,
    negative: np.ndarray,
) -> int:
    """Bring each lane's moments up to date; return a bit for each lane in which they changed."""
    size = amplitudes.shape[1]
    count = of_axis.shape[1]
    changed = uint64(0)
    for axis in range(len(amplitudes)):
        amplitude = lanes.zeros(_LANES)
        for n in range(size):
            coefficient = load(solution, n * _WIDTH, _LANES)
            amplitude = add(times(coefficient, lanes.item(amplitudes, axis * size + n)), amplitude)
        below = lanes.above(lanes.zeros(_LANES), amplitude)
        flipped = below ^ negative[axis]
        negative[axis] = below
        changed |= flipped
        while flipped:
            lane = lanes.lowest_bit(flipped)
            flipped &= flipped - uint64(1)
            sign = float32(2 * np.int32(below >> lane & uint64(1)) - 1)
            for n in range(0, count, LINE):
                at = np.int64(lane) * count + n
                change = times(load(of_axis, axis * count + n, _LINE), sign)
                store(of_lane, at, add(change, load(of_lane, at, _LINE)))
    return changed


@outlined
def _solve(equations: _Equations, block: _Block) -> None:
    """Factor as L D L', row by row. The packed `lower` holds 1 / D on its diagonal."""
    normal, firsts, harmonics, factors = equations
    moments, right, lower, scaled, solution = block
    size = len(right)
    for row in range(size):
        start = row * (row + 1) // 2
        rest = load(right, row * _WIDTH, _LANES)
        for column in range(row + 1):
            pair = start + column
            above = column * (column + 1) // 2
            entry = lanes.filled(lanes.item(normal, pair), _LANES)
            for at in range(lanes.item(firsts, pair), lanes.item(firsts, pair + 1)):
                moment = load(moments, lanes.item(harmonics, at) * _WIDTH, _LANES)
                entry = add(times(moment, lanes.item(factors, at)), entry)
            known = lanes.zeros(_LANES)
            for n in range(column):
                left = load(lower, (above + n) * _WIDTH, _LANES)
                known = add(times(left, load(scaled, n * _WIDTH, _LANES)), known)
            entry = minus(entry, known)
            if column == row:
                entry = lanes.over(lanes.filled(float32(1), _LANES), entry)
            else:
                store(scaled, column * _WIDTH, entry)
                entry = times(entry, load(lower, (above + column) * _WIDTH, _LANES))
                rest = minus(rest, times(entry, load(solution, column * _WIDTH, _LANES)))
            store(lower, pair * _WIDTH, entry)
        store(solution, row * _WIDTH, rest)
    for row in range(size - 1, -1, -1):
        inverse = load(lower, (row * (row + 3) // 2) * _WIDTH, _LANES)
        value = times(load(solution, row * _WIDTH, _LANES), inverse)
        for n in range(row + 1, size):
            below = load(lower, (n * (n + 1) // 2 + row) * _WIDTH, _LANES)
            value = minus(value, times(below, load(solution, n * _WIDTH, _LANES)))
        store(solution, row * _WIDTH, value)
