"""All that a connectome needs of a streamline: its ends, its length and its mean FA."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numba import njit

from nipype_conn.core.errors import InputError
from nipype_conn.core.grid import Grid, Image
from nipype_conn.core.kernels import kernel
from nipype_conn.core.streamlines import Streamlines

# A row has both ends in world mm, which are NaN for an empty streamline, and then these.
LENGTH, FA, COLUMNS = 6, 7, 8
_CHUNK_ROWS = 2**16


class Summarizer:
    """Turns streamlines into (streamlines, `COLUMNS` + maps) float32 rows.

    Without an image of FA, that column is NaN. The further maps follow it. Of each, the mean
    `along` a streamline is taken; or the ``median``, ``min`` or ``max`` of its points' values.
    """

    def __init__(self, fa: Image | None, maps: Sequence[Image] = (), along: str = "mean") -> None:
        self._quantile = {"mean": -1.0, "min": 0.0, "median": 0.5, "max": 1.0}[along]
        blank = Image(np.zeros((1, 1, 1)), Grid.of((1, 1, 1), np.eye(4)))
        self._has_fa = fa is not None
        self._images = [
            (np.ascontiguousarray(values, np.float32), np.linalg.inv(grid.affine))
            for values, grid in (fa or blank, *maps)
        ]

    def __call__(self, chunk: Streamlines) -> np.ndarray:
        """Return the chunk's rows."""
        rows = np.full((chunk.size, FA + len(self._images)), np.nan, np.float32)
        filled = chunk.stops > chunk.starts
        rows[filled, :3] = chunk.points[chunk.starts[filled]]
        rows[filled, 3:LENGTH] = chunk.points[chunk.stops[filled] - 1]
        for column, (image, to_voxel) in enumerate(self._images, FA):
            values = np.zeros(len(chunk.points))
            _along(*chunk, image, to_voxel, values, rows[:, LENGTH], rows[:, column])
            if self._quantile >= 0:
                _quantiles(values, chunk.starts, chunk.stops, self._quantile, rows[:, column])
        if not self._has_fa:
            rows[:, FA] = np.nan
        return rows


def ends_of(rows: np.ndarray) -> Streamlines:
    """Return streamlines of just the two ends."""
    starts = 2 * np.arange(len(rows))
    return Streamlines(rows[:, :LENGTH].reshape(-1, 3), starts, starts + 2)


def read_summaries(path: Path) -> Iterator[np.ndarray]:
    """Yield chunks of a file of such rows, which has no header."""
    if path.suffix != ".ends" or path.stat().st_size % (4 * COLUMNS):
        raise InputError(f"{path} is damaged, or not the ends_file of Tractography; make it again")
    with path.open("rb") as stream:
        while len(values := np.fromfile(stream, np.float32, COLUMNS * _CHUNK_ROWS)):
            yield values.reshape(-1, COLUMNS)


@kernel(_nrt=False)
def _along(
    points: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    image: np.ndarray,
    m: np.ndarray,
    values: np.ndarray,
    lengths: np.ndarray,
    means: np.ndarray,
) -> None:
    """Sample the image at each point; find each streamline's length, and its trapezoid mean."""
    for line in range(len(starts)):
        length = integral = value = p = q = r = 0.0
        for row in range(starts[line], stops[line]):
            p0, q0, r0, before = p, q, r, value
            p, q, r = float(points[row, 0]), float(points[row, 1]), float(points[row, 2])
            value = _interpolate(
                image,
                m[0, 0] * p + m[0, 1] * q + m[0, 2] * r + m[0, 3],
                m[1, 0] * p + m[1, 1] * q + m[1, 2] * r + m[1, 3],
                m[2, 0] * p + m[2, 1] * q + m[2, 2] * r + m[2, 3],
            )
            values[row] = value
            step = math.sqrt((p - p0) ** 2 + (q - q0) ** 2 + (r - r0) ** 2)
            if row > starts[line] and math.isfinite(step):
                length += step
                integral += step * (value + before) / 2
        lengths[line] = length
        means[line] = integral / length if length else value


@kernel()
def _quantiles(
    values: np.ndarray, starts: np.ndarray, stops: np.ndarray, quantile: float, found: np.ndarray
) -> None:
    for line in range(len(starts)):
        if stops[line] > starts[line]:
            own = values[starts[line] : stops[line]]
            own.sort()
            place = quantile * (len(own) - 1)
            found[line] = (own[math.floor(place)] + own[math.ceil(place)]) / 2


@njit(inline="always")
def _interpolate(image: np.ndarray, x: float, y: float, z: float) -> float:
    """Interpolate trilinearly; 0 outside the grid."""
    nx, ny, nz = image.shape
    if not (-0.5 <= x <= nx - 0.5 and -0.5 <= y <= ny - 0.5 and -0.5 <= z <= nz - 0.5):
        return 0.0
    x, y, z = max(x, 0.0), max(y, 0.0), max(z, 0.0)
    i, j, k = int(x), int(y), int(z)
    total = 0.0
    for a, wa in ((i, i + 1 - x), (min(i + 1, nx - 1), x - i)):
        for b, wb in ((j, j + 1 - y), (min(j + 1, ny - 1), y - j)):
            total += (
                wa * wb * ((k + 1 - z) * image[a, b, k] + (z - k) * image[a, b, min(k + 1, nz - 1)])
            )
    return total
