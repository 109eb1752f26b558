"""A model's table over time, from a file or a DataFrame."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from epiuq.aliases import Keys
from epiuq.errors import EpiuqError, listing, located, warn
from epiuq.files.dates.intervals import DAY, as_numbers
from epiuq.files.dates.time_column import (
    TimeOptions,
    find_table,
    row_periods,
    time_columns,
    time_labels,
    timed_rows,
)
from epiuq.files.readers.aggregate import refuse_repeats
from epiuq.files.readers.value_columns import missing_marks, read_values, value_columns
from epiuq.files.tabular.detect import Table
from epiuq.files.tabular.grids import TableSource, name_of
from epiuq.files.tabular.headers import key_of

OPTIONS = (
    "column",
    "time",
    "where",
    "dayfirst",
    "weeks",
    "season_start",
    "decimal",
    "missing",
    "sheet",
    "encoding",
)


def _time_columns(table: Table, options: TimeOptions) -> dict[int, str | None]:
    """Choose them as in a case file, or else the first column that is not a row number."""
    try:
        return time_columns(table, options.time)
    except EpiuqError as error:
        if options.time is not None or "no time column" not in str(error) or len(table.columns) < 2:
            raise
    return {int(len(table.columns) > 2 and table.has_row_numbers()): "time"}


def _chosen(table: Table, name: str, used: Collection[int], options: Keys) -> dict[str, int]:
    """Return the column that was asked for; else the one with the table's own name; else the
    first.
    """
    marks = missing_marks(options.get("missing"))
    found = value_columns(table, options.get("column"), used, marks)
    if own := [each for each in found if key_of(each) == key_of(name)]:
        return {name: found[own[0]]}
    if len(found) > 1:
        warn(f"the table {name} takes the first of {listing(found)}. Choose one with column.")
    return dict(list(found.items())[:1])


def read_covariate(
    source: TableSource, name: str, options: Keys, is_linear: bool, calendar_start: float | None
) -> dict[str, object]:
    """Return a table's keys. ``calendar_start`` is the start of a dated model.

    A week, a month or a year takes effect as it begins or, if ``is_linear``, holds at its middle.
    """
    given = {key: options.get(key) for key in ("time", "dayfirst", "weeks", "season_start")}
    timing = TimeOptions(**given, period=1)
    table = find_table(source, timing, options.get("encoding"), options.get("sheet"), False)
    with located(name_of(source)):
        where = options.get("where") or {}
        roles = _time_columns(table, timing)
        table = timed_rows(table.filtered(where), roles, timing)
        labels = time_labels(table, roles, timing)
        are_years = len(roles) == 1 and all(
            len(each) == 4 and each.isdigit() for each in labels.spellings
        )
        # The model's own clock may count calendar years.
        if are_years and (calendar_start is None or abs(calendar_start - int(labels.at(0))) < 200):
            roles = dict.fromkeys(roles, "time")
        starts, ends = row_periods(table, roles, timing)
        refuse_repeats(table, as_numbers(ends), labels, "Pick one series with {example}.")
        chosen = _chosen(table, name, {*roles, *map(table.position, where)}, options)
        marks = missing_marks(options.get("missing"))
        (values,) = read_values(table, chosen, options.get("decimal"), marks).values()
        if (is_missing := np.isnan(values)).all():
            raise EpiuqError("has no row with a time and a value.")
        if is_missing.any():
            lines = listing(table.lines[is_missing])
            warn(
                f"{name_of(source)}: the table {name} has no value on line {lines}, and bridges it."
            )
    times = ends
    are_periods = ends.dtype.kind == "M" and (ends - starts > DAY).all()
    if are_periods:
        times = starts + (ends - starts) // 2 if is_linear else starts
    order = np.flatnonzero(~is_missing)[np.argsort(times[~is_missing])]
    times = times.astype("datetime64[D]").astype(str) if times.dtype.kind == "M" else times
    keys = {"times": times[order].tolist(), "values": values[order].tolist()}
    return keys | {"by_period": True} if are_periods and not is_linear else keys
