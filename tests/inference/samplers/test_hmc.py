"""The Hamiltonian sampler, against posteriors that are known exactly."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import epiuq
from epiuq.inference.samplers import trajectories
from epiuq.inference.samplers.settings import HamiltonianSettings
from tests.support import ROOT, SHARED, Z, inflow, quiet, refused, sir, warned
from validation import hierarchy

H1 = SHARED / "hierarchy"
GROUPS = [f"g{k}" for k in range(21)]


def levels(y, priors, parameters, **keys):
    """A model whose observations depend on its parameters alone."""
    with quiet():
        return epiuq.Model(
            flows=["-> X : 1"],
            compartments={"X": 0},
            parameters=parameters,
            priors=priors,
            observations=y,
            **keys,
        )


def one_each(values):
    return xr.Dataset({"y": (("g", "time"), np.c_[values])}, {"g": GROUPS, "time": [1.0]})


def assert_mean_is(posterior, name, expected, values=None):
    values = posterior[name] if values is None else values
    error = values.std().item() / np.sqrt(json.loads(posterior.attrs["ess"])[name])
    assert abs(values.mean().item() - expected) < Z * error


@pytest.fixture(scope="module")
def normal_means():
    model = levels(
        {"y[g]": "normal(x[g] + shift, 0.3)"},
        {"x[g]": "normal(0, 1)", "shift": "normal(0, 1)"},
        {"x[g]": 0, "shift": 0},
        strata={"g": GROUPS},
    )
    y = np.random.default_rng(0).normal(1, 1, len(GROUPS))
    return model, y, epiuq.calibrate(model, one_each(y), seed=1, threads=1)


def test_a_normal_posterior_and_its_evidence(normal_means):
    _, y, posterior = normal_means
    assert (posterior.attrs["sampler"], posterior.attrs["divergences"]) == ("hmc", 0)
    design = np.c_[np.eye(len(y)), np.ones(len(y))]
    covariance = np.linalg.inv(np.eye(len(y) + 1) + design.T @ design / 0.09)
    means = covariance @ design.T @ y / 0.09
    for name, mean, variance in zip(posterior, means, np.diag(covariance)):
        assert_mean_is(posterior, name, mean)
        assert posterior[name].var() / variance == pytest.approx(1, abs=Z * np.sqrt(2 / 1000))
    evidence = stats.multivariate_normal(cov=design @ design.T + 0.09 * np.eye(len(y))).logpdf(y)
    assert posterior.attrs["log_evidence"] == pytest.approx(evidence, abs=0.1)


def test_threads_change_nothing_and_the_fit_can_be_used_and_saved(normal_means, tmp_path):
    model, y, posterior = normal_means
    assert posterior.identical(epiuq.calibrate(model, one_each(y), seed=1, threads=2))
    assert epiuq.forecast(model, [2], samples=posterior, seed=1)["y"].notnull().all()
    epiuq.save(posterior, tmp_path / "fit.nc")
    assert xr.load_dataset(tmp_path / "fit.nc").equals(posterior)
    diverging = xr.load_dataset(tmp_path / "fit.nc", group="sample_stats")["diverging"]
    assert (diverging.dims, diverging.dtype, diverging.any()) == (("chain", "draw"), bool, False)


def test_the_forest_plot_has_each_stratum(normal_means):
    posterior = normal_means[2]
    (cell,) = epiuq.plots.forest(posterior).child_axes
    assert [each.get_text() for each in cell.get_yticklabels()] == GROUPS
    medians = [posterior[f"x[{each}]"].median() for each in GROUPS]
    np.testing.assert_allclose(cell.lines[-1].get_xdata(), medians)
    with refused("parameter with strata"):
        epiuq.plots.forest(posterior, "shift")


def test_best_fit_follows_the_gradient(monkeypatch):
    monkeypatch.setattr("scipy.optimize.differential_evolution", None)
    model = epiuq.Model(
        flows=["new = -> X[g] : rate[g]"],
        strata={"g": GROUPS},
        compartments={"X[g]": 0},
        parameters={"rate[g]": 10},
        priors={"rate[g]": "lognormal(10, 0.5)"},
        observations={"y[g]": "poisson(new[g])"},
    )
    y = np.arange(5, 5 + len(GROUPS))
    best = epiuq.best_fit(model, one_each(y), seed=1)
    np.testing.assert_allclose(best.to_dataarray(), y, 1e-3)
    assert best.attrs["log_likelihood"] == pytest.approx(stats.poisson.logpmf(y, y).sum(), abs=1e-5)


@pytest.mark.parametrize("error", [0.1, 1.0, 4.0], ids=["centred", "between", "funnel"])
def test_a_hierarchy_with_any_amount_of_data(error):
    model = levels(
        {"y[g]": f"normal(x[g], {error})"},
        {"x[g]": "normal(0, spread)", "spread": "lognormal(1, 1)"},
        {"x[g]": 0, "spread": 1},
        strata={"g": GROUPS},
    )
    y = np.random.default_rng(0).normal(0, np.hypot(1, error), len(GROUPS))
    with quiet():
        posterior = epiuq.calibrate(model, one_each(y), seed=1)
    assert (posterior.attrs["converged"], posterior.attrs["divergences"]) == (1, 0)
    logs = np.linspace(-7, 5, 2401)
    joint = stats.norm.pdf(y[:, None], 0, np.hypot(np.exp(logs), error)).prod(axis=0)
    joint *= stats.norm.pdf(logs) * (logs[1] - logs[0])
    assert_mean_is(posterior, "spread", joint @ logs / joint.sum(), np.log(posterior["spread"]))
    assert posterior.attrs["log_evidence"] == pytest.approx(np.log(joint.sum()), abs=0.15)


def test_two_separate_modes_keep_their_weights():
    """One mode is three times as wide as the other, and the prior favours it."""
    model = levels(
        {"y[g]": "normal(x[g] + max(a, -3 * a), 0.1)"},
        {"x[g]": "normal(0, 0.1)", "a": "normal(0.3, 1)"},
        {"x[g]": 0, "a": 1},
        strata={"g": GROUPS},
    )
    posterior = epiuq.calibrate(model, one_each(np.full(len(GROUPS), 1.5)), seed=1)
    a = np.linspace(-3, 3, 60_001)
    joint = stats.norm.pdf(a, 0.3) * stats.norm.pdf(1.5, np.maximum(a, -3 * a), 0.02**0.5) ** len(
        GROUPS
    )
    share = joint[a > 0].sum() / joint.sum()
    assert 0.6 < share < 0.8
    assert_mean_is(posterior, "a", share, posterior["a"] > 0)
    assert posterior.attrs["log_evidence"] == pytest.approx(np.log(joint.sum() * 1e-4), abs=0.1)


def narrowing():
    """Neal's funnel, in the likelihood, where no choice of coordinates can help."""
    priors = {"x": "normal(0, 1)", "v": "normal(0, 1.3)"}
    model = levels({"y": "normal(x, exp(v))"}, priors, {"x": 0, "v": 0})
    return model, xr.Dataset({"y": ("time", [0.0])}, {"time": [1.0]})


@pytest.mark.slow
def test_trajectories_that_are_tried_again_keep_the_posterior():
    with quiet():
        posterior = epiuq.calibrate(*narrowing(), sampler="hmc", seed=1)
    v = np.linspace(-9, 9, 3601)
    joint = stats.norm.pdf(v, 0, 1.3) * stats.norm.pdf(0, 0, np.hypot(1, np.exp(v)))
    assert_mean_is(posterior, "v", joint @ v / joint.sum())
    assert_mean_is(posterior, "v", joint[v < -2.5].sum() / joint.sum(), posterior["v"] < -2.5)


def test_divergences_are_counted_warned_of_and_saved(monkeypatch, tmp_path):
    monkeypatch.setattr(trajectories, "HMC", HamiltonianSettings(divergence=0.5, shortening=1))
    with warned("trajectories diverged"):
        posterior = epiuq.calibrate(*narrowing(), sampler="hmc", ess=100, steps=200, seed=1)
    epiuq.save(posterior, tmp_path / "fit.nc")
    saved = xr.load_dataset(tmp_path / "fit.nc", group="sample_stats")["diverging"].sum()
    assert 0 < saved <= posterior.attrs["divergences"]


def test_a_fit_that_is_cut_short_has_no_evidence(normal_means):
    model, y, _ = normal_means
    with warned("has not converged"):
        posterior = epiuq.calibrate(model, one_each(y), steps=12, seed=1)
    assert np.isnan(posterior.attrs["log_evidence"])
    assert "not converged" in posterior.attrs["no_evidence"]


def test_the_choice_of_sampler():
    keys = {
        "parameters": {"a": 9},
        "priors": {"a": "gamma(9, 1)"},
        "observations": {"y": "poisson(X)"},
    }
    data = xr.Dataset({"y": ("time", [9, 21])}, {"time": [1, 2]})
    model = inflow("a", **keys)
    assert epiuq.calibrate(model, data, seed=1).attrs["sampler"] == "population"
    assert_mean_is(epiuq.calibrate(model, data, sampler="hmc", seed=1), "a", (9 + 30) / 4)
    with refused("sampler"):
        epiuq.calibrate(model, data, sampler="nuts")
    model = inflow("a", events=[{"when": "X > 99", "set": {"X": 0}}], **keys)
    with warned("cannot be used, since the event when X > 99 has no set time"):
        assert epiuq.calibrate(model, data, sampler="hmc", seed=1).attrs["sampler"] == "population"


@pytest.mark.slow
@pytest.mark.skipif(not H1.exists(), reason="needs ../shared")
def test_ninety_six_parameters_agree_with_numpyro():
    data = epiuq.read_cases(H1 / "cases.csv", strata="region")
    posterior = epiuq.calibrate(epiuq.load(H1 / "model.toml"), data, seed=1)
    for name, row in pd.read_csv(H1 / "posterior.csv", index_col="parameter").iterrows():
        assert abs(posterior[name].mean() - row["mean"]) < 0.15 * row["sd"]
        assert posterior[name].std() / row["sd"] == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_a_published_model_with_many_parameters_free():
    model = epiuq.load("oguntolu2025")
    priors = {k: f"lognormal({value}, 0.2)" for k, value in list(model.parameters.items())[:26]}
    observations = {
        "reports": {"distribution": "lognormal(incidence[hiv], 0.2)", "column": "hiv"},
        "hbv_acute": "lognormal(incidence[hbv] / 6.5, 0.3)",
    }
    data = epiuq.read_cases(ROOT / "studies" / "us_hiv_hbv_cases.csv")
    with quiet():
        fit = epiuq.calibrate(model.replace(observations=observations), data, priors=priors, seed=1)
    assert (fit.attrs["sampler"], fit.attrs["converged"], fit.attrs["divergences"]) == ("hmc", 1, 0)


@pytest.mark.slow
def test_ranks_of_the_truth_are_uniform():
    for ranks in hierarchy.ranks(1, 30, "hmc").T:
        assert stats.kstest(ranks, "uniform").pvalue > 1e-3


def test_a_start_that_depends_on_the_path_to_it_goes_to_the_population():
    with quiet():
        model = sir(
            initial="endemic",
            priors={"beta": "uniform(1.5, 2.5)"},
            observations={"y": "poisson(S)"},
        )
    data = xr.Dataset({"y": ("time", [200])}, {"time": [1]})
    with warned("does not agree with differences"):
        epiuq.calibrate(model, data, sampler="hmc", ess=50, seed=1)
