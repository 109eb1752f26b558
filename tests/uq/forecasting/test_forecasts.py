import numpy as np
import pandas as pd
import pytest
import scoringrules
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import epiuq
from epiuq.uq.forecasting.hub import QUANTILES
from epiuq.uq.forecasting.scoring import interval_score, scores_of
from tests.inference.test_calibration import counts, steady
from tests.support import (
    METHODS,
    assert_follows,
    assert_mean,
    assert_share,
    options_of,
    quiet,
    refused,
    run,
    sir,
    warned,
)

DATA = counts([1010, 990, 1000])


@pytest.fixture(scope="module")
def posterior():
    return epiuq.calibrate(steady(priors={"a": "gamma(2, 500)"}), DATA, seed=0)


def test_the_forecast_is_the_exact_posterior_predictive():
    drawn = {"a": stats.gamma(20, scale=0.5).rvs(50_000, random_state=0)}
    runs = epiuq.forecast(steady(), [4], samples=drawn, origin=3, seed=0)
    assert_follows(runs["cases"].values.ravel(), stats.nbinom(20, 2 / 3))


@pytest.mark.parametrize("method", METHODS)
def test_a_forecast_carries_on_from_the_fitted_state(posterior, method):
    runs = epiuq.forecast(
        steady(), [3, 4, 6], samples=posterior, method=method, seed=0, **options_of(method)
    ).squeeze()
    assert_allclose(runs["X"][:, 0], 3 * runs["a"], atol=1)
    assert runs["period_start"].values.tolist() == [3, 3, 4] and runs["cases"][:, 0].isnull().all()
    assert_mean(runs["cases"][:, 1:] - runs["a"] * xr.DataArray([1, 2], dims="time") + 1, 1)


def test_a_scenario_starts_at_the_origin_and_past_events_do_not_repeat(posterior):
    model = steady(scenarios={"cut": {"parameters": {"a": "a / 2"}}})
    base, cut = (
        epiuq.forecast(model.replace(scenario=s), [4, 5], samples=posterior, seed=0)
        for s in (None, "cut")
    )
    assert_allclose(cut["X"][:, 1], 4 * cut["a"])
    found = epiuq.averted(base, cut, "new")
    assert_allclose(found["share"], 0.5)
    assert_allclose(found["averted"], posterior["a"].quantile([0.025, 0.5, 0.975]))
    with refused("different seeds"):
        epiuq.averted(base, epiuq.forecast(model, [4, 5], samples=posterior, seed=1), "cases")
    doubled = steady(events=[{"at": 1, "set": {"a": "2 * a", "X": "X + 100"}}])
    assert epiuq.forecast(doubled, [3], samples={"a": [1]}, origin=2)["X"].item() == pytest.approx(
        105
    )


def test_the_sources_of_spread():
    runs = epiuq.forecast(
        steady(),
        [1],
        samples={"a": np.linspace(5, 15, 30_000)},
        method="gillespie",
        replicates=2,
        seed=0,
    )
    assert_allclose(epiuq.spread(runs, "cases")["sd"][:, 0] ** 2, [100 / 12, 10, 10], rtol=0.06)


@given(st.integers(1, 60), st.floats(0.01, 0.99))
def test_bands_are_the_quantiles(count, level):
    values = xr.DataArray(
        np.random.default_rng(count).normal(size=(count, 2, 3)),
        dims=("sample", "replicate", "time"),
    )
    exact = np.quantile(values, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=(0, 1))
    assert_allclose(epiuq.bands(values, level)[0], exact, atol=1e-12)


def test_a_nan_run_is_not_hidden():
    with warned("some runs are NaN"):
        assert epiuq.bands(xr.DataArray([1, np.nan, 3], dims="sample")).isnull().all()


def test_simultaneous_bands_hold_whole_curves():
    first, fresh = (
        run(sir(cases=20), np.arange(12.0), "gillespie", 5000, seed)["I"] for seed in (1, 2)
    )
    inside = []
    for simultaneous in (False, True):
        band = epiuq.bands(first, 0.9, simultaneous=simultaneous)[0]
        inside.append(((band[0] <= fresh) & (fresh <= band[2])).all("time").mean())
    assert inside[0] < 0.7
    assert_share(inside[1], 2500, 0.9, slack=0.01)


def test_peaks_come_from_the_trajectories():
    r0 = np.array([2.0, 4.0])
    found = epiuq.peaks(run(sir(10**6), np.linspace(0, 30, 3001), samples={"beta": r0}), "I")
    assert_allclose(found["size"] / 1e6, 1 - (1 + np.log(r0)) / r0, rtol=1e-4)
    assert found["timing"][0] > found["timing"][1]
    with warned("highest at the last time"):
        epiuq.peaks(run(sir(), [1, 2]), "I")


def test_pooling_follows_the_weights():
    low, high = (
        epiuq.forecast(steady(), [1], samples={"a": [a] * n}, seed=0)
        for a, n in ((1, 300), (100, 100))
    )
    pooled = epiuq.pool({"low": low, "high": high}, {"low": 1, "high": 3})
    assert (
        pooled["X"].mean() == pytest.approx(75.25) and (pooled["member"] == "high").mean() == 0.75
    )
    with refused("differ in their times"):
        epiuq.pool([low, high.assign_coords(time=[2])])


def test_scores_equal_an_independent_librarys():
    assert interval_score(np.array([0.25, 0.5, 0.75]), np.array([2, 3, 10]), np.array(12.0))[
        "wis"
    ] == pytest.approx(17 / 3)
    ensemble, observed = np.random.default_rng(0).gamma(2, 5, (4, 500)), np.array([0.1, 8, 12, 70])
    found, levels = scores_of(ensemble, observed), np.array(QUANTILES)
    pinball = scoringrules.quantile_score(
        observed[:, None], np.quantile(ensemble, levels, axis=1).T, levels
    )
    assert_allclose(found["wis"], 2 * pinball.mean(axis=1))
    assert_allclose(
        found["crps"],
        scoringrules.crps_ensemble(observed, ensemble, estimator="nrg"),
    )
    assert found["coverage"].sel(level=0.9).values.tolist() == [0, 1, 1, 0]
    assert found["overprediction"][0] > 0 == found["underprediction"][0]


def test_a_count_is_scored_only_against_its_own_period():
    data = counts([10, 10], [2.0, 3.0])
    assert epiuq.score(epiuq.forecast(steady(), [1, 2, 3], seed=0), data).sizes["time"] == 2
    with refused("counts from 0.0, but the data from 1.0"):
        epiuq.score(epiuq.forecast(steady(), [2, 3], seed=0), data)


def test_a_backtest_never_sees_later_data():
    values = [10, 12, 9, 11, 8, 10, 13]
    with quiet():
        first, second = (
            epiuq.backtest(steady(), counts(each), origins=[4], horizon=2, seed=0)
            for each in (values, [*values[:5], 50, 500])
        )
    assert first["wis"].sel(horizon=1).equals(second["wis"].sel(horizon=1))
    assert_allclose(first["dispersion"], second["dispersion"])
    assert (second["wis"].sel(horizon=2) > 10 * first["wis"].sel(horizon=2)).all()


def test_hub_export(tmp_path):
    model = steady(start_date="2024-12-28")
    runs = epiuq.forecast(model, pd.date_range("2025-01-04", periods=4, freq="7D"), seed=0)
    options = {
        "model_id": "our_team-sir",
        "reference_date": "2025-01-11",
        "targets": {"cases": "wk inc flu hosp"},
        "location": "01",
    }
    path = epiuq.export_hub(runs, tmp_path, output_types=["quantile", "sample"], **options)
    table = pd.read_csv(path, dtype=str)
    assert path == tmp_path / "model-output/our_team-sir/2025-01-11-our_team-sir.csv"
    assert (
        " ".join(table)
        == "reference_date target horizon target_end_date location output_type output_type_id value"
    )
    assert table.iloc[4].tolist()[:7] == [
        "2025-01-11",
        "wk inc flu hosp",
        "-1",
        "2025-01-04",
        "01",
        "quantile",
        "0.15",
    ]
    assert table["output_type"].value_counts().to_dict() == {"sample": 400, "quantile": 92}
    assert float(table["value"][11]) == runs["cases"][:, 0].median()
    with refused("whole, equal periods"):
        epiuq.export_hub(runs, tmp_path, **{**options, "reference_date": "2025-01-10"})


def fitted_at(model, origin=3):
    """A posterior of one draw, a = 10."""
    attrs = {"origin": origin, "model": epiuq.simulate(model).attrs["model"]}
    return xr.Dataset({"a": (("chain", "draw"), [[10.0]])}, attrs=attrs)


def next_count(model, posterior, name="new"):
    return epiuq.forecast(model, [4], samples=posterior, seed=0)[name].item()


def test_an_intervention_acts_on_what_past_events_have_left():
    model = steady(
        flows=["new = -> X : rate"],
        parameters={"c": 1, "rate": "a * c"},
        events=[{"at": 1, "set": {"c": "c / 2"}}],
        scenarios={"half": {"parameters": {"a": "a / 2"}}, "lift": {"parameters": {"c": 1}}},
    )
    fit = fitted_at(model)
    variants = [model.replace(scenario=name) for name in (None, "half", "lift")]
    variants += [
        model.replace(parameters={"c": 3}),
        model.replace(events=[{"at": [1.0, 99], "set": {"c": "c / 2"}}]),
    ]
    assert_allclose([next_count(each, fit) for each in variants], [5, 2.5, 10, 30, 5])


def test_a_scenario_draws_its_own_priors_and_may_add_a_compartment():
    model = steady(scenarios={"unsure": {"priors": {"a": "uniform(1, 1.001)"}}})
    fit, unsure = fitted_at(model), model.replace(scenario="unsure")
    assert next_count(unsure, fit, "X") == pytest.approx(31, abs=0.001)
    pair = (epiuq.forecast(each, [4], samples=fit, seed=0) for each in (model, unsure))
    assert epiuq.averted(*pair, "X")["mean"] == pytest.approx(9, abs=0.001)
    drained = model.replace(flows=[*model.flows, "X -> Y : X"], compartments={"Y": 0})
    assert next_count(drained, fit, "X") == pytest.approx(10 + 20 / np.e)
    with refused("which this model lacks"):
        next_count(model, fitted_at(drained))
    with warned("fires at the origin"):
        next_count(model.replace(events=[{"at": 1, "set": {"a": 0}}]), fit)
    with warned("do not record their fit"):
        next_count(model, fit.to_dataframe())


def test_only_counts_are_summed_and_every_count_keeps_its_period():
    model = steady(start_date="2020-01-01")
    before, after = (run(model.replace(parameters={"a": a}), [1, 2]) for a in (3, 1))
    assert_allclose([epiuq.averted(before, after, name)["mean"] for name in ("X", "new")], 4)
    data = counts([9, 9], np.array(["2020-01-03", "2020-01-04"], "datetime64[D]"), new=[9, 9])
    runs = epiuq.forecast(model, [2, 3], seed=0)
    for each in (runs, runs[["new"]]):
        with refused("counts from 2020-01-01, but the data from 2020-01-02"):
            epiuq.score(each, data)
