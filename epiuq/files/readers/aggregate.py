"""Rows that share a time: the parts of a total, or the single cases of a line list."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from epiuq.errors import EpiuqError, listing, warn
from epiuq.files.dates.intervals import DAY, MONTH, as_numbers
from epiuq.files.dates.time_column import is_spelt_date
from epiuq.files.tabular.cells import Cells, combined
from epiuq.files.tabular.detect import Table
from epiuq.files.tabular.grids import MAX_CELLS
from epiuq.files.tabular.headers import is_count, is_personal, is_total, is_vintage, role_of
from epiuq.files.tabular.numbers import looks_numeric

_TIMES_TO_BELIEVE = 4  # different values, before a sum of a few rows is taken for no accident
_MOST_TOTALS = 30  # of the largest labels, that are tried as totals


def label_columns(table: Table, used: Collection[int]) -> list[int]:
    """Return the columns that may tell apart the rows of one time, such as a region."""
    return [
        at
        for at, cells in enumerate(table.columns)
        if at not in used and len(cells.spellings) > 1 and not role_of(table.headers[at])
        if not cells.mostly(lambda cell: looks_numeric(cell) or is_spelt_date(cell))
    ]


_REMEDY = (
    "Pick one series with {example}, read them all with strata= or location=, or add them up with "
    'repeats="sum". If each row is one case, pass repeats="count".'
)


def refuse_revisions(table: Table, places: np.ndarray, used: Collection[int]) -> None:
    """Rows of one time that were known on different dates replace each other."""
    for at, cells in enumerate(table.columns):
        if at in used or not is_vintage(table.headers[at]):
            continue
        if pd.Series(cells.codes).groupby(places).nunique().max() > 1:
            raise EpiuqError(
                f"rows of one time differ in {table.title(at)}, so they are revisions, which do "
                f'not add up. Read them with vintage="{table.title(at)}". If each row is instead '
                "a further part of the count, rename that column."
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
        if (size := len(cells.spellings) * (times.max() + 1)) > MAX_CELLS:
            continue
        by_label = np.bincount(cells.codes * (times.max() + 1) + times, known, size)
        if totals := _sums_of_others(by_label.reshape(len(cells.spellings), -1)):
            names = listing(f"'{cells.spellings[each]}'" for each in totals)
            warn(
                f"{names} equals the sum of other rows at every time, so it is taken for their "
                "total, and not added to them."
            )
            return found | np.isin(cells.codes, totals)
    return found


def _sums_of_others(series: np.ndarray) -> list[int]:
    """Return the rows of (label, time) that are the sum of two or more smaller ones.

    The sum of all the others is always recognised. That of a few is looked for by non-negative
    least squares, and believed only if it holds at enough times not to be chance.
    """
    from scipy.optimize import nnls

    series = series[:, series.any(axis=0)]
    order = [
        at for at in np.argsort(series.sum(axis=1), kind="stable").tolist() if series[at].any()
    ]
    parts: list[int] = []
    totals: list[int] = []
    for rank, at in enumerate(order):
        is_sum = len(parts) > 1 and np.allclose(series[parts].sum(axis=0), series[at], rtol=1e-9)
        is_sum &= series.shape[1] > 1 and (rank == len(order) - 1 or bool(totals))
        is_varied = len(np.unique(series[at])) >= _TIMES_TO_BELIEVE
        if not is_sum and is_varied and len(parts) > 1 and len(order) - rank <= _MOST_TOTALS:
            weights = (
                nnls(series[parts].T, series[at], maxiter=50 * len(parts))[0].round().clip(0, 1)
            )
            is_sum = weights.sum() > 1 and np.allclose(
                weights @ series[parts], series[at], rtol=1e-9
            )
            is_sum |= np.allclose(series[parts].sum(axis=0), series[at], rtol=1e-9)
        (totals if is_sum else parts).append(at)
    return totals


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
