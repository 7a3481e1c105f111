"""Van Dongen's Markov clustering, with 16 neighbouring voxels in the lanes of a vector.

Neighbours' flows cover nearly the same voxels, so one pass over those serves all 16.
"""

from functools import partial

import numpy as np
from numba import njit
from scipy import sparse
from scipy.sparse import csgraph

from nipype_conn.core.kernels import LEAN, kernel
from nipype_conn.core.lanes import (
    LINE,
    above,
    add,
    aligned_zeros,
    item,
    load,
    lowest_bit,
    maximum,
    store,
    times,
    width,
    zeros,
)
from nipype_conn.core.threads import chunks, map_threads
from nipype_conn.methods.voxel.clusters import LEAST_SHARE, MOST_ROUNDS, SETTLED, first_flow

_LANES = width(LINE)
_JOBS = 16


def flow_clusters(
    partners: sparse.csr_array, order: np.ndarray, inflation: float, *, threads: int = 1
) -> np.ndarray:
    """Return a label for each voxel. In `order`, voxels that follow each other lie close."""
    flow = first_flow(partners[order][:, order])
    size = len(order)
    rows = flow.indptr.astype(np.int64), flow.indices.astype(np.int32), flow.data.astype(np.float32)
    jobs = chunks(size, LINE * -(-size // (LINE * _JOBS)))
    for _ in range(MOST_ROUNDS):
        found = map_threads(partial(_next_rows, rows, inflation), jobs, threads)
        counts, columns, values, unevenness = map(np.hstack, zip(*found, strict=True))
        rows = np.append(0, np.cumsum(counts)), columns, values
        if unevenness.max() < SETTLED:
            break
    labels = np.empty(size, np.int32)
    flow = sparse.csr_array(rows[::-1], shape=(size, size))
    labels[order] = csgraph.connected_components(flow, directed=False)[1]
    return labels


def _next_rows(
    rows: tuple[np.ndarray, ...], inflation: float, job: slice
) -> tuple[np.ndarray, ...]:
    size = len(rows[0]) - 1
    scratch = aligned_zeros(size, LINE), aligned_zeros(size, LINE)
    return _square_and_inflate(*rows, job.start, job.stop, np.float32(inflation), *scratch)


@kernel()
def _square_and_inflate(
    first: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    start: int,
    stop: int,
    power: np.float32,
    own: np.ndarray,
    sums: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Return the new rows' counts, columns and values, and how far each is from settled."""
    counts = np.zeros(stop - start, np.int64)
    unevenness = np.zeros(stop - start)
    seen = np.zeros(len(first), np.int32)
    via = np.zeros(len(first), np.int32)
    reached = np.zeros(len(first), np.int32)
    starts = np.zeros(LINE, np.int64)
    stops = np.zeros(LINE, np.int64)
    kept_columns = np.empty(0, np.int32)
    kept = np.empty(0, np.float32)
    used = 0
    for top in range(start, stop, LINE):
        lanes = min(LINE, stop - top)
        count = 0
        for lane in range(lanes):
            for entry in range(first[top + lane], first[top + lane + 1]):
                own[columns[entry], lane], via[count] = values[entry], columns[entry]
                count += seen[columns[entry]] != -1 - top
                seen[columns[entry]] = -1 - top
        count = _spread(first, columns, values, via[:count], own, sums, seen, 1 + top, reached)
        if used + LINE * count > len(kept):
            room = 2 * used + LINE * count
            kept_columns = _copied(kept_columns, used, used + room)
            kept = _copied(kept, used, used + room)
        # Each lane writes into a stretch of its own; these are then closed up.
        for lane in range(LINE):
            starts[lane] = stops[lane] = used + count * lane
        _prune(sums, reached[:count], LEAST_SHARE ** (1 / power), kept_columns, kept, stops)
        for lane in range(lanes):
            row = kept[starts[lane] : stops[lane]]
            begin = used
            largest = row[0]
            for value in row:
                largest = max(largest, value)
            scale = 1 / largest
            total = 0.0
            squares = 0.0
            for entry in range(len(row)):
                share = np.float32(row[entry] * scale)
                share = share * share if power == 2 else share**power
                kept[used] = share
                kept_columns[used] = kept_columns[starts[lane] + entry]
                used += 1
                total = total + float(share)
                squares = squares + float(share) ** 2
            for entry in range(begin, used):
                kept[entry] *= np.float32(1 / total)
            counts[top + lane - start] = used - begin
            unevenness[top + lane - start] = 1 / total - squares / total**2
    return counts, _copied(kept_columns, used, used), _copied(kept, used, used), unevenness


@njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _copied(values: np.ndarray, count: int, room: int) -> np.ndarray:
    """Copy the first values into a new array. NumPy's ways take seconds to compile."""
    copy = np.empty(room, values.dtype)
    for place in range(count):
        copy[place] = values[place]
    return copy


@kernel(**LEAN)
def _spread(
    first: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    via: np.ndarray,
    own: np.ndarray,
    sums: np.ndarray,
    seen: np.ndarray,
    mark: int,
    reached: np.ndarray,
) -> int:
    """Add up the flows of two steps, clearing `own`; list and count the voxels that they reach."""
    count = 0
    for middle in via:
        shares = load(own, LINE * middle, _LANES)
        store(own, LINE * middle, zeros(_LANES))
        for entry in range(item(first, middle), item(first, middle + 1)):
            column = item(columns, entry)
            held = load(sums, LINE * column, _LANES)
            store(sums, LINE * column, add(held, times(shares, item(values, entry))))
            if item(seen, column) != mark:
                seen[column], reached[count] = mark, column
                count += 1
    return count


@kernel(**LEAN)
def _prune(
    sums: np.ndarray,
    reached: np.ndarray,
    least: float,
    columns: np.ndarray,
    values: np.ndarray,
    stops: np.ndarray,
) -> None:
    """Move the sums above a share of their lane's largest to that lane's stop; clear all."""
    largest = zeros(_LANES)
    for column in reached:
        largest = maximum(largest, load(sums, LINE * column, _LANES))
    floor = times(largest, least)
    for column in reached:
        lanes = above(load(sums, LINE * column, _LANES), floor)
        while lanes:
            lane = lowest_bit(lanes)
            lanes = lanes & (lanes - np.uint64(1))
            columns[stops[lane]] = column
            values[stops[lane]] = sums[column, lane]
            stops[lane] += 1
        store(sums, LINE * column, zeros(_LANES))
