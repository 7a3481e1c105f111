"""Split fODFs into lobes (fixels), each with a fibre density.

References
----------
Smith RE, Tournier J-D, Calamante F, Connelly A. NeuroImage 67 (2013) 298-312.
doi:10.1016/j.neuroimage.2012.11.049
"""

from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine

from nipype_conn.anatomy.five_tissues import WHITE_MATTER
from nipype_conn.core.errors import InputError
from nipype_conn.core.grid import Grid, Image
from nipype_conn.core.harmonics import ORDER_OF_COUNT, basis_matrix
from nipype_conn.core.kernels import LEAN, kernel
from nipype_conn.core.sphere import axis_areas, icosahedral_axes
from nipype_conn.core.threads import chunks, map_threads
from nipype_conn.tracking.ifod2.anatomy import OUTSIDE, lay_out_tissues, tissue_of, tissues_at
from nipype_conn.tracking.ifod2.vectors import ONE, moved, vector_at
from nipype_conn.tracking.ifod2.volumes import Volume

# MRtrix3's 0.1, less what a sampled peak usually lacks.
_LEAST_PEAK = 0.099
_MOST_LOBES, _NEIGHBOURS, _POINTS_ACROSS = 12, 6, 5


class Fixels(NamedTuple):
    """Voxel v of the flattened grid has the fixels ``bounds[v]:bounds[v + 1]``."""

    grid: Grid
    bounds: np.ndarray
    axes: np.ndarray  # (fixels, 3) unit vectors in world space
    densities: np.ndarray  # the lobes' integrals
    white_weights: np.ndarray  # from 0 to 1: the square of the voxel's share of white matter


def find_fixels(fod: Image, tissues: Image | None, threads: int) -> Fixels:
    """Segment (x, y, z, coefficients) fODFs; with a 5TT image, only where there is white matter."""
    grid = fod.grid
    inside = fod.data[..., 0] > 0
    white_weights = inside.astype(np.float32)
    if tissues:
        white_weights[inside] = _white_share(tissues, inside, grid, threads) ** 2
    coefficients = fod.data[white_weights > 0].astype(np.float32, copy=False)
    order = ORDER_OF_COUNT[fod.data.shape[3]]
    axes = icosahedral_axes(3 if order <= 8 else 4)
    basis = basis_matrix(order, axes).T.astype(np.float32)
    areas = axis_areas(axes)
    neighbours = np.argsort(-np.abs(axes @ axes.T), axis=1)[:, 1 : 1 + _NEIGHBOURS].copy()
    lobes_of = np.zeros(len(coefficients), np.int32)

    def segment(part: slice) -> np.ndarray:
        return _lobes(coefficients[part] @ basis, axes, areas, neighbours, lobes_of[part])

    parts = map_threads(segment, chunks(len(coefficients), 512), threads)
    if not lobes_of.any():
        raise InputError(
            "no fODF in white matter has a peak of 0.1; check that the images belong together"
        )
    lobes = np.concatenate(parts)
    return Fixels(
        grid,
        np.append(0, np.cumsum(grid.unmask(lobes_of, white_weights > 0))).astype(np.int32),
        lobes[:, :3] / np.linalg.norm(lobes[:, :3], axis=1, keepdims=True),
        lobes[:, 3].copy(),
        np.repeat(white_weights[white_weights > 0], lobes_of),
    )


@kernel()
def _lobes(
    amplitudes: np.ndarray,
    axes: np.ndarray,
    areas: np.ndarray,
    neighbours: np.ndarray,
    lobes_of: np.ndarray,
) -> np.ndarray:
    """Give each axis to the peak that it climbs to; return each lobe's direction and integral."""
    found = np.zeros((len(amplitudes) * _MOST_LOBES, 4), np.float32)
    count = 0
    uphill, lobe_at = np.empty(len(axes), np.intp), np.empty(len(axes), np.intp)
    positive = np.empty(len(axes), np.intp)
    for voxel in range(len(amplitudes)):
        values = amplitudes[voxel]
        first = count
        above_zero = 0
        for axis in range(len(axes)):
            positive[above_zero] = axis
            above_zero += values[axis] > 0
        for axis in positive[:above_zero]:
            best = axis
            highest = values[axis]
            for n in range(_NEIGHBOURS):
                other = neighbours[axis, n]
                value = values[np.uint64(other)]
                best = other if value > highest else best
                highest = max(value, highest)
            uphill[axis] = best
            is_peak = best == axis and highest >= _LEAST_PEAK and count - first < _MOST_LOBES
            lobe_at[axis] = count if is_peak else -1
            count += is_peak
        for axis in positive[:above_zero]:
            top = uphill[uphill[uphill[axis]]]
            while uphill[top] != top:
                top = uphill[top]
            uphill[axis] = top
            lobe = lobe_at[top]
            if lobe >= 0:
                part = values[axis] * areas[axis]
                cosine = 0.0
                for c in range(3):
                    cosine += axes[axis, c] * axes[top, c]
                for c in range(3):
                    found[lobe, c] += np.copysign(part, cosine) * axes[axis, c]
                found[lobe, 3] += part
        lobes_of[voxel] = count - first
    return found[:count].copy()


def _white_share(tissues: Image, inside: np.ndarray, grid: Grid, threads: int) -> np.ndarray:
    if grid.matches(tissues.grid):
        return tissues.data[inside, WHITE_MATTER]
    within = (np.indices((_POINTS_ACROSS,) * 3).reshape(3, -1).T + 0.5) / _POINTS_ACROSS - 0.5
    offsets = np.ascontiguousarray(within @ grid.affine[:3, :3].T, np.float32)
    centres = np.ascontiguousarray(apply_affine(grid.affine, np.argwhere(inside)), np.float32)
    volume = lay_out_tissues(tissues, 0)
    shares = np.zeros(len(centres), np.float32)
    map_threads(
        lambda part: _count_white(volume, centres[part], offsets, shares[part]),
        chunks(len(centres), 4096),
        threads,
    )
    return shares


@kernel(**LEAN)
def _count_white(
    volume: Volume, centres: np.ndarray, offsets: np.ndarray, shares: np.ndarray
) -> None:
    """Classify points throughout each voxel, as a streamline there would be."""
    for voxel in range(len(centres)):
        white = brain = 0
        for n in range(len(offsets)):
            point = moved(vector_at(centres, 3 * voxel), ONE, vector_at(offsets, 3 * n))
            tissue = tissue_of(tissues_at(volume, point))
            white = white + (tissue == WHITE_MATTER)
            brain = brain + (tissue != OUTSIDE)
        shares[voxel] = white / brain if 2 * brain > len(offsets) else 0
