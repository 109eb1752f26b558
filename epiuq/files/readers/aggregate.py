"""Rows that share a time: the parts of a total, or the single cases of a line list."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from epiuq.errors import EpiuqError, warn
from epiuq.files.dates.intervals import DAY, MONTH, as_numbers
from epiuq.files.dates.time_column import is_spelt_date
from epiuq.files.tabular.cells import Cells, combined
from epiuq.files.tabular.detect import Table
from epiuq.files.tabular.grids import MAX_CELLS
from epiuq.files.tabular.headers import is_count, is_personal, is_total, role_of
from epiuq.files.tabular.numbers import looks_numeric


def label_columns(table: Table, used: Collection[int]) -> list[int]:
    """Return the columns that may tell apart the rows of one time, such as a region."""
    return [
        at
        for at, cells in enumerate(table.columns)
        if at not in used and len(cells.spellings) > 1 and not role_of(table.headers[at])
        if not cells.mostly(lambda cell: looks_numeric(cell) or is_spelt_date(cell))
    ]


_REMEDY = (
    "Pick one series with {example}, read them all with location=, or add them up with "
    'repeats="sum". If each row is one case, pass repeats="count".'
)


def refuse_repeats(table: Table, places: np.ndarray, labels: Cells, remedy: str = _REMEDY) -> None:
    """``places`` says where each row goes in the result."""
    order = np.argsort(places, kind="stable")
    if not (same := np.flatnonzero(np.diff(places[order]) == 0)).size:
        return
    first, second = order[same[0] : same[0] + 2]
    differing = [
        (table.title(at), cells.at(first))
        for at, cells in enumerate(table.columns)
        if cells.at(first) != cells.at(second) and not cells.is_numeric[first]
    ]
    example = f'where={{"{differing[0][0]}": "{differing[0][1]}"}}' if differing else "where="
    raise EpiuqError(
        f"lines {table.lines[first]} and {table.lines[second]} repeat the time {labels.at(first)}. "
        + remedy.format(example=example)
    )


def total_rows(
    table: Table, labels: Sequence[int], times: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Return the rows that are sums of others: by their label, or because they are so at every
    time.
    """
    found = np.zeros(len(table), bool)
    for at in labels:
        cells = table.columns[at]
        named = cells.passing(is_total)
        found |= named & np.isin(times, times[~named])
    known = np.where(found, 0, np.nan_to_num(values))
    for at in labels:
        cells = table.columns[at]
        largest = cells.codes == np.bincount(cells.codes, known).argmax()
        own, rest = (np.bincount(times, known * rows) for rows in (largest, ~largest))
        has_parts = len(np.unique(cells.codes[known > 0])) > 2 and len(own) > 1
        if has_parts and np.allclose(own, rest, rtol=1e-9):
            warn(
                f"'{cells.at(largest.argmax())}' equals the sum of the other rows at every time, "
                "so "
                "it is taken for their total, and not added to them."
            )
            return found | largest
    return found


def unreported(
    table: Table, labels: Sequence[int], places: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """Return where a sum of running totals lacks a part that had reported before."""
    series, times = np.divmod(places, shape[-1])
    parts = combined(
        [Cells.of(series), *(table.columns[at] for at in labels)], lambda *x: ", ".join(x)
    )
    firsts = pd.Series(times).groupby(parts.codes).transform("min").to_numpy()
    begun = np.bincount(places[times == firsts], minlength=math.prod(shape)).reshape(shape)
    lacking = np.bincount(places, minlength=begun.size).reshape(shape) < begun.cumsum(axis=-1)
    if lacking.any():
        line = table.lines[times == lacking.argmax() % shape[-1]][0]
        warn(
            f"the time on line {line} has fewer rows than those before it, so its running total is "
            "read as missing. Add the absent rows."
        )
    return lacking


def is_line_list(table: Table, used: Collection[int], labels: Cells) -> bool:
    """Return whether each row is one case: times repeat, and the columns describe a person."""
    others = [at for at in range(len(table.columns)) if at not in used]
    others = [at for at in others if at or not table.has_row_numbers()]
    numeric = [table.headers[at] for at in others if table.columns[at].mostly(looks_numeric)]
    personal = [at for at in others if is_personal(table.headers[at])]
    if table.is_turned or any(map(is_count, numeric)):
        return False
    is_numbered = any(len(table.columns[at].spellings) == len(table) for at in personal)
    has_repeats = len(labels.spellings) < len(labels)
    if all(is_personal(header) or role_of(header) for header in numeric):
        is_named_count = any(is_count(table.headers[at]) for at in others)
        return not is_named_count and (
            len(personal) > 1 or (has_repeats and (is_numbered or not numeric))
        )
    return has_repeats and is_numbered and len(personal) > 1


def counting_periods(
    starts: np.ndarray, ends: np.ndarray, period: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return periods that cover those of single cases without a gap, since no row means no case."""
    lengths = as_numbers(ends) - as_numbers(starts)
    is_dated = ends.dtype.kind == "M"
    if is_dated and lengths.min() >= 28:
        months = round(lengths[0] / 30.44)
        first, last = ((each + DAY).astype("datetime64[M]") for each in (starts.min(), ends.max()))
        edges = np.arange(first, last + MONTH, months * MONTH).astype("datetime64[D]") - DAY
    else:
        length = period or lengths[0]
        count = math.ceil(
            (as_numbers(ends).max() - as_numbers(ends).min() + lengths[0]) / length - 1e-9
        )
        if count > MAX_CELLS:
            raise EpiuqError(f"its times span over {MAX_CELLS:,} periods. Give a longer period=.")
        back = length * np.arange(count, -1, -1)
        edges = ends.max() - (back.astype(int).astype("timedelta64[D]") if is_dated else back)
    return edges[:-1].astype(ends.dtype), edges[1:].astype(ends.dtype)
