"""Relations that hold for any model, tried on random ones that mix features."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from numpy.testing import assert_allclose

import epiuq
from tests.mixed_models import mixtures
from tests.support import assert_mean, quiet, run

DAYS = np.arange(1, 15)
WEEKS = [7, 14]
OUTPUTS = {
    "ill": "prevalence",
    "cases": "cases",
    "caught": "incidence",
    "burden": "total(prevalence + cases, 0.03)",
}
DATA = xr.Dataset({"y": ("time", [14.0, 16, 20, 22, 25, 30, 31])}, {"time": DAYS[:7]})


def assert_alike(mixture, first, second):
    """Random runs that stop at other times may use their numbers differently."""
    if not mixture.is_random:
        assert_allclose(first, second, rtol=1e-4)
    else:
        assert_mean(
            (first - second).transpose("replicate", ...), 0, slack=0.01 * abs(first).mean().item()
        )


def finer_times_change_nothing_and_days_sum_to_weeks(mixture):
    model = mixture.model()
    daily, weekly = (
        run(model, times, mixture.method, 200, outputs=OUTPUTS) for times in (DAYS, WEEKS)
    )
    for name in ("ill", "burden"):
        assert_alike(mixture, daily[name].sel(time=WEEKS), weekly[name])
    assert_alike(mixture, daily["cases"].rolling(time=7).sum().sel(time=WEEKS), weekly["cases"])


def a_stratum_of_one_changes_nothing(mixture):
    plain, single = (
        run(replace(mixture, groups=groups).model(), WEEKS, mixture.method, 200, outputs=OUTPUTS)
        for groups in ("", "a")
    )
    for name in OUTPUTS:
        assert_alike(mixture, plain[name], single[name])


def saving_and_loading_change_nothing(mixture, folder):
    runs = run(mixture.model(), WEEKS, mixture.method, 3, outputs=OUTPUTS)
    epiuq.save(runs, folder / "runs.nc")
    with quiet():
        again = run(epiuq.load(folder / "runs.nc"), WEEKS, mixture.method, 3, outputs=OUTPUTS)
    saved = xr.load_dataset(folder / "runs.nc")
    assert saved.equals(again)
    assert [saved[name].attrs["kind"] for name in OUTPUTS] == ["stock", "count", "count", "stock"]


def an_ode_forecast_is_one_run_through_the_origin(mixture, folder):
    model = mixture.model()
    with quiet():
        epiuq.save(epiuq.best_fit(model, DATA, seed=1), folder / "fit.nc")
    fit = xr.load_dataset(folder / "fit.nc")
    asked = {"samples": fit, "outputs": OUTPUTS}
    whole = epiuq.simulate(model, DAYS, origin="start", **asked)
    expected = whole.sel(time=DAYS[7:])
    expected["burden"] = (expected["burden"] - whole["burden"].sel(time=7)) * 1.03 ** (7 / 365.25)
    resumed = epiuq.simulate(model, DAYS[7:], origin="fit", **asked)
    forecast = epiuq.forecast(model, DAYS[7:], replicates=1, seed=1, **asked)
    reports = epiuq.forecast(model, DAYS, origin="start", replicates=1, seed=1, **asked)
    assert_allclose(forecast["expected y"], reports["expected y"].sel(time=DAYS[7:]), rtol=1e-3)
    for name in OUTPUTS:
        for found in (resumed, forecast):
            assert_allclose(found[name].squeeze(), expected[name].squeeze(), rtol=1e-4)


def check_all(mixture, folder):
    finer_times_change_nothing_and_days_sum_to_weeks(mixture)
    a_stratum_of_one_changes_nothing(mixture)
    saving_and_loading_change_nothing(mixture, folder)
    exact = replace(mixture, method="ode", has_noise=False)
    an_ode_forecast_is_one_run_through_the_origin(exact, folder)


@settings(max_examples=5)
@given(mixture=mixtures())
def test_a_few_mixtures(mixture, tmp_path_factory):
    check_all(mixture, tmp_path_factory.mktemp("mixture"))


@pytest.mark.slow
@settings(max_examples=60)
@given(mixture=mixtures())
def test_many_mixtures(mixture, tmp_path_factory):
    check_all(mixture, tmp_path_factory.mktemp("mixture"))
