"""Posteriors, paths and forecasts of stochastic models, against exact answers."""

import json
from functools import cache

import arviz_stats
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import epiuq
from epiuq.inference.samplers.settings import SETTINGS
from tests.inference import exact
from tests.inference.likelihood.test_particle_filter import SHOCKED, STEPPED, WALK, WALK_DATA
from tests.inference.test_calibration import assert_posterior, counts, steady
from tests.support import (
    SHARED,
    Z,
    assert_mean,
    assert_share,
    function_of,
    needs_shared,
    quiet,
    warned,
)
from validation import coverage, filters
from validation.filters import SMALL_SIR, SMALL_SIR_DATA

CERTAIN = {"beta": "uniform(0.99999, 1.00001)"}


@cache
def posterior():
    return epiuq.calibrate(SMALL_SIR, SMALL_SIR_DATA, method="gillespie", seed=1)


def assert_near(values, expected, effective):
    """The mean over the first axis, of draws that are worth so many independent ones."""
    values = np.asarray(values)
    gaps = np.abs(values.mean(axis=0) - expected)
    assert (gaps <= Z * values.std(axis=0) / np.sqrt(effective) + 1e-9).all(), values.mean(axis=0)


@pytest.mark.slow
def test_the_exact_posterior():
    for name, value in exact.posterior(SMALL_SIR_DATA["y"].values).items():
        assert_allclose(value, exact.POSTERIOR[name], atol=2e-4)


def test_the_posterior_and_the_evidence_of_a_small_sir():
    found = posterior()
    assert_posterior(found, "beta", *exact.POSTERIOR["beta"])
    assert_posterior(found, "gamma", *exact.POSTERIOR["gamma"])
    # The bridge's variance is about 1 / (pairs x overlap), with over 1,000 pairs' worth here.
    assert found.attrs["log_evidence"] == pytest.approx(
        exact.POSTERIOR["log evidence"], abs=Z / np.sqrt(1000)
    )
    assert_near(found["I(origin)"].values.ravel(), exact.POSTERIOR["I at the origin"], 1000)
    assert found.attrs["converged"]


def test_a_forecast_goes_on_from_each_draws_state_however_the_posterior_is_held(tmp_path):
    epiuq.save(posterior(), tmp_path / "fit.nc")
    loaded = xr.load_dataset(tmp_path / "fit.nc")
    stacked = loaded.stack(sample=("draw", "chain"))
    first, *others = (
        epiuq.forecast(SMALL_SIR, [12, 13], samples=each, seed=1)
        for each in (posterior(), loaded, stacked)
    )
    assert all(first.equals(each) for each in others)
    assert (first["I"].sel(time=12).squeeze() == stacked["I(origin)"].values).all()
    assert_near(first["y"].sel(time=13).squeeze(), exact.POSTERIOR["next count"], 1000)
    some = posterior().isel(draw=slice(None, None, 5))
    for draws in (some, some.reset_coords(drop=True)):
        assert_near(
            epiuq.forecast(SMALL_SIR, [13], samples=draws, seed=1)["y"].squeeze(),
            exact.POSTERIOR["next count"],
            500,
        )


def test_paths_are_smoothed_and_an_earlier_origin_lies_on_them():
    with warned("do not inform"):
        fit = epiuq.calibrate(SMALL_SIR, SMALL_SIR_DATA, priors=CERTAIN, method="gillespie", seed=2)
    logs, means = exact.smoothed(np.arange(1, 13), SMALL_SIR_DATA["y"].values)
    assert_allclose(
        [logs.sum(), means[-1]], exact.continuous(SMALL_SIR_DATA["y"].values)[:2], atol=1e-6
    )
    paths = epiuq.reconstruct(fit, seed=1)
    assert_near(paths["I"], means, 1000)
    assert (paths["S"].diff("time") <= 0).all() and (
        paths["S"] + paths["I"] + paths["R"] == 50
    ).all()
    earlier = epiuq.forecast(SMALL_SIR, [5, 6], samples=fit, origin=5, seed=1)
    assert (earlier["I"].sel(time=5).squeeze() == paths["I"].sel(time=5)).all()


@pytest.mark.parametrize(("model", "shock_sd"), [(SMALL_SIR, 0), (SHOCKED, 0.5)])
@pytest.mark.slow
def test_a_best_fit_has_a_past_for_each_replicate(model, shock_sd):
    expected = exact.stepped(SMALL_SIR_DATA["y"].values, shock_sd)[1:]
    with quiet():
        best = epiuq.best_fit(model, SMALL_SIR_DATA, priors=CERTAIN, seed=1, **STEPPED)
    runs = epiuq.forecast(model, [12, 13], samples=best, seed=1).squeeze("sample")
    assert json.loads(runs.attrs["options"])["step"] == 0.25
    assert_mean(runs["I"].sel(time=12), expected[0])
    assert_mean(runs["y"].sel(time=13), expected[1])


def test_noise_is_filtered_carried_on_and_shared_with_a_scenario():
    model = WALK.replace(
        flows=["-> X : rate"],
        parameters={"rate": 1},
        priors={"x0": "uniform(9.9999, 10.0001)"},
        scenarios={"faster": {"parameters": {"rate": 3}}},
    )
    with warned("do not inform"):
        fit = epiuq.calibrate(model, WALK_DATA, seed=1)
    plain, faster = (
        epiuq.forecast(each, [15, 19], samples=fit, seed=1).squeeze("replicate")
        for each in (model, model.replace(scenario="faster"))
    )
    level = 10 + plain["walk"]
    _, mean, sd = exact.kalman(WALK_DATA["time"].values, WALK_DATA["cases"].values)
    assert_near(level, mean, 1000)
    assert_near((level - mean) ** 2, sd**2 + np.array([0, 4 * 0.36]), 1000)
    assert plain["walk"].equals(faster["walk"])
    assert_allclose(faster["X"].mean("sample"), [15, 27])


def test_a_past_event_does_not_fire_again_in_any_stratum():
    model = epiuq.Model(
        strata={"town": ["a/b", "c d"]},
        flows=["new = -> X[town] : rate * exp(drift[town])"],
        compartments={"X[town]": 0, "Alarms": 0},
        parameters={"rate": 10},
        noise={"drift[town]": "mean_reverting(0.1, 5)"},
        events=[{"when": "sum(X) > 30", "set": {"Alarms": "Alarms + 1", "rate": "rate / 2"}}],
        priors={"rate": "uniform(5, 20)"},
        observations={"cases": "poisson(sum(new))"},
    )
    fit = epiuq.calibrate(model, counts([21, 14, 9, 11]), method="gillespie", ess=200, seed=1)
    runs = epiuq.forecast(
        model, [4, 8], samples=fit, outputs={"n": "Alarms", "now": "rate"}, seed=1
    )
    assert (runs["n"] == 1).all()
    assert_allclose(runs["now"].squeeze().T / runs["rate"], 0.5)


def test_the_ode_has_its_evidence_and_opens_in_arviz(tmp_path):
    values = np.array([9, 14, 8, 11, 7.0])
    fit = epiuq.calibrate(steady(), counts(values), seed=1)

    def evidence(values):
        shape = 2 + values.sum()
        constant = special.gammaln(shape) - special.gammaln(values + 1).sum() - 2 * np.log(5)
        return constant - shape * np.log(0.2 + len(values))

    assert fit.attrs["log_evidence"] == pytest.approx(evidence(values), abs=Z / np.sqrt(4000))
    epiuq.save(fit, tmp_path / "fit.nc")
    assert xr.load_dataset(tmp_path / "fit.nc").identical(fit)
    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        assert_allclose(tree["observed_data"]["cases"], values)
        left_out = [evidence(values) - evidence(np.delete(values, at)) for at in range(5)]
        assert_allclose(
            arviz_stats.loo(tree, pointwise=True).elpd_i, left_out, atol=Z / np.sqrt(4000)
        )


def test_separate_modes_get_their_weights():
    model = function_of("x^2", x="normal(0.5, 2)").replace(observations={"cases": "normal(f, 0.1)"})
    fit = epiuq.calibrate(model, counts([4.0]), seed=1)
    left, right = stats.norm.pdf([-2, 2], 0.5, 2)
    assert_share((fit["x"] > 0).mean(), json.loads(fit.attrs["ess"])["x"], right / (left + right))


def test_an_ode_fit_to_small_counts_names_the_remedy():
    with warned('counts are small.*method="gillespie"'):
        epiuq.calibrate(SMALL_SIR, SMALL_SIR_DATA, seed=1)


def test_too_few_particles_are_warned_of():
    with warned("too noisy to sample well"):
        epiuq.calibrate(
            SMALL_SIR, SMALL_SIR_DATA, method="gillespie", particles=2, steps=10, seed=1
        )


def test_a_fit_is_the_same_on_threads_and_on_a_cluster():
    from distributed import Client

    options = {"seed": 1, "ess": 50, "steps": 10, "particles": 40, **STEPPED}
    with quiet(), Client(processes=False, n_workers=2, dashboard_address=None) as client:
        one, *others = (
            epiuq.calibrate(SHOCKED, SMALL_SIR_DATA, **options, **place)
            for place in ({"threads": 1}, {"threads": 3}, {"client": client})
        )
    assert all(one.identical(each) for each in others)


def test_a_backtest_fits_by_its_method_and_sums_each_series_to_its_periods():
    model = steady(observations={"cases": "poisson(new)", "deaths": "poisson(new)"})
    data = counts(np.full(12, 10.0), deaths=np.tile([np.nan, np.nan, 30], 4))
    data.coords["period_start(deaths)"] = data["time"] - 3
    found = epiuq.backtest(model, data, origins=[9], horizon=3, method="gillespie", ess=200, seed=1)
    deaths = found.sel(series="deaths", forecaster="model", horizon=3)
    assert deaths["coverage"].sel(level=0.5) == 1 and deaths["wis"] < 3


@pytest.mark.slow
def test_ten_correlated_parameters_converge():
    model, data = filters.stepped_seir()
    with quiet():
        fit = epiuq.calibrate(model, data, seed=1)
    assert arviz_stats.rhat(fit).to_dataarray().max() <= SETTINGS.r_hat_with_spare_draws
    assert arviz_stats.ess(fit).to_dataarray().min() >= 1000


@needs_shared
@pytest.mark.slow
def test_the_best_fit_of_measles_in_consett():
    data = filters.consett_data(SHARED / "data")
    best = epiuq.best_fit(filters.CONSETT, data, seed=1, **filters.CONSETT_METHOD)
    again = epiuq.log_likelihood(
        filters.CONSETT, data, samples=best, particles=30_000, seed=2, **filters.CONSETT_METHOD
    )
    assert again["log_likelihood"] > -104.35 - 0.5


@pytest.mark.slow
@pytest.mark.parametrize("truth", coverage.TRUTHS)
def test_intervals_cover_at_their_nominal_rates(truth):
    assert_share(coverage.fit_and_forecast(truth, 40), 40, coverage.LEVELS)
