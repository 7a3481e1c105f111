"""The susceptibility field, from two b0 images of opposite phase encodings.

One smooth shift d along the phase axis must make A(x + d) (1 + d') equal B(x - d) (1 - d'). It is
found by Gauss-Newton steps from coarse to fine, in turn with the head's motion between the two.

References
----------
Andersson JLR, Skare S, Ashburner J. NeuroImage 20 (2003) 870-888. doi:10.1016/S1053-8119(03)00336-7
Ruthotto L, Kugel H, Olesch J, et al. Phys Med Biol 57 (2012) 5715-5731.
doi:10.1088/0031-9155/57/18/5715
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nipype_conn.anatomy.warping import blurred
from nipype_conn.core.grid import Grid, Image
from nipype_conn.preprocessing.line_solver import solve_lines
from nipype_conn.preprocessing.rigid import (
    rigid_derivatives,
    rigid_parameters,
    rigid_step,
    solve_step,
)
from nipype_conn.preprocessing.warps import (
    Points,
    Warp,
    regridded,
    smoothed,
    thinned,
    unwarped,
    world_gradient,
)


class _Stage(NamedTuple):
    blur_mm: float  # the Gaussian's SD
    spacing_mm: float
    steps: int
    realigns: bool


_STAGES = (
    _Stage(10.0, 10.0, 6, True),
    _Stage(5.0, 5.0, 6, True),
    _Stage(2.5, 4.6, 4, True),
    _Stage(1.5, 2.5, 3, False),
    _Stage(0.0, 0.0, 6, False),
)
_SMOOTHNESS = 0.006
_TISSUE = 0.4  # the brightness that the images are given
_COIL_MM = 15.0  # over which brightness is evened out
_HEAD = 0.1  # of the 98th percentile
_MARGIN_MM = 12.0
_STEEPEST = 0.85  # at a slope of 1, one image would fold
_STIFFNESS = 10.0  # against steeper slopes
_HALVINGS = 4


class PairFit(NamedTuple):
    """What explains two images."""

    field: np.ndarray  # (x, y, z) on the first one's grid: mm along its phase encoding
    second_warp: Warp


def fit_pair(
    first: Image, second: Image, first_warp: Warp, second_warp: Warp, phase_axis: int
) -> PairFit:
    """Estimate the field on the first image's grid, whose phase axis is given."""
    # Distortion keeps the sum of the signal.
    other = unwarped(second, second_warp, Points.everywhere(first.grid)).reshape(first.grid.shape)
    shared = np.isfinite(other)
    gain = first.data[shared].sum(dtype=float) / max(other[shared].sum(dtype=float), 1e-30)
    second = Image(second.data * np.float32(gain), second.grid)
    weights = _weights(
        Image(np.where(shared, (first.data + other * gain) / 2, first.data), first.grid)
    )

    field = Image(np.zeros_like(weights.data), weights.grid)
    for stage in _STAGES:
        images = [smoothed(image, stage.blur_mm) for image in (first, second)]
        warps = [first_warp, second_warp]
        pair = _Pair(images, warps, thinned(weights, stage.spacing_mm), phase_axis, field)
        for _ in range(stage.steps):
            pair.improve()
            if stage.realigns:
                pair.realign()
        field, second_warp = pair.field, pair.warps[1]
    return PairFit(regridded(field, first.grid), second_warp)


def _weights(mean: Image) -> Image:
    """Return what evens out the coils' brightness, in the box around the head."""
    values, grid = mean
    head = values > _HEAD * np.percentile(values[values > 0], 98)
    widths = _COIL_MM / grid.voxel_sizes
    overall = np.float32(np.median(values[head]))
    level = (blurred(values * head, widths) + 0.05 * overall) / (blurred(head, widths) + 0.05)

    (box,) = ndimage.find_objects(ndimage.binary_erosion(head).astype(np.uint8)) or [
        (slice(0, 0),) * 3
    ]
    margin = np.ceil(_MARGIN_MM / grid.voxel_sizes).astype(int)
    low = np.maximum([side.start for side in box] - margin, 0)
    high = np.minimum([side.stop for side in box] + margin, grid.shape)
    weights = _TISSUE / level[tuple(map(slice, low, high))]
    return Image(weights.astype(np.float32), grid.part(low, high))


def _slope_along(image: Image, warp: Warp) -> Image:
    """Return how an image changes with each mm of the field."""
    by_axis = np.linalg.solve(image.grid.affine[:3, :3], warp.field_gain * warp.direction)
    axis = int(np.argmax(np.abs(by_axis)))
    return Image(np.gradient(image.data, axis=axis) * np.float32(by_axis[axis]), image.grid)


class _Pair:
    """Both images at one blur, and the field so far."""

    def __init__(
        self, images: list[Image], warps: list[Warp], weights: Image, axis: int, start: Image
    ) -> None:
        self.warps = warps
        self._images = images
        self._slopes = list(map(_slope_along, images, warps))
        self._weights = weights.data
        self._grid: Grid = weights.grid
        self._points = Points.everywhere(weights.grid)
        self._axis = axis
        along = self._grid.affine[:3, axis] / self._grid.voxel_sizes[axis]
        # Each image's shift along the grid's phase axis, for each mm of the field.
        gains = [warp.field_gain * warp.direction @ along for warp in warps]
        self._gains = np.array(gains, np.float32).reshape(2, 1, 1, 1)
        self._state = self._evaluate(regridded(start, weights.grid))

    @property
    def field(self) -> Image:
        """In mm."""
        return Image(self._state.field, self._grid)

    def improve(self) -> None:
        """Take a Gauss-Newton step, halved until it lowers the cost."""
        now = self._state
        by_shift = np.subtract(*(self._shifted(self._slopes, now.field)[0] * now.stretches))
        by_slope = np.subtract(*(now.values * self._gains))
        # For the solver, lines along the phase axis come first.
        terms = (now.field, now.mismatch, by_shift, by_slope, now.excess)
        sizes = self._grid.voxel_sizes
        step = solve_lines(
            *(np.ascontiguousarray(np.moveaxis(term, self._axis, 0)) for term in terms),
            spacings=np.array([sizes[self._axis], *np.delete(sizes, self._axis)]),
            smoothness=_SMOOTHNESS,
            stiffness=_STIFFNESS,
        )
        step = np.moveaxis(step, 0, self._axis)
        for halvings in range(_HALVINGS):
            trial = self._evaluate(now.field + step / 2**halvings)
            if trial.cost < now.cost:
                self._state = trial
                return

    def realign(self) -> None:
        """Take a step of the second image's motion.

        Along the phase axis, motion cannot be told from the field, so only the others count.
        """
        now = self._state
        direction, centre = self.warps[0].direction, self.warps[0].centre
        mean = np.mean(now.values * now.stretches, axis=0) / self._weights
        known = ndimage.binary_erosion(now.known, border_value=1)
        if not known.any():
            return
        gradient = world_gradient(mean, self._grid)[known] * self._weights[known, None]
        gradient -= np.outer(gradient @ direction, direction)
        derivatives = rigid_derivatives(gradient, self._points.positions[known.ravel()] - centre)
        # Where the field fails, as in signal that has piled up, a mismatch is no sign of motion.
        squares = now.mismatch[known] ** 2
        weights = 1 / (1 + squares / (10 * squares.mean() + 1e-20))
        so_far = rigid_parameters(self.warps[1].pose, centre)
        step = solve_step(derivatives, weights, -now.mismatch[known], so_far)
        self.warps[1] = self.warps[1].moved(rigid_step(step, centre))
        self._state = self._evaluate(now.field)

    def _shifted(self, images: list[Image], field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sample both images where the field has put each voxel; and tell where both have one."""
        self._points.field[:, 0] = field.ravel()
        found = [
            unwarped(image, warp, self._points)
            for image, warp in zip(images, self.warps, strict=True)
        ]
        values = np.reshape(found, (2, *field.shape))
        known = np.isfinite(values[0] + values[1])
        return np.where(known, values * self._weights, 0), known

    def _evaluate(self, field: np.ndarray) -> "_State":
        sizes = self._grid.voxel_sizes
        values, known = self._shifted(self._images, field)
        slope = np.gradient(field, float(sizes[self._axis]), axis=self._axis)
        stretches = 1 + self._gains * slope
        mismatch = np.subtract(*(values * stretches))
        steepest = _STEEPEST / np.abs(self._gains).max()
        excess = slope - slope.clip(-steepest, steepest)
        roughness = sum(_squared(np.diff(field, axis=axis)) / sizes[axis] ** 2 for axis in range(3))
        cost = _squared(mismatch) + _SMOOTHNESS * roughness + _STIFFNESS * _squared(excess)
        return _State(field, values, known, stretches, mismatch, excess, cost)


class _State(NamedTuple):
    """What follows from a field. Arrays are (x, y, z), or (2, x, y, z) for both images."""

    field: np.ndarray
    values: np.ndarray  # shifted and weighted, but without the Jacobian
    known: np.ndarray
    stretches: np.ndarray  # the Jacobians
    mismatch: np.ndarray
    excess: np.ndarray  # by how much the field's slope is too steep
    cost: float


def _squared(values: np.ndarray) -> float:
    return float(np.vdot(values, values))
