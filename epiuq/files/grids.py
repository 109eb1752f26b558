"""The cells of a CSV, TSV or xlsx file as text, and the numbers in them."""

from __future__ import annotations

import csv
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from epiuq.errors import EpiuqError, one_of, shorten
from epiuq.files.text import PathLike, read_bytes, read_text

MAX_CELLS = 5_000_000
MAX_UNZIPPED_BYTES = 100_000_000
MISSING = frozenset(
    {
        "",
        "na",
        "n/a",
        "n.a.",
        "#n/a",
        "<na>",
        "nan",
        "null",
        "none",
        "missing",
        "unknown",
        "nd",
        "n.d.",
        "nr",
        r"\n",
    }
    | {"-", "--", "–", "—", ".", "..", "...", "…", ":", "?", "*"}
)
_NOTE = re.compile(r"(?<=\w)\s*(?:[*†‡§¶¹²³⁴]+|\[\w{1,6}\]|\([a-z]\))$")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\xad"))
_PLAIN = _INVISIBLE | {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}  # full-width forms
_NUMBER = re.compile(r"[-+−]?(?=[.,]?[0-9])[0-9.,'’ ]*(?:[eE][-+]?[0-9]+)?")


class Exact(str):
    """A number that a spreadsheet held as one, so that its point is surely a decimal point."""

    __slots__ = ()


@dataclass(frozen=True)
class Grid:
    rows: list[tuple[int, list[str]]]  # each with its line number; none is empty
    delimiter: str


def as_text(value: object) -> object:
    """A cell that a spreadsheet will show, not run."""
    return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") else value


def without_note(cell: str) -> str:
    return cell if isinstance(cell, Exact) else _NOTE.sub("", cell)


def _cell(value: object) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Exact(repr(value).removesuffix(".0"))
    text = "" if value is None else " ".join(str(value).translate(_PLAIN).split())
    return text[2:-1] if re.fullmatch(r'=".*"', text) else text


def _grid(rows: Iterable[tuple[int, Iterable[object]]], delimiter: str) -> Grid:
    kept = []
    count = 0
    for line, row in rows:
        cells = list(map(_cell, row))
        if (count := count + len(cells) + 1) > MAX_CELLS:
            raise EpiuqError(
                f"has over {MAX_CELLS:,} cells. Cut it down to the rows that are needed."
            )
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            kept.append((line, cells))
    return Grid(kept, delimiter)


def _spreadsheet(data: bytes, sheet: str | None) -> Grid:
    import openpyxl

    try:
        if (
            sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(data)).infolist())
            > MAX_UNZIPPED_BYTES
        ):
            raise EpiuqError(
                f"unpacks to over {MAX_UNZIPPED_BYTES // 10**6} MB. Save the sheet as CSV."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            grids = {}
            for page in (
                book.worksheets
                if sheet is None
                else [book[one_of("sheet", sheet, book.sheetnames)]]
            ):
                page.reset_dimensions()
                grids[page.title] = _grid(enumerate(page.iter_rows(values_only=True), 1), "")
    except EpiuqError:
        raise
    except Exception as error:  # openpyxl raises whatever its parsers do
        raise EpiuqError(
            f"is not a readable xlsx workbook ({shorten(error)}). Save it as xlsx or CSV."
        ) from None
    tables = [
        name for name, grid in grids.items() if sum(len(cells) > 1 for _, cells in grid.rows) > 1
    ]
    if len(tables) > 1:
        raise EpiuqError(
            f"has tables on several sheets ({', '.join(tables)}). Choose one with sheet=."
        )
    return grids[tables[0] if tables else next(iter(grids))]


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _delimiter(text: str) -> str:
    """The one that splits the most lines into the same number of cells."""

    def agreement(delimiter: str) -> int:
        widths = Counter(
            len(row)
            for row in itertools.islice(_reader(text[:100_000], delimiter), 300)
            if len(row) > 1
        )
        return max(widths.values(), default=0)

    best = max("\t;,|", key=agreement)
    return best if 2 * agreement(best) > agreement(" ") or agreement(best) > 1 else " "


def read_grid(path: PathLike, encoding: str | None = None, sheet: str | None = None) -> Grid:
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise EpiuqError(
            f"{path}: is an old xls workbook, or has a password. Save it as xlsx or CSV."
        )
    text = "" if data.startswith(b"PK\x03\x04") else read_text(path, encoding)
    try:
        if data.startswith(b"PK\x03\x04"):
            return _spreadsheet(data, sheet)
        declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
        delimiter = declared[1] if declared else _delimiter(text)
        reader = _reader(text[declared.end() - 1 :] if declared else text, delimiter)
        return _grid(((reader.line_num, row) for row in reader), delimiter)
    except (EpiuqError, csv.Error) as error:
        raise EpiuqError(f"{path}: {error}") from None


def looks_numeric(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(without_note(cell)))


def _reading(cell: str, decimal: str) -> float | None:
    """The number, if the cell is well formed with this decimal mark."""
    if isinstance(cell, Exact):
        return float(cell)
    grouping = "[,'’ ]" if decimal == "." else "[.'’ ]"
    mark = re.escape(decimal)
    whole = (
        rf"[0-9]*|[1-9][0-9]{{0,2}}(?:{grouping}[0-9]{{3}})+|[1-9][0-9]?(?:,[0-9]{{2}})+,[0-9]{{3}}"
    )
    cell = without_note(cell).replace("−", "-")
    if not looks_numeric(cell) or not re.fullmatch(
        rf"[-+]?(?:{whole})(?:{mark}[0-9]*)?(?:[eE][-+]?[0-9]+)?", cell
    ):
        return None
    digits = re.sub(grouping, "", cell).replace(decimal, ".")
    return float(digits) if digits.count(".") < 2 else None


def decimal_mark(cells: Iterable[str], delimiter: str) -> str:
    """Decided by the cells that can be read only one way, and else by the file's habits."""
    readings = {
        cell: (_reading(cell, "."), _reading(cell, ",")) for cell in cells if looks_numeric(cell)
    }
    points, commas = (sum(pair[other] is None for pair in readings.values()) for other in (1, 0))
    unclear = [cell for cell, (point, comma) in readings.items() if point != comma]
    if points != commas or not unclear or delimiter == ",":
        return "," if commas > points else "."
    # Whole numbers below 1000, beside others with three digits after a mark, are counts.
    plain = [
        pair[0] for cell, pair in readings.items() if cell not in unclear and pair[0] is not None
    ]
    marks = {mark for mark in ".," for cell in unclear if mark in cell}
    if len(marks) == 1 and plain and 100 <= max(plain) < 1000:
        return "." if marks == {","} else ","
    raise EpiuqError(
        f"'{unclear[0]}' could have a decimal mark or a thousands separator. Say which with "
        'decimal="." or ",".'
    )


def number_in(cell: str, decimal: str, place: str) -> float:
    value = _reading(cell, decimal)
    if value is None or not abs(value) < 1e308:
        raise EpiuqError(f"{place}: '{shorten(cell, 40)}' is not a number.")
    return value
