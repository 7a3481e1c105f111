"""The hot kernel: a sweep that pushes pending mass a step on, for one seed or one per lane.

Memory limits it, so a state's lanes are read only if it is pushed. Its height, the largest of
them, is kept apart. Indices are unsigned, which spares Numba's test for negative ones.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import float32, int32, uint64

from nipype_conn.core import lanes
from nipype_conn.core.kernels import LEAN, inlined, kernel
from nipype_conn.core.lanes import add, item, load, lowest_bit, prefetch, store, times
from nipype_conn.methods.markov.steps import PAIRS
from nipype_conn.methods.markov.transitions import SIDE, WHOLE

_LINE = lanes.width(lanes.LINE)
_0, _1, _2, _PAIRS, _SIDE = map(np.uint64, (0, 1, 2, PAIRS, SIDE))
_STATES = _2 * _PAIRS
_AHEAD = np.uint64(2)
_FIRST_ENTRY, _CELL = 2, 3  # columns of `links`


class Operator(NamedTuple):
    """The arrays of a `Chain` that a sweep reads."""

    links: np.ndarray
    offsets: np.ndarray
    entries: np.ndarray
    site_of_cell: np.ndarray  # flat
    moves: np.ndarray  # (2, steps) in cells: each step, and its first half


class Mass(NamedTuple):
    """Where the mass of some seeds waits, and where it has been."""

    pending: np.ndarray  # (voxels, steps, lanes)
    heights: np.ndarray  # (voxels, steps); with one lane, `pending` itself
    peaks: np.ndarray  # (voxels,) at least each of its heights, so quiet voxels are never read
    visits: np.ndarray  # (sites, lanes)


class Scratch(NamedTuple):
    """One thread's working memory. `leaving` and `used` are zero between voxels."""

    queue: np.ndarray  # (voxels + 1,)
    leaving: np.ndarray  # (codes, lanes)
    used: np.ndarray  # (codes,) positive where `leaving` is; with one lane, `leaving` itself
    ended: np.ndarray  # (lanes,) gains the mass that leaves the chain


@inlined
def _exceeding(values: np.ndarray, first: int, least: float) -> int:
    """Return a bit for each of a side's 49 values that exceeds `least`."""
    bits = uint64(item(values, first + _PAIRS - _1) > least) << _PAIRS - _1
    for start in range(0, PAIRS - 1, lanes.LINE):
        bits |= lanes.above(load(values, first + uint64(start), _LINE), least) << uint64(start)
    return bits


@inlined
def _highest(heights: np.ndarray, voxel: int) -> float:
    first = voxel * _STATES
    highest = load(heights, first + _STATES - uint64(lanes.LINE), _LINE)
    for start in range(0, 2 * PAIRS - lanes.LINE, lanes.LINE):
        highest = lanes.maximum(highest, load(heights, first + uint64(start), _LINE))
    return lanes.largest(highest)


@kernel(**LEAN)
def sweep(
    operator: Operator,
    mass: Mass,
    scratch: Scratch,
    like: lanes.Width,
    least: float,
    order: np.ndarray,
    planes: np.ndarray,
) -> None:
    """Push the states that hold more than `least` in some lane.

    Each row of `planes` is a range of `order`.
    """
    queue = scratch.queue
    count = uint64(len(like))
    for plane in range(len(planes)):
        busy = _0
        for place in range(uint64(planes[plane, 0]), uint64(planes[plane, 1])):
            queue[busy] = order[place]
            busy += uint64(mass.peaks[order[place]] > least)
        for turn in range(busy):
            # Each voxel costs a chain of waits for memory, so begin on those that come next.
            later = uint64(queue[min(turn + _2 * _AHEAD, busy - _1)])
            _fetch_voxel(operator, mass, later, count)
            soon = uint64(queue[min(turn + _AHEAD, busy - _1)])
            _fetch_states(operator, mass, soon, least, count)
            voxel = uint64(queue[turn])
            stuck = _turn(operator, mass, scratch, like, least, voxel)
            gone = add(stuck, _deliver(operator, mass, scratch, like, voxel))
            for lane in range(count):
                scratch.ended[lane] += lanes.lane(gone, lane)


@inlined
def _fetch_voxel(operator: Operator, mass: Mass, voxel: int, count: int) -> None:
    prefetch(operator.links, voxel * uint64(operator.links.shape[1]))
    prefetch(operator.offsets, voxel * (_PAIRS + _1))
    prefetch(operator.offsets, voxel * (_PAIRS + _1) + _PAIRS)
    prefetch(mass.visits, voxel * count)
    for at in range(_0, _STATES, uint64(lanes.LINE)):
        prefetch(mass.heights, voxel * _STATES + at)


@inlined
def _fetch_states(operator: Operator, mass: Mass, voxel: int, least: float, count: int) -> None:
    first_entry = operator.links[voxel, _FIRST_ENTRY]
    for side in range(_2):
        first = (voxel * _2 + side) * _PAIRS
        bits = _exceeding(mass.heights, first, least)
        while bits:
            pair = lowest_bit(bits)
            bits = bits & bits - _1
            prefetch(operator.entries, first_entry + operator.offsets[voxel, pair])
            prefetch(operator.entries, first_entry + operator.offsets[voxel, pair + _1])
            if count > _1:
                prefetch(mass.pending, (first + pair) * count)


@inlined
def _turn(
    operator: Operator, mass: Mass, scratch: Scratch, like: lanes.Width, least: float, voxel: int
) -> Any:
    """Turn a voxel's arrivals into departures; return the mass that finds no way on."""
    pending, heights, peaks, visits = mass
    leaving = scratch.leaving
    count = uint64(len(like))
    first_entry = operator.links[voxel, _FIRST_ENTRY]
    passed = lanes.zeros(like)
    stuck = lanes.zeros(like)
    for side in range(_2):
        first = (voxel * _2 + side) * _PAIRS
        bits = _exceeding(heights, first, least)
        while bits:
            pair = lowest_bit(bits)
            bits = bits & bits - _1
            arrived = load(pending, (first + pair) * count, like)
            store(pending, (first + pair) * count, lanes.zeros(like))
            heights[voxel, side * _PAIRS + pair] = 0
            passed = add(passed, arrived)
            start = operator.offsets[voxel, pair]
            stop = operator.offsets[voxel, pair + _1]
            if start == stop:
                stuck = add(stuck, arrived)
            arrived = times(arrived, 1 / WHOLE)
            for at in range(first_entry + start, first_entry + stop):
                entry = operator.entries[at]
                code = uint64(entry) & uint64(255) ^ side * _SIDE
                share = times(arrived, float32(int32(entry >> 8)))
                store(leaving, code * count, add(load(leaving, code * count, like), share))
                if count > _1:
                    scratch.used[code] = 1
    peaks[voxel] = _highest(heights, voxel)
    store(visits, voxel * count, add(load(visits, voxel * count, like), passed))
    return stuck


@inlined
def _deliver(
    operator: Operator, mass: Mass, scratch: Scratch, like: lanes.Width, voxel: int
) -> Any:
    """Bring the departures to the neighbours' states; return the mass that ends on the way."""
    links, _, _, site_of_cell, moves = operator
    pending, heights, peaks, visits = mass
    count = uint64(len(like))
    cell = links[voxel, _CELL]
    for side in range(_2):
        bits = _exceeding(scratch.used, side * _SIDE, float32(0)) & links[voxel, side]
        while bits:
            step = side * _PAIRS + lowest_bit(bits)
            bits = bits & bits - _1
            state = uint64(site_of_cell[cell + moves[0, step]]) * _STATES + step
            prefetch(pending, state * count)
            if count > _1:
                prefetch(heights, state)
    gone = lanes.zeros(like)
    for side in range(_2):
        departing = _exceeding(scratch.used, side * _SIDE, float32(0))
        bits = departing & ~links[voxel, side]
        while bits:
            pair = lowest_bit(bits)
            bits = bits & bits - _1
            step = side * _PAIRS + pair
            site = uint64(site_of_cell[cell + moves[0, step]])
            if site < uint64(len(links)):  # it would have jumped a gap, and ends in it
                site = uint64(site_of_cell[cell + moves[1, step]])
            ending = _take(scratch, side * _SIDE + pair, like)
            store(visits, site * count, add(load(visits, site * count, like), ending))
            gone = add(gone, ending)
        bits = departing & links[voxel, side]
        while bits:
            pair = lowest_bit(bits)
            bits = bits & bits - _1
            step = side * _PAIRS + pair
            site = uint64(site_of_cell[cell + moves[0, step]])
            to = (site * _STATES + step) * count
            waiting = add(load(pending, to, like), _take(scratch, side * _SIDE + pair, like))
            store(pending, to, waiting)
            height = lanes.largest(waiting)
            if count > _1:
                heights[site, step] = height
            peaks[site] = max(peaks[site], height)
    return gone


@inlined
def _take(scratch: Scratch, code: int, like: lanes.Width) -> Any:
    at = code * uint64(len(like))
    departure = load(scratch.leaving, at, like)
    store(scratch.leaving, at, lanes.zeros(like))
    scratch.used[code] = 0
    return departure


@kernel(**LEAN)
def count_pending(mass: Mass, like: lanes.Width, clear: bool, totals: np.ndarray) -> None:
    """Add up each lane's pending mass. With `clear`, move it to the visits: it has arrived."""
    pending, heights, peaks, visits = mass
    count = uint64(len(like))
    for voxel in range(uint64(len(peaks))):
        if peaks[voxel] == 0:
            continue
        held = lanes.zeros(like)
        for side in range(_2):
            first = (voxel * _2 + side) * _PAIRS
            bits = _exceeding(heights, first, float32(0))
            while bits:
                pair = lowest_bit(bits)
                bits = bits & bits - _1
                held = add(held, load(pending, (first + pair) * count, like))
                if clear:
                    store(pending, (first + pair) * count, lanes.zeros(like))
                    heights[voxel, side * _PAIRS + pair] = 0
        for lane in range(count):
            totals[lane] += lanes.lane(held, lane)
        if clear:
            store(visits, voxel * count, add(load(visits, voxel * count, like), held))
            peaks[voxel] = 0
