"""A table's times: which columns hold them, which rows have one, and the period of each row."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from epiuq.errors import EpiuqError, as_list, listing, located, shorten, warn
from epiuq.files.dates.intervals import DAY, MONTH, period_starts
from epiuq.files.dates.melt import turned
from epiuq.files.dates.parse import (
    OPENING,
    Column,
    are_seasons,
    fields_of,
    month_number,
    season_year,
    week_ending,
    without_clock,
)
from epiuq.files.tabular.cells import Cells, combined
from epiuq.files.tabular.detect import Table
from epiuq.files.tabular.grids import Grid, TableSource, name_of, read_grid
from epiuq.files.tabular.headers import ROLES, is_total, is_vintage, key_of, role_of
from epiuq.files.tabular.number_columns import decimal_mark, numbers_in
from epiuq.files.tabular.numbers import MISSING, looks_numeric, without_note

_NOTE_ROW = re.compile(r"(?:sources?|notes?|quelle|stand|fuente)\b|[*†‡]", re.IGNORECASE)
_CLOSING = re.compile(r"\bend|\b(?:to|until|bis|hasta|fin|fim|até)\b")
_WEEK_NUMBER = re.compile(r"(?:[12][0-9]{3})?\D*([0-9]{1,2})(?:\D+[12][0-9]{3})?")
_THOUSANDS = re.compile(r"(?<=^[0-9]{3})[,.' ](?=[0-9]{3}$)")  # as a spreadsheet shows 202402
_USUAL_SEASON_START = 7  # July


@dataclass(frozen=True)
class TimeOptions:
    """What the user said of the times, as ``read_cases`` takes it."""

    time: str | Sequence[str] | None = None
    dayfirst: bool | None = None
    weeks: str | None = None
    period: float | None = None
    season_start: int | None = None


def is_spelt_date(cell: str) -> bool:
    return not cell.isdigit() and bool({"day", "first"} & set(fields_of(cell) or ()))


def _is_spelt_period(cell: str) -> bool:
    return not looks_numeric(cell) and bool(fields_of(cell) or season_year(cell))


def _is_date(cell: str) -> bool:
    return len(cell) > 4 and bool(fields_of(without_note(cell)))


def _candidates(table: Table) -> Iterator[list[int]]:
    """Return sets of columns that could be the time, from the likeliest on."""

    def holding(test: Callable[[str], object], among: Iterable[int]) -> list[int]:
        return [at for at in among if table.columns[at].mostly(test)]

    everywhere = range(len(table.columns))
    roles = {
        role: [at for at in everywhere if role_of(table.headers[at]) == role] for role in ROLES
    }
    for dates in (holding(_is_date, roles["date"]), holding(is_spelt_date, everywhere)):
        dates = [at for at in dates if not is_vintage(table.headers[at])] or dates
        yield [at for at in dates if _CLOSING.search(key_of(table.headers[at]))] or dates
    finer = roles["week"] or (roles["month"] + roles["day"] if roles["month"] else roles["quarter"])
    if holding(fields_of, finer[:1]):
        yield finer
    yield (roles["year"] or holding(season_year, roles["season"])) + finer
    yield roles["time"]
    yield roles["day"]
    yield holding(_is_spelt_period, everywhere)
    yield holding(lambda cell: looks_numeric(cell) or fields_of(cell), roles["date"])
    unheaded = list(itertools.takewhile(lambda at: not table.headers[at], everywhere))
    yield holding(fields_of, unheaded)[:1]
    yield holding(lambda cell: "day" in (fields_of(cell) or ()), everywhere)


def time_columns(table: Table, time: str | Sequence[str] | None) -> dict[int, str | None]:
    """Return their positions, each with its role; a year comes first."""
    if time is None:
        found = next(filter(None, _candidates(table)), [])
    else:
        found = [table.position(name) for name in as_list(time)]
    if not found:
        names = listing(map(table.title, range(len(table.headers))))
        raise EpiuqError(f"has no time column among {names}. Name it with time=.")
    roles = {at: role_of(table.headers[at]) for at in found}
    if time is None and len(found) > 1 and len({*roles.values()} - {None, "date"}) < len(found):
        names = listing(map(table.title, found))
        raise EpiuqError(f"has several time columns: {names}. Choose with time=.")
    if len(found) > 1:
        years = [at for at in found if roles[at] in ("year", "season")]
        years = years or [at for at in found if table.columns[at].mostly(fields_of)] or found
        return {
            years[0]: roles[years[0]] or "year",
            **{k: roles[k] for k in found if k != years[0]},
        }
    return roles


def _plain(cell: str) -> str:
    return re.sub(r"(?<=[0-9])[.,]0+$", "", without_note(cell))


def _part_numbers(cells: Cells) -> np.ndarray:
    """Return the number of each row's week or month; 0 if it has none."""
    found = [
        month_number(cell)
        or int(each[1] if (each := re.fullmatch(r"\D*([0-9]{1,2})", cell)) else 0)
        for cell in cells.spellings
    ]
    return np.array(found, int)[cells.codes]


def _first_of_season(numbers: np.ndarray, given: int | None) -> int:
    """Return the week or month that opens a season: the one after a long gap, else the first
    row's.
    """
    present = np.unique(numbers[numbers > 0])
    if given or len(present) < 2:
        return given or 27
    gaps = np.diff(present)
    if gaps.max() > 4:
        return int(present[gaps.argmax() + 1])
    if present[-1] - present[0] < 50 and present[-1] > 12:
        return 27  # the rows keep to one side of the new year
    if (first := int(numbers[numbers > 0][0])) == 1:
        raise EpiuqError("it is not clear when its seasons begin. Say so with season_start=.")
    return first


def _year_number(cell: str) -> int:
    return season_year(cell) or (int(cell) if re.fullmatch("[12][0-9]{3}", cell) else 0)


def _years(table: Table, roles: Mapping[int, str | None], options: TimeOptions) -> Cells:
    """Return each row's calendar year. One that is given only when it changes is carried down."""
    year, finer, *_ = (table.columns[at].respelt(_plain) for at in roles)
    numbers = _part_numbers(finer)
    is_given = year.passing(bool)
    year = year.carried_down()
    values = np.array([_year_number(each) for each in year.spellings])[year.codes]
    last = 12 if numbers.max() <= 12 else 52
    wraps = np.append(False, (numbers[1:] == 1) & (numbers[:-1] >= last))
    if year.mostly(season_year):
        later = numbers < _first_of_season(numbers, options.season_start)
    else:
        passed = np.cumsum(wraps & ~is_given)
        later = passed - np.maximum.accumulate(np.where(is_given, passed, 0))
        stays = wraps & is_given & (values == np.roll(values, 1))
        is_distinct = len(np.unique(100 * values + numbers)) == len(values)
        if stays.any() and is_distinct and numbers.max() > 12 and len(roles) == 2:
            warn(
                f"line {table.lines[stays][0]}: week 1 follows the year's last week, under the "
                "same "
                "year, and is read as the January before. If the weeks wrap, mend the year."
            )
    labels = Cells.of(np.where(values > 0, values + later, 0))
    return combined([labels, year], lambda label, given: given if label == "0" else str(label))


def time_labels(table: Table, roles: Mapping[int, str | None], options: TimeOptions) -> Cells:
    """Return each row's time as one label."""
    first, *others = roles
    if not others or not len(table):
        cells = table.columns[first]
        is_plain = not np.isnan(cells.readings).all(axis=1).any() and len(cells.spellings) > 1000
        return cells if is_plain else cells.respelt(lambda cell: without_clock(without_note(cell)))

    def label(year: str, given: str, *rest: str) -> str:
        return "-".join([year, *rest]) if all(rest) else given and f"{given}-"

    parts = [table.columns[at].respelt(_plain) for at in roles]
    return combined([_years(table, roles, options), *parts], label)


def timed_rows(
    table: Table, roles: Mapping[int, str | None], options: TimeOptions, has_cases: bool = False
) -> Table:
    """Return the rows without totals and footnotes. A row of numbers with no readable time is an
    error.

    In a table that ``has_cases`` for rows, one whose time is missing is left out.
    """
    labels = time_labels(table, roles, options)
    is_timed = labels.is_numeric.copy()
    is_timed[~is_timed] = labels[~is_timed].passing(lambda x: fields_of(x) or season_year(x))
    others = table.rows(~is_timed)
    is_blank = labels[~is_timed].passing(lambda cell: cell.casefold() in MISSING)
    is_aside = others.columns[0].passing(_NOTE_ROW.match)
    has_numbers = np.zeros(len(others), bool)
    for at, column in enumerate(others.columns):
        is_aside |= column.passing(is_total) & (is_blank | (at in roles))
        has_numbers |= (
            column.is_numeric & (at not in roles) & (at > 0 or not table.has_row_numbers())
        )
    if has_cases and (undated := is_blank & ~is_aside).any():
        warn(f"{undated.sum():,} of the cases have no time, and are not counted.")
        is_aside |= undated
    if (unclear := has_numbers & ~is_aside).any():
        raise EpiuqError(
            f"line {others.lines[unclear][0]}: '{shorten(labels[~is_timed].at(unclear.argmax()))}' "
            "is not a time. Write dates as 2020-03-31, or name the column with time=."
        )
    if not is_timed.any():
        raise EpiuqError("has no row with a time and a value.")
    return table.without(~is_timed, "totals or notes")


def _unwrapped(weeks: np.ndarray, options: TimeOptions) -> np.ndarray:
    """Bare week numbers that pass the new year go on counting."""
    steps = np.diff(weeks)
    crosses = (np.abs(steps) >= 50) & (np.abs(steps) <= 52)
    is_one_year = len(np.unique(weeks)) < len(weeks) and weeks[0] in (weeks.min(), weeks.max())
    if not crosses.any() or weeks.max() > 53 or (weeks % 1).any() or is_one_year or len(weeks) < 3:
        return weeks
    order = weeks[::-1] if np.median(steps) < 0 else weeks
    first = _first_of_season(order.astype(int), options.season_start)
    warn(
        f"the week numbers wrap into a new year, so week 1 is read as week {weeks.max() + 1:g}. "
        "Add a column with the year to get dates."
    )
    return np.where(weeks < first, weeks + weeks.max(), weeks)


def _seasons(labels: Cells, options: TimeOptions) -> tuple[np.ndarray, np.ndarray]:
    if options.season_start is None:
        warn(
            f"'{labels.spellings[0]}' is read as a season from July to June. Give the number of "
            "its first month with season_start=."
        )
    month = options.season_start or _USUAL_SEASON_START
    if month > 12:
        raise EpiuqError(f"season_start needs a month for this table, from 1 to 12; got {month}.")
    years = np.array([season_year(each) for each in labels.spellings])[labels.codes]
    firsts = (12 * (years - 1970) + month - 1).astype("datetime64[M]")
    starts, ends = (each.astype("datetime64[D]") - DAY for each in (firsts, firsts + 12 * MONTH))
    return starts, ends


def calendar_periods(
    labels: Cells, lines: np.ndarray, header: str, options: TimeOptions
) -> tuple[np.ndarray, np.ndarray]:
    firsts = lines[np.unique(labels.codes, return_index=True)[1]].tolist()
    column = Column(
        header, labels.spellings, firsts, options.dayfirst, options.weeks, options.period
    )
    starts, ends = column.periods()
    return starts[labels.codes], ends[labels.codes]


def _opening_column(table: Table, roles: Mapping[int, str | None]) -> int | None:
    """Beside a column of last days, the one with each period's first day."""
    first, *others = roles
    if others or not _CLOSING.search(key_of(table.headers[first])):
        return None
    for at, header in enumerate(table.headers):
        opens = OPENING.search(key_of(header))
        if opens and at != first and table.columns[at].passing(fields_of).all():
            return at
    return None


def _week_numbers(table: Table, roles: Mapping[int, str | None]) -> Iterator[np.ndarray]:
    """Return the week that each other column of weeks gives each row, as in 2, 202402 or W02."""
    for at, header in enumerate(table.headers):
        if at not in roles and role_of(header) == "week":
            cells = table.columns[at].respelt(_plain)
            found = [_WEEK_NUMBER.fullmatch(_THOUSANDS.sub("", each)) for each in cells.spellings]
            yield np.array([int(each[1]) if each else 0 for each in found])[cells.codes]


def _to_numbered_weeks(
    table: Table,
    roles: Mapping[int, str | None],
    options: TimeOptions,
    starts: np.ndarray,
    ends: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Move weeks on by six days where their numbers show that the dates are their first days.

    A Monday opens an ISO week and ends none. A Sunday opens an MMWR week but ends an ISO one, and
    in most years the number tells which.
    """
    if not (ends - starts == 7 * DAY).all():
        return starts, ends
    days = ends.astype("datetime64[D]")
    for numbers in _week_numbers(table, roles):
        calendars = [options.weeks] if options.weeks else ["iso", "mmwr"]
        ends_week, opens_week = (
            any((week_ending(last, each) == numbers).all() for each in calendars)
            for last in (days, days + 6 * DAY)
        )
        if opens_week and ends_week:
            warn(
                "the dates may be the last days of ISO weeks or the first days of MMWR weeks, and "
                'are read as the last. Settle it with weeks="iso" or "mmwr".'
            )
        elif opens_week:
            table.notes.append("The week numbers show that each date is a week's first day.")
            return starts + 6 * DAY, ends + 6 * DAY
    return starts, ends


def are_numbers(labels: Cells, role: str | None) -> bool:
    """Return whether the labels are in the model's own time, and not in the calendar's."""
    if not labels.is_numeric.all():
        return False
    if role not in ("time", "day") and all(map(fields_of, labels.spellings)):
        return False
    return not any(
        len(each) >= 8 and len(fields_of(each) or "") > 2 for each in labels.spellings[:50]
    )


def row_periods(
    table: Table, roles: Mapping[int, str | None], options: TimeOptions
) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and the end of each row's period, as numbers or as dates."""
    labels = time_labels(table, roles, options)
    role = next(iter(roles.values()))
    table.notes.append(f"The time is in {listing(map(table.title, roles))}.")
    if are_numbers(labels, role):
        if role == "date" and min(map(len, labels.spellings)) == 5:
            raise EpiuqError(
                f"'{labels.at(0)}' looks like a spreadsheet's day number. Format that column as "
                "dates."
            )
        ends = numbers_in(labels, table.lines, decimal_mark([labels], table.delimiter), "")
        ends = _unwrapped(ends, options) if role == "week" else ends
        distinct, back = np.unique(ends, return_inverse=True)
        return period_starts(distinct, options.period)[back], ends
    header = " ".join(f"{key_of(table.headers[at])} {each}" for at, each in roles.items())
    if len(roles) == 1 and are_seasons(labels.spellings, role in ("season", "year")):
        starts, ends = _seasons(labels, options)
    elif options.period is None and (opening := _opening_column(table, roles)) is not None:
        days = replace(options, period=1)
        starts, ends = (
            calendar_periods(time_labels(table, {at: None}, days), table.lines, "", days)[1]
            for at in (opening, *roles)
        )
        # A first day that repeats the last day before it is a boundary, not a day of its own.
        shared = len(np.intersect1d(starts, ends))
        is_boundary = shared == len(np.unique(ends)) - 1 > 0 and (starts < ends).all()
        starts = starts if is_boundary else starts - DAY
    else:
        starts, ends = calendar_periods(labels, table.lines, header, options)
        starts, ends = _to_numbered_weeks(table, roles, options, starts, ends)
    return starts.astype("datetime64[s]"), ends.astype("datetime64[s]")


def find_table(
    source: TableSource,
    options: TimeOptions,
    encoding: str | None,
    sheet: str | None,
    needs_headers: bool = True,
) -> Table:
    """Return the table over time in a file, with a row for each time even if its times run
    across.
    """

    def found(grid: Grid) -> Table:
        table = turned(grid)
        return Table.find(grid, as_list(options.time), needs_headers) if table is None else table

    def suits(grid: Grid) -> bool:
        try:
            table = found(grid)
            return len(timed_rows(table, time_columns(table, options.time), options)) > 1
        except EpiuqError:
            return False

    grid = read_grid(source, encoding, sheet, suits)
    with located(name_of(source)):
        return found(grid)
