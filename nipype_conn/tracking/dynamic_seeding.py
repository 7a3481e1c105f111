"""Dynamic seeding: more seeds in the fixels that the streamlines so far fill too little.

``tckgen`` revises a fixel's chance after every streamline, in the order that its threads finish.
Here the chances change between rounds of fixed batches, so threads do not change the result.

References
----------
Smith RE, Tournier J-D, Calamante F, Connelly A. NeuroImage 119 (2015) 338-351.
doi:10.1016/j.neuroimage.2015.06.092
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from nibabel.affines import apply_affine

from nipype_conn.core.grid import Image
from nipype_conn.core.kernels import kernel
from nipype_conn.core.streamlines import Streamlines
from nipype_conn.core.time_left import counted
from nipype_conn.tracking.attempts import Draws
from nipype_conn.tracking.batches import Tracked, TrackingField, batch_seed, require_enough
from nipype_conn.tracking.ifod2.interface_seeds import leave_grey
from nipype_conn.tracking.native_engine import Grower, Placed, points_in
from nipype_conn.tracking.weights.fixels import find_fixels
from nipype_conn.tracking.weights.mapping import Mapper
from nipype_conn.tracking.weights.visits import length_bits, visits_of

# These two are tckgen's.
_FIRST_CHANCE = 1e-3
_LEAST_DENSITY = 0.1  # a fixel with less keeps its first chance
_ROUND_SHARE = 0.1  # of the streamlines so far, or of those still to come
_SMALLEST_ROUND = 0.002  # of all streamlines
_ROUND_SIZES = (200, 80_000)
_MOST_BATCHES = 16
_SMALLEST_BATCH = 500


class _Seeder:
    """The fixels, the streamlines' length in each, and each one's chance of the next seed."""

    def __init__(self, field: TrackingField, grower: Grower, threads: int) -> None:
        self._field = field
        self._grower = grower
        self._fixels = find_fixels(Image(field.fod, field.grid), field.tissues, threads)
        self.mapper = Mapper(self._fixels)
        count = len(self._fixels.densities)
        flat = np.repeat(np.arange(len(self._fixels.bounds) - 1), np.diff(self._fixels.bounds))
        self._voxels = np.column_stack(np.unravel_index(flat, field.grid.shape))
        # Both are weighted by white matter, which drops out of a fixel's ratio of the two.
        self._fibre = self._fixels.densities * self._fixels.white_weights
        self._lengths = np.zeros(count, np.int64)
        self._chances = np.full(count, _FIRST_CHANCE)
        self._mean_chances = self._chances.copy()
        self._running_chances = np.cumsum(self._chances)

    def place(self, draws: Draws) -> Placed:
        """Draw a fixel for each attempt, and a point in its voxel."""
        fixels = _draw(self._running_chances, draws.voxel)
        voxels = self._voxels[fixels]
        grid = self._field.grid
        points = points_in(voxels, draws.within, grid)
        if tissues := self._field.tissues:
            longest = np.float32(tissues.grid.voxel_sizes.min() / 2)
            leave_grey(self._grower.tables.tissues, points, longest)
            now_in = np.rint(apply_affine(np.linalg.inv(grid.affine), points))
            points[(now_in != voxels).any(axis=1)] = np.nan
        return points, self._fixels.axes[fixels]

    def add(self, words: np.ndarray) -> None:
        """Take note of a batch's visits."""
        _add_lengths(words, length_bits(len(self._lengths)), self._lengths)

    def revise(self, before: int, done: int, wanted: int) -> None:
        """Set the chances, after a round that has led from `before` streamlines to `done`."""
        mu = self._fibre.sum(dtype=float) / max(self._lengths.sum(), 1)
        chances = self._chances, self._mean_chances, self._running_chances
        _revise(self._fibre, self._lengths, mu, before, done, min(2 * done, wanted), *chances)


def track_dynamically(field: TrackingField, random_seed: int, threads: int) -> Iterator[Tracked]:
    """Yield exactly as many streamlines as the settings ask for, or raise `InputError`."""
    grower = Grower(field, threads)
    seeder = _Seeder(field, grower, threads)
    wanted = field.settings.count
    rounds = _rounds(wanted)

    def run(size: int, seed: int) -> tuple[Streamlines, np.ndarray]:
        lines = grower.select(size, seed, seeder.place).lines
        require_enough(lines.size, size, field)
        return lines, seeder.mapper(lines)

    with ThreadPoolExecutor(threads) as pool:
        for before, done in counted(iter(rounds), len(rounds)):
            batches = 2 * min(1 + (done - before) // (2 * _SMALLEST_BATCH), _MOST_BATCHES // 2)
            sizes = np.diff(np.linspace(before, done, batches + 1).astype(int)).tolist()
            seeds = [batch_seed(random_seed, before, batch) for batch in range(batches)]
            parts = []
            for lines, words in pool.map(run, sizes, seeds):
                seeder.add(words)
                parts.append(lines)
            if done < wanted:
                seeder.revise(before, done, wanted)
            yield Tracked(Streamlines.joined(parts))


def _draw(running_shares: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Return a place for each uniform number, in proportion to shares with this running sum."""
    # In order, each search finds its part of the array in the cache.
    order = np.argsort(uniforms)
    drawn = np.empty(len(uniforms), np.intp)
    drawn[order] = np.searchsorted(running_shares, uniforms[order] * running_shares[-1])
    return drawn


def _rounds(wanted: int) -> list[tuple[int, int]]:
    """Return the streamlines before and after each round. Chances change fastest first and last."""
    rounds = []
    done = 0
    while done < wanted:
        size = max(_ROUND_SHARE * min(done, wanted - done), _SMALLEST_ROUND * wanted)
        before, done = done, min(done + int(np.clip(size, *_ROUND_SIZES)), wanted)
        rounds.append((before, done))
    return rounds


@kernel()
def _add_lengths(words: np.ndarray, bits: int, lengths: np.ndarray) -> None:
    head = 0
    while head < len(words):
        first, head = visits_of(words, head)
        for word in words[first:head]:
            lengths[word >> bits] += word & ((1 << bits) - 1)


@kernel(error_model="numpy")
def _revise(
    fibre: np.ndarray,
    lengths: np.ndarray,
    mu: float,
    before: int,
    done: int,
    horizon: int,
    chances: np.ndarray,
    mean_chances: np.ndarray,
    running_chances: np.ndarray,
) -> None:
    """Give each fixel the chance that would fill it by the `horizon`, if seeds alone filled it."""
    total = 0.0
    share_of_round = (done - before) / done
    for fixel in range(len(fibre)):
        if fibre[fixel] >= _LEAST_DENSITY:
            mean_chances[fixel] += share_of_round * (chances[fixel] - mean_chances[fixel])
            filled = mu * lengths[fixel] / fibre[fixel]
            factor = (horizon - done * filled) / (filled * (horizon - done)) if filled else 1.0
            chances[fixel] = min(mean_chances[fixel] * factor, 1.0) if filled < 1 else 0.0
        total += chances[fixel]
        running_chances[fixel] = total
