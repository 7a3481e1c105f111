"""Pool participants' matrices, reading one at a time."""

import csv
import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from nipype_conn.api.graphs import measures_of, read_strengths, read_weights
from nipype_conn.bids import names
from nipype_conn.core.processes import end_with_parent
from nipype_conn.core.threads import stream_from
from nipype_conn.io.matrices import Matrix
from nipype_conn.results.comparability import pooling_factor
from nipype_conn.statistics.group import (
    OUTLIER_SCORE,
    RunningMatrices,
    correlation_of_ranks,
    mean_of_known,
    pair_values,
    rank_shares,
    robust_scores,
)
from nipype_conn.statistics.network_measures import Measures

SIMILARITY = "similarity"
RANK_SIMILARITY = "rank_similarity"
_WORTH_PROCESSES = 5 * 10**6  # entries in all

References = dict[str, np.ndarray]  # by measure, a value for each pair of regions


class MeasureRow(NamedTuple):
    """One measure of one scan: a row of the tidy table."""

    participant_id: str
    scan: str
    atlas: str
    method: str
    weight: str
    measure: str
    value: float
    score: float
    outlier: bool


def pool_matrices(
    files: Sequence[Path], regions: int, processes: int
) -> tuple[RunningMatrices, np.ndarray]:
    """Gather statistics, and each pair's mean rank; a participant with several scans counts once.

    Weights span many orders of magnitude, so one faulty scan would rule the ranks of their mean.
    """
    running = RunningMatrices((regions, regions))
    sums, counts = np.zeros((2, regions * (regions - 1) // 2))
    grouped = groupby(sorted(files, key=names.participant_of), names.participant_of)
    jobs = [list(own) for _, own in grouped]
    for matrix, ranks in each_job(_participants_mean, jobs, regions**2, processes):
        running.add(matrix)
        sums += np.nan_to_num(ranks)
        counts += ~np.isnan(ranks)
    return running, sums / np.where(counts > 0, counts, np.nan)


def _participants_mean(files: list[Path]) -> tuple[np.ndarray, np.ndarray]:
    mean = mean_of_known([_scaled(read_strengths(path), path).values for path in files])
    return mean, rank_shares(pair_values(mean))


def _scaled(matrix: Matrix, path: Path) -> Matrix:
    factor = pooling_factor(path)
    return matrix if factor is None else matrix._replace(values=factor * matrix.values)


def measure_scans(
    files: Sequence[Path], measure: str, references: References, entries: int, processes: int
) -> Iterator[Measures]:
    """Yield each scan's graph measures, with its rank correlation with each reference."""
    ranked = {key: rank_shares(values) for key, values in references.items()}
    work = partial(_measure_scan, measure=measure, ranked=ranked)
    yield from each_job(work, files, entries, processes)


def each_job(
    work: Callable[[Any], Any], jobs: Sequence[Any], entries: int, processes: int
) -> Iterator[Any]:
    """Yield the results in order; from several processes, if the matrices are many and large."""
    if processes == 1 or len(jobs) * entries < _WORTH_PROCESSES:
        yield from map(work, jobs)
        return
    # Parsing holds the GIL, so threads would take turns.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(processes, context, initializer=_start_process) as pool:
        yield from stream_from(pool, work, jobs, 4 * processes)


def _start_process() -> None:
    end_with_parent()
    threadpool_limits(1)


def _measure_scan(path: Path, measure: str, ranked: References) -> Measures:
    matrix = _scaled(read_weights(path, measure)[0], path)
    found = measures_of(matrix, measure)
    ranks = rank_shares(pair_values(matrix.values))
    found.overall.update({key: correlation_of_ranks(ranks, other) for key, other in ranked.items()})
    return found


def tidy_rows(
    scans: Sequence[names.MatrixName], overall: list[dict[str, float]]
) -> Iterator[MeasureRow]:
    """Score each scan's measures against the others', and flag the outliers."""
    scores = {key: robust_scores(np.array([own[key] for own in overall])) for key in overall[0]}
    for place, (name, own) in enumerate(zip(scans, overall, strict=True)):
        who = names.participant_of(name.scan), name.scan.name, name.atlas, name.desc, name.measure
        for key, value in own.items():
            score = float(scores[key][place])
            flagged = (
                -score if key in (SIMILARITY, RANK_SIMILARITY) else abs(score)
            ) > OUTLIER_SCORE
            yield MeasureRow(*who, key, float(value), score, flagged)


def read_rows(path: Path) -> Iterator[MeasureRow]:
    """Read a table of `MeasureRow`s back."""
    with path.open(encoding="utf-8", newline="") as stream:
        _, *rows = csv.reader(stream, delimiter="\t")
    for *texts, value, score, flagged in rows:
        numbers = (np.nan if cell == "n/a" else float(cell) for cell in (value, score))
        yield MeasureRow._make([*texts, *numbers, flagged == "True"])
