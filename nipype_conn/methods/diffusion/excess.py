"""`intervals.integral_above` as a kernel, with a source in each vector lane."""

from typing import Any

import numpy as np
from numba import float32

from nipype_conn.core import lanes
from nipype_conn.core.kernels import LEAN, inlined, kernel
from nipype_conn.core.lanes import LINE, add, load, maximum, minimum, minus, prefetch, store, times
from nipype_conn.methods.diffusion.intervals import PEAK_REACH, SEGMENTS, TINY

_LINE = lanes.width(LINE)
_AHEAD = 4


@kernel(**LEAN)
def integrate_above(
    states: tuple[np.ndarray, ...],
    rows: np.ndarray,
    levels: np.ndarray,
    pieces: np.ndarray,
    whole: np.ndarray,
    samples: np.ndarray,
    part: float,
    integrals: np.ndarray,
) -> None:
    """Fill the (rows, lanes) `integrals`, given each piece's row of `levels`.

    The nodes' weights are `whole` for the integral, and `samples` for each segment's ends.
    """
    width = integrals.shape[1]
    nothing = lanes.zeros(_LINE)
    for number in range(len(rows)):
        for lane in range(0, width, LINE):
            later = rows[min(number + _AHEAD, len(rows) - 1)] * width + lane
            for state in states:
                prefetch(state, later)
            at = rows[number] * width + lane
            level = load(levels, pieces[number] * width + lane, _LINE)
            a = minus(load(states[0], at, _LINE), level)
            b = minus(load(states[1], at, _LINE), level)
            c = minus(load(states[2], at, _LINE), level)
            d = minus(load(states[3], at, _LINE), level)
            e = minus(load(states[4], at, _LINE), level)
            nodes = a, b, c, d, e
            low = minimum(minimum(minimum(a, b), minimum(c, d)), e)
            high = maximum(maximum(maximum(a, b), maximum(c, d)), e)
            above = add(_weighted(nodes, whole), times(level, part))
            integral = lanes.where_above(low, nothing, above, nothing)
            reach = times(minus(high, low), PEAK_REACH)
            crossing = minimum(minus(reach, low), add(high, reach))
            if lanes.above(crossing, float32(0)):
                partly = times(_by_segments(nodes, level, samples), part / SEGMENTS)
                integral = lanes.where_above(crossing, nothing, partly, integral)
            store(integrals, number * width + lane, integral)


@inlined
def _weighted(nodes: Any, weights: np.ndarray) -> Any:
    total = times(nodes[0], weights[0])
    for node in range(1, 5):
        total = add(times(nodes[node], weights[node]), total)
    return total


@inlined
def _by_segments(nodes: Any, level: Any, samples: np.ndarray) -> Any:
    total = lanes.zeros(_LINE)
    start = _weighted(nodes, samples[0])
    for segment in range(SEGMENTS):
        stop = _weighted(nodes, samples[segment + 1])
        height = add(maximum(start, float32(0)), maximum(stop, float32(0)))
        size = add(add(lanes.absolute(start), lanes.absolute(stop)), TINY)
        total = add(times(lanes.over(height, size), add(times(height, 0.5), level)), total)
        start = stop
    return total
