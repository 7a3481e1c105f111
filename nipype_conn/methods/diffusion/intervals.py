"""Time intervals, and the quartic that stands for the concentration within one."""

import itertools
from collections.abc import Iterator, Sequence
from functools import reduce
from operator import iadd, mul
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from nipype_conn.methods.diffusion.devices import Device

NODES = np.linspace(0, 1, 5)  # the parts of an interval at which the concentration is computed
_BASIS = np.linalg.inv(polynomial.polyvander(NODES, len(NODES) - 1))
_FIRST_S = 256.0  # short beside the 3,000 s that free water takes to cross 3 mm
SEGMENTS = 16
PEAK_REACH = 0.1  # of the nodes' range: a peak between two of them stands a little above both
TINY = 1e-20


def intervals(until: float, per_doubling: int) -> Iterator[tuple[float, float]]:
    """Yield the start and stop of intervals that grow geometrically, up to a time."""
    first = min(_FIRST_S, until / 16)
    start = 0.0
    for number in itertools.count(1):
        doublings = number / per_doubling - 1
        stop = min(first * (2**doublings if doublings > 0 else doublings + 1), until)
        yield start, stop
        if stop == until:
            return
        start = stop


def values_at(parts: np.ndarray | float) -> np.ndarray:
    """Return the weights of the five nodes for the quartic's value at some parts of an interval."""
    return polynomial.polyval(parts, _BASIS)


def integral_to(part: float) -> np.ndarray:
    """Return the weights of the five nodes for the quartic's integral from the start."""
    return np.asarray(polynomial.polyval(part, polynomial.polyint(_BASIS)))


def segment_ends(part: float) -> np.ndarray:
    """Return the (ends, nodes) weights for its values along equal segments, up to a part."""
    return values_at(np.linspace(0, part, SEGMENTS + 1)).T.astype(np.float32, order="C")


def integral_above(nodes: Sequence[Any], level: Any, part: float, device: Device) -> Any:
    """Integrate arrays of quartics over the times, up to a part, at which they exceed a level."""
    xp = device.xp
    low, high = reduce(xp.minimum, nodes), reduce(xp.maximum, nodes)
    whole = reduce(iadd, map(mul, integral_to(part).tolist(), nodes))
    integrals = xp.where(low > level, whole, 0.0)
    reach = (high - low) * PEAK_REACH
    crossing = (low - reach < level) & (level < high + reach)

    weights = device.put(segment_ends(part))
    level = level[crossing]
    excess = weights @ xp.stack([node[crossing] - level for node in nodes])
    positive = xp.maximum(excess, 0.0)
    size = xp.abs(excess)
    # Within a segment the quartic is taken for a line, of which this share is above the level.
    heights = positive[1:, :] + positive[:-1, :]
    shares = heights / (size[1:, :] + size[:-1, :] + TINY)
    integrals[crossing] = xp.sum(shares * (heights / 2 + level), axis=0) * (part / SEGMENTS)
    return integrals
