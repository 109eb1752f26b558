"""A model's arrays and tables of values, from CSV files."""

from __future__ import annotations

import re
from collections.abc import Sequence

from epiuq.errors import EpiuqError, listing, located, unknown
from epiuq.files.grids import decimal_mark, looks_numeric, number_in, read_grid
from epiuq.files.text import PathLike


def _order(found: Sequence[str], labels: Sequence[str], what: str) -> list[int]:
    folded = [each.casefold() for each in found]
    if sorted(folded) != sorted(label.casefold() for label in labels):
        raise EpiuqError(
            f"its {what} are labelled {listing(found)}, but the strata are {listing(labels)}. "
            "Match them, or drop the labels."
        )
    return [folded.index(label.casefold()) for label in labels]


def read_matrix(path: PathLike, axes: Sequence[Sequence[str]]) -> list[float] | list[list[float]]:
    """Rows are the first dimension, and columns the second. Labels, if any, may be in any order."""
    grid = read_grid(path)
    rows = [cells for _, cells in grid.rows if not cells[0].startswith("#")]
    width = len(axes[1]) if axes[1:] else 1
    with located(path):
        header = rows.pop(0) if len(rows) == len(axes[0]) + 1 else None
        widths = {len(row) for row in rows}
        if len(rows) != len(axes[0]) or widths not in ({width}, {width + 1}):
            raise EpiuqError(
                f"needs {len(axes[0])} rows of {width} number(s), with or without labels; it has "
                f"{len(rows)} of {listing(widths)}."
            )
        if widths == {width + 1}:
            rows = [rows[at][1:] for at in _order([row[0] for row in rows], axes[0], "rows")]
        if header and axes[1:]:
            order = _order(header[-width:], axes[1], "columns")
            rows = [[row[at] for at in order] for row in rows]
        elif header and looks_numeric(header[-1]):
            raise EpiuqError(f"needs {len(axes[0])} numbers, and has one more.")
        decimal = decimal_mark((cell for row in rows for cell in row), grid.delimiter)
        values = [
            [number_in(cell, decimal, f"row {label}") for cell in row]
            for label, row in zip(axes[0], rows)
        ]
    return values if axes[1:] else [row[0] for row in values]


def read_series(path: PathLike, column: str | None) -> tuple[list[str | float], list[float]]:
    """Times, or ISO dates, from the first column; values from the second, or from ``column``."""
    grid = read_grid(path)
    rows = [(line, cells) for line, cells in grid.rows if not cells[0].startswith("#")]
    with located(path):
        header = rows.pop(0)[1] if rows and not looks_numeric(rows[0][1][-1]) else []
        if column is not None and column not in header:
            raise unknown("column", column, header)
        at = 1 if column is None else header.index(column)
        if short := [line for line, cells in rows if len(cells) <= at]:
            raise EpiuqError(f"line {short[0]}: needs a time and a value.")
        decimal = decimal_mark((cells[k] for _, cells in rows for k in (0, at)), grid.delimiter)
        times = [
            c[0][:10] if re.match(r"\d{4}-\d\d-", c[0]) else number_in(c[0], decimal, f"line {n}")
            for n, c in rows
        ]
        return times, [number_in(cells[at], decimal, f"line {line}") for line, cells in rows]
