"""The period that each count covers: work it out from the times, and add periods up to others."""

from __future__ import annotations

import numpy as np
import xarray as xr

from epiuq.errors import collecting, warn

DAY = np.timedelta64(1, "D")
MONTH = np.timedelta64(1, "M")
_LEAST_REPEATS = 3  # of a longer gap, before it is taken for a change of period


def start_coordinate(name: object) -> str:
    """Return the coordinate of a series whose periods are not those of ``period_start``."""
    return f"period_start({name})"


def as_numbers(times: np.ndarray) -> np.ndarray:
    """Return dates as days; numbers as they are."""
    if times.dtype.kind == "M":
        return (times - np.datetime64(0, "D")) / DAY
    return times.astype(float)


def lengthened(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the starts, moved back where values come regularly, but less often than their periods
    say.

    An absent row here and there lengthens no period, but weekly counts in a daily table do.
    """
    gaps = np.diff(as_numbers(ends))
    is_long = gaps > 1.5 * (as_numbers(ends) - as_numbers(starts))[1:]
    if not is_long.any():
        return starts
    alike = is_long[1:] & is_long[:-1] & (np.abs(np.diff(gaps)) < 0.12 * gaps[1:])
    if is_long.all() and 2 * alike.sum() >= alike.size and (alike.size or gaps[0] >= 7):
        with collecting([]):
            return period_starts(ends)
    stretch = np.cumsum(np.append(True, ~alike))
    regular = is_long & (np.bincount(stretch)[stretch] >= _LEAST_REPEATS)
    moved = np.append(starts[0], np.where(regular, ends[:-1], starts[1:]))
    if regular[0]:
        moved[0] = ends[0] - (ends[1] - ends[0])
    return moved.astype(starts.dtype)


def period_starts(ends: np.ndarray, period: float | None = None) -> np.ndarray:
    """Return where the periods that end at these increasing times start.

    Each period has the usual length, so an absent row lengthens none.
    """
    if ends.dtype.kind == "M":
        days = ends.astype("datetime64[D]")
        monthly = (
            period is None
            and len(days) > 1
            and (days + DAY == (days + DAY).astype("datetime64[M]")).all()
        )
        unit = "datetime64[M]" if monthly else "datetime64[D]"
        starts = period_starts((days + DAY).astype(unit).astype(float), period)
        return starts.astype(np.int64).astype(unit).astype("datetime64[D]") - DAY
    gaps = np.diff(ends)
    if period is not None or not gaps.size:
        return ends - (period or 1)
    multiples = gaps / gaps.min()
    if np.allclose(multiples, np.round(multiples), atol=1e-6) and np.mean(multiples < 1.5) >= 0.4:
        usual = np.where(multiples < 1.5, ends[:-1], ends[1:] - gaps.min())
        usual = np.append(ends[0] - gaps.min(), usual)
        starts = lengthened(usual, ends)
        if (starts != usual).any():
            warn(
                "the spacing of the rows changes, and the counts that come less often are read as "
                "covering longer periods. If those rows are just missing, pass period=."
            )
        return starts
    warn(
        "the times are unevenly spaced, so each count is read as covering the time since the row "
        "before. If not, pass period=."
    )
    return np.append(ends[0] - gaps[0], ends[:-1])


def tiling(starts: np.ndarray, ends: np.ndarray, start: float, end: float) -> np.ndarray | None:
    """Return the positions of the periods that make up a longer one, or None if none do."""
    tolerance = 1e-9 * max(abs(end), 1)
    inside = np.flatnonzero(
        (starts > start - tolerance) & (ends < end + tolerance) & (starts < ends)
    )
    edges = np.append(start, ends[inside]) - np.append(starts[inside], end)
    return inside if inside.size and np.abs(edges).max() < tolerance else None


def forecast_starts(array: xr.DataArray) -> np.ndarray:
    """Return where each period of a result starts. After a resampling, only the spacing can
    tell.
    """
    if "period_start" in array.coords:
        return array["period_start"].values
    return period_starts(array["time"].values)
