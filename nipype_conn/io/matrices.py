"""Region matrices as tab-separated files."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nipype_conn.core.errors import InputError
from nipype_conn.core.labels import LabelTable
from nipype_conn.io.files import read_text, require_file
from nipype_conn.io.tsv import MISSING, write_table

_MOST_BYTES = 2**31
_WORTH_A_KERNEL = 2**16  # cells


class Matrix(NamedTuple):
    """Values, NaN for ``n/a``, with the names of rows and columns."""

    values: np.ndarray
    rows: tuple[str, ...]
    columns: tuple[str, ...]


def read_columns(path: Path) -> tuple[str, ...]:
    """Read only the names of a matrix's columns."""
    require_file(path)
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as stream:
        return tuple(next(csv.reader([stream.readline()], delimiter="\t"), [])[1:])


def read_matrix(path: Path) -> Matrix:
    """Read what `write_matrix` wrote."""
    lines = read_text(path, _MOST_BYTES).split("\n")
    header, *rows = [_split(line) for line in lines if line.strip()] or [("", "")]
    columns = next(csv.reader([header[1]], delimiter="\t"), [])
    if not columns or header[0].strip().lower() not in ("node", "") or not rows:
        raise InputError(f"{path} is no tab-separated matrix headed 'node'; give a relmat.tsv")
    try:
        values = _numbers([cells for _, cells in rows], len(columns))
    except ValueError:
        values = np.vstack([_row(path, *row, len(columns)) for row in rows])
    return Matrix(values, tuple(row[0] for row in rows), tuple(columns))


def _numbers(lines: list[str], columns: int) -> np.ndarray:
    for cells in lines:
        if (count := cells.count("\t") + bool(cells.strip())) != columns:
            raise ValueError(f"{count} values for {columns} columns")
    known = [cells.replace(MISSING, "nan") for cells in lines]
    values = None
    if len(lines) * columns >= _WORTH_A_KERNEL:
        from nipype_conn.io.plain_numbers import parse_plain

        values = parse_plain("\t".join(known), len(lines) * columns)
    if values is None:
        values = np.loadtxt(known, delimiter="\t", comments=None, quotechar='"', ndmin=2)
    return values.reshape(len(lines), columns)


def _row(path: Path, name: str, cells: str, columns: int) -> np.ndarray:
    try:
        return _numbers([cells], columns)
    except ValueError as error:
        cause = str(error).partition(" at row")[0]
        raise InputError(f"{path} has a damaged row {name!r} ({cause}); run again") from None


def _split(line: str) -> tuple[str, str]:
    """Return a line's first cell, which may be quoted, and the rest as it is."""
    if quoted := re.match(r'"((?:[^"]|"")*)"\t(.*)', line):
        return quoted[1].replace('""', '"'), quoted[2]
    first, _, rest = line.partition("\t")
    return first, rest


def write_matrix(path: Path, matrix: np.ndarray, rows: LabelTable, columns: LabelTable) -> None:
    """Write a region matrix: rows are sources, NaN is ``n/a``."""
    lines = (
        [name, *(MISSING if value != value else f"{value:.10g}" for value in values.tolist())]
        for name, values in zip(rows.names, matrix, strict=True)
    )
    write_table(path, ["node", *columns.names], lines)
