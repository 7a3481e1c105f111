"""Write tab-separated tables."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import IO, Any

from nipype_conn.core.atomic import replacing
from nipype_conn.io.files import write_text

MISSING = "n/a"


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a TSV file, quoting cells that hold tabs or quotes."""
    text = io.StringIO()
    writer = _writer(text)
    writer.writerow(header)
    writer.writerows(rows)
    write_text(path, text.getvalue())


def write_spreadsheet(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a TSV file row by row. Text that would start a formula gets an apostrophe first."""
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as stream:
        writer = _writer(stream)
        writer.writerows(map(_spreadsheet_cell, row) for row in chain([header], rows))


def write_wide_spreadsheet(
    path: Path, header: Sequence[str], rows: Iterable[tuple[Sequence[str], list[float]]]
) -> None:
    """Do the same, but faster, for rows of a few names and then very many numbers."""
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as stream:
        _writer(stream).writerow(map(_as_text, header))
        for names, values in rows:
            start = io.StringIO()
            _writer(start).writerow(map(_as_text, names))
            numbers = ("\t%.7g" * len(values) % tuple(values)).replace("nan", MISSING)
            stream.write(start.getvalue().removesuffix("\n") + numbers + "\n")


def _writer(stream: IO[str]) -> Any:
    return csv.writer(stream, delimiter="\t", lineterminator="\n")


def _spreadsheet_cell(value: object) -> object:
    if isinstance(value, float):
        return MISSING if value != value else f"{value:.7g}"
    return _as_text(value) if isinstance(value, str) else value


@lru_cache(maxsize=4096)  # names recur in every row
def _as_text(cell: str) -> str:
    # Some spreadsheets split at commas and semicolons too.
    return re.sub(r"(^|[,;])(?=[\s\"]*[-=+@])", r"\1'", cell)
