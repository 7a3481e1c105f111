"""The susceptibility field, from a gradient-echo field map.

References
----------
Jezzard P, Balaban RS. Magn Reson Med 34 (1995) 65-73. doi:10.1002/mrm.1910340111
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from nipype_conn.anatomy.warping import blurred
from nipype_conn.core.grid import Image
from nipype_conn.preprocessing.rigid import Registration, Sampler
from nipype_conn.preprocessing.warps import (
    Points,
    Warp,
    regridded,
    smoothed,
    thinned,
    unwarped,
)

_TISSUE = 0.2  # of the magnitude's 98th percentile
_SMOOTHING_VOXELS = 0.5
_SPREAD_MM = (3.0, 8.0, 25.0)  # over which the field is carried on, ever farther from tissue
_OUTLINE_MM = 5.0
_RIM = 4  # points
_BLURS_MM = (2.5, 1.5, 1.5)


class FieldMap(NamedTuple):
    """A measured field, and the anatomy that was seen with it."""

    name: str
    hertz: Image  # carried on smoothly beyond the tissue
    magnitude: Image


class Placement(NamedTuple):
    """A field map, brought to a b0."""

    field: np.ndarray  # (x, y, z) on the b0's grid: mm along its phase encoding
    likeness: float  # of the magnitude and the b0, once that is corrected
    inner_likeness: float  # without the brain's outline, which all heads share


def tissue_of(magnitude: np.ndarray) -> np.ndarray:
    """Return the largest piece of what is bright enough for its phase to be trusted."""
    bright = magnitude > _TISSUE * np.percentile(magnitude, 98)
    pieces, count = ndimage.label(bright)
    if not count:
        return bright
    return pieces == 1 + np.argmax(np.bincount(pieces.ravel())[1:])


def unwrapped(phase: np.ndarray, tissue: np.ndarray) -> np.ndarray:
    """Unwrap radians in one connected piece, along the tree of its smoothest steps.

    Whole turns are taken away to bring the median nearest 0, as shimming does.
    """
    numbers = np.full(tissue.shape, -1)
    numbers[tissue] = np.arange(tissue.sum())
    roughness = sum(
        np.abs(_wrapped(np.diff(phase, 2, axis, prepend=0, append=0))) for axis in range(3)
    )
    pairs = []
    for axis in range(3):
        lines = np.moveaxis(numbers, axis, 0)
        both = (lines[:-1] >= 0) & (lines[1:] >= 0)
        pairs.append([lines[:-1][both], lines[1:][both]])
    first, second = np.hstack(pairs)
    values, roughness = phase[tissue].astype(float), np.asarray(roughness)[tissue]
    costs = 1 + np.abs(_wrapped(values[first] - values[second]))
    costs += roughness[first] + roughness[second]
    graph = sparse.coo_matrix((costs, (first, second)), (len(values),) * 2)
    _, parents = csgraph.breadth_first_order(csgraph.minimum_spanning_tree(graph), 0, False)
    parents[0] = 0

    # Sum the steps from each voxel to the root, doubling the reach in each round.
    from_root = _wrapped(values - values[parents])
    while parents.any():
        from_root += from_root[parents]
        parents = parents[parents]
    values = values[0] + from_root
    found = np.zeros(phase.shape, np.float32)
    found[tissue] = values - 2 * np.pi * np.rint(np.median(values) / (2 * np.pi))
    return found


def _wrapped(radians: np.ndarray) -> np.ndarray:
    return (radians + np.pi) % (2 * np.pi) - np.pi


def carried_on(hertz: Image, tissue: np.ndarray) -> Image:
    """Smooth a field a little where it was measured, and fill the rest from what is nearest."""
    values, grid = hertz
    total = blurred(values * tissue, _SMOOTHING_VOXELS)
    weights = blurred(tissue, _SMOOTHING_VOXELS)
    for rank, spread_mm in enumerate(_SPREAD_MM, 1):
        total += 0.02**rank * blurred(values * tissue, spread_mm / grid.voxel_sizes)
        weights += 0.02**rank * blurred(tissue, spread_mm / grid.voxel_sizes)
    return Image(total / (weights + 1e-9), grid)


def place(field_map: FieldMap, b0: Image, warp: Warp, mm_per_hz: float, brain: Image) -> Placement:
    """Register the magnitude to the b0, which its field corrects better in each round."""

    def field(pose: np.ndarray) -> np.ndarray:
        moved = field_map.hertz.moved(np.linalg.inv(pose))
        return regridded(moved, b0.grid) * np.float32(mm_per_hz)

    def at_blur(
        blur_mm: float, pose: np.ndarray, inner: bool = False
    ) -> tuple[Registration, Sampler]:
        region, grid = thinned(brain, max(blur_mm, 2))
        around = ndimage.binary_dilation(region, iterations=2)
        points = Points.of(Image(around, grid), Image(field(pose), b0.grid))
        fixed = unwarped(smoothed(b0, blur_mm), warp, points)
        sample = partial(_undistorted, smoothed(field_map.magnitude, blur_mm), points)
        used = ndimage.binary_erosion(region, iterations=_RIM) if inner else around
        return Registration(fixed, points, used, warp.centre), sample

    registration, sample = at_blur(_OUTLINE_MM, np.eye(4))
    # The scalp is bright in a magnitude, so its outline can mislead where the header does not.
    starts = [np.eye(4), registration.by_outline(sample)]
    for blur_mm in _BLURS_MM:
        registration, sample = at_blur(blur_mm, starts[0])
        match = registration.by_structure(sample, starts)
        starts = [match.transform]
    registration, sample = at_blur(_BLURS_MM[-1], match.transform, inner=True)
    inside = registration.by_structure(sample, starts)
    return Placement(field(match.transform), match.likeness, inside.likeness)


def _undistorted(image: Image, points: Points, pose: np.ndarray) -> np.ndarray:
    return unwarped(image, Warp.rigid(pose), points)
