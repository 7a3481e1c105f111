"""The computer's memory bandwidth and arithmetic peak."""

from typing import NamedTuple

import numpy as np
from common import timed

from nipype_conn.core.threads import map_threads


class Limits(NamedTuple):
    """Per second, on all threads."""

    bytes: float
    operations: float


def measure_limits(threads: int) -> Limits:
    """Time sums of arrays far larger than the cache, and BLAS's single-precision product."""
    pairs = [np.ones((2, 2**25), np.float32) for _ in range(threads)]
    squares = [np.ones((2048, 2048), np.float32) for _ in range(threads)]
    adding, _ = timed(lambda: map_threads(lambda p: np.add(*p, out=p[0]), pairs, threads), 7)
    multiplying, _ = timed(lambda: map_threads(lambda m: m @ m, squares, threads), 5)
    return Limits(threads * 1.5 * pairs[0].nbytes / adding, threads * 2 * 2048**3 / multiplying)
