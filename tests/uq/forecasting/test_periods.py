"""Each count keeps its own period, from the case file to the hub file."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import epiuq
from tests.support import refused, warned

WEEKS = pd.date_range("2023-01-07", periods=12, freq="7D")


def steady(**keys):
    usual = {
        "flows": ["new = -> X : a"],
        "compartments": {"X": 0},
        "parameters": {"a": 3},
        "priors": {"a": "uniform(0.1, 50)"},
        "observations": {"cases": "poisson(new)"},
        "time_unit": "day",
        "start_date": "2022-12-31",
    }
    return epiuq.Model(**usual | keys)


def read(folder, columns, **options):
    pd.DataFrame(columns).to_csv(folder / "cases.csv", index=False)
    return epiuq.read_cases(folder / "cases.csv", **options)


def rate_from(data, **keys):
    return epiuq.best_fit(steady(**keys), data, seed=1)["a"].item()


def test_four_weekly_totals_in_a_weekly_table(tmp_path):
    columns = {"date": WEEKS, "cases": 21, "tests": [np.nan, np.nan, np.nan, 168] * 3}
    both = {"observations": {"cases": "poisson(new)", "tests": "negbin(2 * new, 1 + new)"}}
    stated = read(tmp_path, columns, period={"tests": 28})
    assert rate_from(stated, **both) == pytest.approx(3, rel=0.01)
    with warned("tests is given less often"):
        assert rate_from(read(tmp_path, columns), **both) == pytest.approx(3, rel=0.01)


def test_one_day_in_seven_can_be_said_to_be_one_day(tmp_path):
    days = pd.date_range("2023-01-01", periods=28)
    data = read(
        tmp_path,
        {"date": days, "cases": np.where(days.isin(WEEKS), 3, np.nan)},
        period={"cases": 1},
    )
    assert rate_from(data) == pytest.approx(3, rel=1e-3)


def test_scattered_gaps_lengthen_no_period(tmp_path):
    cases = np.where(np.isin(np.arange(12), [2, 5, 6]), np.nan, 21)
    assert rate_from(read(tmp_path, {"date": WEEKS, "cases": cases})) == pytest.approx(3, rel=1e-3)


def test_a_series_that_goes_from_weekly_to_daily(tmp_path):
    dates = WEEKS[:4].append(pd.date_range("2023-01-29", periods=9))
    with warned("spacing of the rows changes"):
        data = read(tmp_path, {"date": dates, "cases": [21] * 4 + [3] * 9})
    assert rate_from(data) == pytest.approx(3, rel=1e-3)


def test_daily_counts_joined_onto_weekly_times_warn(tmp_path):
    daily = read(tmp_path, {"date": pd.date_range("2023-01-01", periods=84), "cases": 3})
    weekly = read(tmp_path, {"date": WEEKS, "deaths": 1})
    with warned("was read with periods of length 1"):
        rate_from(weekly.assign(cases=daily["cases"].drop_vars("period_start")))


def test_resampled_data_take_their_new_periods(tmp_path):
    daily = read(tmp_path, {"date": pd.date_range("2023-01-01", periods=84), "cases": 3})
    assert rate_from(daily.resample(time="W-SAT").sum()) == pytest.approx(3, rel=1e-3)


def exported(runs, folder, target="wk inc covid hosp", **options):
    path = epiuq.export_hub(
        runs,
        folder,
        model_id="a-b",
        reference_date="2023-01-14",
        targets={"expected cases": target},
        output_types=["median"],
        **{"location": "US"} | options,
    )
    return pd.read_csv(path, dtype={"location": str})


def test_half_days_are_summed_to_the_period_of_each_target(tmp_path):
    runs = epiuq.forecast(steady(priors=None), np.arange(1, 43) / 2, seed=1)
    exported(runs, tmp_path, "day inc covid hosp")
    table = exported(runs, tmp_path).groupby("target")
    assert table["value"].agg(list).to_dict() == {
        "day inc covid hosp": pytest.approx([3] * 21),
        "wk inc covid hosp": pytest.approx([21] * 3),
    }
    assert table["horizon"].min().tolist() == [-13, -1]


def test_a_location_that_is_exported_again_replaces_only_itself(tmp_path):
    slow, fast = (
        epiuq.forecast(steady(), WEEKS[:2], samples={"a": [a, a]}, seed=1) for a in (1, 2)
    )
    both = xr.concat([slow, slow], pd.Index(["06", "36"], name="location"))
    exported(both, tmp_path, location=None)
    table = exported(fast, tmp_path, location="06")
    assert table.groupby("location")["value"].mean().to_dict() == pytest.approx({"06": 14, "36": 7})


def test_a_fortnight_is_not_passed_off_as_a_week(tmp_path):
    with refused("count of the 7 days"):
        exported(epiuq.forecast(steady(), WEEKS[1::2], seed=1), tmp_path)


def test_a_daily_forecast_is_scored_on_weekly_sums(tmp_path):
    runs = epiuq.forecast(steady(priors=None), np.arange(1, 29), seed=1)
    scores = epiuq.score(runs, read(tmp_path, {"date": WEEKS[:4], "cases": 21}))
    assert_allclose(scores["crps"], 0.234 * np.sqrt(21), rtol=0.15)


def test_peaks_over_uneven_periods_warn():
    with warned("periods differ in length"):
        epiuq.peaks(epiuq.simulate(steady(), [1, 2, 3, 10, 11]), "new")
