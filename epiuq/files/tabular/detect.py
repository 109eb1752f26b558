"""Find the table in a grid of cells: its headers, and the rows below them."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from epiuq.errors import EpiuqError, as_list, listing, unknown
from epiuq.files.dates.parse import fields_of
from epiuq.files.tabular.cells import Cells
from epiuq.files.tabular.grids import Grid
from epiuq.files.tabular.headers import is_blank, key_of, role_of
from epiuq.files.tabular.numbers import looks_numeric, without_note

_ROWS_SEARCHED = 300


def _spanning(top: Sequence[str], below: Sequence[str]) -> list[str]:
    """Return two rows of headers as one. A header in the top row reaches over the blanks beside
    it.
    """
    headers = []
    over = ""
    for upper, lower in itertools.zip_longest(top, below, fillvalue=""):
        over = upper or over
        is_alone = not lower or role_of(lower) or lower == over
        headers.append(lower or upper if is_alone else f"{over} {lower}".strip())
    return headers


def _repeated(headers: Sequence[str]) -> list[str]:
    counts = Counter(key_of(header) for header in headers if header)
    return [header for header in headers if header and counts[key_of(header)] > 1]


def _is_numbered_by_pandas(first: Sequence[str], second: Sequence[str]) -> bool:
    """It heads columns that have no name 0, 1 and so on, beside an index of dates."""
    is_index = len(first) > 1 and not fields_of(first[0]) and bool(second and fields_of(second[0]))
    return is_index and list(first[1:]) == [str(k) for k in range(len(first) - 1)]


def _headers(rows: Sequence[list[str]], wanted: Sequence[str]) -> tuple[list[str], int] | None:
    """Return the headers and their last row: the first that names a time, else the one above
    numbers.
    """
    has_data = [any(looks_numeric(cell) or fields_of(cell) for cell in row) for row in rows]
    if len(rows) > 1 and _is_numbered_by_pandas(rows[0], rows[1]):
        return [rows[0][0], *[""] * (len(rows[0]) - 1)], 0
    widths = [sum(map(bool, row)) for row in rows]
    wordy = [
        at
        for at, row in enumerate(rows)
        if not has_data[at] and any(has_data[at + 1 : at + 3])
        # A lone cell is a title, unless it stands over the last or the only column.
        if widths[at] > 1 or (has_data[at + 1] and len(row) == len(rows[at + 1]))
    ]
    keys = set(map(key_of, wanted))
    named = [at for at in wordy if any(role_of(cell) or key_of(cell) in keys for cell in rows[at])]
    chosen = [at for at in named if at + 1 not in named] or [at for at in wordy if has_data[at + 1]]
    if not chosen:
        return None
    at = chosen[0]
    headers = rows[at]
    has_gaps = any(not cell for cell in headers[1:]) or len(headers) < len(rows[at + 1])
    if not has_data[at + 1] and widths[at + 1] > 1 and (has_gaps or _repeated(headers)):
        return _spanning(headers, rows[at + 1]), at + 1
    if at - 1 in wordy and (_repeated(headers) or (not headers[0] and role_of(rows[at - 1][0]))):
        return _spanning(rows[at - 1], headers), at
    return headers, at


@dataclass(frozen=True, eq=False)
class Table:
    headers: list[str]
    columns: list[Cells]
    lines: np.ndarray
    delimiter: str
    notes: list[str] = field(default_factory=list)  # how it was understood, for `epiuq check`
    is_turned: bool = False  # whether its times ran across; its last column then has the values

    @classmethod
    def below(cls, grid: Grid, headers: Sequence[str], row: int) -> Table:
        """Return the rows after ``row``, without repeats of it, as on each page of a printed
        table.
        """
        padded = [*headers, *[""] * (len(grid.columns) - len(headers))]
        table = cls(padded, grid.columns, grid.lines, grid.delimiter)
        is_header = np.full(len(grid.lines), row >= 0)
        for column in grid.columns:
            is_header &= column.codes == column.codes[row]
        if grid.sheet:
            table.notes.append(f"The sheet is {grid.sheet}.")
        if row >= 0:
            table.notes.append(f"The headers are on line {grid.lines[row]}.")
        return table.rows(~is_header & (np.arange(len(grid.lines)) > row))

    @classmethod
    def find(cls, grid: Grid, wanted: Sequence[str] = (), needs_headers: bool = True) -> Table:
        rows = grid.head(_ROWS_SEARCHED)
        found = (rows[0], 0) if grid.is_headed and rows else _headers(rows, wanted)
        if found is None and (needs_headers or not rows):
            raise EpiuqError(
                "has no table with a row of headers above its numbers, such as: date,cases."
            )
        headers, row = found or ([], -1)
        if repeated := _repeated(headers):
            raise EpiuqError(f"has two columns headed '{repeated[0]}'. Rename one.")
        table = cls.below(grid, ["" if is_blank(each) else each for each in headers], row)
        return table.checked(len(headers)) if found else table

    def checked(self, named: int) -> Table:
        """Cells beyond the headers are either R's row numbers, or a number split at its comma."""
        extra = [column.is_numeric for column in self.columns[named:]]
        if not np.any(extra):
            return self
        numbered = self.columns[0].readings[self.columns[0].codes, 0] == 1 + np.arange(len(self))
        if len(extra) == 1 and numbered.all() and not role_of(self.headers[0]):
            return replace(self, headers=["", *self.headers[:-1]])
        last = self.columns[named]
        is_split = last.passing(re.compile(r"[0-9]{3}").fullmatch) | ~last.is_numeric
        if (
            len(extra) == 1
            and last.is_numeric.mean() > 0.9
            and not is_split.all()
            and len(self) > 1
        ):
            return self  # a last column whose header is blank
        line = self.lines[np.any(extra, axis=0)][0]
        raise EpiuqError(
            f"line {line} has more cells than the header. Put numbers with commas in quotes, or "
            "give the last column a header."
        )

    def __len__(self) -> int:
        return len(self.lines)

    def rows(self, kept: np.ndarray) -> Table:
        if kept.dtype == bool and kept.all():
            return self
        return replace(self, columns=[each[kept] for each in self.columns], lines=self.lines[kept])

    def without(self, dropped: np.ndarray, what: str) -> Table:
        if dropped.any():
            self.notes.append(
                f"Left out as {what}: line {listing(np.unique(self.lines[dropped]))}."
            )
        return self.rows(~dropped)

    def title(self, position: int) -> str:
        return self.headers[position] or f"column {position + 1}"

    def position(self, name: object) -> int:
        keys = [key_of(self.title(at)) for at in range(len(self.headers))]
        if key_of(name) not in keys:
            raise unknown("column", name, map(self.title, range(len(keys))))
        return keys.index(key_of(name))

    def has_row_numbers(self) -> bool:
        """Return whether the first column is the index that pandas or R saves, with no header."""
        numbers = self.columns[0].readings[:, 0]
        is_unnamed = self.headers[0] in ("", "index", "X") and any(self.headers)
        return is_unnamed and len(numbers) == len(self) and bool((numbers % 1 == 0).all())

    def labelled(self, position: int) -> Table:
        """Return the table with a label that stands only at the top of its rows given to them
        all.
        """
        column = self.columns[position]
        is_given = column.passing(bool)
        is_once = is_given.sum() == len(column.spellings) - 1
        if self.is_turned or not (len(self) and is_given[0] and is_once and is_given.mean() <= 0.5):
            return self
        self.notes.append(f"Blanks under {self.title(position)} take the label above them.")
        columns = list(self.columns)
        columns[position] = column.carried_down()
        return replace(self, columns=columns)

    def filtered(self, where: Mapping[str, object]) -> Table:
        def plain(value: object) -> str | float:
            text = " ".join(str(value).split()).casefold().removesuffix(" 00:00:00")
            return float(text) if re.fullmatch(r"-?[0-9]+(\.[0-9]*)?", text) else without_note(text)

        table = self
        for name in where:
            table = table.labelled(self.position(name))
        for name, values in where.items():
            column = table.columns[self.position(name)]
            cells = list(map(plain, column.spellings))
            for value in as_list(values):
                if plain(value) not in cells:
                    raise unknown(f"{name}", value, column.spellings)
            wanted = set(map(plain, as_list(values)))
            table = table.rows(np.array([cell in wanted for cell in cells], bool)[column.codes])
        return table
