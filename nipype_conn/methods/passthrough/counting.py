"""Count, for each source voxel, the streamlines that join it to each target."""

from collections.abc import Callable, Iterable
from itertools import starmap
from typing import NamedTuple

import numpy as np

from nipype_conn.core.kernels import kernel
from nipype_conn.core.lattice import Lattice
from nipype_conn.core.streamlines import Streamlines, numbered
from nipype_conn.core.threads import stream_threads
from nipype_conn.methods.passthrough.settings import PassthroughSettings
from nipype_conn.methods.passthrough.walk import Walker
from nipype_conn.tracking.end_assignment import EndFinder

# Labels from 1, and bounds: streamline i has labels[bounds[i]:bounds[i + 1]].
Lists = tuple[np.ndarray, np.ndarray]


class Targets(NamedTuple):
    """An image of labels from 1 to `number`, on any grid."""

    labels: np.ndarray
    affine: np.ndarray
    number: int
    others: np.ndarray | None = None  # on that grid: where an end reaches no target


class Counts(NamedTuple):
    """The result of counting."""

    by_voxel: np.ndarray  # (source voxels, targets)
    streamlines: int
    used: int  # streamlines that have both a source voxel and a target


def count_streamlines(
    chunks: Iterable[Streamlines],
    source: Lattice,
    targets: Targets,
    settings: PassthroughSettings,
    *,
    seeds: np.ndarray | None = None,
    threads: int = 1,
) -> Counts:
    """Add each streamline once to each source voxel it crosses, for each distinct target it has.

    Parameters
    ----------
    chunks
        Only a few are held at a time.
    seeds : (streamlines, 3) array, optional
        World mm. If given, a streamline counts at its seed's voxel alone: the traditional way.

    References
    ----------
    Bian Z, Shao M, Zhuo J, Gullapalli RP, Carass A, Prince JL. FastCod: fast brain connectivity
    in diffusion imaging. doi:10.48550/arXiv.2302.09247
    """

    def with_seeds(first: int, chunk: Streamlines) -> tuple[Streamlines, np.ndarray | None]:
        if seeds is not None and len(seeds) < first + chunk.size:
            raise ValueError("there are fewer seeds than streamlines")
        return chunk, None if seeds is None else seeds[first : first + chunk.size]

    return count_batches(starmap(with_seeds, numbered(chunks)), source, targets, settings, threads)


def count_batches(
    batches: Iterable[tuple[Streamlines, np.ndarray | None]],
    source: Lattice,
    targets: Targets,
    settings: PassthroughSettings,
    threads: int,
) -> Counts:
    """Count as `count_streamlines` does, from chunks that each come with their seeds or None."""
    numbers = np.zeros(source.mask.shape, np.int32)
    numbers[source.mask] = 1 + np.arange(np.count_nonzero(source.mask))
    voxels_of = Walker(numbers, source.affine)
    targets_of = _target_finder(targets, settings)

    def locate(batch: tuple[Streamlines, np.ndarray | None]) -> tuple[Lists, Lists]:
        chunk, seeds = batch
        if seeds is None:
            return voxels_of(chunk), targets_of(chunk)
        rows = np.arange(chunk.size)
        points = np.ascontiguousarray(seeds, np.float32)
        return voxels_of(Streamlines(points, rows, rows + 1)), targets_of(chunk)

    counts = np.zeros((np.count_nonzero(source.mask), targets.number), np.int32)
    streamlines = used = 0
    for voxels, reached in stream_threads(locate, batches, threads):
        streamlines += len(voxels[1]) - 1
        used += _add(counts, *voxels, *reached)
    return Counts(counts, streamlines, used)


def _target_finder(
    targets: Targets, settings: PassthroughSettings
) -> Callable[[Streamlines], Lists]:
    if settings.assignment == "touched":
        return Walker(targets.labels, targets.affine)
    finder = EndFinder(targets.labels, targets.affine, settings.end_distance, targets.others)

    def at_ends(chunk: Streamlines) -> Lists:
        ends = finder(chunk)
        ends[ends[:, 0] == ends[:, 1], 1] = 0
        return ends[ends > 0], np.r_[0, np.cumsum((ends > 0).sum(axis=1))]

    return at_ends


@kernel()
def _add(
    counts: np.ndarray,
    voxels: np.ndarray,
    voxel_bounds: np.ndarray,
    targets: np.ndarray,
    target_bounds: np.ndarray,
) -> int:
    used = 0
    for line in range(len(voxel_bounds) - 1):
        first = target_bounds[line]
        stop = target_bounds[line + 1]
        used += stop > first and voxel_bounds[line + 1] > voxel_bounds[line]
        for target in range(first, stop):
            for voxel in range(voxel_bounds[line], voxel_bounds[line + 1]):
                counts[voxels[voxel] - 1, targets[target] - 1] += 1
    return used


def strongest_targets(strengths: np.ndarray) -> np.ndarray:
    """Return each voxel's strongest target, from 1, the first in a tie; 0 if it has none."""
    return np.where(strengths.any(axis=1), 1 + strengths.argmax(axis=1), 0).astype(np.int32)
