"""A column of cells as numbers, with the decimal mark that the table uses."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from epiuq.errors import EpiuqError, shorten, warn
from epiuq.files.tabular.cells import Cells
from epiuq.files.tabular.numbers import readings_of


def decimal_mark(columns: Sequence[Cells], delimiter: str) -> str:
    """It is decided by the cells that can be read only one way, and else by the file's habits."""
    point, comma = np.concatenate([np.empty((0, 2)), *(each.readings for each in columns)]).T
    points = (np.isnan(comma) & ~np.isnan(point)).sum()
    commas = (np.isnan(point) & ~np.isnan(comma)).sum()
    if points != commas:
        return "," if commas > points else "."
    unclear = []
    is_among_hundreds = False
    for column in columns:
        point, comma = column.readings.T
        own = [column.spellings[at] for at in np.flatnonzero(np.abs(point - comma) > 0).tolist()]
        unclear += own
        plain = point[point == comma]
        is_among_hundreds |= bool(own) and 100 <= plain.max(initial=0) < 1000
    marks = {mark for mark in ".," for cell in unclear if mark in cell}
    # Whole numbers in the hundreds, beside others with three digits after a mark, are counts.
    if len(marks) == 1 and is_among_hundreds:
        if marks == {"."} and delimiter == ",":
            warn(
                f"the point in '{unclear[0]}' is read as a thousands separator, since the numbers "
                'beside it are in the hundreds. Settle it with decimal="," or ".".'
            )
        return "." if marks == {","} else ","
    if not unclear or delimiter == ",":
        return "."
    raise EpiuqError(
        f"'{unclear[0]}' could have a decimal mark or a thousands separator. Say which with "
        'decimal="." or ",".'
    )


def own_decimal_mark(cells: Cells, usual: str, name: str) -> str:
    """Return the other mark for a column of counts such as 870 and 2.315, whatever the rest use."""
    own, other = cells.readings.T[:: 1 if usual == "." else -1]
    is_marked = np.abs(own - other) > 0
    is_settled = (np.isnan(other) & ~np.isnan(own)).any()
    largest_plain = own[own == other].max(initial=0)
    if is_settled or not is_marked.any() or not 100 <= largest_plain < 1000:
        return usual
    if (other[is_marked] < own[is_marked]).any() or own[is_marked].min() >= largest_plain / 10:
        return usual
    warn(
        f"the '{usual}' in '{cells.spellings[is_marked.argmax()]}' is read as a thousands "
        f"separator, since the other numbers under {name} are in the hundreds. If it is a decimal "
        f'mark, pass decimal="{usual}".'
    )
    return "," if usual == "." else "."


def numbers_in(
    cells: Cells, lines: np.ndarray, decimal: str, name: str, missing: Collection[str] = ()
) -> np.ndarray:
    """Return a column's numbers, and NaN for the cells that are ``missing``."""
    values = cells.readings[:, ".,".index(decimal)].copy()
    # A mark such as -99 also stands for -99.0.
    values[np.isin(values, [readings_of(mark)[0] for mark in missing])] = np.inf
    for at in np.flatnonzero(np.isnan(values)).tolist():
        if cells.spellings[at].casefold() not in missing:
            place = f"line {lines[(cells.codes == at).argmax()]}" + (f", {name}" if name else "")
            raise EpiuqError(f"{place}: '{shorten(cells.spellings[at], 40)}' is not a number.")
    return np.where(np.isinf(values), np.nan, values)[cells.codes]
