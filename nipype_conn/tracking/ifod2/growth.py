"""Grow streamlines from their seeds, and keep those that end as they should.

References
----------
Smith RE, Tournier J-D, Calamante F, Connelly A. NeuroImage 62 (2012) 1924-1938.
doi:10.1016/j.neuroimage.2012.06.005
"""

from typing import NamedTuple

import numpy as np

from nipype_conn.anatomy.five_tissues import CORTEX, FLUID, LESION, NUCLEI, WHITE_MATTER
from nipype_conn.core.kernels import LEAN, inlined, kernel, outlined
from nipype_conn.core.lanes import aligned_zeros, lane
from nipype_conn.tracking.ifod2.amplitudes import Lookups, amplitude_and_peak
from nipype_conn.tracking.ifod2.anatomy import (
    OUTSIDE,
    SURFACE,
    crossing,
    grey_excess,
    tissue_of,
    tissues_at,
)
from nipype_conn.tracking.ifod2.arcs import RUN, SAMPLES
from nipype_conn.tracking.ifod2.interface_seeds import grey_slope
from nipype_conn.tracking.ifod2.peaks import PeakTables, nearest_peak
from nipype_conn.tracking.ifod2.random_streams import random_direction, start_stream
from nipype_conn.tracking.ifod2.regions import ALLOWED, EXCLUDED, meets_all, standing_at
from nipype_conn.tracking.ifod2.steps import (
    DEAD_END,
    LEAVES_IMAGE,
    TrackingTables,
    choose_arc,
    point_at,
    pose_at,
    random_turn,
    tangent_at,
)
from nipype_conn.tracking.ifod2.vectors import (
    ONE,
    ZERO,
    Vector,
    between,
    dot,
    length,
    moved,
    placed,
    put,
    scaled,
    unit,
    vector_at,
)
from nipype_conn.tracking.ifod2.volumes import INSIDE, flags_at

_DIRECTION_TRIALS = 1000
_BACKTRACKS = 3
# How a half goes on or ends. One that is stuck may backtrack.
_GOING, _ENDED, _STUCK, _TOO_LONG = range(4)


class LengthLimits(NamedTuple):
    """Of a streamline's length."""

    shortest_mm: float
    most_samples: int  # of both halves, besides the seed
    samples_per_point: int  # one in so many is kept


class Seeds(NamedTuple):
    """Where streamlines are to start."""

    numbers: np.ndarray  # uint64: each one's random stream
    points: np.ndarray  # (seeds, 3) float32 in world mm
    axes: np.ndarray  # likewise, that each starts near; or (0, 3), for any direction


class Scratch(NamedTuple):
    """What a thread works in."""

    stream: np.ndarray  # the random numbers' counter
    halves: np.ndarray  # (2, samples, 3) in world mm, each from the seed
    lookups: Lookups
    harmonics: np.ndarray  # of the fODF whose peak is sought

    @classmethod
    def within(cls, limits: LengthLimits, coefficients: int) -> "Scratch":
        """Allocate it."""
        halves = np.empty((2, limits.most_samples + 1, 3), np.float32)
        return cls(
            np.zeros(1, np.uint64), halves, Lookups.for_blocks(SAMPLES), aligned_zeros(coefficients)
        )


@kernel(**LEAN)
def grow_streamlines(
    tables: TrackingTables,
    peaks: PeakTables | None,
    limits: LengthLimits,
    seeds: Seeds,
    first: int,
    scratch: Scratch,
    points: np.ndarray,
    stops: np.ndarray,
    origins: np.ndarray,
) -> tuple[int, int]:
    """Track from the `first` seed on, until they are used up or `points` or `stops` is full.

    With `peaks` it is deterministic. A streamline depends on its own seed alone. `origins` gets
    each one's seed's place. Returns the place of the next seed, and the number of streamlines.
    """
    kept = used = 0
    for place in range(first, len(seeds.numbers)):
        most_points = limits.most_samples // limits.samples_per_point + 4
        if kept == len(stops) or used + most_points > len(points):
            return place, kept
        start_stream(scratch.stream, seeds.numbers[place])
        seed = vector_at(seeds.points, 3 * place)
        axis = vector_at(seeds.axes, 3 * place) if len(seeds.axes) else (ZERO, ZERO, ZERO)
        ahead, behind = _both_halves(tables, peaks, limits, seed, axis, scratch)
        if ahead + behind > 0 and meets_all(tables.regions, scratch.halves, ahead, behind):
            stop, span = _join(scratch.halves, ahead, behind, limits, points, used)
            if span >= limits.shortest_mm:
                stops[kept], origins[kept] = stop, place
                kept += 1
                used = stop
    return len(seeds.numbers), kept


@inlined
def _both_halves(
    tables: TrackingTables,
    peaks: PeakTables | None,
    limits: LengthLimits,
    seed: Vector,
    axis: Vector,
    scratch: Scratch,
) -> tuple[int, int]:
    """Return the samples that each half has beyond the seed; none, if it is rejected."""
    flags, voxel = flags_at(tables.fod.volume, seed)
    if not flags & INSIDE or standing_at(tables.regions, seed) != ALLOWED:
        return 0, 0
    in_nucleus = one_way = False
    if tables.constrained:
        tissues = tissues_at(tables.tissues, seed)
        tissue = tissue_of(tissues)
        white = lane(tissues, WHITE_MATTER)
        in_nucleus = tissue == NUCLEI and lane(tissues, NUCLEI) >= white
        off_white = white == 0 or grey_excess(tissues) >= SURFACE
        if not in_nucleus and (tissue in (OUTSIDE, FLUID) or off_white):
            return 0, 0
        one_way = tissue == CORTEX
    if peaks is None:
        found, direction = _first_direction(tables, voxel, axis, scratch)
    else:
        guess = axis if dot(axis, axis) else random_direction(scratch.stream)
        height, direction = nearest_peak(tables.fod, peaks, voxel, guess, scratch.harmonics)
        found = height >= tables.cutoff and height > 0
    if not found:
        return 0, 0
    if one_way and dot(grey_slope(tables.tissues, seed), direction) > 0:
        direction = scaled(direction, -ONE)
    ahead = behind = 0
    for side in range(1 if one_way else 2):
        put(scratch.halves[side], 0, seed)
        samples, in_nucleus = _half(
            tables,
            peaks,
            scratch.halves[side],
            direction,
            limits.most_samples - ahead,
            in_nucleus,
            scratch,
        )
        if samples < 0:
            return 0, 0
        ahead, behind = (ahead, samples) if side else (samples, 0)
        direction = scaled(direction, -ONE)
    return (0, 0) if in_nucleus else (ahead, behind)


@inlined
def _first_direction(
    tables: TrackingTables, voxel: Vector, axis: Vector, scratch: Scratch
) -> tuple[bool, Vector]:
    """Draw directions until one is alive: any, or else within a step's cone of an axis."""
    for _ in range(_DIRECTION_TRIALS):
        if dot(axis, axis):
            direction = random_turn(tables, axis, scratch.stream)
        else:
            direction = random_direction(scratch.stream)
        found, peak = amplitude_and_peak(tables.fod, voxel, direction, scratch.lookups)
        if found > tables.cutoff or peak <= tables.cutoff:
            return found > tables.cutoff, direction
    return False, axis


@inlined
def _follow_peak(
    tables: TrackingTables, peaks: PeakTables, point: Vector, direction: Vector, scratch: Scratch
) -> tuple[int, Vector]:
    """Return 0 and the next step's direction, or why there is none."""
    flags, voxel = flags_at(tables.fod.volume, point)
    if not flags & INSIDE:
        return LEAVES_IMAGE, direction
    height, turned = nearest_peak(tables.fod, peaks, voxel, direction, scratch.harmonics)
    is_alive = height >= tables.cutoff and height > 0
    return 0 if is_alive and dot(turned, direction) >= peaks.least_cosine else DEAD_END, turned


@inlined
def _half(
    tables: TrackingTables,
    peaks: PeakTables | None,
    path: np.ndarray,
    direction: Vector,
    most: int,
    confined: bool,
    scratch: Scratch,
) -> tuple[int, bool]:
    """Extend ``path[0]``; return the samples added, or -1, and whether it is still `confined`.

    A streamline that was seeded in a nucleus is confined until it passes out to white matter. Any
    other that enters a nucleus must end there.
    """
    last = depth = farthest = arcs_back = tries = 0  # depth: samples within a nucleus
    while True:
        state = _GOING if last < most else _TOO_LONG
        start = vector_at(path, 3 * last)
        arc = 0
        if peaks is None:
            pose = pose_at(tables, start, direction, scratch.stream)
            if state == _GOING:
                arc = choose_arc(tables, pose, scratch.stream, scratch.lookups)
        elif state == _GOING:
            arc, direction = _follow_peak(tables, peaks, start, direction, scratch)
        if arc < 0:
            may_end = not tables.constrained or arc == LEAVES_IMAGE or depth > 0
            may_end = may_end or tissue_of(tissues_at(tables.tissues, start)) == LESION
            state = _ENDED if may_end else _STUCK
        sample = 0
        while state == _GOING and sample < (SAMPLES if peaks is None else 1) and last < most:
            if peaks is None:
                point = point_at(tables, pose, arc + sample * RUN)
            else:
                point = moved(start, peaks.step_mm, direction)
            tissue = WHITE_MATTER
            if tables.constrained:
                tissue = tissue_of(tissues_at(tables.tissues, point))
            if tissue == OUTSIDE:
                return last, confined
            if tissue == CORTEX:
                if tables.crops:
                    point = crossing(tables.tissues, vector_at(path, 3 * last), point)
                # tckgen lets this one point lie in a region to exclude.
                if tables.regions.first_included and standing_at(tables.regions, point) == EXCLUDED:
                    return -1, confined
                put(path, last + 1, point)
                return last + 1, confined
            if tissue == NUCLEI:
                depth += 1
            elif depth and (tissue == FLUID or not confined):
                return _weakest(tables, path, last - depth + 1, last, scratch.lookups), confined
            elif depth:
                depth, confined = 0, False
            elif tissue == FLUID:
                state = _STUCK
            if tables.regions.first_included and state == _GOING:
                standing = standing_at(tables.regions, point)
                if standing != ALLOWED:
                    return -1 if standing == EXCLUDED else last, confined
            last, sample = last + 1, sample + 1
            put(path, last, point)

        if state == _GOING:
            if peaks is None:
                direction = unit(tangent_at(tables, pose, arc + (SAMPLES - 1) * RUN))
        elif state == _STUCK:
            if not tables.backtracks:
                return -1, confined
            # Three tries from each distance, one arc farther back each time.
            if last > farthest:
                farthest = last
                arcs_back = 0
                tries = 0
            elif tries == _BACKTRACKS:
                arcs_back += 1
                tries = 0
            removed = farthest % SAMPLES + 1 + SAMPLES * arcs_back
            tries += 1
            if removed > last:
                return -1, confined
            back_to = farthest - removed
            if back_to < last:
                chord = between(vector_at(path, 3 * back_to - 3), vector_at(path, 3 * back_to + 3))
                last = back_to
                direction = unit(chord)
        else:
            return -1 if state == _TOO_LONG and tables.constrained else last, confined


@outlined
def _weakest(
    tables: TrackingTables, path: np.ndarray, first: int, last: int, lookups: Lookups
) -> int:
    """Find the sample where the fODF along the path is least."""
    best = last
    least = np.float32(np.inf)
    for at in range(first, last + 1):
        point = vector_at(path, 3 * at)
        heading = between(vector_at(path, 3 * at - 3), point)
        voxel = placed(tables.fod.volume.to_voxel, point)
        found, _ = amplitude_and_peak(tables.fod, voxel, heading, lookups)
        if found < least:
            best, least = at, found
    return best


@inlined
def _join(
    halves: np.ndarray, ahead: int, behind: int, limits: LengthLimits, points: np.ndarray, used: int
) -> tuple[int, float]:
    """Write both ends and each step's end; return the next free row, and the length in mm."""
    at = -ahead
    span = 0.0
    before = vector_at(halves[0], 3 * ahead)
    while True:
        point = vector_at(halves[0], -3 * at) if at <= 0 else vector_at(halves[1], 3 * at)
        put(points, used, point)
        used += 1
        span = span + length(between(before, point))
        before = point
        if at == behind:
            return used, span
        at = min(at + limits.samples_per_point - at % limits.samples_per_point, behind)
