"""Shapley effects, against closed forms and against what their advice promises."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import epiuq
from tests.inference.test_calibration import counts
from tests.inference.test_stochastic_fits import posterior
from tests.support import Z, function_of, inflow, quiet, refused, sir, warned
from validation import shapley as known
from validation.filters import SMALL_SIR


def assert_within(found, name, exact):
    assert (np.abs(found[name] - exact) <= Z / 2 * found[f"{name}_conf"]).all(), found[name].values


@pytest.mark.parametrize("name", known.PROBLEMS)
def test_closed_forms(name):
    errors, margins = known.errors_and_margins(known.PROBLEMS[name](), 1)
    assert errors.max() < 0.03 and (errors <= Z / 2 * margins).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in known.PROBLEMS if "3 parameters" in name])
def test_intervals_cover(name):
    errors, margins = known.errors_and_margins(known.PROBLEMS[name](), 100)
    assert (errors <= margins).mean(axis=0).min() >= 0.88


def test_many_parameters_take_random_orders():
    weights = np.arange(15.0)
    formula = " + ".join(f"{w} * x{k}" for k, w in enumerate(weights))
    model = function_of(formula, **{f"x{k}": "normal(0, 1)" for k in range(15)})
    found = epiuq.shapley(model, "f", n=4000, seed=1)
    assert_within(found, "effect", weights**2 / (weights @ weights))
    assert found["effect"].sum() == pytest.approx(1)


def test_a_curved_dependence_and_repeated_draws():
    """With y = x^2 + e and f = y, x explains var(x^2) = 2 of 3, and y explains all."""
    x, e = np.random.default_rng(0).standard_normal((2, 3000)).repeat(4, axis=1)
    model = function_of("y + 0 * x", x="normal(0, 1)", y="normal(0, 1)")
    found = epiuq.shapley(model, "f", samples={"x": x, "y": x**2 + e}, seed=1)
    assert_within(found, "first_order", [2 / 3, 1])
    assert_within(found, "effect", [1 / 3, 2 / 3])


def test_chance_has_its_share_over_time():
    """A Poisson count with mean a t has the variance var(a) t^2 + mean(a) t."""
    model = inflow("a", parameters={"a": 1}, priors={"a": "uniform(0, 6)"})
    found = epiuq.shapley(model, "X", times=[0.5, 1, 4], method="gillespie", seed=1)
    assert_within(found, "noise", 1 / (1 + found["time"].values))
    assert_within(found, "first_order", 1 - 1 / (1 + found["time"].values))
    assert_allclose(found["effect"], 1)


def test_the_advice_holds_on_a_fitted_sir():
    model = sir(
        10_000,
        cases=10,
        priors={"beta": "uniform(1, 4)", "gamma": "uniform(0.3, 2)"},
        observations={"cases": "negbin(I, 30)"},
    )
    data = counts([25, 75, 190])
    with quiet():
        fit = epiuq.calibrate(model, data, seed=1)
    found = epiuq.shapley(model, "I", samples=fit, times=[7], seed=1).squeeze()
    best = found.isel(found["first_order"].argmax(...))
    name = best["parameter"].item()

    def variance(model, draws):
        return epiuq.forecast(model, [7], samples=draws, outputs="I", seed=1)["I"].var().item()

    left = []
    for value in np.quantile(fit[name], (np.arange(8) + 0.5) / 8):
        measured = model.replace(parameters={name: value}, priors={name: None})
        with quiet():
            left.append(variance(measured, epiuq.calibrate(measured, data, seed=2)))
    removed = 1 - np.mean(left) / variance(model, fit)
    # A variance from 1,000 effective draws has a relative error of sqrt(2 / 1000).
    error = np.hypot(best["first_order_conf"].item() / 2, (1 - removed) * np.sqrt(2 / 1000))
    assert removed == pytest.approx(best["first_order"].item(), abs=Z * error)


def test_a_stochastic_fit_is_forecast_from_its_own_states():
    fit = posterior()
    ahead = epiuq.forecast(SMALL_SIR, [13], samples=fit, seed=1)
    correlation = np.corrcoef(ahead["gamma"], ahead["I"].squeeze())[0, 1]
    for times in ([13], [6, 6.5, 12, 13]):
        found = epiuq.shapley(SMALL_SIR, "I", samples=fit, times=times, seed=1).sel(time=13)
        assert_within(found.sel(parameter="gamma"), "first_order", correlation**2)
        assert_within(found, "noise", 1 - correlation**2)


def test_doubts_are_said():
    model = function_of("x * sin(400 * y)", x="uniform(0, 1)", y="uniform(0, 1)")
    with warned("too few for 2 parameters"):
        epiuq.shapley(model, "f", n=80, seed=1)
    with warned("regressions miss up to"):
        epiuq.shapley(model, "f", seed=1)
    with warned("is constant"):
        assert epiuq.shapley(model, "0 * x + 1", seed=1)["effect"].isnull().all()
    with refused("either samples or priors"):
        epiuq.shapley(
            model, "f", samples={"x": stats.norm.rvs(size=99)}, priors={"x": "normal(0, 1)"}
        )


def test_effects_are_undefined_when_no_parameter_explains_anything():
    model = inflow("5 + 1e-9 * (a + b)", parameters={"a": 1, "b": 1})
    priors = dict.fromkeys("ab", "uniform(0, 1)")
    found = epiuq.shapley(model, "X", priors=priors, n=2000, times=[1], method="gillespie", seed=1)
    assert found["effect"].isnull().all()
    assert found["noise"] > 0.99 and found["first_order"].max() < 0.01
