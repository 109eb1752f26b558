"""Turn running totals into the counts of each period."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epiuq.errors import EpiuqError, one_of, time_label, warn
from epiuq.files.dates.intervals import DAY, as_numbers, period_starts

# The attribute with the time of a series' first total, which counts everything up to then.
FIRST_TOTAL = "first_total_at"
ACCUMULATES = "accumulates"  # the attribute of a series whose values count all since the last


def _restarts(totals: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return whether each total begins again from zero, as one of the year to date does."""
    present = np.flatnonzero(~np.isnan(totals))
    restarts = np.zeros(len(totals), bool)
    if ends.dtype.kind != "M" or len(present) < 3:
        return restarts
    known = totals[present]
    days = ends[present].astype("datetime64[D]")
    earlier, later = days[:-1] - 7 * DAY, days[1:] + 3 * DAY
    is_new_year = earlier.astype("datetime64[Y]") < later.astype("datetime64[Y]")
    is_new_year &= np.diff(days) < 100 * DAY
    restarts[present[1:]] = is_new_year & (known[1:] < 0.5 * known[:-1])
    return restarts


def _differences(name: str, totals: np.ndarray, ends: np.ndarray, falling: str) -> np.ndarray:
    highest = np.fmax.accumulate(totals)
    if falling == "error" and (dropped := totals < highest).any():
        raise EpiuqError(
            f"the cumulative {name} falls at {time_label(ends[dropped][0])}. If that corrects "
            'earlier totals, pass falling="revise" to lower them. If the total starts again there, '
            'pass falling="restart". If the column is not a running total, drop cumulative=.'
        )
    if (halved := totals < 0.5 * highest).any():
        warn(
            f"the cumulative {name} falls by over half at {time_label(ends[halved][0])}, and the "
            'earlier totals are lowered to match. If it starts again there, pass falling="restart".'
        )
    revised = np.where(np.isnan(totals), np.nan, np.fmin.accumulate(totals[::-1])[::-1])
    return np.diff(revised, prepend=0)


def _by_stretch(name: str, totals: np.ndarray, ends: np.ndarray, falling: str) -> np.ndarray:
    restarts = _restarts(totals, ends)
    if falling == "restart":
        present = np.flatnonzero(~np.isnan(totals))
        restarts[present[1:]] |= totals[present[1:]] < 0.5 * totals[present[:-1]]
    cuts = np.flatnonzero(restarts)
    stretches = zip(np.split(totals, cuts), np.split(ends, cuts))
    return np.concatenate([_differences(name, *each, falling) for each in stretches])


def increments(
    name: str, totals: np.ndarray, starts: np.ndarray, ends: np.ndarray, falling: str
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the counts of one running total, with their own starts if it is reported less often
    than the rows.
    """
    present = np.flatnonzero(~np.isnan(totals))
    if len(present) < 2 or np.diff(present).min() == 1:
        return _by_stretch(name, totals, ends, falling), None
    counts = totals.copy()
    counts[present] = _by_stretch(name, totals[present], ends[present], falling)
    own = starts.copy()
    own[present] = np.append(period_starts(ends[present[:2]])[0], ends[present[:-1]])
    return counts, own


def carried_forward(counts: np.ndarray, ends: np.ndarray, days: Sequence[str]) -> np.ndarray:
    """Add the counts of these weekdays to the next report, and leave those days without one."""
    names = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
    if ends.dtype.kind != "M":
        raise EpiuqError("accumulate can name weekdays only in a table of dates. Pass True.")
    chosen = [names.index(one_of("weekday", str(day)[:3].casefold(), names)) for day in days]
    is_held = np.isin((as_numbers(ends) + 3) % 7, chosen)
    counts = counts.copy()
    for at in np.flatnonzero(is_held):
        if at + 1 < len(ends):
            counts[..., at + 1] += np.nan_to_num(counts[..., at])
        counts[..., at] = np.nan
    return counts
