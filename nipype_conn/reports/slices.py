"""Rows of slices through a scan, with the left of the brain on the left."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from nipype_conn.core.grid import Grid
from nipype_conn.reports.pages import WIDTH_INCHES

# Each cut is an axis, and how far along the box it lies.
WHOLE_BRAIN = ((2, 0.3), (2, 0.45), (2, 0.6), (2, 0.75), (1, 0.5), (0, 0.42))
SMALL_REGION = ((2, 0.35), (2, 0.5), (2, 0.65), (1, 0.35), (1, 0.6))
LESION = ((2, 0.1), (2, 0.37), (2, 0.63), (2, 0.9), (1, 0.5), (0, 0.5))

Take = Callable[[np.ndarray], np.ndarray]  # from a volume to the slice being drawn
Layer = Callable[[Axes, Take], Any]


class Slices:
    """Draws volumes of one grid, within the box around a mask.

    Given a second mask to cut `through`, the cuts are spread over that.
    """

    def __init__(
        self,
        grid: Grid,
        mask: np.ndarray,
        cuts: Sequence[tuple[int, float]] = WHOLE_BRAIN,
        margin_mm: float = 5,
        inches: float = WIDTH_INCHES,
        through: np.ndarray | None = None,
    ) -> None:
        voxels = np.argwhere(mask)
        margin = np.ceil(margin_mm / grid.voxel_sizes).astype(int)
        first, last = voxels.min(axis=0), voxels.max(axis=0)
        self._low = np.maximum(first - margin, 0)
        self._high = np.minimum(last + 1 + margin, grid.shape)
        self._cuts = [(axis, round(first[axis] + at * (last - first)[axis])) for axis, at in cuts]
        if through is not None and through.any():
            levels = np.sort(np.argwhere(through), axis=0)
            self._cuts = [(axis, levels[int(at * len(levels)), axis]) for axis, at in cuts]
        self._grid = grid
        self._inches = inches

    def draw(self, layers: Sequence[Layer], legend: dict[str, str] | None = None) -> Figure:
        """Stack the layers in each slice. The legend maps names to colours."""
        sizes = (self._high - self._low) * self._grid.voxel_sizes
        widths, heights = np.transpose([np.delete(sizes, axis) for axis, _ in self._cuts])
        tall = min(self._inches * heights.max() / widths.sum(), 4)
        below = 0.25 + 0.3 * bool(legend)
        figure = Figure(figsize=(self._inches, tall + below), facecolor="black")
        bottom = below / (tall + below)
        edges = np.r_[0, widths.cumsum()] / widths.sum()
        for (axis, level), left, right in zip(self._cuts, edges, edges[1:], strict=False):
            axes = figure.add_axes((left + 0.002, bottom, right - left - 0.004, 0.98 - bottom))
            for layer in layers:
                layer(axes, self._taker(axis, level))
            self._frame(axes, axis)
            place = ((left + right) / 2, bottom - 0.14 / (tall + below))
            figure.text(*place, self._position(axis, level), color="0.75", ha="center", size=8)
        if legend:
            handles = [Patch(color=colour) for colour in legend.values()]
            shown = figure.legend(
                handles, list(legend), loc="lower center", ncols=len(legend), labelcolor="white"
            )
            for text in shown.get_texts():
                text.set_parse_math(False)
        return figure

    def cut_from(self, mask: np.ndarray) -> np.ndarray:
        """Return the part of a mask that the slices show."""
        shown = np.zeros_like(mask)
        for axis, level in self._cuts:
            take = self._taker(axis, level)
            take(shown)[:] = take(mask)
        return shown

    def _taker(self, axis: int, level: int) -> Take:
        box: list[Any] = list(map(slice, self._low, self._high))
        box[axis] = level
        return lambda volume: volume[tuple(box)].swapaxes(0, 1)

    def _position(self, axis: int, level: int) -> str:
        middle = (self._low + self._high - 1) / 2
        middle[axis] = level
        return f"{'xyz'[axis]} = {round((self._grid.affine @ [*middle, 1])[axis])} mm"

    def _frame(self, axes: Axes, axis: int) -> None:
        across, up = np.delete(self._grid.voxel_sizes, axis)
        axes.set_aspect(up / across)
        axes.set_axis_off()
        for letter, x in zip("PA" if axis == 0 else "LR", (0.07, 0.93), strict=True):
            text = axes.text(x, 0.04, letter, transform=axes.transAxes, color="white", ha="center")
            text.set_path_effects([withStroke(linewidth=2, foreground="black")])


def grey(volume: np.ndarray, *, top: float) -> Layer:
    """Show a background, from 0 in black to `top` in white."""
    style: Any = {"cmap": "gray", "vmin": 0, "vmax": top, "interpolation": "bilinear"}
    return lambda axes, take: axes.imshow(take(volume), origin="lower", **style)


def coloured(volume: np.ndarray) -> Layer:
    """Show (x, y, z, RGB or RGBA) values."""
    return lambda axes, take: axes.imshow(take(volume), origin="lower", interpolation="nearest")


def labelled(numbers: np.ndarray, colours: Sequence[str], alpha: float) -> Layer:
    """Show each number from 1 in its colour."""
    # Matplotlib would take a tuple of two for one colour and its alpha.
    palette = np.vstack([np.zeros(4), to_rgba_array(list(colours), alpha)]).astype(np.float32)
    return coloured(palette[numbers])


def outlined(mask: np.ndarray, colour: str, width: float = 0.8) -> Layer:
    """Show a mask's edge."""

    def draw(axes: Axes, take: Take) -> None:
        if (inside := take(mask)).any() and not inside.all() and min(inside.shape) > 1:
            axes.contour(inside, [0.5], colors=[colour], linewidths=width)

    return draw
