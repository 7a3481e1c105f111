"""The hot kernel: Chebyshev's recurrence for a source in each lane, and sums of its terms."""

from typing import Any

import numpy as np
from numba import float32

from nipype_conn.core import lanes
from nipype_conn.core.kernels import LEAN, inlined, kernel
from nipype_conn.core.lanes import LINE, add, item, load, minus, prefetch, store, times

DEPTH = 6  # terms in one pass through memory
_BATCH = 1024
_LINE = lanes.width(LINE)
_ROWS_AHEAD = 8
_FARTHEST_ROW = 1200
_LINKS_AHEAD = 256


def wavefront(first_link: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """Order `DEPTH` terms so that each follows close behind the last, while rows are in cache.

    Returns runs of (term, first row, row after the last). A row comes after its own and its
    neighbours' earlier term.
    """
    count = len(first_link) - 1
    linked = np.flatnonzero(np.diff(first_link))
    turns = [np.arange(count) // _BATCH]
    for _ in range(DEPTH - 1):
        ready = turns[-1] + 1
        latest = np.maximum.reduceat(turns[-1][heads], first_link[linked])
        ready[linked] = np.maximum(ready[linked], latest)
        turns.append(ready)
    keys = (DEPTH * np.array(turns) + np.arange(DEPTH)[:, None]).ravel()
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    levels, rows = np.divmod(starts, count)
    runs = np.column_stack([levels, rows, rows + np.diff(starts, append=len(keys))])
    return runs[np.argsort(keys[starts], kind="stable")]


@kernel(**LEAN)
def sum_series(
    first_link: np.ndarray,
    heads: np.ndarray,
    weights: np.ndarray,
    runs: np.ndarray,
    watched: np.ndarray,
    state: np.ndarray,
    even: np.ndarray,
    odd: np.ndarray,
    sums: tuple[np.ndarray, ...],
    series: np.ndarray,
    like: lanes.Width,
) -> None:
    """Fill the last of the `sums` with its series, and the others in `watched` rows.

    `even` and `odd` are scratch: each term overwrites the one before the last. Terms follow the
    `runs` of a `wavefront`, and are summed two at a time while their rows are in the cache.
    """
    width = len(like)
    count = len(series) - 1
    for number in range(-(-count // DEPTH) * len(runs)):
        level, first_row, last_row = runs[number % len(runs)]
        degree = 1 + number // len(runs) * DEPTH + level
        if degree > count:
            continue
        before = state if degree <= 2 else odd if degree % 2 else even
        now = state if degree == 1 else even if degree % 2 else odd
        after = odd if degree % 2 else even
        # T1 is y T0, which is the later terms' formula with half the change.
        half = float32(0.5 if degree == 1 else 1)
        links = first_link, heads, weights
        _next_term(links, before, now, after, half, first_row, last_row, like)
        if degree % 2:
            continue
        for column in range(len(sums)):
            earlier = series[0, column] if degree == 2 else float32(1)
            factors = earlier, series[degree - 1, column], series[degree, column]
            if degree > 2 and factors[1] == factors[2] == 0:
                continue
            total = sums[column]
            so_far = state if degree == 2 else total
            for row in range(first_row, last_row):
                if column == len(sums) - 1 or watched[row]:
                    _add_terms(total, (so_far, now, after), factors, row * width, width)


@inlined
def _next_term(
    links: tuple[np.ndarray, ...],
    before: np.ndarray,
    now: np.ndarray,
    after: np.ndarray,
    half: float,
    first_row: int,
    last_row: int,
    like: lanes.Width,
) -> None:
    """Each cache line of a row is a vector of its own: LLVM would take one of 48 lanes apart."""
    first_link, heads, weights = links
    width = len(like)
    # Given a plain 1, LLVM unrolls the loop over links, and runs out of registers.
    step = min(len(heads), 1)
    link = np.int64(item(first_link, first_row))
    for row in range(first_row, last_row):
        start = row * width
        prefetch(heads, link + _LINKS_AHEAD)
        prefetch(weights, link + _LINKS_AHEAD)
        for lane in range(0, width, LINE):
            prefetch(now, start + _FARTHEST_ROW * width + lane)
            prefetch(before, start + _ROWS_AHEAD * width + lane)
        one = two = three = lanes.zeros(_LINE)
        stop = np.int64(item(first_link, row + 1))
        while link != stop:
            head = np.int64(item(heads, link)) * width
            weight = item(weights, link)
            one = _outflow(now, head, start, weight, one)
            if width > LINE:
                two = _outflow(now, head + LINE, start + LINE, weight, two)
            if width > 2 * LINE:
                three = _outflow(now, head + 2 * LINE, start + 2 * LINE, weight, three)
            link += step
        _finish(before, now, after, half, start, one)
        if width > LINE:
            _finish(before, now, after, half, start + LINE, two)
        if width > 2 * LINE:
            _finish(before, now, after, half, start + 2 * LINE, three)


@inlined
def _outflow(now: np.ndarray, there: int, here: int, weight: float, total: Any) -> Any:
    # From differences, so that a level concentration stays exactly level.
    return add(times(minus(load(now, here, _LINE), load(now, there, _LINE)), weight), total)


@inlined
def _finish(
    before: np.ndarray, now: np.ndarray, after: np.ndarray, half: float, at: int, outflow: Any
) -> None:
    here = load(now, at, _LINE)
    change = minus(minus(here, load(before, at, _LINE)), outflow)
    store(after, at, add(times(change, half), here))


@inlined
def _add_terms(
    total: np.ndarray, terms: tuple[np.ndarray, ...], factors: Any, start: int, width: int
) -> None:
    for at in range(start, start + width, LINE):
        prefetch(total, at + _ROWS_AHEAD * width)
        part = times(load(terms[1], at, _LINE), factors[1])
        part = add(times(load(terms[2], at, _LINE), factors[2]), part)
        store(total, at, add(times(load(terms[0], at, _LINE), factors[0]), part))
