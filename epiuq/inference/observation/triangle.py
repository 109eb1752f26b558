"""The reporting triangle: how much of each recent count is still to come, from past revisions.

This is the chain ladder (Mack 1993). At each age a count grows by a share, which is estimated from
the earlier counts that have reached that age. Recent ones weigh more, and so do those of the same
weekday. Its errors are measured by making the same estimate for earlier days, as the baseline of
the German nowcast hub does (Wolffram and others 2023).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from epiuq.errors import EpiuqError
from epiuq.files.dates.intervals import as_numbers

MAX_AGE = 120  # in steps between vintages
_HALF_LIFE = 21  # days, or periods if they are longer
_LEAST_HALF_LIFE = 6  # periods
_POOLING = 30.0  # the cases of a weekday's own that weigh as much as the other days' estimate
_TRIALS = 56
_LEAST_VINTAGES = 3
_FREEDOM = 6  # of the shared error, whose size is known only from a few weeks
_UNTRIED_ERROR = 0.25  # of the logarithm, which stands in for one trial


@dataclass(frozen=True)
class Triangle:
    counts: np.ndarray  # as known at each age, as (time, age); NaN where that has not been seen
    ages: np.ndarray  # of each count now
    latest: np.ndarray
    times: np.ndarray  # in days, if they are dates
    weekdays: np.ndarray  # all the same, unless the counts are daily and dated
    half_life: float

    @classmethod
    def of(cls, series: xr.DataArray) -> Triangle:
        """Read one series over ``vintage`` and ``time``."""
        if series.sizes.get("vintage", 0) < _LEAST_VINTAGES:
            raise EpiuqError(
                f"needs at least {_LEAST_VINTAGES} vintages of the data, to see how counts are "
                "revised. Read the table with vintage=."
            )
        is_dated = series["time"].dtype.kind == "M"
        if is_dated != (series["vintage"].dtype.kind == "M"):
            raise EpiuqError("needs times and vintages that are both dates, or both numbers.")
        series = series.sortby("vintage").transpose("time", "vintage")
        times, vintages = (as_numbers(series[dim].values) for dim in series.dims)
        period = np.median(np.diff(times)) if len(times) > 1 else 1
        step = max(period, np.median(np.diff(vintages)))
        known = pd.DataFrame(series.values).ffill(axis=1).to_numpy(float)
        # Age 0 is the last vintage within a step of the count's own time.
        ages = np.floor((vintages[-1] - times) / step + 1e-9).astype(int).clip(0)
        offsets = (vintages[-1] - times - ages * step).clip(0)
        seen = (times + offsets)[:, None] + step * np.arange(MAX_AGE + 1)
        at = np.searchsorted(vintages, seen + 1e-9 * step, "right") - 1
        is_seen = (at >= 0) & (np.arange(MAX_AGE + 1) <= ages[:, None])
        counts = np.where(is_seen, np.take_along_axis(known, at.clip(0), 1), np.nan)
        last = np.flatnonzero(np.nan_to_num(np.diff(counts)).any(axis=0)).max(initial=0) + 1
        weekdays = (times % 7 if is_dated and period == 1 else 0 * times).astype(int)
        half_life = max(_HALF_LIFE * is_dated, (_LEAST_HALF_LIFE if is_dated else 12) * step)
        return cls(counts[:, : last + 1], ages, known[:, -1], times, weekdays, half_life)

    def _growth(self, back: int) -> np.ndarray:
        """Return the log of each weekday's factor from age 0 to each age, as (weekday, age).

        Only what was known ``back`` steps ago is used.
        """
        before, after = self.counts[:, :-1], self.counts[:, 1:]
        is_known = np.arange(1, self.counts.shape[1]) <= (self.ages - back)[:, None]
        is_known &= ~np.isnan(before + after)
        newest = np.where(is_known, self.times[:, None], self.times[0]).max(axis=0)
        weights = is_known * 0.5 ** ((newest - self.times[:, None]).clip(0) / self.half_life)
        by_day = (self.weekdays == np.arange(7)[:, None]).astype(float)
        base, added = (by_day @ (weights * np.nan_to_num(x)) for x in (before, after - before))
        pooled = added.sum(axis=0) / np.maximum(base.sum(axis=0), 0.5)
        shares = (added + _POOLING * pooled) / (base + _POOLING)
        return np.pad(np.log1p(shares.clip(-0.9)).cumsum(axis=1), ((0, 0), (1, 0)))

    def _odds(self, back: int, until: np.ndarray) -> np.ndarray:
        """Return the growth that was expected of each count, from its age then to these ages."""
        growth = self._growth(back)
        oldest = growth.shape[1] - 1
        first, last = ((self.ages - back).clip(0, oldest), until.clip(0, oldest))
        return np.expm1(growth[self.weekdays, last] - growth[self.weekdays, first])

    @cached_property
    def _trials(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For earlier days, return what was expected to come, what came, and the variance that
        chance alone gives the difference.
        """
        oldest = self.counts.shape[1] - 1
        trials = []
        for back in range(1, _TRIALS + 1):
            ages = self.ages - back
            known = self.counts[np.arange(len(ages)), ages.clip(0, oldest)]
            odds = self._odds(back, self.ages)
            rows = (ages >= 0) & (ages < oldest) & (known > 0) & (odds > 0)
            if rows.any():
                expected = (known * odds)[rows]
                trials.append((expected, (self.latest - known)[rows], expected * (1 + odds[rows])))
        return trials

    @cached_property
    def errors(self) -> tuple[float, float]:
        """Return the sd, on a log scale, of the error that all counts share and of their own."""
        shared = [_UNTRIED_ERROR**2]
        own = [_UNTRIED_ERROR**2]
        for expected, came, chance in self._trials:
            total = expected.sum()
            ratio = came.sum() / total
            shared.append(np.log(max(ratio, 0.1)) ** 2 - chance.sum() / total**2)
            if len(expected) > 1:
                own.append(
                    (((came - ratio * expected) ** 2).sum() - chance.sum()) / (expected**2).sum()
                )
        first, second = np.sqrt(np.clip([np.mean(shared), np.mean(own)], 0, 4))
        return first, second

    @cached_property
    def odds(self) -> np.ndarray:
        """Return what is still to come of each count, for each one that has."""
        return self._odds(0, np.full(len(self.ages), MAX_AGE))

    def missing(self) -> tuple[np.ndarray, np.ndarray]:
        return self.odds, np.full(len(self.odds), np.hypot(*self.errors))

    def final_counts(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Return joint draws, as (draw, time)."""
        shared, own = self.errors
        open_rows = np.flatnonzero((self.odds != 0) & ~np.isnan(self.latest))
        shape = (count, len(open_rows))
        errors = shared * generator.standard_t(_FREEDOM, (count, 1)).clip(-6, 6)
        errors = errors + own * generator.standard_normal(shape) - own**2 / 2
        # What has come is itself a Poisson count, so its mean is uncertain too.
        means = generator.gamma(self.latest[open_rows].clip(0) + 0.5, size=shape)
        to_come = generator.poisson(means * np.abs(self.odds[open_rows]) * np.exp(errors))
        finals = np.tile(self.latest, (count, 1))
        finals[:, open_rows] = (
            finals[:, open_rows] + np.sign(self.odds[open_rows]) * to_come
        ).clip(0)
        return finals
