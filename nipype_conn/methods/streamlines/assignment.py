"""Each of ``tck2connectome``'s ways of giving a streamline its regions, and our own.

References
----------
Smith RE, Tournier J-D, Calamante F, Connelly A. NeuroImage 104 (2015) 253-265.
doi:10.1016/j.neuroimage.2014.10.004
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from nipype_conn.core.grid import Image
from nipype_conn.core.kernels import kernel
from nipype_conn.core.regions import values_at
from nipype_conn.core.streamlines import Streamlines
from nipype_conn.tracking.end_assignment import EndFinder

# Gives (streamlines, 2) rows of the matrix, from 1, and 0 for none; all-voxels gives more columns.
Assigner = Callable[[Streamlines], np.ndarray]

_WIDEST_ANGLE = math.pi / 4  # of the forward search


def assigner(way: str, rows: Image, distance: float, others: np.ndarray | None) -> Assigner:
    """Prepare one of `StreamlinesSettings`' assignments. Only ``nearest`` heeds `others`."""
    affine = rows.grid.affine
    if way == "nearest":
        return EndFinder(rows.data, affine, distance, others)
    if way == "radial":
        return EndFinder(rows.data, affine, distance, by_centres=True)
    if way == "end-voxels":
        return EndFinder(rows.data, affine, 0)
    rows = Image(np.ascontiguousarray(rows.data, np.int32), rows.grid)
    if way == "all-voxels":
        return partial(_all_voxels, rows)
    return partial(_reverse if way == "reverse" else _forward, rows, distance)


def _all_voxels(rows: Image, lines: Streamlines) -> np.ndarray:
    """Return the regions that each streamline has a point in, rising, and then zeros."""
    lines = lines.packed()
    met = values_at(rows, lines.points)
    owners = np.repeat(np.arange(lines.size), lines.stops - lines.starts)
    owners, regions = np.divmod(np.unique((owners << 32 | met)[met > 0]), 2**32)
    columns = np.arange(len(owners)) - np.searchsorted(owners, owners)
    found = np.zeros((lines.size, max(columns.max(initial=0) + 1, 2)), np.int32)
    found[owners, columns] = regions
    return found


def _reverse(rows: Image, distance: float, lines: Streamlines) -> np.ndarray:
    """Walk back from each end, at most to the middle; a distance of 0 sets no other limit."""
    lines = lines.packed()
    return _first_met(*lines, values_at(rows, lines.points), distance or math.inf)


@kernel()
def _first_met(
    points: np.ndarray, starts: np.ndarray, stops: np.ndarray, met: np.ndarray, distance: float
) -> np.ndarray:
    found = np.zeros((len(starts), 2), np.int32)
    for line in range(len(starts)):
        size = stops[line] - starts[line]
        for side, step in enumerate((1, -1)):
            row = stops[line] - 1 if side else starts[line]
            walked = 0.0
            for _ in range((size - 1) // 2 if side else (size + 1) // 2):
                found[line, side] = met[row]
                if met[row] or size == 1:
                    break
                squares = 0.0
                for axis in range(3):
                    squares += (points[row, axis] - points[row + step, axis]) ** 2
                walked += math.sqrt(squares)
                if walked > distance:
                    break
                row += step
    return found


def _forward(rows: Image, distance: float, lines: Streamlines) -> np.ndarray:
    """Search a cone beyond each end, in which a voxel seems up to twice as far off its axis."""
    usable = lines.stops - lines.starts > 1
    ends, tangents = _ends_and_tangents(lines.select(usable))
    axes = np.ascontiguousarray(rows.grid.affine[:3, :3])
    from_origin = ends - rows.grid.affine[:3, 3]
    voxels = np.floor(from_origin @ np.linalg.inv(axes).T + 0.5)
    to_centres = voxels @ axes.T - from_origin
    reach = int(distance / np.linalg.svd(axes)[1].min()) + 3
    found = np.zeros((lines.size, 2), np.int32)
    found[usable] = _cheapest_ahead(
        rows.data, voxels.astype(np.int64), to_centres, tangents, axes, distance, reach
    ).reshape(-1, 2)
    return found


def _ends_and_tangents(lines: Streamlines) -> tuple[np.ndarray, np.ndarray]:
    """Return both for each end in turn. A tangent goes on turning as the last two steps did."""
    rows = np.column_stack([lines.starts, lines.stops - 1]).ravel()
    inwards = np.tile([1, -1], lines.size)
    has_two_steps = np.repeat(lines.stops - lines.starts > 2, 2)
    ends = lines.points[rows].astype(float)
    neighbours = lines.points[rows + inwards].astype(float)
    last = ends - neighbours
    before = neighbours - lines.points[rows + inwards * (1 + has_two_steps)]
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = np.linalg.norm(last, axis=1) / np.linalg.norm(before, axis=1)
        tangents = last + np.where(has_two_steps[:, None], last - ratios[:, None] * before, 0)
        return ends, tangents / np.linalg.norm(tangents, axis=1, keepdims=True)


@kernel(error_model="numpy")
def _cheapest_ahead(
    rows: np.ndarray,
    voxels: np.ndarray,
    to_centres: np.ndarray,
    tangents: np.ndarray,
    axes: np.ndarray,
    distance: float,
    reach: int,
) -> np.ndarray:
    """Flood from each end's voxel, always from the cheapest voxel yet, until one has a region."""
    found = np.zeros(len(voxels), np.int32)
    side = 2 * reach + 1
    seen_by = np.full((side, side, side), -1)
    offsets = np.empty((side**3, 3), np.int64)
    costs = np.empty(side**3)
    for end in range(len(voxels)):
        offsets[0] = 0
        costs[0] = 0
        seen_by[reach, reach, reach] = end
        waiting = 1
        while waiting and not found[end]:
            best = np.argmin(costs[:waiting])
            a, b, c = offsets[best, 0], offsets[best, 1], offsets[best, 2]
            waiting -= 1
            offsets[best] = offsets[waiting]
            costs[best] = costs[waiting]
            i, j, k = voxels[end, 0] + a, voxels[end, 1] + b, voxels[end, 2] + c
            if not (0 <= i < rows.shape[0] and 0 <= j < rows.shape[1] and 0 <= k < rows.shape[2]):
                continue
            found[end] = rows[i, j, k]
            for neighbour in range(0 if found[end] else 27):
                u, v, w = a + neighbour // 9 - 1, b + neighbour // 3 % 3 - 1, c + neighbour % 3 - 1
                if seen_by[reach + u, reach + v, reach + w] == end:
                    continue
                seen_by[reach + u, reach + v, reach + w] = end
                squares = ahead = 0.0
                for n in range(3):
                    part = to_centres[end, n] + axes[n, 0] * u + axes[n, 1] * v + axes[n, 2] * w
                    squares += part * part
                    ahead += part * tangents[end, n]
                apart = math.sqrt(squares)
                angle = math.acos(min(ahead / apart, 1.0))
                cost = apart * (1 + angle / _WIDEST_ANGLE)
                if angle <= _WIDEST_ANGLE and cost <= distance:
                    offsets[waiting, 0], offsets[waiting, 1], offsets[waiting, 2] = u, v, w
                    costs[waiting] = cost
                    waiting += 1
    return found
