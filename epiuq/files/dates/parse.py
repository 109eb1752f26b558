"""Turn a column of years, quarters, months, weeks, dates or numbers into periods of time.

A period runs from the end of its ``start`` day to the end of its ``end`` day.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from epiuq.errors import EpiuqError, warn, warn_if_given
from epiuq.files.dates.intervals import DAY, MONTH, as_numbers, lengthened, period_starts

MONTHS = tuple(
    names.split()
    for names in (
        "january januar jänner janvier enero gennaio janeiro januari",
        "february februar février fevrier febrero febbraio fevereiro februari",
        "march märz mrz mars marzo março maart mrt",
        "april avril abril aprile",
        "may mai mayo maggio maio mei",
        "june juni juin junio giugno junho",
        "july juli juillet julio luglio julho",
        "august août aout agosto augustus",
        "september septembre septiembre settembre setembro",
        "october oktober octobre octubre ottobre outubro",
        "november novembre noviembre novembro",
        "december dezember décembre diciembre dicembre dezembro",
    )
)
_YEAR = r"(?P<year>[12]\d{3})"
_SMALL = r"\d{1,2}"
_NAMED = r"(?P<month>[a-zäçéû]{3,10})\.?"
_DAY = rf"(?P<day>{_SMALL})(?:st|nd|rd|th)?"
_ANY_YEAR = r"(?P<year>[12]\d{3}|\d\d)"
_WEEK = r"(?P<mark>w|wk|week|kw|ew|se|s)[ .-]?(?P<week>\d{1,2})"
_SPELLINGS = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        rf"{_YEAR}[-/.](?P<month>{_SMALL})[-/.]{_DAY}",
        rf"{_YEAR}(?P<month>0[1-9]|1[0-2])(?P<day>[0-3]\d)",
        rf"{_YEAR}[年년] ?(?P<month>{_SMALL})[月월] ?{_DAY}[日일]",
        rf"(?P<first>{_SMALL})(?P<mark>[-/.]) ?(?P<second>{_SMALL})[-/.] ?{_ANY_YEAR}",
        rf"{_DAY}[-/. ]*(?:de )?{_NAMED}[-/, ]*(?:de )?{_ANY_YEAR}",
        rf"{_NAMED}[-/ ]{_DAY}[-/, ]+{_ANY_YEAR}",
        rf"{_YEAR}[-/ ]{_NAMED}[-/ ]{_DAY}",
        rf"{_YEAR}[-/_, ]*q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4])[-/, ]*{_YEAR}",
        rf"{_YEAR}[-/_, ]*{_WEEK}",
        rf"{_WEEK}[-/, ]+{_YEAR}",
        rf"{_YEAR}-?m(?P<month>{_SMALL})",
        rf"{_YEAR}[-/ ]{_NAMED}",
        rf"{_NAMED}[-/, ]*{_YEAR}",
        rf"{_NAMED}-(?P<year>\d\d)",
        rf"{_YEAR}(?:[-/_ ]|(?=\d\d$))(?P<part>{_SMALL})",
        rf"(?P<part>{_SMALL})[-/.]{_YEAR}",
        rf"{_YEAR}(?:[.,]0+)?",
    )
]
_CLOCK = re.compile(
    r"[t ]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|[-+]\d\d:?\d\d))?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_ISO = re.compile(r"[12][0-9]{3}-[0-9]{2}-[0-9]{2}")
# What a header says if its dates are the first days of their periods.
OPENING = re.compile(r"start|begin|commenc|week of|\b(?:from|von|desde|d[eé]but|in[ií][cz]io)\b")
Fields = dict[str, str]


def month_number(name: str) -> int | None:
    """Read it from a name or its first letters, if only one month begins so."""
    text = name.casefold().removesuffix(".")
    found = [k for k, names in enumerate(MONTHS, 1) if any(each.startswith(text) for each in names)]
    return found[0] if len(found) == 1 and len(text) >= 3 else None


def without_clock(cell: str) -> str:
    return _CLOCK.sub("", cell.casefold()) if ":" in cell else cell


def fields_of(cell: str) -> Fields | None:
    """Return the parts of a calendar label, such as year and week; None if it is no such label."""
    text = _WEEKDAY.sub("", without_clock(cell[:100]).casefold())
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(text):
            fields = found.groupdict()
            if fields.get("month", "").isalpha():
                if not (number := month_number(fields["month"])):
                    continue
                fields["month"] = str(number)
            return fields
    return None


def season_year(label: str) -> int | None:
    """Return the first year of a label such as 2007-08 or 2007/2008."""
    found = re.fullmatch(r"(?:FY ?)?([12][0-9]{3}) ?[-/–] ?((?:[12][0-9])?[0-9]{2})", label)
    return int(found[1]) if found and str(int(found[1]) + 1).endswith(found[2]) else None


def are_seasons(labels: Sequence[str], is_said: bool = False) -> bool:
    """Alone, 2007-08 may as well be a month, unless the header says otherwise."""
    return (
        bool(labels)
        and all(map(season_year, labels))
        and (
            is_said or len(set(labels)) > 1 or not re.fullmatch(r"\d{4}.(0[1-9]|1[0-2])", labels[0])
        )
    )


@dataclass(frozen=True)
class Column:
    """Time labels, with what is known about them. ``header`` is in lower case."""

    header: str
    cells: Sequence[str]
    lines: Sequence[int]
    dayfirst: bool | None = None
    weeks: str | None = None
    period: float | None = None

    def periods(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the start and the end of each label's period."""
        if all(map(_ISO.fullmatch, self.cells)):
            with suppress(ValueError):  # the slower way names the line
                return self._days(np.array(self.cells, "datetime64[D]"))
        labels = [fields_of(cell) or {} for cell in self.cells]
        parts = [fields for fields in labels if "part" in fields]
        is_weekly = bool(self.weeks or re.search("week|wk", self.header))
        is_weekly = is_weekly or (
            "month" not in self.header and any(int(each["part"]) > 12 for each in parts)
        )
        for fields in parts:
            unit = "week" if is_weekly else "quarter" if "quarter" in self.header else "month"
            fields[unit] = fields.pop("part")
        self._settle_day_and_month(labels)
        units = [
            next((unit for unit in ("day", "week", "month", "quarter", "year") if unit in f), "")
            for f in labels
        ]
        for line, cell, unit in zip(self.lines, self.cells, units):
            if unit != units[0] or not unit:
                like = (
                    f"a {units[0]} like the first"
                    if units[0]
                    else "a date, week, month, quarter or year"
                )
                raise EpiuqError(f"line {line}: '{cell}' is not {like}. Write dates as 2020-03-31.")
        if units[0] == "week":
            starts, ends = self._weeks(labels)
            if self.period is not None and self.period % 7 == 0:
                return ends - int(self.period) * DAY, ends
            warn_if_given(
                "numbered weeks, unless it is 7, 14 and so on", period=self.period not in (None, 1)
            )
            distinct, first, back = np.unique(ends, return_index=True, return_inverse=True)
            longer = lengthened(starts[first], distinct)[back]
            if (longer != starts).any():
                warn(
                    "the rows skip weeks regularly, so each count is read as covering the time "
                    "since the row before. For single weeks, pass period=7."
                )
            return longer, ends
        firsts = np.array(
            [self._first_day(*each) for each in zip(labels, self.cells, self.lines)],
            "datetime64[D]",
        )
        if units[0] == "day":
            return self._days(firsts)
        warn_if_given(f"rows that each name a {units[0]}", period=self.period not in (None, 1))
        months = {"month": 1, "quarter": 3, "year": 12}[units[0]]
        return firsts - DAY, _months_on(firsts, months) - DAY

    def _settle_day_and_month(self, labels: list[Fields]) -> None:
        unclear = [fields for fields in labels if "first" in fields]
        days = [any(int(fields[place]) > 12 for fields in unclear) for place in ("first", "second")]
        dayfirst = self.dayfirst
        if dayfirst is None and (
            any(days) or all(f["mark"] == "." or f["first"] == f["second"] for f in unclear)
        ):
            dayfirst = not days[1]
        if dayfirst is None:
            raise EpiuqError(
                f"'{self.cells[0]}' could have the day or the month first. Say which with "
                "dayfirst=True or False."
            )
        for fields in unclear:
            fields["day"], fields["month"] = (fields["first"], fields["second"])[
                :: 1 if dayfirst else -1
            ]

    def _first_day(self, fields: Fields, cell: str, line: int) -> datetime.date:
        year = int(fields["year"])
        year += 0 if year > 99 else 1900 if year > 68 else 2000
        month = (
            3 * int(fields["quarter"]) - 2 if "quarter" in fields else int(fields.get("month", 1))
        )
        try:
            return datetime.date(year, month, int(fields.get("day", 1)))
        except (ValueError, OverflowError):
            raise EpiuqError(
                f"line {line}: '{cell}' is not a date in the calendar. Mend it, or check dayfirst=."
            ) from None

    def _weeks(self, labels: list[Fields]) -> tuple[np.ndarray, np.ndarray]:
        years, numbers = (
            np.array([int(fields[part]) for fields in labels]) for part in ("year", "week")
        )
        ends = {
            name: _first_week_end(years, name) + 7 * (numbers - 1) * DAY for name in ("iso", "mmwr")
        }
        fits = {
            name: (numbers > 0) & (ends[name] < _first_week_end(years + 1, name)) for name in ends
        }
        possible = [name for name in ends if fits[name].all()]
        hints = {"iso": "iso|kw\\b|woche", "mmwr": "mmwr|epi|cdc"}
        named = next((name for name, hint in hints.items() if re.search(hint, self.header)), None)
        spelt = {"w": "iso", "kw": "iso", "ew": "mmwr", "se": "mmwr"}.get(labels[0].get("mark", ""))
        calendar = self.weeks or (possible[0] if len(possible) == 1 else named or spelt)
        if calendar is None and possible:
            warn(
                "the weeks are read as ISO weeks, which end on Sunday. For MMWR weeks, pass "
                'weeks="mmwr".'
            )
        calendar = calendar or "iso"
        if not fits[calendar].all():
            at = int(fits[calendar].argmin())
            raise EpiuqError(
                f"line {self.lines[at]}: {years[at]} has no {calendar.upper()} week "
                f"{numbers[at]}. Mend it, or check weeks=."
            )
        return ends[calendar] - 7 * DAY, ends[calendar]

    def _days(self, dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distinct, back = np.unique(dates, return_inverse=True)
        opening = bool(OPENING.search(self.header))
        if (
            len(distinct) > 1
            and (distinct == distinct.astype("datetime64[M]")).all()
            and self.period is None
        ):
            months = int(np.diff(distinct.astype("datetime64[M]")).astype(int).min())
            if not opening:
                warn(
                    f"each date is the first of a month, and is read as the start of {months} "
                    "month(s). For single days, pass period=1."
                )
            return dates - DAY, _months_on(dates, months) - DAY
        if not opening:
            return period_starts(distinct, self.period)[back], dates
        # Seen backwards in time, each row's first day is the end of its period.
        mirrored = -as_numbers(distinct)[::-1]
        lengths = (mirrored - period_starts(mirrored, self.period))[::-1]
        return dates - DAY, dates + (np.ceil(lengths[back]).astype(int) - 1) * DAY


def _months_on(firsts: np.ndarray, months: int) -> np.ndarray:
    return (firsts.astype("datetime64[M]") + months * MONTH).astype("datetime64[D]")


def _first_week_end(years: np.ndarray, calendar: str) -> np.ndarray:
    """Week 1 holds 4 January. It ends on a Sunday (ISO) or a Saturday (MMWR)."""
    fourth = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]") + 3 * DAY
    return np.busday_offset(fourth, 0, "forward", weekmask="Sun" if calendar == "iso" else "Sat")


def week_ending(days: np.ndarray, calendar: str) -> np.ndarray:
    """Return the number of the week that ends on each day, or -1 if none does."""
    years = (days - 3 * DAY).astype("datetime64[Y]").astype(int) + 1970
    weeks, rest = np.divmod((days - _first_week_end(years, calendar)) // DAY, 7)
    return np.where(rest == 0, weeks + 1, -1)
