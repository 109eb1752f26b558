"""Case data, from tables as surveillance systems publish them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from epiuq.errors import (
    EpiuqError,
    between,
    listing,
    located,
    one_of,
    time_label,
    warn,
    warn_if_given,
)
from epiuq.files.grids import (
    MISSING,
    Grid,
    decimal_mark,
    looks_numeric,
    number_in,
    read_grid,
    without_note,
)
from epiuq.files.periods import Column, fields_of
from epiuq.files.spans import as_numbers, period_starts, start_coordinate
from epiuq.files.tables import Table, as_list, key_of, role_of
from epiuq.files.text import PathLike


def _periods(
    table: Table, columns: list[int], grid: Grid, options: Column
) -> tuple[np.ndarray, np.ndarray]:
    labels = table.labels(columns)
    lines = [line for line, _ in table.rows]
    roles = [role_of(table.headers[at]) for at in columns]
    is_calendar = roles[0] not in ("time", "day") and all(map(fields_of, labels))
    if (
        all(map(looks_numeric, labels))
        and not is_calendar
        and not any(len(fields_of(each) or "") > 2 for each in labels)
    ):
        if roles == ["date"] and min(map(len, labels)) == 5:
            raise EpiuqError(
                f"'{labels[0]}' looks like a spreadsheet's day number. Format that column as dates."
            )
        decimal = decimal_mark(labels, grid.delimiter)
        ends = np.array(
            [number_in(label, decimal, f"line {line}") for label, line in zip(labels, lines)]
        )
        distinct, back = np.unique(ends, return_inverse=True)
        return period_starts(distinct, options.period)[back], ends
    header = " ".join(f"{key_of(table.headers[at])} {role}" for at, role in zip(columns, roles))
    if options.period is None and (opening := table.opening_column(columns)) is not None:
        starts, ends = (
            replace(options, cells=table.labels([at]), lines=lines, period=1).periods()[1]
            for at in (opening, *columns)
        )
        # A first day that repeats the last day before it is a boundary, not a day of its own.
        starts = (
            starts
            if np.isin(starts, ends).sum() == len(ends) - 1 > 0 and (starts < ends).all()
            else starts - 1
        )
    else:
        starts, ends = replace(options, header=header, cells=labels, lines=lines).periods()
    return starts.astype("datetime64[s]"), ends.astype("datetime64[s]")


def _value_columns(
    table: Table,
    columns: str | Sequence[str] | Mapping[str, str] | None,
    used: set[int],
    missing: set[str],
) -> dict[str, int]:
    if columns is not None:
        named = (
            columns if isinstance(columns, Mapping) else {name: name for name in as_list(columns)}
        )
        return {str(name): table.position(header) for name, header in named.items()}
    found = {}
    for at, header in enumerate(table.headers):
        cells = [cell for cell in table.cells(at) if cell.casefold() not in missing]
        if (
            header
            and at not in used
            and not role_of(header)
            and 2 * sum(map(looks_numeric, cells)) >= len(cells)
        ):
            found[without_note(header).lower().replace(" ", "_")] = at
    if not found:
        raise EpiuqError(
            f"has no column of numbers among {listing(table.headers)}. Name one with columns=."
        )
    return found


def _numbers(table: Table, at: int, decimal: str, missing: set[str]) -> np.ndarray:
    values = []
    header = table.headers[at]
    for line, cells in table.rows:
        try:
            values.append(
                np.nan
                if cells[at].casefold() in missing
                else number_in(cells[at], decimal, f"line {line}, {header}")
            )
        except EpiuqError as error:
            raise EpiuqError(
                f"{error} Mend it, list it in missing=, or leave the column out with columns=."
            ) from None
    if (negative := np.less(values, 0)).any():
        at = int(negative.argmax())
        warn(
            f"line {table.rows[at][0]}: {header} is negative ({values[at]:g}). If that marks a "
            "gap, list it in missing=."
        )
    return np.array(values)


def _refuse_repeats(table: Table, ends: np.ndarray, columns: list[int]) -> None:
    order = np.argsort(ends, kind="stable")
    for first, second in zip(
        order[:-1][np.diff(ends[order]).astype(float) == 0],
        order[1:][np.diff(ends[order]).astype(float) == 0],
    ):
        (line, cells) = table.rows[first]
        (other_line, other_cells) = table.rows[second]
        differing = [
            (h, a)
            for h, a, b in zip(table.headers, cells, other_cells)
            if a != b and not looks_numeric(a)
        ]
        example = f'where={{"{differing[0][0]}": "{differing[0][1]}"}}' if differing else "where="
        raise EpiuqError(
            f"lines {line} and {other_line} repeat the time {table.labels(columns)[first]}. Pick "
            f'one series with {example}, or add them up with repeats="sum".'
        )


def _differences(name: str, totals: np.ndarray, ends: np.ndarray, falling: str) -> np.ndarray:
    revised = np.where(np.isnan(totals), np.nan, np.fmin.accumulate(totals[::-1])[::-1])
    if falling == "error" and (dropped := totals < np.fmax.accumulate(totals)).any():
        raise EpiuqError(
            f"the cumulative {name} falls at {time_label(ends[dropped][0])}. If that "
            'corrects earlier totals, pass falling="revise" to lower them; if the column is not '
            "a running total, drop cumulative=."
        )
    return np.diff(revised, prepend=0)


def read_cases(
    path: PathLike,
    *,
    columns: str | Sequence[str] | Mapping[str, str] | None = None,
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
) -> xr.Dataset:
    """Read case data from a CSV, TSV or xlsx table.

    Most options settle what a file leaves unclear, and an error says which one it needs.

    Parameters
    ----------
    path : path
        The file.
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
        ``"sum"`` adds up the rows that share a time.
    falling : str, default "error"
        ``"revise"`` lowers earlier totals where a running total falls.
    sheet : str, default None
        The sheet of a workbook.
    encoding : str, default None
        The text's encoding. None detects it.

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
    grid = read_grid(path, encoding, sheet)
    if not isinstance(where or {}, Mapping):
        raise EpiuqError('where needs columns and values, as {"region": "North"}.')
    marks = {*MISSING, *(str(mark).casefold() for mark in as_list(missing))}
    options = Column(
        "",
        (),
        (),
        dayfirst,
        weeks and one_of("weeks", weeks, ["iso", "mmwr"]),
        None if period is None or isinstance(period, Mapping) else between("period", period),
    )
    warn_if_given("a file that is not a workbook", sheet=bool(sheet and grid.delimiter))
    warn_if_given("columns that are not cumulative", falling=falling != "error" and not cumulative)
    with located(path):
        table = Table.find(grid, as_list(time))
        time_columns = table.time_columns(time)
        table = table.filtered(where or {}).data_rows(time_columns)
        starts, ends = _periods(table, time_columns, grid, options)
        if one_of("repeats", repeats, ["error", "sum"]) == "error":
            _refuse_repeats(table, ends, time_columns)
        chosen = _value_columns(
            table, columns, {*time_columns, *map(table.position, where or {})}, marks
        )
        cells = (
            cell
            for at in chosen.values()
            for cell in table.cells(at)
            if cell.casefold() not in marks
        )
        decimal = (
            one_of("decimal", decimal, ".,") if decimal else decimal_mark(cells, grid.delimiter)
        )
        ends, first, back = np.unique(ends, return_index=True, return_inverse=True)
        values = {
            name: np.bincount(back, _numbers(table, at, decimal, marks))
            for name, at in chosen.items()
        }
        starts = starts[first]
        by_key = {key_of(name): name for name in values}
        running = (
            list(values)
            if cumulative is True
            else [by_key[one_of("column", key_of(n), by_key)] for n in as_list(cumulative or None)]
        )
        own_starts: dict[str, np.ndarray] = {}
        for name in running:
            present = np.flatnonzero(~np.isnan(values[name]))
            policy = one_of("falling", falling, ["error", "revise"])
            if len(present) > 1 and np.diff(present).min() > 1:  # reported less often than the rows
                values[name][present] = _differences(
                    name, values[name][present], ends[present], policy
                )
                own_starts[name] = starts.copy()
                own_starts[name][present] = np.append(
                    period_starts(ends[present[:2]])[0], ends[present[:-1]]
                )
                continue
            values[name] = _differences(name, values[name], ends, policy)
            if len(running) < len(values):  # across an absent row, the rise is not one period's
                values[name][1:][starts[1:] != ends[:-1]] = np.nan
        if len(running) == len(values):
            starts[1:] = ends[:-1]
        for name, length in period.items() if isinstance(period, Mapping) else ():
            column = by_key[one_of("column", key_of(name), by_key)]
            own_starts[column] = period_starts(ends, between("period", length)).astype(ends.dtype)
        if clash := values.keys() & {"time", "period_start"}:
            raise EpiuqError(
                f"a column cannot be named '{clash.pop()}'. Rename it with columns={{name: "
                "header}."
            )
    return _labelled(values, ends, starts, own_starts)


def _labelled(
    values: Mapping[str, np.ndarray],
    ends: np.ndarray,
    starts: np.ndarray,
    own_starts: Mapping[str, np.ndarray],
) -> xr.Dataset:
    """A series also notes the length of its periods, which follows it into another Dataset."""
    variables = {}
    for name, counts in values.items():
        lengths = np.unique(as_numbers(ends) - as_numbers(own_starts.get(name, starts)))
        variables[name] = ("time", counts, {"period": lengths[0]} if len(lengths) == 1 else {})
    coords = {start_coordinate(name): ("time", each) for name, each in own_starts.items()}
    return xr.Dataset(variables, {"time": ends, "period_start": ("time", starts), **coords})
