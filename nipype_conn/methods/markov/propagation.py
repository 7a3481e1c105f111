"""Sum the chain over time by sweeps that push pending mass until little is left, and map it."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nipype_conn.core import lanes
from nipype_conn.methods.markov.chain import HALF_STEPS, MARGIN, Chain, in_cells
from nipype_conn.methods.markov.pushing import Mass, Operator, Scratch, count_pending, sweep
from nipype_conn.methods.markov.steps import STEPS
from nipype_conn.methods.markov.transitions import SIDE

_APART = 2 * MARGIN  # planes between two sweeps that must not write to the same voxel
_TRUSTED_DROP = 1e-4  # after such a fall, rounding may be 1% of the running balance of mass
LOG_FLOOR = -8


class Propagation(NamedTuple):
    """The mass that passed through each site, for each seed."""

    mass: np.ndarray  # (sites, seeds)
    remaining: np.ndarray  # (seeds,) the share that had not ended
    sweeps: int


class Propagator:
    """Working memory for up to `width` seeds at once, reused from one call to the next.

    Two sweeps run against each other along each axis in turn, and never near the same plane. So
    they can share two threads, and the result is the same to the last bit on one.
    """

    def __init__(self, chain: Chain, width: int = 1) -> None:
        self._chain = chain
        self._like = lanes.width(width)
        voxels = np.argwhere(chain.mask)
        self._planes_of = voxels.T.copy()
        self._orders = np.argsort(self._planes_of, axis=1, kind="stable").astype(np.uint32)
        self._ranges = [
            np.searchsorted(np.sort(planes), np.arange(size)[:, None] + [0, 1])
            for planes, size in zip(self._planes_of, chain.mask.shape, strict=True)
        ]
        shape = chain.site_of_cell.shape
        moves = np.array([in_cells(s, shape) for s in (STEPS, HALF_STEPS)]).astype(np.uint64)
        cells = chain.site_of_cell.ravel()
        self._operator = Operator(chain.links, chain.offsets, chain.entries, cells, moves)
        pending = lanes.aligned_zeros(len(voxels), len(STEPS), width)
        self._mass = Mass(
            pending,
            _one_per_row(pending),
            np.zeros(len(voxels), np.float32),
            lanes.aligned_zeros(len(chain.cell_of_site), width),
        )
        self._scratches = [_scratch(len(voxels), width) for _ in range(2)]

    def propagate(
        self, seeds: Sequence[np.ndarray], *, tolerance: float, max_sweeps: int, threads: int = 1
    ) -> Propagation:
        """Start a unit of mass in each set of mask voxels."""
        pending, heights, peaks, visits = self._mass
        visits.fill(0)
        try:
            for lane, voxels in enumerate(seeds):
                started = np.tile(self._chain.start[voxels], 2) / len(voxels)
                pending[voxels, :, lane] = started
                heights[voxels] = np.maximum(heights[voxels], started)
                peaks[voxels] = 1
            with ThreadPoolExecutor(1) as helper:
                sweeps = self._settle(tolerance, max_sweeps, helper if threads > 1 else None)
        finally:
            remaining = self._pending(clear=True)
        return Propagation(visits[:, : len(seeds)].copy(), remaining[: len(seeds)], sweeps)

    def _pending(self, *, clear: bool = False) -> np.ndarray:
        totals = np.zeros(len(self._like))
        count_pending(self._mass, self._like, clear, totals)
        return totals

    def _settle(self, tolerance: float, max_sweeps: int, helper: ThreadPoolExecutor | None) -> int:
        left = self._pending()
        counted = left.max()
        sweeps = 0
        # States wait until they hold this share of what is left. A tight tolerance reaches every
        # voxel anyway, and then waiting only adds sweeps.
        patience = np.clip(7e-4 * tolerance, 2e-8, 7e-7)
        while left.max() > 0.98 * tolerance and sweeps < max_sweeps:
            before = left.max()
            least = np.float32(patience * before)
            left -= self._both_ways(sweeps // 2 % 3, least, helper)
            sweeps += 2
            if left.max() < _TRUSTED_DROP * counted:
                left = self._pending()
                counted = left.max()
            if left.max() > before / 2 and sweeps > 4:
                patience = max(patience / 2, 1e-3 / self._mass.pending.size)
        return sweeps

    def _both_ways(
        self, axis: int, least: np.float32, helper: ThreadPoolExecutor | None
    ) -> np.ndarray:
        """Sweep up and down an axis; return the mass that ended."""
        ranges = self._ranges[axis]
        busy = self._planes_of[axis][self._mass.peaks > least]
        middle = max(int(np.median(busy)) - _APART // 2, 0) if len(busy) else 0
        low, between, high = np.split(ranges, [middle, middle + _APART])
        for scratch in self._scratches:
            scratch.ended.fill(0)

        def run(down: int, planes: np.ndarray) -> None:
            planes = planes[::-1].copy() if down else planes
            arrays = self._operator, self._mass, self._scratches[down]
            sweep(*arrays, self._like, least, self._orders[axis], planes)

        def together(upward: np.ndarray, downward: np.ndarray) -> None:
            finish = helper.submit(run, 1, downward).result if helper else partial(run, 1, downward)
            run(0, upward)
            finish()

        together(low, high)
        run(0, between)
        run(1, between)
        together(high, low)
        return np.sum([scratch.ended for scratch in self._scratches], axis=0)[: len(self._like)]


def _one_per_row(values: np.ndarray) -> np.ndarray:
    """Return an array without the last axis, the lanes; if there is one lane, as a view."""
    shape = values.shape[:-1]
    return values.reshape(shape) if values.shape[-1] == 1 else lanes.aligned_zeros(*shape)


def _scratch(voxels: int, width: int) -> Scratch:
    leaving = lanes.aligned_zeros(2 * SIDE, width)
    return Scratch(
        queue=np.empty(voxels + 1, np.uint32),
        leaving=leaving,
        used=_one_per_row(leaving),
        ended=np.zeros(2 * lanes.LINE),  # so long that two threads' share no cache line
    )


def visits_image(chain: Chain, mass: np.ndarray) -> np.ndarray:
    """Lay one seed's visits out on the grid."""
    padded = np.zeros(chain.site_of_cell.size, np.float32)
    padded[chain.cell_of_site] = mass
    return padded.reshape(chain.site_of_cell.shape)[(slice(MARGIN, -MARGIN),) * 3]


def smoothed(image: np.ndarray, affine: np.ndarray, millimetres: float) -> np.ndarray:
    """Blur away the stripes that long steps leave."""
    sigma = millimetres / np.linalg.norm(affine[:3, :3], axis=0)
    return ndimage.gaussian_filter(image, sigma, mode="constant")


def logarithm(image: np.ndarray) -> np.ndarray:
    """Return log10 of the visits, and LOG_FLOOR where they are fewer."""
    return np.log10(np.maximum(image, np.float32(10.0**LOG_FLOOR)))
