"""Daily and weekly counts in one fit, its forecast, its backtest and its plots."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import epiuq
from tests.support import assert_mean, quiet, warned

MODEL = epiuq.Model(
    flows=["new = -> X : rate"],
    compartments={"X": 0},
    parameters={"rate": 30},
    priors={"rate": "uniform(29.99, 30.01)"},
    observations={"cases": "negbin(new, 5)", "deaths": "negbin(0.1 * new, 5)"},
    time_unit="day",
    start_date="2024-11-03",
)
DAYS = pd.date_range("2024-11-04", periods=42)
TABLE = pd.DataFrame({"date": DAYS, "cases": 30, "deaths": np.tile([np.nan] * 6 + [21], 6)})
DATA = epiuq.read_cases(TABLE, period={"deaths": 7})


@pytest.fixture(scope="module")
def posterior():
    with quiet():
        return epiuq.calibrate(MODEL, DATA, seed=1)


@pytest.mark.parametrize("method", ["ode", "tau-leap"])
def test_a_weekly_forecast_of_daily_counts_has_the_noise_of_seven_reports(posterior, method):
    runs = epiuq.forecast(MODEL, [49, 56], samples=posterior, method=method, seed=1).squeeze()
    is_random = method != "ode"
    daily = 30 + 30**2 / 5 + is_random * (30 + 30 / 5)
    weekly = 21 + 21**2 / 5 + is_random * 0.01 * (210 + 210 / 5)
    assert_mean((runs["cases"] - 210) ** 2, 7 * daily)
    assert_mean((runs["deaths"] - 21) ** 2, weekly)
    assert_allclose(runs["expected cases"], runs["new"])  # the reports are of these very paths


def test_a_backtest_forecasts_weekly_counts_for_their_own_weeks():
    with quiet():
        found = epiuq.backtest(MODEL, DATA, origins=[28], horizon=14, seed=1, ess=200)
    medians = found["forecast"].sel(quantile=0.5).squeeze("origin")
    assert medians.sel(series="cases").notnull().all()
    deaths = medians.sel(series="deaths").dropna("horizon")
    assert deaths["horizon"].values.tolist() == [7, 14]
    assert_allclose(deaths, 19, atol=2)  # the median of negbin(21, 5)


def test_an_empty_cell_does_not_move_the_start():
    with warned("at the end of 2024-11-03"):
        found = epiuq.log_likelihood(MODEL.replace(start_date=None), DATA)
    assert found["log_likelihood"] == epiuq.log_likelihood(MODEL, DATA)["log_likelihood"]


@pytest.mark.parametrize(
    ("times", "series", "level"),
    [([49, 56], "cases", 210), ([43, 44], "deaths", 3), ([43, 44], "cases", 30)],
)
def test_data_are_drawn_over_periods_like_the_forecasts(posterior, times, series, level):
    runs = epiuq.forecast(MODEL, times, samples=posterior, seed=1)
    ax = epiuq.plots.fan(runs, series, data=DATA, ax=Figure().add_subplot())
    assert_allclose(ax.lines[-1].get_ydata(), level)
