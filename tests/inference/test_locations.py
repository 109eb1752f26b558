"""One fit for each location, and backtests that see only what was known."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import epiuq
from tests.support import Z, quiet, warned

# A Poisson rate with a gamma prior has a gamma posterior.
MODEL = epiuq.Model(
    flows=["new = -> X : rate * population"],
    compartments={"X": "population"},
    parameters={"rate": 10, "population": 1},
    priors={"rate": "gamma(2, 10)"},
    observations={"cases": "poisson(new)"},
    time_unit="day",
    start_date="2025-01-01",
)
DAYS = pd.date_range("2025-01-02", periods=5)
COUNTS = {"01": [9, 12, 8, 11, 10], "02": [61, 55, 70, 58, 66]}
PEOPLE = {"01": 1, "02": 3}


def long_table(counts=COUNTS):
    rows = [
        {"date": day, "fips": place, "cases": count, "population": PEOPLE.get(place, 1)}
        for place, series in counts.items()
        for day, count in zip(DAYS, series)
    ]
    return epiuq.read_cases(pd.DataFrame(rows), location="fips")


@pytest.fixture(scope="module")
def posterior():
    return epiuq.calibrate(MODEL, long_table(), seed=1)


def test_each_location_has_its_own_posterior_and_population(posterior):
    for place, counts in COUNTS.items():
        shape, rate = 2 + sum(counts), 0.1 + 5 * PEOPLE[place]
        error = np.sqrt(shape) / rate / np.sqrt(1000)
        assert abs(posterior["rate"].sel(location=place).mean() - shape / rate) < Z * error


def test_a_locations_result_does_not_depend_on_the_others_or_the_threads(posterior):
    alone = epiuq.calibrate(MODEL, long_table({"02": COUNTS["02"]}), seed=1, threads=1)
    shared = {"draw": posterior["draw"], "location": "02"}
    assert_allclose(alone["rate"].sel(shared), posterior["rate"].sel(shared))


def test_one_failure_does_not_lose_the_rest():
    with warned("in 03, there is no result, since every value in the data is missing"):
        found = epiuq.calibrate(MODEL, long_table(COUNTS | {"03": [np.nan] * 5}), seed=1, ess=100)
    assert found["location"].values.tolist() == ["01", "02"]
    assert list(json.loads(found.attrs["failures"])) == ["03"]


def test_a_saved_posterior_reaches_one_hub_file(posterior, tmp_path):
    epiuq.save(posterior, tmp_path / "fit.nc")
    loaded = xr.load_dataset(tmp_path / "fit.nc")
    runs = epiuq.forecast(MODEL, ["2025-01-07"], samples=loaded, seed=1)
    path = epiuq.export_hub(
        runs,
        tmp_path,
        model_id="a-b",
        reference_date="2025-01-07",
        targets={"cases": "daily cases"},
        output_types=["mean"],
    )
    means = pd.read_csv(path, dtype={"location": str}, index_col="location")["value"]
    for place, people in PEOPLE.items():
        expected = people * posterior["rate"].sel(location=place).mean().item()
        assert abs(means[place] - expected) < Z * np.sqrt(expected / runs.sizes["sample"])
    one = epiuq.forecast(MODEL, ["2025-01-07"], samples=loaded.sel(location="02"), seed=1)
    assert_allclose(one["expected cases"].mean(), runs["expected cases"].sel(location="02").mean())


@pytest.mark.slow
def test_a_cluster_gives_the_same_posterior(posterior):
    from distributed import Client

    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        found = epiuq.calibrate(MODEL, long_table(), seed=1, client=client)
    assert found["rate"].equals(posterior["rate"])


def vintages(revised):
    first = pd.DataFrame({"known": DAYS[2], "date": DAYS[:3], "cases": [9, 12, 8]})
    second = pd.DataFrame({"known": DAYS[4], "date": DAYS, "cases": revised})
    return epiuq.read_cases(pd.concat([first, second]), time="date", vintage="known")


def test_an_origin_sees_its_own_vintage_and_is_scored_on_the_latest():
    with quiet():
        same, revised = (
            epiuq.backtest(MODEL, vintages(later), horizon=2, seed=1, ess=200)
            for later in ([9, 12, 8, 11, 10], [90, 120, 80, 110, 100])
        )
    assert same["forecast"].equals(revised["forecast"])
    assert revised["observed"].values.ravel().tolist() == [110, 100]


def test_scores_on_the_log_scale_are_those_of_logged_values():
    runs = epiuq.forecast(MODEL.replace(parameters={"population": 50}), DAYS, outputs=[], seed=1)
    data = long_table().sel(location="02", drop=True)[["cases"]]
    logged = epiuq.score(
        runs.assign(cases=np.log1p(runs["cases"]).assign_attrs(runs["cases"].attrs)), np.log1p(data)
    )
    # Quantiles are interpolated between neighbouring runs, before or after the log.
    assert_allclose(epiuq.score(runs, data)["wis_log"], logged["wis"], rtol=1e-3)
