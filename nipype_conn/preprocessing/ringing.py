"""Remove Gibbs ringing by local subvoxel shifts.

Ringing vanishes where an edge is sampled at the zeros of its sinc. So each line is resampled at
many shifts, and each voxel takes the shift under which its neighbours vary least.

References
----------
Kellner E, Dhital B, Kiselev VG, Reisert M. Magn Reson Med 76 (2016) 1574-1581.
doi:10.1002/mrm.26054
"""

from functools import lru_cache

import numpy as np
from scipy import fft

from nipype_conn.core import lanes
from nipype_conn.core.kernels import LEAN, kernel
from nipype_conn.core.threads import chunks, map_threads

_STEPS = 20  # of each half voxel
# Small shifts come first, and win ties.
_SHIFTS = np.array(sorted(range(-_STEPS, _STEPS + 1), key=abs), np.float32) / (2 * _STEPS)
_LANES = lanes.width(16)
_LINES = 64  # at once; their shifted copies then fit the cache
_REACH = 4  # variation is summed over the three steps from the first neighbour to the fourth


def unring(volumes: np.ndarray, slice_axis: int, threads: int) -> None:
    """Remove the ringing within each slice of (volumes, x, y, z) float32 data, in place."""

    def work(volume: np.ndarray) -> None:
        slices = np.moveaxis(volume, slice_axis, 2)
        along_first, along_second = _split(slices)
        slices[...] = _unring_lines(along_first)
        slices += _unring_lines(along_second.swapaxes(0, 1)).swapaxes(0, 1)

    map_threads(work, volumes, threads)


def _split(slices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Part (rows, columns, slices) data into what rings along the first axis and the second."""
    rows, columns = slices.shape[:2]
    smooth_first = 1 + np.cos(2 * np.pi * fft.fftfreq(rows))[:, None]
    smooth_second = 1 + np.cos(2 * np.pi * fft.rfftfreq(columns))
    total = (smooth_first + smooth_second).clip(1e-12)
    spectrum = fft.rfft2(slices, axes=(0, 1))
    first, second = (
        fft.irfft2(spectrum * (part / total).astype(np.float32)[..., None], (rows, columns), (0, 1))
        for part in (smooth_second, smooth_first)
    )
    return first, second


@lru_cache(maxsize=8)
def _shifting(size: int) -> np.ndarray:
    """Return the (shifts x size, size) matrix that resamples a periodic line at every shift."""
    ramps = np.exp(2j * np.pi * _SHIFTS[:, None] * fft.rfftfreq(size))
    if size % 2 == 0:
        ramps[1:, -1] = 0  # the highest frequency has no phase to shift
    sincs = fft.irfft(ramps, size)
    lags = np.subtract.outer(np.arange(size), np.arange(size)) % size
    return np.ascontiguousarray(sincs[:, lags].reshape(-1, size), np.float32)


def _unring_lines(data: np.ndarray) -> np.ndarray:
    """Unring along the first axis."""
    size = len(data)
    lines = data.reshape(size, -1)
    found = np.empty_like(lines)
    batch = np.zeros((size, _LINES), np.float32)
    shifted = lanes.aligned_zeros(len(_SHIFTS) * size, _LINES)
    least = lanes.aligned_zeros(size, _LINES)
    best = lanes.aligned_zeros(size, _LINES)
    starts = np.arange(-_REACH, size + _REACH) % size * _LINES
    for some in chunks(lines.shape[1], _LINES):
        count = some.stop - some.start
        batch[:, :count] = lines[:, some]
        np.matmul(_shifting(size), batch, out=shifted)
        least.fill(np.finfo(np.float32).max)
        _choose_shifts(shifted, _SHIFTS, starts, least, best, _LANES)
        found[:, some] = best[:, :count]
    return found.reshape(data.shape)


@kernel(**LEAN)
def _choose_shifts(
    shifted: np.ndarray,
    shifts: np.ndarray,
    starts: np.ndarray,
    least: np.ndarray,
    best: np.ndarray,
    like: lanes.Width,
) -> None:
    """Keep in `best` each voxel's value under its calmest shift, interpolated back to its place.

    Parameters
    ----------
    shifted : (shifts x size, lines) array
    starts : (size + 8,) array
        Where each row begins in a flat (size, lines) array, wrapped around by four on each side.
    least, best : (size, lines) arrays
        The least variation so far, and the value that goes with it.
    """
    size, lines = best.shape
    for number in range(len(shifts)):
        shift = shifts[number]
        behind = max(shift, np.float32(0))
        ahead = max(-shift, np.float32(0))
        for line in range(0, lines, len(like)):
            base = number * size * lines + line
            for row in range(size):
                before = lanes.zeros(like)
                after = lanes.zeros(like)
                for step in range(_REACH - 1):
                    far = lanes.load(shifted, base + lanes.item(starts, row + step), like)
                    near = lanes.load(shifted, base + lanes.item(starts, row + step + 1), like)
                    before = lanes.add(before, lanes.absolute(lanes.minus(far, near)))
                    other = row + 2 * _REACH - step
                    far = lanes.load(shifted, base + lanes.item(starts, other), like)
                    near = lanes.load(shifted, base + lanes.item(starts, other - 1), like)
                    after = lanes.add(after, lanes.absolute(lanes.minus(far, near)))
                variation = lanes.minimum(before, after)

                middle = row + _REACH
                previous = lanes.load(shifted, base + lanes.item(starts, middle - 1), like)
                own = lanes.load(shifted, base + lanes.item(starts, middle), like)
                following = lanes.load(shifted, base + lanes.item(starts, middle + 1), like)
                value = lanes.times(own, np.float32(1) - behind - ahead)
                value = lanes.add(value, lanes.times(previous, behind))
                value = lanes.add(value, lanes.times(following, ahead))

                place = row * lines + line
                so_far = lanes.load(least, place, like)
                kept = lanes.load(best, place, like)
                lanes.store(best, place, lanes.where_above(so_far, variation, value, kept))
                lanes.store(least, place, lanes.minimum(so_far, variation))
