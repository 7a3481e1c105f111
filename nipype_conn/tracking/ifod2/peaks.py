"""Deterministic tracking's step: the fODF's peak that lies uphill of a direction.

The harmonics' slopes and curvatures are tabulated at the centre of each cell of directions. A
Newton step from there finds a peak within the cell to about a tenth of a degree.

References
----------
Tournier J-D, Calamante F, Connelly A. Int J Imaging Syst Technol 22 (2012) 53-66.
doi:10.1002/ima.22005
"""

from typing import NamedTuple

import numpy as np

from nipype_conn.core.harmonics import basis_matrix
from nipype_conn.core.kernels import inlined, outlined
from nipype_conn.core.lanes import LINE, add, aligned_zeros, load, store, times, total, width, zeros
from nipype_conn.tracking.ifod2.amplitudes import CELLS, Fod, cell_centres, cell_of
from nipype_conn.tracking.ifod2.vectors import (
    HALF,
    ONE,
    ZERO,
    Vector,
    dot,
    in_frame,
    scaled,
    unit,
    vector_at,
)
from nipype_conn.tracking.ifod2.volumes import blend, corners

_LANES = width(LINE)
_TERMS = 6  # the value; its slopes along u and v; its curvatures along uu, uv and vv
_NUDGE = 1e-3
_MOST_CLIMBS = 30
_LONGEST_CLIMB = np.float32(0.2)  # radians, as in MRtrix3
_NEAR = np.float32(1.5 / CELLS)  # radians: as far as a cell reaches from its centre


class PeakTables(NamedTuple):
    """A row for each cell of directions."""

    terms: np.ndarray  # (cells, terms, lanes) float32
    frames: np.ndarray  # (cells, 3, 3) float32: the centre, u and v
    step_mm: np.float32
    least_cosine: np.float32  # of a step's turn

    @classmethod
    def of(cls, fod: Fod, order: int, step_mm: float, max_angle: float) -> "PeakTables":
        """Tabulate the harmonics of that order, by central differences."""
        centres = cell_centres()
        centres /= np.linalg.norm(centres, axis=1, keepdims=True)
        u = np.cross(centres, np.eye(3)[np.abs(centres).argmin(axis=1)])
        u /= np.linalg.norm(u, axis=1, keepdims=True)
        v = np.cross(centres, u)

        def at(along_u: int, along_v: int) -> np.ndarray:
            return basis_matrix(order, centres + _NUDGE * (along_u * u + along_v * v))

        here = at(0, 0)
        derivatives = [
            here,
            (at(1, 0) - at(-1, 0)) / (2 * _NUDGE),
            (at(0, 1) - at(0, -1)) / (2 * _NUDGE),
            (at(1, 0) + at(-1, 0) - 2 * here) / _NUDGE**2,
            (at(1, 1) + at(-1, -1) - at(1, -1) - at(-1, 1)) / (2 * _NUDGE) ** 2,
            (at(0, 1) + at(0, -1) - 2 * here) / _NUDGE**2,
        ]
        terms = aligned_zeros(len(centres), _TERMS, fod.basis.shape[1])
        terms[..., : here.shape[1]] = np.stack(derivatives, axis=1)
        frames = np.stack([centres, u, v], axis=1).astype(np.float32)
        return cls(terms, frames, np.float32(step_mm), np.float32(np.cos(np.radians(max_angle))))


@outlined
def nearest_peak(
    fod: Fod, peaks: PeakTables, voxel: Vector, direction: Vector, harmonics: np.ndarray
) -> tuple[np.float32, Vector]:
    """Return the peak's amplitude and unit direction; an amplitude of 0 if there is none.

    `harmonics` is room for one fODF.
    """
    starts, weights = corners(fod.volume, voxel)
    for line in range(len(fod.lines)):
        store(harmonics, LINE * line, blend(fod.volume.rows, starts, weights, LINE * line, _LANES))
    stride = LINE * len(fod.lines)
    for _ in range(_MOST_CLIMBS):
        cell = cell_of(direction)
        fu = fv = fuu = fuv = fvv = zeros(_LANES)
        for line in range(len(fod.lines)):
            own = load(harmonics, LINE * line, _LANES)
            at = _TERMS * stride * cell + LINE * line
            fu = add(fu, times(own, load(peaks.terms, at + stride, _LANES)))
            fv = add(fv, times(own, load(peaks.terms, at + 2 * stride, _LANES)))
            fuu = add(fuu, times(own, load(peaks.terms, at + 3 * stride, _LANES)))
            fuv = add(fuv, times(own, load(peaks.terms, at + 4 * stride, _LANES)))
            fvv = add(fvv, times(own, load(peaks.terms, at + 5 * stride, _LANES)))
        slope_u, slope_v = total(fu), total(fv)
        u, v, is_top = _climb(slope_u, slope_v, total(fuu), total(fuv), total(fvv))
        frame = (
            vector_at(peaks.frames, 9 * cell),
            vector_at(peaks.frames, 9 * cell + 3),
            vector_at(peaks.frames, 9 * cell + 6),
        )
        sense = np.copysign(ONE, dot(frame[0], direction))
        direction = scaled(in_frame(frame, (ONE, u, v)), sense)
        if is_top:
            f = zeros(_LANES)
            for line in range(len(fod.lines)):
                at_centre = load(peaks.terms, _TERMS * stride * cell + LINE * line, _LANES)
                f = add(f, times(load(harmonics, LINE * line, _LANES), at_centre))
            return total(f) + HALF * (slope_u * u + slope_v * v), unit(direction)
    return ZERO, direction


@inlined
def _climb(
    fu: np.float32, fv: np.float32, fuu: np.float32, fuv: np.float32, fvv: np.float32
) -> tuple[np.float32, np.float32, bool | np.bool]:
    """Return a step from a cell's centre, and whether it ends on the peak."""
    determinant = fuu * fvv - fuv * fuv
    if fuu < 0 and determinant > 0:
        inverse = ONE / determinant
        u, v = (fuv * fv - fvv * fu) * inverse, (fuv * fu - fuu * fv) * inverse
        if u * u + v * v < _LONGEST_CLIMB * _LONGEST_CLIMB:
            return u, v, u * u + v * v < _NEAR * _NEAR
    # Uphill, at least into another cell.
    steepness = np.sqrt(fu * fu + fv * fv)
    if not steepness > 0:
        return ZERO, ZERO, False
    u, v = fu / steepness, fv / steepness
    bend = abs(u * u * fuu + np.float32(2) * u * v * fuv + v * v * fvv)
    reach = max(min(steepness / bend, _LONGEST_CLIMB), _NEAR)
    return reach * u, reach * v, False
