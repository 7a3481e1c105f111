"""Integrate every region's concentration over every region, or map it at chosen times."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from nipype_conn.core.threads import map_threads
from nipype_conn.core.time_left import Progress
from nipype_conn.methods.diffusion.intervals import integral_to, intervals, values_at
from nipype_conn.methods.diffusion.medium import Scheme
from nipype_conn.methods.diffusion.schemes import initial_state, plan
from nipype_conn.methods.diffusion.settings import LONGEST_S, DiffusionSettings
from nipype_conn.methods.diffusion.tally import RegionTally

_ADULT_HORIZON_S = 4e6  # roughly; for progress, until the first sources have found theirs
_MOST_IN_ANY_ORDER = 96  # sources: two threads take so many at once


@dataclass(frozen=True)
class Integrals:
    """Integrals in voxels times seconds, a row for each source; NaN for a region with no voxel."""

    thresholded: np.ndarray
    unthresholded: np.ndarray
    reachable: np.ndarray  # whether two different regions share a piece of the domain
    horizon: float
    mass_error: float  # the largest relative change of a source's mass inside the domain

    def measures(self, voxel_volume: float) -> dict[str, np.ndarray]:
        """Return the published matrices, in mm³ s, and the shares of each row."""
        totals = np.nansum(self.thresholded, axis=1, keepdims=True)
        return {
            "concentration": voxel_volume * _with_diagonal(self.thresholded),
            "share": self.thresholded / np.where(totals > 0, totals, 1),
            "unthresholded": voxel_volume * _with_diagonal(self.unthresholded),
        }


def _with_diagonal(matrix: np.ndarray) -> np.ndarray:
    return matrix + np.diag(np.nansum(matrix, axis=1))


class _Block:
    """Some sources that advance as one state, and their integrals so far."""

    def __init__(
        self, scheme: Scheme, tally: RegionTally, regions: Sequence[np.ndarray], sources: slice
    ) -> None:
        self._scheme = scheme
        self._tally = tally
        self.sources = sources
        self._sizes = np.array([len(region) for region in regions[sources]])
        self._states: Sequence[Any] = [initial_state(scheme, regions[sources])]
        self._sums = self._sums_of(self._states[0])[..., None]
        self._steady = tally.steady_sums[sources]
        self._waiting = self._steady > 0
        self.integrals = np.zeros((2, *self._steady.shape))

    def advance(self, seconds: float, elapsed: float) -> None:
        start = self._states[-1]
        self._states = ()
        self._states = start, *self._scheme.advance(start, seconds, self._tally.watched, elapsed)
        sums = [self._sums_of(state) for state in self._states[1:]]
        self._sums = np.stack([self._sums[..., -1], *sums], axis=-1)

    def _sums_of(self, state: Any) -> np.ndarray:
        return self._tally.sums(state)[: len(self._sizes)]

    def arrival(self, share: float) -> float:
        """Return the part of this interval after which every pair has been served; or infinity."""
        waiting = self._waiting = self._waiting & (self._sums[..., 0] < share * self._steady)
        sums = self._sums[waiting]
        level = share * self._steady[waiting]
        if (sums[:, -1] < level).any():
            return np.inf
        early = 0.0
        late = float(waiting.any())
        for _ in range(30):
            middle = (early + late) / 2
            served = (sums @ values_at(middle) >= level).all()
            early, late = (early, middle) if served else (middle, late)
        return late

    def integrate(self, seconds: float, part: float) -> None:
        above = self._tally.above_steady(self._states, self.sources, part)[: len(self._sizes)]
        self.integrals += seconds * np.array([above, self._sums @ integral_to(part)])

    def mass_error(self) -> float:
        inside = self._scheme.device.get(self._states[-1])[self._scheme.rows]
        masses = inside.sum(axis=0, dtype=float)[: len(self._sizes)]
        return float(np.abs(masses / self._sizes - 1).max())


def connectome(
    scheme: Scheme,
    regions: Sequence[np.ndarray],
    settings: DiffusionSettings,
    *,
    threads: int = 1,
    first: int | None = None,
) -> Integrals:
    """Solve the equation from each region, and integrate over every region.

    Parameters
    ----------
    scheme
        From `make_scheme`.
    regions : sequence of integer arrays
        Each region's voxels, by their numbers in the mask.
    first
        Solve from only so many of the regions that have voxels; other rows are NaN.

    Returns
    -------
    Connectome
        Its ``measures`` gives the (regions, regions) matrices.

    References
    ----------
    Wen Z, Ghafouri A, Biros G. BrainDiffusion: a Python package for brain anatomic connectivity
    matrix (2023).
    """
    present = np.flatnonzero([len(region) for region in regions])
    if not first and len(present) > _MOST_IN_ANY_ORDER:
        # The remotest sources set the horizon. If they come first, no group has to run again.
        depths = scheme.depths()
        remoteness = np.array([depths[regions[row]].mean() for row in present.tolist()])
        present = present[np.argsort(-remoteness, kind="stable")]
    found = [regions[row] for row in present.tolist()]
    tally = RegionTally(scheme, found)
    integrals = np.full((2, len(found), len(found)), np.nan)
    groups = plan(scheme, first or len(found), threads)
    mass_errors = {}
    progress = Progress()

    def solve(group: list[slice], least: float, most: float) -> float:
        blocks = [_Block(scheme, tally, found, sources) for sources in group]
        expected = least or _ADULT_HORIZON_S

        def tell(reached: float) -> None:
            # An expansion's terms go by the root of its time.
            own = min(math.sqrt(reached / expected), 0.95)
            progress.tell((groups.index(group) + own) / len(groups))

        workers = threads if scheme.device.is_host else 1
        horizon = _run(blocks, least, most, settings, workers, tell)
        for block in blocks:
            integrals[:, block.sources] = block.integrals
            mass_errors[block.sources.start] = block.mass_error()
        return horizon

    # A group runs at least as long as those before it. Those that a later one outlasts run again.
    horizons = [settings.horizon]
    most = settings.horizon or LONGEST_S
    for group in groups:
        horizons.append(solve(group, horizons[-1], most))
    for group, horizon in zip(groups, horizons[1:], strict=True):
        if horizon < horizons[-1]:
            solve(group, horizons[-1], most)

    pairs = np.ix_(present, present)
    reachable = np.zeros((len(regions), len(regions)), bool)
    reachable[pairs] = (tally.steady_sums > 0) & ~np.eye(len(found), dtype=bool)
    matrices = np.full((2, *reachable.shape), np.nan)
    matrices[:, present[:, None], present] = np.maximum(integrals, 0) * reachable[pairs]
    return Integrals(matrices[0], matrices[1], reachable, horizons[-1], max(mass_errors.values()))


def _run(
    blocks: list[_Block],
    least: float,
    most: float,
    settings: DiffusionSettings,
    threads: int,
    tell: Callable[[float], None],
) -> float:
    """Integrate until every pair is served, within the given times; return the time reached."""
    for start, stop in intervals(most, settings.intervals):
        seconds = stop - start
        map_threads(partial(_Block.advance, seconds=seconds, elapsed=start), blocks, threads)
        tell(stop)
        served = max(block.arrival(settings.arrival) for block in blocks)
        horizon = min(max(least, start + served * seconds), most)
        part = min((horizon - start) / seconds, 1.0)
        map_threads(partial(_Block.integrate, seconds=seconds, part=part), blocks, threads)
        if horizon <= stop:
            break
    return horizon


def concentrations(
    scheme: Scheme, sources: Sequence[np.ndarray], settings: DiffusionSettings, *, threads: int = 1
) -> np.ndarray:
    """Return the (domain voxels, sources, times) concentration at the settings' map times."""
    times = settings.map_seconds()
    stops = {0.0, *times}
    # An expansion is exact over any length of time; Crank-Nicolson needs its growing steps.
    if settings.scheme == "spectral":
        stops.update(stop for _, stop in intervals(times[-1], settings.intervals))
    maps = np.empty((len(scheme.rows), len(sources), len(times)), np.float32)

    def solve(block: slice) -> None:
        state = initial_state(scheme, sources[block])
        for start, stop in itertools.pairwise(sorted(stops)):
            state = scheme.advance(state, stop - start, np.zeros(scheme.size, bool), start)[-1]
            if stop in times:
                values = scheme.device.get(state)[scheme.rows, : len(sources[block])]
                maps[:, block, times.index(stop)] = values

    blocks = itertools.chain(*plan(scheme, len(sources), threads))
    map_threads(solve, blocks, threads if scheme.device.is_host else 1)
    return maps
