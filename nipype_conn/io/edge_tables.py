"""A study's table: a row for each scan, and a column for each pair of regions."""

from collections.abc import Iterable, Sequence
from itertools import combinations
from pathlib import Path

import numpy as np

from nipype_conn.core.errors import InputError
from nipype_conn.io.files import require_file
from nipype_conn.io.tsv import MISSING, write_wide_spreadsheet

Row = tuple[Sequence[str], np.ndarray]  # its names, of which the last is its own; and its values


def write_edge_table(
    path: Path, keys: Sequence[str], regions: Sequence[str], rows: Iterable[Row]
) -> None:
    """Write rows as they come. `keys` head their names."""
    header = [*keys, *(f"{row}--{column}" for row, column in combinations(regions, 2))]
    write_wide_spreadsheet(path, header, ((names, values.tolist()) for names, values in rows))


def read_edge_table(path: Path, regions: int) -> tuple[list[str], np.ndarray]:
    """Return each row's own name, and the (rows, edges) values; NaN for ``n/a``."""
    require_file(path)
    names = []
    with path.open(encoding="utf-8") as stream:
        values = np.empty((max(sum(1 for _ in stream) - 1, 0), regions * (regions - 1) // 2))
        stream.seek(0)
        keys = 2 if stream.readline().startswith("participant_id") else 1
        for number, line in enumerate(stream):
            *own, cells = line.split("\t", keys)
            try:
                found = np.loadtxt([cells.replace(MISSING, "nan")], delimiter="\t", ndmin=1)
                values[number] = found.reshape(values.shape[1])
            except ValueError:
                raise InputError(
                    f"{path} line {number + 2} is damaged; run the group level again"
                ) from None
            names.append(own[-1])
    return names, values
