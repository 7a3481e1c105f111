"""Label tables in, and tab-separated tables out."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from nipype_conn.core.errors import InputError, listed, log
from nipype_conn.core.files import read_text, replacing, write_text

MISSING = "n/a"
MAX_REGIONS = 10_000
MAX_LABEL = 2**31 - 1
_ID_HEADERS = ("index", "id", "label", "value", "no.", "number")
_NAME_HEADERS = ("name", "label name", "label_name", "labelname", "region", "label", "abbreviation")
_LABEL = re.compile(r"\+?\d+([.,]0*)?")


@dataclass(frozen=True)
class LabelTable:
    """Regions in rising order of id, without background. Names are distinct."""

    ids: tuple[int, ...]
    names: tuple[str, ...]
    columns: dict[str, tuple[str, ...]]  # the table's other columns, such as hemisphere

    @classmethod
    def numbered(cls, ids: Iterable[int]) -> "LabelTable":
        """Make the table of an atlas that has none: ids become names."""
        regions = tuple(sorted(int(label) for label in ids if label))
        return cls(regions, tuple(map(str, regions)), {})

    @classmethod
    def of(cls, names: Iterable[str]) -> "LabelTable":
        """Give some names the ids from 1 up."""
        listed_names = tuple(names)
        return cls(tuple(range(1, len(listed_names) + 1)), listed_names, {})

    def rows(self) -> list[tuple[int, str]]:
        """Return each region's id and name."""
        return list(zip(self.ids, self.names, strict=True))


def read_label_table(path: Path) -> LabelTable:
    """Read a BIDS TSV, a CSV, or a FreeSurfer or MRtrix3 lookup table."""
    header, rows = _split(path, _ID_HEADERS) or (
        ["index", "name"],
        [(number, [*_lookup_row(line, path), ""][:2]) for number, line in _lines(path)],
    )
    id_column = next(header.index(word) for word in _ID_HEADERS if word in header)
    named = [header.index(word) for word in _NAME_HEADERS if word in header]
    name_column = next((column for column in named if column != id_column), None)
    if name_column is None:
        raise InputError(f"{path} has no column of names; head one with 'name'")

    by_id: dict[int, list[str]] = {}
    for number, cells in rows:
        label = _label(cells[id_column], f"{path} line {number}")
        if label in by_id:
            raise InputError(f"{path} line {number} repeats label {label}; keep one row for it")
        by_id[label] = cells
    ids = tuple(sorted(by_id.keys() - {0}))
    if not 0 < len(ids) <= MAX_REGIONS:
        raise InputError(f"{path} lists {len(ids)} regions; give from 1 to {MAX_REGIONS}")

    names = [by_id[label][name_column] or str(label) for label in ids]
    columns = {
        word: tuple(by_id[label][column] or MISSING for label in ids)
        for column, word in enumerate(header)
        if word not in ("", "index", "name") and column not in (id_column, name_column)
    }
    return LabelTable(ids, _distinct(names, ids, path), columns)


def read_groups(path: Path) -> list[tuple[str, str]]:
    """Read each region's name or id with its group; regions with no group are left out."""
    header, rows = _split(path, ["group"]) or ([], [])
    column = next((word for word in (*_NAME_HEADERS, *_ID_HEADERS) if word in header), None)
    if column is None:
        raise InputError(f"{path} lacks the columns 'name' and 'group'; head them so")
    pairs = [(cells[header.index(column)], cells[header.index("group")]) for _, cells in rows]
    grouped = [(region, group) for region, group in pairs if group not in ("", MISSING)]
    if not grouped:
        raise InputError(f"{path} puts no region in a group; add rows")
    # "Motor" and "motor" are one group, spelled as it first appears.
    spellings: dict[str, str] = {}
    return [
        (region, spellings.setdefault(unicodedata.normalize("NFKC", group).casefold(), group))
        for region, group in grouped
    ]


def write_label_table(path: Path, table: LabelTable) -> None:
    """Write a BIDS ``dseg.tsv``."""
    rows = zip(table.ids, table.names, *table.columns.values(), strict=True)
    write_table(path, ["index", "name", *table.columns], rows)


def write_matrix(path: Path, matrix: np.ndarray, rows: LabelTable, columns: LabelTable) -> None:
    """Write a region matrix: rows are sources, NaN is ``n/a``."""
    lines = (
        [name, *(MISSING if value != value else f"{value:.10g}" for value in values.tolist())]
        for name, values in zip(rows.names, matrix, strict=True)
    )
    write_table(path, ["node", *columns.names], lines)


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a TSV file, quoting cells that hold tabs or quotes."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(header)
    writer.writerows(rows)
    write_text(path, text.getvalue())


def write_spreadsheet(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a TSV file row by row. Text that would start a formula gets an apostrophe first."""
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
        writer.writerows(map(_spreadsheet_cell, row) for row in chain([header], rows))


def _spreadsheet_cell(value: object) -> object:
    if isinstance(value, float):
        return MISSING if value != value else f"{value:.7g}"
    if isinstance(value, str):
        # Some spreadsheets split at commas and semicolons too.
        return re.sub(r"(^|[,;])(?=[\s\"]*[-=+@])", r"\1'", value)
    return value


def _split(path: Path, keys: Sequence[str]) -> tuple[list[str], list[tuple[int, list[str]]]] | None:
    """Find a header with one of the keys; return it in lower case, and later lines as cells."""
    lines = _lines(path)
    for position, (_, line) in enumerate(lines[:10]):
        for delimiter in "\t;,| ":
            header = [cell.lower() for cell in _cells(line, delimiter)]
            if len(header) > 1 and set(keys) & set(header) and not _LABEL.fullmatch(header[0]):
                rows = [(number, _cells(text, delimiter)) for number, text in lines[position + 1 :]]
                for number, cells in rows:
                    if any(cells[len(header) :]):
                        raise InputError(
                            f"{path} line {number} has more cells than the header; mend it"
                        )
                    cells[:] = (cells + [""] * len(header))[: len(header)]
                return header, rows
    return None


def _lines(path: Path) -> list[tuple[int, str]]:
    return [
        (number, line)
        for number, line in enumerate(read_text(path).split("\n"), 1)
        if line.strip(' \t,;"') and not line.lstrip().startswith("#")
    ]


def _lookup_row(line: str, path: Path) -> list[str]:
    """Return the id and name of a line of a table without a header."""
    start = re.match(r'\s*"?\d+"?([\t;, ])', line)
    if start is None:
        raise InputError(
            f"{path} has a line {line[:40]!r} that is neither a header nor an id and a name; "
            "head its columns 'index' and 'name'"
        )
    # Lookup tables pad with both tabs and spaces, and end in a colour.
    coloured = re.fullmatch(r"\s*(\d+)\s+(\S.*?)(\s+\d+){4}\s*", line)
    if coloured:
        return [coloured[1], coloured[2].split()[-1].strip('"')]
    if start[1] == " ":
        return [cell.strip('"') for cell in line.strip().split(maxsplit=1)]
    return _cells(line, start[1])[:2]


def _cells(line: str, delimiter: str) -> list[str]:
    text = " ".join(line.split()) if delimiter == " " else line
    cells = next(
        csv.reader([text[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True)
    )
    return [cell.strip() for cell in cells]


def _label(cell: str, where: str) -> int:
    if _LABEL.fullmatch(cell) and len(cell) < 30:
        label = int(re.split("[.,]", cell)[0])
        # "1,000" and "1.000" are a thousand to some and one to others.
        if label <= MAX_LABEL and not re.search(r"[.,]000$", cell):
            return label
    raise InputError(f"{where} has {cell[:40]!r} as a label; give a plain whole number, 0 or more")


def _distinct(names: list[str], ids: tuple[int, ...], path: Path) -> tuple[str, ...]:
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        log.warning(f"{path} repeats names ({listed(repeated)}); their ids are appended")
    return tuple(
        f"{name} ({label})" if name in repeated else name
        for name, label in zip(names, ids, strict=True)
    )
