"""A column of a table as text. Work is done once for each spelling, however many rows have it."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from epiuq.errors import is_number
from epiuq.files.tabular.numbers import MISSING, Exact, looks_numeric, readings_of

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\xad"))
_PLAIN = _INVISIBLE | {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}  # full-width forms

Result = TypeVar("Result")


def as_text(value: object) -> object:
    """Return a cell that a spreadsheet will show, not run."""
    return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") else value


def _spelling(value: object) -> str:
    if isinstance(value, Exact):
        return value
    if isinstance(value, str):
        text = " ".join((value if value.isascii() else value.translate(_PLAIN)).split())
        if text[:2] == '="' and text[-1] == '"':  # how a spreadsheet is told to keep text
            return text[2:-1]
        return text[1:] if text[:1] == "'" and text[1:2].isdigit() and text[-1] != "'" else text
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, pd.Period) and value.freqstr.startswith("W"):
        return str(value.end_time.date())
    if is_number(value):
        return Exact(str(value).removesuffix(".0"))
    return "" if value is None else _spelling(str(value))


@dataclass(frozen=True, eq=False)
class Cells:
    spellings: list[str]  # in the order in which they first come
    codes: np.ndarray  # each row's place among them

    @classmethod
    def of(cls, values: Any) -> Cells:
        """Make cells from text, or from the values that a workbook or a DataFrame holds."""
        values = values if hasattr(values, "dtype") else np.array(values, object)
        codes, distinct = pd.factorize(values)
        spellings = [_spelling(each) for each in distinct.tolist()]
        return cls([*spellings, ""], codes).respelt()

    def respelt(self, change: Callable[[str], str] | None = None) -> Cells:
        """Return the cells with ``change`` made to each cell.

        Every spelling is then distinct, and in use.
        """
        spellings = np.array(
            list(map(change, self.spellings)) if change else self.spellings, object
        )
        merged, distinct = pd.factorize(spellings)
        return Cells(list(distinct), merged[self.codes])[np.arange(len(self))]

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: np.ndarray) -> Cells:
        codes, used = pd.factorize(self.codes[rows])
        return Cells([self.spellings[at] for at in used.tolist()], codes)

    def at(self, row: int | np.integer) -> str:
        return self.spellings[self.codes[row]]

    def passing(self, test: Callable[[str], object]) -> np.ndarray:
        """For each row, return whether its cell passes."""
        return np.array([bool(test(each)) for each in self.spellings], bool)[self.codes]

    def mostly(self, test: Callable[[str], object]) -> bool:
        """It is judged by the first few spellings, so that a total or a note does not decide."""
        some = [each for each in self.spellings[:50] if each.casefold() not in MISSING]
        return bool(some) and 2 * sum(bool(test(each)) for each in some) >= len(some)

    @cached_property
    def readings(self) -> np.ndarray:
        """Return each spelling as a number, with a decimal point and with a comma; NaN if it is
        none.
        """
        return np.array([readings_of(each) for each in self.spellings]).reshape(-1, 2)

    @cached_property
    def is_numeric(self) -> np.ndarray:
        """For each row, return whether its cell is meant as a number, even if badly written."""
        numeric = ~np.isnan(self.readings).all(axis=1)
        for at in np.flatnonzero(~numeric).tolist():
            numeric[at] = looks_numeric(self.spellings[at])
        return numeric[self.codes]

    def carried_down(self) -> Cells:
        """Each blank takes the cell above it."""
        rows = np.where(self.passing(bool), np.arange(len(self)), 0)
        return self[np.maximum.accumulate(rows)]


def combined(columns: Sequence[Cells], join: Callable[..., str]) -> Cells:
    """Return the cells of each row, joined into one."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        codes = pd.factorize(codes * len(column.spellings) + column.codes)[0]
    firsts = np.unique(codes, return_index=True)[1].tolist()
    return Cells([join(*(column.at(row) for column in columns)) for row in firsts], codes).respelt()
