"""Share every piece of fibre among the pairs of regions that its two ends reach."""

from collections.abc import Sequence
from queue import SimpleQueue
from typing import NamedTuple

import numpy as np

from nipype_conn.core.kernels import LEAN, kernel
from nipype_conn.core.lanes import LINE, aligned_zeros, item, load, store, times, width, zeros
from nipype_conn.core.threads import map_threads
from nipype_conn.methods.markov.crosssection.ends import Ends
from nipype_conn.methods.markov.crosssection.fibres import Fibres
from nipype_conn.methods.markov.crosssection.sweeps import LOADS, PUSHED, pull, push
from nipype_conn.methods.markov.crosssection.unjoined import joined_volumes
from nipype_conn.methods.markov.settings import MOST_SCRATCH_BYTES

_TOLERANCE = 1e-3
_MOST_SWEEPS = 200
# Of ending in a region, from each side of a piece that is to count. With less, the fibre of an
# unlabelled cerebellum would go to whatever its rarest walks reach.
_LEAST_CHANCE = 0.05
_LEAST_VOLUME = 1e-18  # mm³; nearer to what the sweeps drop, a mean is not to be trusted
_EIGHT = width(PUSHED)


class Matrices(NamedTuple):
    """Symmetric, and 0 where two regions share no fibre."""

    crosssection: np.ndarray  # mm²
    length: np.ndarray  # mm
    means: np.ndarray  # (maps, regions, regions)


class Sharing:
    """The fibres of one scan, between the regions of one atlas.

    Attributes
    ----------
    scales : (states,) array
        1 over the chance that a walk ends in a region; 0 if that is too small.
    piece_volumes : (pieces,) array
        In mm³; 0 unless a piece joins two regions.
    """

    def __init__(self, fibres: Fibres, ends: Ends, tolerance: float = _TOLERANCE) -> None:
        self.fibres = fibres
        self.ends = ends
        states = len(fibres.steps)
        chances = np.zeros((states, 1), np.float32)
        chances[ends.states] = 1
        # Every later solve takes these same sweeps, so that its chances add up to these.
        gains: list[float] = []
        while len(gains) < _MOST_SWEEPS:
            before = chances.copy()
            pull(fibres, chances, range(len(gains), len(gains) + 1))
            gains.append(_mean_relative_gain(before.ravel(), chances.ravel()))
            if len(gains) >= 3 and sum(gains[-2:]) <= tolerance:
                break
        self.sweeps = range(len(gains))
        self.converged = sum(gains[-2:]) <= tolerance
        self.scales = np.divide(1, chances, out=0 * chances, where=chances > _LEAST_CHANCE).ravel()
        joined = (self.scales[::2] > 0) & (self.scales[1::2] > 0)
        self.piece_volumes = joined_volumes(fibres, joined)
        volumes = fibres.volumes.astype(np.float64)
        self.whole_volume = float(volumes.sum())
        self.joined_volume = float(self.piece_volumes.sum(dtype=np.float64))
        # The chance that a walk from a random place along the fibres ends in a region.
        ending = np.repeat(volumes / 2, 2) * chances.ravel()
        self.coverage = float(ending.sum()) / (self.whole_volume or 1)

    def matrices(self, regions: int, maps: Sequence[np.ndarray], threads: int) -> Matrices:
        """Connect the first so many rows, and average each of one or more (voxels,) maps."""
        fibres = self.fibres
        ends = self.ends
        states = len(self.scales)
        shares = np.repeat(self.piece_volumes, 2) * self.scales
        # The sweeps drop what is negative or tiny, so they carry a map scaled from 1 to 2.
        ranges = [(float(values.min()), float(np.ptp(values))) for values in maps]
        scaled = [
            1 + (values - least) / (span or 1)
            for values, (least, span) in zip(maps, ranges, strict=True)
        ]
        values = np.ascontiguousarray(np.column_stack(scaled)[fibres.voxels], np.float32)
        kinds = LOADS - 1 + len(maps)
        blocks = range(0, regions, LINE)
        affordable = MOST_SCRATCH_BYTES // (4 * (LINE + kinds * PUSHED) * max(states, 1))
        workers = max(min(threads, len(blocks), affordable), 1)
        scratch: SimpleQueue[tuple[np.ndarray, np.ndarray]] = SimpleQueue()
        for _ in range(workers):
            scratch.put((aligned_zeros(states, LINE), aligned_zeros(states, kinds, PUSHED)))
        sums = np.zeros((len(blocks) * LINE, kinds, regions))

        def connect(start: int) -> None:
            chances, loads = held = scratch.get()
            chances[ends.states] = ends.rows[:, None] == start + np.arange(LINE)
            _clear(fibres.sweeps[0], chances)
            pull(fibres, chances, self.sweeps)
            for row in range(start, min(start + LINE, regions), PUSHED):
                _load(chances, row - start, shares, self.scales, values, loads)
                push(fibres, loads, self.sweeps)
                arrived = np.zeros((regions, kinds, PUSHED))
                _collect(loads, ends, fibres.turns.strides, arrived)
                sums[row : row + PUSHED] = arrived.T
            scratch.put(held)

        map_threads(connect, blocks, workers)
        # Each side has brought the whole volume, and the length on its own side of each piece.
        volume, walked, *weighted = (each + each.T for each in sums[:regions].swapaxes(0, 1))
        found = (volume > _LEAST_VOLUME) & (walked > 0)
        length = np.divide(2 * walked, volume, out=0 * volume, where=found)
        means = [
            found * (least + span * (np.divide(part, volume, out=0 * volume, where=found) - 1))
            for part, (least, span) in zip(weighted, ranges, strict=True)
        ]
        volume /= 2 + 2 * np.eye(regions)
        areas = np.divide(volume, length, out=0 * volume, where=found)
        return Matrices(areas, length, np.array(means))

    def volumes(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return each voxel's mm³ of fibre with an end in each of two sets of rows."""
        fibres = self.fibres
        rows = self.ends.rows
        chances = aligned_zeros(len(self.scales), 4)
        for lane, chosen in enumerate((one, other, np.intersect1d(one, other))):
            chances[self.ends.states, lane] = np.isin(rows, chosen)
        pull(fibres, chances, self.sweeps)
        chances *= self.scales[:, None]
        f = chances[::2].T
        b = chances[1::2].T
        # A fibre with both ends in both sets is in each of the first two terms.
        shares = (f[0] * b[1] + f[1] * b[0] - f[2] * b[2]).clip(0)
        return np.bincount(
            fibres.voxels, self.piece_volumes * shares, int(fibres.lattice.mask.sum())
        )


@kernel()
def _mean_relative_gain(before: np.ndarray, after: np.ndarray) -> float:
    total = 0.0
    for state in range(len(after)):
        if after[state] > 0:
            total += 1 - before[state] / after[state]
    return total / max(len(after), 1)


@kernel(**LEAN)
def _clear(states: np.ndarray, chances: np.ndarray) -> None:
    for state in states:
        for lane in range(0, LINE, PUSHED):
            store(chances, LINE * state + lane, zeros(_EIGHT))


@kernel(**LEAN)
def _load(
    chances: np.ndarray,
    lane: int,
    shares: np.ndarray,
    scales: np.ndarray,
    values: np.ndarray,
    loads: np.ndarray,
) -> None:
    """Load each state with the fibre whose other end lies in each region."""
    maps = values.shape[1]
    for state in range(len(shares)):
        behind = times(load(chances, LINE * (state ^ 1) + lane, _EIGHT), item(scales, state ^ 1))
        volume = times(behind, item(shares, state))
        at = loads.shape[1] * PUSHED * state
        store(loads, at, volume)
        store(loads, at + PUSHED, zeros(_EIGHT))
        for number in range(maps):
            value = item(values, maps * (state >> 1) + number)
            store(loads, at + (2 + number) * PUSHED, times(volume, value))


@kernel(_nrt=False)
def _collect(loads: np.ndarray, ends: Ends, strides: np.ndarray, arrived: np.ndarray) -> None:
    for end in range(len(ends.states)):
        state, row = ends.states[end], ends.rows[end]
        if row < len(arrived):
            for lane in range(PUSHED):
                for kind in range(loads.shape[1]):
                    arrived[row, kind, lane] += loads[state, kind, lane]
                arrived[row, 1, lane] += strides[state] * loads[state, 0, lane]
