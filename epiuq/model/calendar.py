"""Output times, and the link between model time and dates. A date means the end of that day."""

from __future__ import annotations

import datetime
import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeGuard

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from epiuq.aliases import Coordinates, Keys
from epiuq.errors import EpiuqError, is_number, listing, shorten, time_label, unknown
from epiuq.files.dates.intervals import DAY

MAX_TIMES = 10_000_000
DEFAULT_SPAN = 100
# A unit of time, as a number of NumPy's calendar units.
_UNITS = {
    "day": (1, "D"),
    "week": (7, "D"),
    "month": (1, "M"),
    "quarter": (3, "M"),
    "year": (1, "Y"),
}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def is_date(value: object) -> TypeGuard[str | datetime.date | np.datetime64]:
    if isinstance(value, str):
        return bool(_ISO_DATE.fullmatch(value.strip()))
    return isinstance(value, datetime.date | np.datetime64)


def as_date(value: object) -> np.datetime64:
    try:
        if is_date(value):
            if isinstance(value, datetime.datetime):
                value = value.date()  # in its own zone
            day = np.datetime64(str(value).strip(), "D")
            if not np.isnat(day):
                return day
    except (ValueError, TypeError):
        pass
    raise EpiuqError(f"needs a date written as 2020-03-31; got {shorten(value)}.")


def grid(times: Keys) -> np.ndarray:
    """Return the times of ``{start, stop, step}``; the last is ``stop`` even after a short step."""
    for key, value in times.items():
        if key not in ("start", "stop", "step"):
            raise unknown("key", key, ["start", "stop", "step"])
        if not is_number(value) or not abs(value) < 1e308:
            raise EpiuqError(f"{key} needs a number; got {shorten(value)}.")
    start = times.get("start", 0)
    stop = times.get("stop", start + DEFAULT_SPAN)
    step = times.get("step", (stop - start) / DEFAULT_SPAN)
    if not (stop > start and step > 0):
        raise EpiuqError("stop must come after start, and step must be positive.")
    if (stop - start) / step > MAX_TIMES:
        raise EpiuqError(f"more than {MAX_TIMES:,} output times. Take a longer step.")
    count = max(1, math.ceil((stop - start) / step - 1e-9))
    # Rounded, so that a step of 0.1 gives 0.3 and `.sel(time=0.3)` finds it.
    inner = np.round(start + step * np.arange(1.0, count), 9 - math.floor(math.log10(step)))
    return np.concatenate([[start], inner, [stop]]).astype(float)


def _edges(periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first day of each period, and the first day of the next."""
    following = (periods.astype(np.int64) + 1).astype(periods.dtype)
    return periods.astype("datetime64[D]"), following.astype("datetime64[D]")


@dataclass(frozen=True)
class Calendar:
    """Months and years keep their true lengths, so every year's end is a whole number of years."""

    start: float
    unit: str | None
    start_date: str | None

    def _scale(self) -> tuple[int, str]:
        if self.start_date is None:
            raise EpiuqError("dates need the model's start_date and time_unit. Add them.")
        name = (self.unit or "").lower().removesuffix("s")
        if name not in _UNITS:
            raise EpiuqError(f"dates need the model's time_unit to be one of: {listing(_UNITS)}.")
        return _UNITS[name]

    @property
    def years_per_unit(self) -> float:
        """Return the length of a unit of time in years, or 1 if it is no unit of the calendar."""
        size, code = _UNITS.get((self.unit or "").lower().removesuffix("s"), (1, "Y"))
        return size / {"D": 365.25, "M": 12, "Y": 1}[code]

    def _count(self, dates: ArrayLike | None) -> np.ndarray:
        """Return calendar units from 1970 to the end of each day."""
        following = np.asarray(dates, "datetime64[D]") + DAY
        period = following.astype(f"datetime64[{self._scale()[1]}]")
        opens, closes = _edges(period)
        return period.astype(np.int64) + (following - opens) / (closes - opens)

    def to_time(self, dates: ArrayLike) -> np.ndarray:
        return self.start + (self._count(dates) - self._count(self.start_date)) / self._scale()[0]

    def to_dates(self, times: ArrayLike) -> np.ndarray:
        """Return the day during which, or at whose end, each time falls."""
        days = np.ceil(self.to_days(times)).astype(np.int64)
        return days.astype("datetime64[D]").astype("datetime64[s]")

    def to_days(self, times: ArrayLike) -> np.ndarray:
        """Return days since the end of 1 January 1970, so that the end of any day is a whole
        number.
        """
        size, code = self._scale()
        count = (np.asarray(times) - self.start) * size + self._count(self.start_date)
        period = np.floor(count).astype(np.int64).astype(f"datetime64[{code}]")
        opens, closes = _edges(period)
        days = (count - np.floor(count)) * (closes - opens).astype(float)
        return np.round(opens.astype(np.int64) + days - 1, 5)

    def time_of(self, value: object) -> float:
        if is_date(value):
            return float(self.to_time(as_date(value)))
        if not is_number(value) or not abs(value) < 1e308:
            raise EpiuqError(f"needs a time or a date such as 2020-03-31; got {shorten(value)}.")
        return float(value)

    def times_of(self, values: Sequence[object]) -> list[float]:
        if all(map(is_date, values)):
            return self.to_time([as_date(value) for value in values]).tolist()
        return [self.time_of(value) for value in values]


@dataclass(frozen=True)
class Timeline:
    """Output times in model units, the time their first period opens, and how to label them."""

    times: np.ndarray
    opens: float
    calendar: Calendar
    asked_as_dates: bool = False

    @classmethod
    def read(cls, asked: object, calendar: Calendar, opens: float) -> Timeline:
        if isinstance(asked, Mapping):
            ends = {key: calendar.time_of(end) for key, end in asked.items() if is_date(end)}
            steps = grid({"start": opens, **asked, **ends})
            asked = calendar.to_dates(steps) if ends else steps
        if isinstance(asked, range) and asked[MAX_TIMES:]:
            raise EpiuqError(f"more than {MAX_TIMES:,} output times. Take a longer step.")
        try:
            values = np.atleast_1d(np.asarray(asked))
            dated = values.size > 0 and is_date(values.flat[0])
            if dated:
                times = calendar.to_time([as_date(value) for value in values])
            else:
                times = values.astype(float)
        except (TypeError, ValueError, OverflowError):
            raise EpiuqError(f"times must be numbers or dates; got {shorten(asked)}.") from None
        if times.ndim != 1 or not times.size or not np.isfinite(times).all():
            raise EpiuqError(f"times must be a list of finite numbers; got {shorten(asked)}.")
        if (times[1:] <= times[:-1]).any():
            raise EpiuqError("times must increase. Sort them and drop the repeats.")
        if times[0] < opens:
            date = f", the end of {time_label(calendar.to_dates(opens))}" if dated else ""
            raise EpiuqError(
                f"the first time, {values[0]}, is before the run starts at t = {opens:g}{date}. "
                "Ask for later times, or start earlier."
            )
        return cls(times, opens, calendar, dated)

    def coords(self) -> Coordinates:
        starts = np.concatenate([[self.opens], self.times[:-1]])
        if self.asked_as_dates:
            dates = self.calendar.to_dates(self.times)
            starts = self.calendar.to_dates(starts)
            return {"time": dates, "period_start": ("time", starts), "t": ("time", self.times)}
        coords: Coordinates = {"time": self.times, "period_start": ("time", starts)}
        if self.calendar.start_date:
            coords["date"] = ("time", self.calendar.to_dates(self.times))
        return coords


def calendar_of(forecast: xr.Dataset) -> Calendar:
    """Return the calendar of the model that made a result, or of the first in a pool."""
    attrs = forecast.attrs
    if "model" not in attrs and "members" in attrs:
        attrs = next(iter(json.loads(attrs["members"]).values()))
    keys = json.loads(attrs.get("model", "{}"))
    if "start_date" not in keys:
        raise EpiuqError(
            "this needs a forecast with dates. Give the model a start_date, and pass the whole "
            "Dataset."
        )
    return Calendar(keys.get("times", {}).get("start", 0), keys["time_unit"], keys["start_date"])
