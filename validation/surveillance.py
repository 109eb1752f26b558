"""Forecasts from late, uneven and incomplete reports: ``python -m validation.surveillance``.

The reports are made case by case here, and not by epiuq's observation model.
"""

from __future__ import annotations

import warnings

import numpy as np
import xarray as xr

import epiuq

START = np.datetime64("2025-01-05")  # a Sunday
FITTED_DAYS = 42
AHEAD = 14
REPORTED = 0.4
FACTORS = np.array([1.35, 1.15, 1.1, 1.1, 1.05, 0.7, 0.55])
ARRIVING = [0.3, 0.3, 0.2, 0.1, 0.1]  # the share of a day's reports that is entered each day
PLAIN = epiuq.Model(
    flows=["S -> E : beta * S * I / 1e5", "onset = E -> I : E / 3", "I -> R : I / 4"],
    compartments={"S": 1e5, "E": "seeds", "I": "seeds", "R": 0},
    parameters={"beta": 0.45, "seeds": 40, "k": 40},
    priors={"beta": "uniform(0.38, 0.52)", "seeds": "uniform(20, 80)", "k": "loguniform(5, 200)"},
    observations={"cases": f"negbin({REPORTED} * onset, k)"},
    time_unit="day",
    start_date=str(START),
)
OPTIONS = {"delay": "gamma(mean=4, sd=2)", "weekday": True, "incomplete": True}
FULL = PLAIN.replace(
    observations={"cases": {"distribution": f"negbin({REPORTED} * onset, k)", **OPTIONS}}
)


def outbreak(seed: int) -> tuple[xr.Dataset, np.ndarray]:
    """Return the vintages of the fitted days, and the final counts of the days ahead."""
    generator = np.random.default_rng(seed)
    truth = epiuq.sample(PLAIN, 1, seed=seed)
    days = FITTED_DAYS + AHEAD
    times = np.arange(1, 10 * days + 1) / 10
    onsets = epiuq.simulate(PLAIN, times, samples=truth)["onset"].values.ravel()
    moments = np.repeat(times - 0.05, generator.poisson(3 * onsets))
    day = np.floor(moments + generator.gamma(4, 1, len(moments))).astype(int)
    k = truth["k"].item()
    kept = REPORTED / 3 * np.resize(FACTORS, days) * generator.gamma(k, 1 / k, days)
    finals = generator.binomial(np.bincount(day, minlength=days)[:days], kept.clip(0, 1))
    entered = generator.multinomial(finals[:FITTED_DAYS], ARRIVING).cumsum(axis=1)
    ages = np.subtract.outer(np.arange(FITTED_DAYS), np.arange(FITTED_DAYS))
    known = np.where(ages >= 0, entered[np.arange(FITTED_DAYS), ages.clip(0, 4)], np.nan)
    dates = START + 1 + np.arange(FITTED_DAYS)
    data = xr.Dataset({"cases": (("vintage", "time"), known)}, {"vintage": dates, "time": dates})
    return data, finals[FITTED_DAYS:]


def coverage(model: epiuq.Model, count: int) -> float:
    """Return how often the 90% bands held the counts of the 14 days ahead."""
    held = []
    for seed in range(count):
        data, later = outbreak(seed)
        with warnings.catch_warnings(action="ignore", category=epiuq.EpiuqWarning):
            fit = epiuq.calibrate(model, data, ess=200, seed=seed)
        runs = epiuq.forecast(model, FITTED_DAYS + 1 + np.arange(AHEAD), samples=fit, seed=seed)
        low, high = runs["cases"].quantile([0.05, 0.95], "sample").values
        held.append((low <= later) & (later <= high))
    return float(np.mean(held))


def main() -> None:
    for name, model in {"with the three options": FULL, "without them": PLAIN}.items():
        print(f"The 90% bands held {coverage(model, 100):.1%} {name}.", flush=True)


if __name__ == "__main__":
    main()
