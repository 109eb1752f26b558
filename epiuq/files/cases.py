"""Case data, from tables as surveillance systems publish them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from epiuq.errors import EpiuqError, between, listing, located, one_of, unknown, warn
from epiuq.files.grids import (
    MISSING,
    Grid,
    decimal_mark,
    looks_numeric,
    number_in,
    read_grid,
    without_note,
)
from epiuq.files.periods import Column, fields_of, period_starts
from epiuq.files.text import PathLike

_PREFIX = r"(?:(?:iso|mmwr|epi|cdc|calendar|report|reporting|reference|onset|year) ?)*"
_TIME_HEADERS = {
    "date": r"(?:.* )?(?:date|datum|fecha)(?: .*)?|week ?(?:end|start|begin|commenc|of).*",
    "week": rf"{_PREFIX}(?:week|wk|kw|woche|semana|semaine)(?: ?(?:no|number|num))?",
    "month": rf"{_PREFIX}(?:month|monat|mes|mois)",
    "quarter": rf"{_PREFIX}(?:quarter|qtr|quartal)",
    "year": rf"{_PREFIX}(?:year|yr|jahr|año|ano|année|annee)",
    "day": r"days?|tag|jour",
    "time": r"t|time|period|time period",
}
_SUMMARY = re.compile(r"(?:grand |sub)?totals?\b|sum\b|all\b|mean\b|average\b", re.IGNORECASE)


def _key(name: Any) -> str:
    return " ".join(re.sub(r"[_.\-]", " ", without_note(str(name))).casefold().split())


def _role(header: str) -> str | None:
    return next(
        (role for role, pattern in _TIME_HEADERS.items() if re.fullmatch(pattern, _key(header))),
        None,
    )


def _as_list(value: Any) -> list[Any]:
    return (
        [] if value is None else list(value) if isinstance(value, list | tuple | set) else [value]
    )


@dataclass(frozen=True)
class _Table:
    headers: list[str]
    rows: list[tuple[int, list[str]]]

    @classmethod
    def find(cls, grid: Grid, wanted: Sequence[Any]) -> _Table:
        """The header is the first row that names a time column, else the one above the numbers."""
        rows = [(line, cells) for line, cells in grid.rows if not cells[0].startswith("#")]
        has_data = [any(looks_numeric(c) or fields_of(c) for c in cells) for _, cells in rows[:300]]
        wordy = [
            at
            for at, (_, cells) in enumerate(rows[:300])
            if sum(map(bool, cells)) > 1 and not has_data[at] and any(has_data[at + 1 : at + 3])
        ]
        keys = set(map(_key, wanted))
        named = [at for at in wordy if any(_role(c) or _key(c) in keys for c in rows[at][1])]
        chosen = [at for at in named if at + 1 not in named] or [
            at for at in wordy if has_data[at + 1]
        ]
        if not chosen:
            raise EpiuqError(
                "has no table with a row of headers above its numbers, such as: date,cases."
            )
        headers = rows[chosen[0]][1]
        body = [(line, cells) for line, cells in rows[chosen[0] + 1 :] if cells != headers]
        if repeated := [
            h for at, h in enumerate(headers) if h and _key(h) in map(_key, headers[:at])
        ]:
            raise EpiuqError(f"has two columns headed '{repeated[0]}'. Rename one.")
        return cls(
            headers, [(line, cells + [""] * (len(headers) - len(cells))) for line, cells in body]
        )

    def position(self, name: Any) -> int:
        keys = [_key(header) for header in self.headers]
        if _key(name) not in keys:
            raise unknown("column", name, self.headers)
        return keys.index(_key(name))

    def cells(self, position: int) -> list[str]:
        return [cells[position] for _, cells in self.rows]

    def time_columns(self, time: Any) -> list[int]:
        if time is not None:
            return [self.position(name) for name in _as_list(time)]
        roles = {
            role: [at for at, h in enumerate(self.headers) if _role(h) == role]
            for role in _TIME_HEADERS
        }
        dates = roles["date"] or [
            at
            for at in range(len(self.headers))
            if "day" in (fields_of(self.rows[0][1][at]) or "")
            or "first" in (fields_of(self.rows[0][1][at]) or "")
        ]
        dates = [at for at in dates if re.search(r"\bend", _key(self.headers[at]))] or dates
        finer = roles["week"] or (
            roles["month"] + roles["day"] if roles["month"] else roles["quarter"]
        )
        if finer and fields_of(self.rows[0][1][finer[0]]):
            roles["year"] = []
        found = dates or roles["year"] + finer or roles["time"] or roles["day"]
        if not found:
            raise EpiuqError(
                f"has no time column among {listing(self.headers)}. Name it with time=."
            )
        if len(dates) > 1 or len({_role(self.headers[at]) for at in found}) < len(found):
            raise EpiuqError(
                f"has several time columns: {listing(self.headers[at] for at in found)}. Choose "
                "with time=."
            )
        return found

    def labels(self, columns: Sequence[int]) -> list[str]:
        """Each row's time as one label. A year given only when it changes is carried down."""
        if len(columns) == 1:
            return [without_note(cell) for cell in self.cells(columns[0])]
        labels, year = [], ""
        columns = sorted(columns, key=lambda at: _role(self.headers[at]) != "year")
        for _, cells in self.rows:
            first, *rest = (re.sub(r"[.,]0+$", "", without_note(cells[at])) for at in columns)
            year = first or year
            labels.append("-".join([year, *rest]) if all(rest) else first and f"{first}-")
        return labels

    def data_rows(self, columns: Sequence[int]) -> _Table:
        """Without totals and footnotes. A row of numbers with no readable time is an error."""
        kept = []
        for (line, cells), label in zip(self.rows, self.labels(columns)):
            if fields_of(label) or looks_numeric(label):
                if len(cells) > len(self.headers) and any(
                    map(looks_numeric, cells[len(self.headers) :])
                ):
                    raise EpiuqError(
                        f"line {line} has more cells than the header. Put numbers with commas in "
                        "quotes."
                    )
                kept.append((line, cells))
            elif not any(map(_SUMMARY.match, cells)) and not re.match(
                r"(?i)(source|note)s?\b|[*†‡]", cells[0]
            ):
                others = [cell for at, cell in enumerate(cells) if at not in columns]
                if any(map(looks_numeric, others)):
                    raise EpiuqError(
                        f"line {line}: '{label}' is not a time. Write dates as 2020-03-31, or "
                        "name the column with time=."
                    )
        if not kept:
            raise EpiuqError("has no row with a time and a value.")
        return replace(self, rows=kept)

    def filtered(self, where: Mapping[str, Any]) -> _Table:
        def plain(value: Any) -> Any:
            return (
                float(value)
                if re.fullmatch(r"-?[0-9]+(\.[0-9]*)?", str(value))
                else str(value).strip().casefold()
            )

        table = self
        for name, values in where.items():
            at = self.position(name)
            present = {plain(cell) for cell in table.cells(at)}
            for value in _as_list(values):
                if plain(value) not in present:
                    raise unknown(f"{name}", value, dict.fromkeys(table.cells(at)))
            wanted = set(map(plain, _as_list(values)))
            table = replace(table, rows=[row for row in table.rows if plain(row[1][at]) in wanted])
        return table


def _periods(
    table: _Table, columns: list[int], grid: Grid, options: Column
) -> tuple[np.ndarray, np.ndarray]:
    labels, lines = table.labels(columns), [line for line, _ in table.rows]
    roles = [_role(table.headers[at]) for at in columns]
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
    header = " ".join(f"{_key(table.headers[at])} {role}" for at, role in zip(columns, roles))
    starts, ends = replace(options, header=header, cells=labels, lines=lines).periods()
    return starts.astype("datetime64[s]"), ends.astype("datetime64[s]")


def _value_columns(
    table: _Table, columns: Any, used: set[int], missing: set[str]
) -> dict[str, int]:
    if columns is not None:
        named = (
            columns if isinstance(columns, Mapping) else {name: name for name in _as_list(columns)}
        )
        return {str(name): table.position(header) for name, header in named.items()}
    found = {}
    for at, header in enumerate(table.headers):
        cells = [cell for cell in table.cells(at) if cell.casefold() not in missing]
        if (
            header
            and at not in used
            and not _role(header)
            and 2 * sum(map(looks_numeric, cells)) >= len(cells)
        ):
            found[without_note(header).lower()] = at
    if not found:
        raise EpiuqError(
            f"has no column of numbers among {listing(table.headers)}. Name one with columns=."
        )
    return found


def _numbers(table: _Table, at: int, decimal: str, missing: set[str]) -> np.ndarray:
    values, header = [], table.headers[at]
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


def _refuse_repeats(table: _Table, ends: np.ndarray, columns: list[int]) -> None:
    order = np.argsort(ends, kind="stable")
    for first, second in zip(
        order[:-1][np.diff(ends[order]).astype(float) == 0],
        order[1:][np.diff(ends[order]).astype(float) == 0],
    ):
        (line, cells), (other_line, other_cells) = table.rows[first], table.rows[second]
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
            f"the cumulative {name} falls at {str(ends[dropped][0]).partition('T')[0]}. If that "
            'corrects earlier totals, pass falling="revise" to lower them; if the column is not '
            "a running total, drop cumulative=."
        )
    return np.diff(revised, prepend=0)


def read_cases(
    path: PathLike,
    *,
    columns: Any = None,
    time: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    cumulative: bool | str | Sequence[str] = False,
    dayfirst: bool | None = None,
    weeks: str | None = None,
    period: float | None = None,
    decimal: str | None = None,
    missing: Any = None,
    repeats: str = "error",
    falling: str = "error",
    sheet: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Each column of a CSV, TSV or xlsx table, over ``time``: the end of each row's period.

    columns: which to read, or ``{name: header}``; by default all numeric ones, named in lower case.
    time: the time column, or several such as ``["year", "week"]``; by default it is recognised.
    where: ``{column: value}``, to pick one series from a long table.
    cumulative: true, or the columns, for running totals; they are taken to start from zero.

    The other options settle what a file leaves unclear; an error says which one it needs.
    """
    grid = read_grid(path, encoding, sheet)
    if not isinstance(where or {}, Mapping):
        raise EpiuqError('where needs columns and values, as {"region": "North"}.')
    marks = {*MISSING, *(str(mark).casefold() for mark in _as_list(missing))}
    options = Column(
        "",
        (),
        (),
        dayfirst,
        weeks and one_of("weeks", weeks, ["iso", "mmwr"]),
        period and between("period", period),
    )
    with located(path):
        table = _Table.find(grid, _as_list(time))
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
        starts, by_key = starts[first], {_key(name): name for name in values}
        running = (
            list(values)
            if cumulative is True
            else [by_key[one_of("column", _key(n), by_key)] for n in _as_list(cumulative or None)]
        )
        for name in running:
            values[name] = _differences(
                name, values[name], ends, one_of("falling", falling, ["error", "revise"])
            )
            if len(running) < len(values):  # across an absent row, the rise is not one period's
                values[name][1:][starts[1:] != ends[:-1]] = np.nan
        if len(running) == len(values):
            starts[1:] = ends[:-1]
        if clash := values.keys() & {"time", "period_start"}:
            raise EpiuqError(
                f"a column cannot be named '{clash.pop()}'. Rename it with columns={{name: "
                "header}."
            )
    return xr.Dataset(
        {name: ("time", each) for name, each in values.items()},
        {"time": ends, "period_start": ("time", starts)},
    )
