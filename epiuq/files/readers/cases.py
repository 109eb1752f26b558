"""Case data, from tables as surveillance systems publish them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from epiuq.errors import (
    EpiuqError,
    as_list,
    between,
    listing,
    located,
    one_of,
    warn,
    warn_if_given,
    whole_number,
)
from epiuq.files.dates.intervals import as_numbers, period_starts, start_coordinate
from epiuq.files.dates.time_column import (
    TimeOptions,
    find_table,
    row_periods,
    time_columns,
    time_labels,
    timed_rows,
)
from epiuq.files.readers.aggregate import (
    counting_periods,
    is_line_list,
    label_columns,
    refuse_repeats,
    refuse_revisions,
    total_rows,
    unreported,
)
from epiuq.files.readers.running_totals import ACCUMULATES, FIRST_TOTAL, carried_forward, increments
from epiuq.files.readers.value_columns import (
    ColumnChoice,
    missing_marks,
    read_values,
    value_columns,
)
from epiuq.files.tabular.cells import Cells, combined
from epiuq.files.tabular.grids import MAX_CELLS, TableSource, name_of
from epiuq.files.tabular.headers import is_count, is_relative, key_of, name_for
from epiuq.files.tabular.numbers import looks_numeric

_ROWS = "row"  # the dimension of a table whose times run across; each row becomes a series


class CaseReader:
    """One reading of a table, with the arguments of ``read_cases``. ``notes`` say how it went."""

    def __init__(self, source: TableSource, **options: Any) -> None:
        self.source = source
        self.options = options
        period = options.get("period")
        weeks = options.get("weeks")
        season_start = options.get("season_start")
        self.timing = TimeOptions(
            options.get("time"),
            options.get("dayfirst"),
            weeks and one_of("weeks", weeks, ["iso", "mmwr"]),
            None if period is None or isinstance(period, Mapping) else between("period", period),
            None if season_start is None else whole_number("season_start", season_start),
        )
        self.where = options.get("where") or {}
        if not isinstance(self.where, Mapping):
            raise EpiuqError('where needs columns and values, as {"region": "North"}.')
        self.repeats = one_of("repeats", options.get("repeats", "error"), ["error", "sum", "count"])
        self.missing = missing_marks(options.get("missing"))
        self.table = find_table(source, self.timing, options.get("encoding"), options.get("sheet"))
        self.notes = self.table.notes
        self.first_totals: dict[str, float] = {}

    def read(self) -> xr.Dataset:
        with located(name_of(self.source)):
            self._select_rows()
            self._lay_out()
            values = self._counted() if self.repeats == "count" else self._summed()
            return self._labelled(self._by_name(values))

    def _select_rows(self) -> None:
        table = self.table
        self.dims = {
            dim: table.position(self.options[dim])
            for dim in ("location", "vintage")
            if self.options.get(dim) is not None
        }
        for header in as_list(self.options.get("strata")):
            dim = name_for(table.title(table.position(header)))
            if dim in (*self.dims, "time", "location", "vintage", _ROWS):
                raise EpiuqError(f"'{dim}' cannot name strata. Rename that column.")
            self.dims[dim] = table.position(header)
        # The column of vintages holds dates too, but not those of the rows.
        blank = Cells([""], np.zeros(len(table), int))
        others = [blank if at in self.dims.values() else x for at, x in enumerate(table.columns)]
        self.roles = time_columns(replace(table, columns=others), self.timing.time)
        self.used = {*self.roles, *self.dims.values(), *map(table.position, self.where)}
        for at in self.dims.values():
            table = table.labelled(at)
        labels = time_labels(table, self.roles, self.timing)
        if self.options.get("columns") is None and is_line_list(table, self.used, labels):
            self.repeats = "count"
        table = table.filtered(self.where)
        self.table = timed_rows(table, self.roles, self.timing, has_cases=self.repeats == "count")

    def _dimension(self, dim: str, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """Return its labels, and each row's place among them."""
        if dim != "vintage":
            return np.array(cells.spellings, object), cells.codes
        days = replace(self.timing, period=1)
        table = replace(self.table, notes=[])
        return np.unique(row_periods(table, {self.dims[dim]: None}, days)[1], return_inverse=True)

    def _lay_out(self) -> None:
        """Settle the result's dimensions, and the place of each row in them."""
        table = self.table
        if self.repeats == "count":
            starts, ends = row_periods(table, self.roles, replace(self.timing, period=1))
            self.starts, self.ends = counting_periods(starts, ends, self.timing.period)
            times = np.searchsorted(self.ends, ends)
        else:
            starts, ends = row_periods(table, self.roles, self.timing)
            self.ends, first, times = np.unique(ends, return_index=True, return_inverse=True)
            self.starts = starts[first]
        cells = {dim: table.columns[at] for dim, at in self.dims.items()}
        if table.is_turned and self.repeats == "error":
            names = [
                column
                for at, column in enumerate(table.columns[:-2])
                if at not in self.used
                and not column.mostly(looks_numeric)
                and any(column.spellings)
            ]
            if self.dims or self.where:
                names = [column for column in names if len(column.spellings) > 1 and not self.dims]
            if names:
                cells[_ROWS] = combined(names, lambda *parts: " ".join(filter(None, parts)))
        laid = {dim: self._dimension(dim, column) for dim, column in cells.items()}
        self.coords = {dim: labels for dim, (labels, _) in laid.items()}
        self.shape = (*map(len, self.coords.values()), len(self.ends))
        if math.prod(self.shape) > MAX_CELLS:
            raise EpiuqError(f"would fill over {MAX_CELLS:,} cells. Pick some rows with where=.")
        self.places = np.ravel_multi_index(
            (*(codes for _, codes in laid.values()), times), self.shape
        )

    def _gathered(self, weights: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(self.places, weights, math.prod(self.shape)).reshape(self.shape)

    def _counted(self) -> dict[str, np.ndarray]:
        self.notes.append("Each row is one case, and the rows are counted.")
        warn_if_given("a line list", columns=self.options.get("columns") is not None)
        return {"cases": self._gathered().astype(float)}

    def _summed(self) -> dict[str, np.ndarray]:
        table = self.table
        refuse_revisions(table, self.places, self.used)
        if self.repeats == "error":
            refuse_repeats(table, self.places, time_labels(table, self.roles, self.timing))
        chosen = value_columns(table, self.options.get("columns"), self.used, self.missing)
        values = read_values(table, chosen, self.options.get("decimal"), self.missing)
        for name, column in values.items():
            if (negative := column < 0).any():
                warn(
                    f"line {table.lines[negative][0]}: {table.title(chosen[name])} is negative "
                    f"({column[negative][0]:g}). If that marks a gap, list it in missing=."
                )
        rows = self._gathered()
        is_absent = rows == 0
        if rows.max() > 1:
            labels = label_columns(table, {*self.roles, *self.dims.values(), *chosen.values()})
            counts = [values[name] for name in values if is_count(name)] or list(values.values())
            is_sum = total_rows(table, labels, self.places, counts[0])
            table.without(is_sum, "totals of other rows")
            values = {name: np.where(is_sum, 0, column) for name, column in values.items()}
            if self.options.get("cumulative"):
                is_absent |= unreported(table, labels, self.places, self.shape)
            if relative := [name for name, at in chosen.items() if is_relative(table.headers[at])]:
                warn(f"{listing(relative)} is summed too, which a rate cannot be. Use columns=.")
        return {name: np.where(is_absent, np.nan, self._gathered(x)) for name, x in values.items()}

    def _by_name(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Where the times run across, the rows are the series, and ``columns`` picks among them."""
        if _ROWS in self.coords:
            values = dict(zip(map(name_for, self.coords.pop(_ROWS)), values["cases"]))
        asked = self.options.get("columns")
        if not self.table.is_turned or asked is None:
            return values
        named = asked if isinstance(asked, Mapping) else {name: name for name in as_list(asked)}
        if len(values) == len(named) == 1:
            return dict(zip(named, values.values()))
        return {name: values[_among(values, header)] for name, header in named.items()}

    def _undo_running_totals(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Change them to counts, and give the starts of those whose periods are their own."""
        cumulative = self.options.get("cumulative")
        falling = one_of(
            "falling", self.options.get("falling", "error"), ["error", "revise", "restart"]
        )
        warn_if_given(
            "columns that are not cumulative", falling=falling != "error" and not cumulative
        )
        running = (
            list(values)
            if cumulative is True
            else [_among(values, name) for name in as_list(cumulative or None)]
        )
        own_starts = {}
        for name in running:
            is_given = ~np.isnan(values[name]).reshape(-1, len(self.ends)).all(axis=0)
            self.first_totals[name] = as_numbers(self.ends)[is_given.argmax()]
            for series in values[name].reshape(-1, len(self.ends)):
                series[:], own = increments(name, series, self.starts, self.ends, falling)
                if own is not None:
                    own_starts[name] = own
                elif len(running) < len(
                    values
                ):  # across an absent row, the rise is not one period's
                    series[1:][self.starts[1:] != self.ends[:-1]] = np.nan
        if len(running) == len(values):
            self.starts[1:] = self.ends[:-1]
        return own_starts

    def _labelled(self, values: dict[str, np.ndarray]) -> xr.Dataset:
        """A series also notes the length of its periods, which follows it into another Dataset."""
        own_starts = self._undo_running_totals(values)
        period = self.options.get("period")
        for name, length in period.items() if isinstance(period, Mapping) else ():
            starts = period_starts(self.ends, between("period", length))
            own_starts[_among(values, name)] = starts.astype(self.ends.dtype)
        if clash := values.keys() & {"time", "period_start", *self.coords}:
            raise EpiuqError(
                f"a column cannot be named '{clash.pop()}'. Rename it with "
                f"columns={{name: header}}."
            )
        accumulate = self.options.get("accumulate") or False
        if not isinstance(accumulate, bool):
            values = {
                k: carried_forward(v, self.ends, as_list(accumulate)) for k, v in values.items()
            }
        if accumulate:
            self.starts[1:] = self.ends[:-1]
        variables = {}
        for name, counts in values.items():
            lengths = np.unique(
                as_numbers(self.ends) - as_numbers(own_starts.get(name, self.starts))
            )
            noted = {"period": lengths[0]} if len(lengths) == 1 else {}
            noted |= {FIRST_TOTAL: self.first_totals[name]} if name in self.first_totals else {}
            noted |= {ACCUMULATES: 1} if accumulate else {}
            variables[name] = ((*self.coords, "time"), counts, noted)
        coords = {start_coordinate(name): ("time", each) for name, each in own_starts.items()}
        times = {"time": self.ends, "period_start": ("time", self.starts)}
        return xr.Dataset(variables, {**self.coords, **times, **coords})


def _among(names: Iterable[str], name: object) -> str:
    by_key = {key_of(each): each for each in names}
    return by_key[one_of("column", key_of(name), by_key)]


def read_cases(
    path: TableSource,
    *,
    columns: ColumnChoice = None,
    time: str | Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
    cumulative: bool | str | Sequence[str] = False,
    dayfirst: bool | None = None,
    weeks: str | None = None,
    period: float | Mapping[str, float] | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    repeats: str = "error",
    falling: str = "error",
    sheet: str | None = None,
    encoding: str | None = None,
    season_start: int | None = None,
    location: str | None = None,
    vintage: str | None = None,
    strata: str | Sequence[str] | None = None,
    accumulate: bool | str | Sequence[str] = False,
) -> xr.Dataset:
    """Read case data from a CSV, TSV or xlsx table.

    Most options settle what a file leaves unclear, and an error says which one it needs.

    Parameters
    ----------
    path : path or DataFrame
        The table. Its times may run down a column or across a row. A line list is counted.
    columns : str, list or dict, default None
        The columns to read, or ``{name: header}``. None means every numeric one, in lower case.
    time : str or list, default None
        The time column, or several such as ``["year", "week"]``. None recognises it.
    where : dict, default None
        ``{column: value}``, to pick one series from a long table.
    cumulative : bool, str or list, default False
        Whether all columns, or which, are running totals from zero.
    dayfirst : bool, default None
        Whether 03/04/2020 is the third of April.
    weeks : str, default None
        ``"iso"`` or ``"mmwr"``, for numbered weeks.
    period : float or dict, default None
        The length of each row's period, in days or in the times' own unit; or ``{column: length}``.
    decimal : str, default None
        The decimal mark, ``"."`` or ``","``.
    missing : str, number or list, default None
        Further marks of a missing value.
    repeats : str, default "error"
        ``"sum"`` adds up the rows that share a time, and ``"count"`` counts them.
    falling : str, default "error"
        Where a running total falls, ``"revise"`` lowers the earlier ones, and ``"restart"`` counts
        from zero again if it has halved.
    sheet : str, default None
        The sheet of a workbook.
    encoding : str, default None
        The text's encoding. None detects it.
    season_start : int, default None
        The first week of a season such as 2007-08, or its first month if the rows are not weeks.
    location : str, default None
        The column that names each row's place. It becomes the dimension ``location``.
    vintage : str, default None
        The column with the date on which each row was known. It becomes the dimension ``vintage``.
    strata : str or list, default None
        The columns that name each row's strata, such as its region and age group. Each becomes a
        dimension, and they are fitted together.
    accumulate : bool, str or list, default False
        Whether each value also counts the blank or absent rows before it. A list such as
        ``["Sat", "Sun"]`` names weekdays whose counts belong to the next report.

    Returns
    -------
    Dataset
        Each column over ``time``, the end of each row's period, with the coordinate
        ``period_start``.

    Examples
    --------
    >>> _ = Path("cases.csv").write_text("date,cases\\n2025-01-04,3\\n2025-01-11,8\\n")
    >>> epiuq.read_cases("cases.csv")["cases"].values
    array([3., 8.])
    """
    options = dict(locals())
    return CaseReader(options.pop("path"), **options).read()
