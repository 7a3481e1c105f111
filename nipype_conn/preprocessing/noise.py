"""Reduce noise by how well the volumes predict each other within small blocks of voxels.

With C a block's covariance between volumes, row i of C⁻¹ regresses volume i on all others. What
those regressions leave gives the noise level σ, and the empirical Bayes estimate of a voxel's
signal x is x - σ² C⁻¹ x. A volume thus keeps what is its own, such as the edges of a head that has
moved, which Patch2Self would replace by their prediction.

No principal components are computed: estimating noise from them is patented (US 10,698,065).

References
----------
Efron B, Morris C. Biometrika 59 (1972) 335-347. doi:10.1093/biomet/59.2.335
"""  # noqa: RUF002

import math
from functools import partial

import numpy as np

from nipype_conn.core.threads import chunks, stream_threads

LEAST_VOLUMES = 7
_VOXELS_PER_VOLUME = 8  # in a block
_LEAST_EDGE = 6
_LEAST_VOXELS_PER_VOLUME = 2  # where a mask or the grid cuts a block short
# A sample covariance is too small in some directions. This share of the noise steadies its inverse.
_RIDGE = 0.5
_BATCH_SAMPLES = 200_000  # small blocks go together, since Python would take longer than they do
_ROUNDING = 1e-10  # of the mean variance; data without noise have no inverse otherwise


def denoise(volumes: np.ndarray, threads: int) -> np.ndarray:
    """Denoise (volumes, x, y, z) float32 data in place, and return the (x, y, z) noise SD."""
    count, *shape = volumes.shape
    edge = max(_LEAST_EDGE, 2 * math.ceil((_VOXELS_PER_VOLUME * count) ** (1 / 3) / 2))
    edges = np.minimum(edge, shape)
    tapers = [np.hanning(size + 2)[1:-1].astype(np.float32) for size in edges]
    window = np.einsum("i,j,k->ijk", *tapers)
    x_starts, y_starts, z_starts = map(_starts, shape, edges)

    weights = np.zeros(shape, np.float32)
    levels = np.zeros(shape, np.float32)
    # Only one slab of blocks is held. Planes that no later block reads are finished as it moves on.
    pending = np.zeros((edges[0], *shape[1:], count), np.float32)
    for x, next_x in zip(x_starts, [*x_starts[1:], shape[0]], strict=True):
        planes = slice(x, x + edges[0])
        rows = [(planes, slice(y, y + edges[1])) for y in y_starts]
        work = partial(_noise_in_row, volumes, z_starts, window)
        for row, found in zip(rows, stream_threads(work, rows, threads), strict=True):
            noise, level, weight = found
            pending[:, row[1]] += noise
            levels[row] += level
            weights[row] += weight
        done = next_x - x
        finished = pending[:done] / weights[x:next_x, ..., None].clip(1e-12)
        volumes[:, x:next_x] -= np.moveaxis(finished, 3, 0)
        pending[:-done] = pending[done:]
        pending[-done:] = 0
    return levels / weights.clip(1e-12)


def _starts(size: int, edge: int) -> list[int]:
    """Place blocks so that each overlaps half of the next."""
    return [*range(0, size - edge, max(edge // 2, 1)), size - edge]


def _noise_in_row(
    volumes: np.ndarray, z_starts: list[int], window: np.ndarray, row: tuple[slice, slice]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sum the noise, its level and the weights, over the blocks along z."""
    signal = np.ascontiguousarray(np.moveaxis(volumes[:, row[0], row[1]], 0, 3))
    blocks = [np.s_[:, :, z : z + window.shape[2]] for z in z_starts]
    noise = np.zeros_like(signal)
    levels = np.zeros(signal.shape[:3], np.float32)
    weights = np.zeros_like(levels)
    for some in chunks(len(blocks), 1 + _BATCH_SAMPLES // (window.size * len(volumes))):
        samples = np.array([signal[block] for block in blocks[some]])
        found = _noise_in_blocks(samples.reshape(len(samples), window.size, -1))
        own_noise, own_levels, used = found
        tapers = used.reshape(-1, *window.shape) * window
        own_noise = own_noise.reshape(samples.shape)
        own_noise *= tapers[..., None]
        for place, block in enumerate(blocks[some]):
            noise[block] += own_noise[place]
            levels[block] += own_levels[place] * tapers[place]
            weights[block] += tapers[place]
    return noise, levels, weights


def _noise_in_blocks(signal: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the noise in (blocks, voxels, volumes) samples, its SD, and the voxels that count."""
    count = signal.shape[2]
    used: np.ndarray = np.einsum("bvi,bvi->bv", signal, signal) > 0
    voxels = used.sum(axis=1)
    shares = (used / voxels[:, None].clip(1)).astype(np.float32)
    centred = signal - shares[:, None] @ signal
    centred[~used] = 0
    precise = centred.astype(float)
    scatter = precise.mT @ precise
    variances = scatter.diagonal(axis1=1, axis2=2)
    # A blank volume would pass for one that is free of noise.
    varies = variances > 0
    is_enough = (voxels >= _LEAST_VOXELS_PER_VOLUME * count + 3) & (varies.sum(1) >= LEAST_VOLUMES)
    used &= is_enough[:, None]

    rounding = _ROUNDING * variances.mean(axis=1) + 1e-30
    precision = _inverses(scatter, rounding) * varies[:, None]
    variance = _noise_variances(precision, voxels, varies.sum(axis=1)) * is_enough
    noise_scatter = np.maximum(variance * voxels, rounding)
    to_noise = _inverses(scatter, _RIDGE * noise_scatter) * noise_scatter[:, None, None]
    noise = centred @ ((1 + _RIDGE) * to_noise).astype(np.float32)
    return noise, np.sqrt(variance).astype(np.float32), used


def _noise_variances(precisions: np.ndarray, voxels: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """Match the first two moments of inverse Wishart matrices, to which signal adds little."""
    freedom = voxels - volumes - 2
    first = np.trace(precisions, axis1=1, axis2=2).clip(1e-300)
    second = np.einsum("bij,bij->b", precisions, precisions)
    return 1 / np.maximum(freedom * second / first - first, first / volumes.clip(1))


def _inverses(scatters: np.ndarray, ridges: np.ndarray) -> np.ndarray:
    return np.linalg.inv(scatters + ridges[:, None, None] * np.eye(scatters.shape[1]))
