"""The one door for tables: a CSV, TSV or xlsx file, or a DataFrame, as a grid of text."""

from __future__ import annotations

import csv
import io
import itertools
import os
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from epiuq.errors import EpiuqError, listing, located, shorten, warn_if_given
from epiuq.files.tabular.cells import Cells
from epiuq.files.tabular.numbers import MISSING
from epiuq.files.tabular.xlsx import Rows, read_sheets
from epiuq.files.text import PathLike, decoded, read_bytes

MAX_TABLE_BYTES = 200_000_000
MAX_CELLS = 20_000_000
TableSource: TypeAlias = PathLike | pd.DataFrame | pd.Series


@dataclass(frozen=True, eq=False)
class Grid:
    """It has no empty rows or columns, and no comments."""

    columns: list[Cells]
    lines: np.ndarray  # each row's number in the file
    delimiter: str = ""  # none for a workbook or a DataFrame
    sheet: str = ""
    is_headed: bool = False  # whether its first row is known to hold the headers

    def head(self, count: int) -> list[list[str]]:
        """Return the first rows, each up to its last cell that is not blank."""
        rows = []
        for row in range(min(count, len(self.lines))):
            cells = [column.at(row) for column in self.columns]
            rows.append(cells[: max(at for at, cell in enumerate(cells) if cell) + 1])
        return rows


def _too_large() -> EpiuqError:
    return EpiuqError(f"has over {MAX_CELLS:,} cells. Cut it down to the rows that are needed.")


def _tidied(columns: Sequence[Cells], lines: np.ndarray, delimiter: str) -> Grid:
    is_used = np.zeros(len(lines), bool)
    for column in columns:
        is_used |= column.passing(bool)
    if columns:
        is_used &= ~columns[0].passing(
            lambda cell: cell[:1] == "#" and cell.casefold() not in MISSING
        )
    if not is_used.all():
        columns = [column[is_used] for column in columns]
    return Grid([each for each in columns if any(each.spellings)], lines[is_used], delimiter)


def _gathered(rows: Rows, delimiter: str = "") -> Grid:
    cells: list[object] = []
    lines = []
    ends = [0]
    for line, row in rows:
        cells += row
        lines.append(line)
        ends.append(len(cells))
        if len(cells) + len(lines) > 2 * MAX_CELLS:
            raise _too_large()
    widths = np.diff(ends)
    if widths.max(initial=0) * np.count_nonzero(widths) > MAX_CELLS:
        raise _too_large()
    flat = np.array([*cells, None], object)
    firsts = np.array(ends[:-1], int)[widths > 0]
    columns = [
        Cells.of(flat[np.where(at < widths[widths > 0], firsts + at, -1)])
        for at in range(widths.max(initial=0))
    ]
    return _tidied(columns, np.array(lines, int)[widths > 0], delimiter)


def _from_frame(frame: pd.DataFrame | pd.Series) -> Grid:
    """Its lines are numbered as in the file that it would be saved as."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("cases" if frame.name is None else frame.name)
    if frame.size > MAX_CELLS:
        raise _too_large()
    parts = [(name, frame.iloc[:, at]) for at, name in enumerate(frame.columns)]
    if not (isinstance(frame.index, pd.RangeIndex) and frame.index.name is None):
        levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
        parts = [(each.name, each) for each in levels] + parts
    columns = []
    for name, values in parts:
        body = Cells.of(values)
        header = Cells.of([" ".join(map(str, name)) if isinstance(name, tuple) else name])
        codes = np.append(len(body.spellings), body.codes)
        columns.append(Cells([*body.spellings, *header.spellings], codes).respelt())
    grid = _tidied(columns, np.arange(len(frame) + 1) + 1, "")
    return replace(grid, is_headed=True)


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _delimiter(text: str) -> str:
    """Return the one that splits the most lines into the same number of cells."""

    def agreement(delimiter: str) -> int:
        widths = Counter(
            len(row)
            for row in itertools.islice(_reader(text[:100_000], delimiter), 300)
            if len(row) > 1
        )
        return max(widths.values(), default=0)

    best = max("\t;,|", key=agreement)
    return best if 2 * agreement(best) > agreement(" ") or agreement(best) > 1 else " "


def _from_text(text: str) -> Grid:
    declared = re.match(r'"?sep=([^"\n])"?\n', text, re.IGNORECASE)
    try:
        delimiter = declared[1] if declared else _delimiter(text)
        if text.count("\n") + text.count(delimiter) > MAX_CELLS + 1000:
            raise _too_large()
        reader = _reader(text[declared.end() - 1 :] if declared else text, delimiter)
        grid = _gathered(((reader.line_num, row) for row in reader), delimiter)
    except (csv.Error, ValueError) as error:
        raise EpiuqError(f"cannot be split into cells ({error}). Check its quotes.") from None
    if text.count('"') % 2 and len(grid.lines) > 1 and grid.lines[-1] > grid.lines[-2] + 1:
        last_cells = [column.at(-1) for column in grid.columns]
        if any(delimiter in cell for cell in last_cells):
            line = grid.lines[-2] + 1
            raise EpiuqError(f"line {line} opens a quotation mark that is never closed. Remove it.")
    is_quoted_whole = len(grid.columns) == 1 and text.lstrip().startswith('"')
    if is_quoted_whole and grid.columns[0].mostly(re.compile("[,;]").search):
        # A spreadsheet that expected another separator has kept each line as one cell.
        return _from_text("\n".join(map(grid.columns[0].at, range(len(grid.lines)))))
    return grid


def _chosen_sheet(grids: Mapping[str, Grid], suits: Callable[[Grid], bool]) -> Grid:
    """Notes and contents often have sheets of their own."""
    names = list(grids)
    for test in (lambda grid: len(grid.lines), lambda grid: len(grid.columns) > 1, suits):
        names = [name for name in names if test(grids[name])] or names
    if len(names) > 1 and len(grids[names[0]].lines):
        raise EpiuqError(
            f"has tables on several sheets ({listing(names)}). Choose one with sheet=."
        )
    return replace(grids[names[0]], sheet=names[0]) if names else Grid([], np.empty(0, int))


def _has_numbers(grid: Grid) -> bool:
    return any(each.is_numeric.any() for each in grid.columns)


def name_of(source: TableSource) -> str:
    """Return what a message calls the table."""
    return "the DataFrame" if isinstance(source, pd.DataFrame | pd.Series) else str(source)


def read_grid(
    source: TableSource,
    encoding: str | None = None,
    sheet: str | None = None,
    suits: Callable[[Grid], bool] = _has_numbers,
) -> Grid:
    """``suits`` says which sheets of a workbook could be the one that is meant."""
    if isinstance(source, pd.DataFrame | pd.Series):
        warn_if_given("a DataFrame", encoding=encoding is not None, sheet=sheet is not None)
        with located(name_of(source)):
            return _from_frame(source)
    if not isinstance(source, str | os.PathLike):
        raise EpiuqError(f"a table is a file's path or a DataFrame; got {shorten(source)}.")
    data = read_bytes(source, MAX_TABLE_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise EpiuqError(
            f"{source}: is an old xls workbook, or has a password. Save it as xlsx or CSV."
        )
    if data.startswith(b"PK\x03\x04"):
        warn_if_given("a workbook", encoding=encoding is not None)
        with located(source):
            return _chosen_sheet(read_sheets(data, sheet, _gathered), suits)
    warn_if_given("a file that is not a workbook", sheet=sheet is not None)
    text = decoded(data, source, encoding)
    with located(source):
        return _from_text(text)
