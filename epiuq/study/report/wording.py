"""Numbers, times and lists as a reader wants them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Literal, SupportsFloat

import numpy as np
import pandas as pd
import xarray as xr

Wording = Callable[[SupportsFloat], str]


def figure(value: SupportsFloat, digits: int = 3) -> str:
    """Return a few digits, and no exponent unless the number is extreme."""
    value = float(value)
    if math.isnan(value):
        return "undefined"
    if value % 1 == 0 and abs(value) < 10**digits:
        return f"{int(value):,}"
    if 10**digits - 0.5 <= abs(value) < 1e12:
        return f"{float(f'{value:.{digits}g}'):,.0f}"
    return f"{value:#.{digits}g}".removesuffix(".")


def percent(share: SupportsFloat) -> str:
    """Word a share of variance, or of draws, where whole points are enough."""
    share = float(share)
    if 0 < share < 0.005 or 0.995 < share < 1:
        return "under 0.5%" if share < 0.5 else "over 99.5%"
    return "undefined" if math.isnan(share) else f"{round(100 * share)}%"


def fine_percent(share: SupportsFloat) -> str:
    """Word a prevalence or a probability, which may be small and still matter."""
    share = float(share)
    if 0.9995 <= share < 1:
        return "over 99.9%"
    if 0 < abs(share) < 1e-6:
        return "under 0.0001%"
    return "undefined" if math.isnan(share) else f"{figure(100 * share, 3 if share > 0.1 else 2)}%"


def between(
    middle: SupportsFloat,
    low: SupportsFloat,
    high: SupportsFloat,
    word: Wording = figure,
    unit: str = "",
    kind: str = "95% interval",
) -> str:
    value = f"{word(middle)} {unit}".strip()
    interval = f"{kind} {word(low)} to {word(high)}".strip()
    return value if word(low) == word(high) else f"{value} ({interval})"


def estimate(
    values: xr.DataArray, word: Wording = figure, unit: str = "", kind: str = "95% interval"
) -> str:
    """Return one number, or the median and the interval of several draws."""
    # Interpolation would turn an infinite R0 into NaN.
    method: Literal["linear", "nearest"] = "linear" if np.isfinite(values).all() else "nearest"
    middle, low, high = np.quantile(np.asarray(values, float), [0.5, 0.025, 0.975], method=method)
    return between(middle, low, high, word, unit, kind)


def in_words(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def of(label: str) -> str:
    return f" of {label}" if label else ""


def _time_unit(result: xr.Dataset) -> str:
    return result.attrs.get("time_unit", "time").removesuffix("s")


def _time(result: xr.Dataset, index: int) -> np.generic:
    return result["date" if "date" in result.coords else "time"].values[index]


def when(result: xr.Dataset, index: int = -1) -> str:
    """Word a time as "day 25", "8 February 1978" or "the end of 2035"."""
    time = _time(result, index)
    if time.dtype.kind != "M":
        return f"{_time_unit(result)} {time:g}"
    day = pd.Timestamp(time)
    if _time_unit(result) == "year" and day.is_year_end:
        return f"the end of {day.year}"
    return f"{day.day} {day.month_name()} {day.year}"


def at(result: xr.Dataset, index: int = -1) -> str:
    moment = when(result, index)
    return f"{'on' if moment[0].isdigit() or moment.startswith('day') else 'at'} {moment}"


def during(result: xr.Dataset, index: int = -1) -> str:
    """Return the period of a count: "in 2035", "on day 25" or "in the 7 days to 4 January 2025"."""
    length = result["time"].values[index] - result["period_start"].values[index]
    unit = _time_unit(result)
    if length.dtype.kind == "m":
        length = length / np.timedelta64(1, "D")
        length, unit = (1, "year") if length in (365, 366) else (length, "day")
    moment = when(result, index)
    if length == 1 and unit == "year" and moment.startswith("the end of"):
        return f"in {moment.split()[-1]}"
    if length == 1 and unit == "day":
        return at(result, index)
    span = "period" if unit == "time" else unit if length == 1 else f"{length:g} {unit}s"
    return f"in the {span} to {moment}"
