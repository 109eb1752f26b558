"""Nowcasts of German COVID-19 hospitalisations: ``python -m validation.nowcasts``.

The counts are from the Robert Koch-Institut (CC BY 4.0), in ../shared/nowcast.
"""

from __future__ import annotations

import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import epiuq
from epiuq.uq.forecasting.scoring import interval_score

TRIANGLE = Path(__file__).parents[2] / "shared" / "nowcast" / "triangle.csv"
LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
LONGEST_DELAY = 40
FIRST_DAYS = {"Monday": "2021-11-29", "Wednesday": "2021-12-01", "Saturday": "2021-12-04"}


def vintages() -> xr.DataArray:
    table = pd.read_csv(TRIANGLE, parse_dates=["date", "report_date"])
    table = table[(table["report_date"] - table["date"]).dt.days <= LONGEST_DELAY]
    added = table.pivot_table("count", "report_date", "date")
    known = added.fillna(0).cumsum().where(added.notna().cummax())
    return xr.DataArray(known.values, {"vintage": known.index.values, "time": known.columns.values})


def weekly_sums(counts: xr.DataArray) -> xr.DataArray:
    return counts.rolling(time=7).sum().isel(time=slice(-29, None))


def scores(first_day: str) -> tuple[float, float, float]:
    """Return the relative WIS, the coverage of 95% bands and the seconds for one nowcast."""
    known = vintages()
    found = []
    for seed, day in enumerate(pd.date_range(first_day, periods=22, freq="7D")):
        then = known.sel(vintage=slice(day), time=slice(day))
        truth = weekly_sums(known.isel(vintage=-1).sel(time=slice(day))).values
        began = time.perf_counter()
        draws = epiuq.nowcast(then.to_dataset(name="count"), seed=seed)["count"]
        seconds = time.perf_counter() - began
        quantiles = np.quantile(weekly_sums(draws), LEVELS, axis=0).T
        ours = interval_score(LEVELS, quantiles, truth)["wis"].mean()
        uncorrected = np.abs(weekly_sums(then.isel(vintage=-1)).values - truth).mean()
        held = np.mean((quantiles[:, 0] <= truth) & (truth <= quantiles[:, -1]))
        found.append((ours, uncorrected, held, seconds))
    ours, uncorrected, held, seconds = np.mean(found, axis=0)
    return ours / uncorrected, held, seconds


def main() -> None:
    print("| Made on each | Relative WIS | 95% held | Seconds |\n|---|--:|--:|--:|")
    for weekday, first_day in FIRST_DAYS.items():
        print("| {} | {:.3f} | {:.1%} | {:.2f} |".format(weekday, *scores(first_day)))


if __name__ == "__main__":
    main()
