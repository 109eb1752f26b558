"""Forecasts from data as they stand on the day: late, midweek, or as running totals."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import epiuq
from epiuq import EpiuqError, EpiuqWarning

MODEL = epiuq.Model(
    flows=["new = -> X : rate"],
    compartments={"X": 0},
    parameters={"rate": 10},
    priors={"rate": "uniform(0.01, 100)"},
    observations={"cases": "poisson(new)"},
    start_date="2023-12-30",
    time_unit="day",
)
DAYS = [10, 7, 13, 9, 11, 14, 6, 10, 8, 13, 9]
SATURDAYS = ["2024-01-13", "2024-01-20"]


def daily(values, first="2023-12-31", **options):
    dates = pd.date_range(first, periods=len(values))
    return epiuq.read_cases(pd.DataFrame({"date": dates, "cases": values}), **options)


def hub_rows(runs, folder, targets, **options):
    asked = {"model_id": "our-model", "reference_date": SATURDAYS[0], "targets": targets}
    location = None if "location" in runs.dims else "01"
    return pd.read_csv(epiuq.export_hub(runs, folder, location=location, **asked, **options))


def test_a_late_location_is_forecast_over_the_same_periods(tmp_path):
    data = xr.concat([daily(DAYS), daily(DAYS[:7] + [np.nan] * 4)], "location")
    fit = epiuq.calibrate(MODEL, data.assign_coords(location=["01", "02"]), ess=200, seed=1)
    for runs in (
        epiuq.forecast(MODEL, SATURDAYS, samples=fit, seed=1),
        epiuq.simulate(MODEL, SATURDAYS, samples=fit, origin="fit"),
    ):
        assert_allclose((runs["new"] / runs["rate"]).mean("sample"), [[3, 7]] * 2)
    epiuq.save(fit, tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
        logs = tree["log_likelihood"]["cases"].isel(chain=0, draw=0)
        assert logs.count("cases_time").values.tolist() == [11, 7]
    runs = epiuq.forecast(MODEL, SATURDAYS, samples=fit, seed=1)
    with pytest.warns(EpiuqWarning, match="left out for 2024-01-13"):
        rows = hub_rows(runs, tmp_path, {"cases": "wk inc flu hosp"}, output_types="mean")
    assert_allclose(rows["value"], [70] * 3, rtol=0.1)


def test_a_running_total_counts_from_the_models_start():
    data = daily(310 + 10 * np.arange(10), "2024-01-30", cumulative=True)
    for part in (data, data.isel(time=slice(3, None))):
        assert epiuq.best_fit(MODEL, part, seed=1)["rate"].item() == pytest.approx(10, rel=1e-3)
    with pytest.warns(EpiuqWarning, match="before the model's start"):
        epiuq.log_likelihood(MODEL.replace(start_date="2024-01-29"), data)


def test_a_posteriors_mean_has_reporting_noise():
    middle = epiuq.calibrate(MODEL, daily([9, 12, 10]), ess=200, seed=1).mean(keep_attrs=True)
    cases = epiuq.forecast(MODEL, [4], samples=middle, seed=1)["cases"]
    assert cases.var().item() == pytest.approx(middle["rate"].item(), rel=0.2)


@pytest.fixture(scope="module")
def midweek():
    """The data end on Wednesday. The first week had 140 cases, and this one has 8 so far."""
    fit = epiuq.best_fit(MODEL, daily([20] * 7 + [2] * 4), seed=1)
    return epiuq.forecast(MODEL, SATURDAYS, samples=fit, seed=1)


def test_the_days_already_observed_count_towards_their_week(midweek, tmp_path):
    rows = hub_rows(midweek, tmp_path, {"cases": "wk inc cases"}, output_types="mean")
    assert_allclose(rows["value"], midweek["cases"].mean("replicate").squeeze() + np.array([8, 0]))
    with pytest.warns(EpiuqWarning, match="give the origin 2024-01-06"):
        hub_rows(midweek, tmp_path, {"new": "wk inc cases"})
    fit = epiuq.best_fit(MODEL, daily(DAYS), seed=1)
    advised = epiuq.forecast(MODEL, SATURDAYS, samples=fit, origin="2024-01-06", seed=1)
    rows = hub_rows(advised, tmp_path / "b", {"new": "wk inc cases"}, output_types="mean")
    assert_allclose(rows["value"], [7 * fit["rate"].item()] * 2)


def test_flusight_gets_whole_numbers_a_peak_and_no_categories(midweek, tmp_path):
    weekly = hub_rows(midweek, tmp_path / "a", {"cases": "wk inc flu hosp"})
    assert (weekly["value"] % 1 == 0).all()
    peak = hub_rows(midweek, tmp_path / "b", {"cases": "peak inc flu hosp"})
    assert peak["horizon"].isna().all() and peak["value"].tolist() == [140] * 23
    for target in ("wk flu hosp rate change", "peak week inc flu hosp"):
        with pytest.raises(EpiuqError, match="categories"):
            hub_rows(midweek, tmp_path, {"cases": target})


def test_a_peak_beyond_the_forecast_is_warned_of(tmp_path):
    runs = epiuq.forecast(MODEL, ["2024-01-06", *SATURDAYS], seed=1)
    with pytest.warns(EpiuqWarning, match="end of the season"):
        hub_rows(runs, tmp_path, {"cases": "peak inc flu hosp"})
