"""The columns of a table that hold values, and their numbers."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from epiuq.errors import EpiuqError, as_list, listing, located, one_of, shorten, warn
from epiuq.files.dates.time_column import is_spelt_date
from epiuq.files.tabular.detect import Table
from epiuq.files.tabular.grids import TableSource, name_of, read_grid
from epiuq.files.tabular.headers import is_total, key_of, name_for, role_of
from epiuq.files.tabular.number_columns import decimal_mark, numbers_in, own_decimal_mark
from epiuq.files.tabular.numbers import MISSING

_WITHHELD = re.compile(r"[<>≤≥~]=? ?[0-9]|suppressed|withheld|censored|^x$", re.IGNORECASE)
_RANGE = re.compile(
    r"[0-9][0-9.,' ]*(?:(?:[-–]|to|±) ?[0-9][0-9., ]*|%? ?[\[(].*[0-9].*[\])])", re.IGNORECASE
)
_GROUPS = re.compile(r"\b(?:ages?|alter|edad|âge|idade|season|ci)\b|group|grupp?[eo]|band|class")
ColumnChoice: TypeAlias = str | Sequence[str] | Mapping[str, str] | None


def missing_marks(missing: object) -> set[str]:
    return {*MISSING, *(str(mark).casefold() for mark in as_list(missing))}


def value_columns(
    table: Table, columns: ColumnChoice, used: Collection[int], missing: Collection[str]
) -> dict[str, int]:
    """Return, by name, the columns that were asked for, or else all that hold numbers and no
    time.
    """
    if table.is_turned:
        return {"cases": len(table.columns) - 1}
    if columns is not None:
        named = columns if isinstance(columns, Mapping) else {k: k for k in as_list(columns)}
        return {str(name): table.position(header) for name, header in named.items()}
    found = {}
    for at, (header, cells) in enumerate(zip(table.headers, table.columns)):
        if at in used or (not any(cells.spellings) and not header):
            continue
        words = cells[~cells.is_numeric]
        words = words[~words.passing(lambda cell: cell.casefold() in missing)]
        if at == 0 and table.has_row_numbers():
            reason = "row numbers"
        elif role_of(header) not in (None, "season") and key_of(header) != "data":
            reason = "another time"
        elif len(words) > cells.is_numeric.sum() or cells.mostly(is_spelt_date):
            reason = "text"
            if words.mostly(_WITHHELD.search):
                warn(
                    f"{table.title(at)} is left out, since most of its cells are like "
                    f"'{shorten(words.at(0), 40)}'. To read the others, list those in missing=."
                )
            elif words.mostly(_RANGE.fullmatch) and not _GROUPS.search(key_of(header)):
                warn(
                    f"{table.title(at)} is left out, since most of its cells hold a range, like "
                    f"'{shorten(words.at(0), 40)}'. Give it one number in each cell, or name the "
                    "columns that you want with columns=."
                )
        else:
            if not header and sum(map(bool, table.headers)) > len(used):
                warn(f"{table.title(at)} has no header, so it is named column_{at + 1}.")
            found[name_for(table.title(at))] = at
            continue
        table.notes.append(f"Left out as {reason}: {table.title(at)}.")
    return found


def read_values(
    table: Table, chosen: Mapping[str, int], decimal: str | None, missing: Collection[str]
) -> dict[str, np.ndarray]:
    if not chosen:
        names = listing(filter(None, table.headers))
        raise EpiuqError(f"has no column of numbers among {names}. Name one with columns=.")
    columns = [table.columns[at] for at in chosen.values()]
    mark = one_of("decimal", decimal, ".,") if decimal else decimal_mark(columns, table.delimiter)
    table.notes.append(f"The decimal mark is '{mark}'.")
    values = {}
    for (name, at), cells in zip(chosen.items(), columns):
        own = mark if decimal else own_decimal_mark(cells, mark, table.title(at))
        try:
            values[name] = numbers_in(cells, table.lines, own, table.title(at), missing)
        except EpiuqError as error:
            raise EpiuqError(
                f"{error} Mend it, list it in missing=, or leave the column out with columns=."
            ) from None
        if cells.mostly(lambda cell: cell.endswith("%")):
            table.notes.append(f"The percentages in {table.title(at)} are read as shares of 1.")
    return values


def read_columns(source: TableSource) -> dict[str, np.ndarray]:
    """Return every column of a table that has nothing but numbers, such as draws, by its header."""
    grid = read_grid(source)
    with located(name_of(source)):
        table = Table.find(grid)
        counts = np.sum([column.is_numeric for column in table.columns], axis=0)
        table = table.rows((counts > 0) & ~table.columns[0].passing(is_total))
        places = range(len(table) and table.has_row_numbers(), len(table.columns))
        return read_values(table, {table.title(at): at for at in places}, None, ())
