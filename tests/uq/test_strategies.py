"""Strategies side by side, and what they are worth."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import epiuq
from epiuq import EpiuqError, EpiuqWarning
from epiuq.uq.strategies.worth import frontier
from tests.support import ROOT, assert_mean

ARRIVALS = epiuq.Model(
    flows=["new = -> X : kept + b"],
    compartments={"X": 0},
    parameters={"a": 10, "b": 50, "cut": 0, "kept": "a * (1 - cut)"},
    priors={"a": "uniform(5, 15)", "b": "uniform(0, 100)"},
    observations={"y": "poisson(new)"},
    scenarios={
        "half": {"parameters": {"cut": 0.5, "b": "0.5 * b"}},
        "less": {"include": ["half"], "parameters": {"b": "b / 5"}},
        "twice": {"include": ["half", "less"], "events": [{"at": 5, "set": {"X": 0}}]},
        "ramp": {"parameters": {"cut": "min(t / 10, 1)", "b": "b * (t < 4)"}},
        "unsure": {"priors": {"cut": "uniform(0, 1)"}},
        "milder": {"include": ["unsure"], "parameters": {"cut": "cut / 2"}},
    },
)


def test_included_scenarios_apply_once_and_in_order_and_ramps_are_followed():
    names = ["half", "less", "twice", "ramp"]
    runs = epiuq.compare(ARRIVALS, names, ["X", "kept", "X > 500"], times=[20], seed=1).squeeze(
        "time"
    )
    a, b = runs["a"], runs["b"]
    exact = [20 * (a + b), 10 * (a + b), 10 * a + 2 * b, 7.5 * a + 1.5 * b, 5 * a + 4 * b]
    assert runs["strategy"].values.tolist() == ["baseline", *names]
    assert_allclose(runs["X"], exact, rtol=1e-6)
    assert (runs["kept"].sel(strategy="ramp") == 0).all() and runs["X > 500"].attrs["is_condition"]


def test_a_scenarios_prior_is_shared_by_those_that_include_it():
    runs = epiuq.compare(ARRIVALS, ["unsure", "milder"], "kept", times=[1], seed=1).squeeze("time")
    assert_allclose(
        runs["kept"], np.outer([0, 1, 0.5], -runs["cut"] * runs["a"]) + runs["a"].values
    )
    assert_mean(runs["cut"], 0.5)


def test_a_ramp_comes_after_the_endemic_state():
    model = epiuq.Model(
        flows=["S -> I : beta * S * I / 1000", "I -> S : 0.2 * I"],
        compartments={"S": 990, "I": 10},
        parameters={"beta": 0.4},
        pathogens={"v": ["I"]},
        initial="endemic",
        scenarios={"up": {"parameters": {"beta": "beta * (2 + min(t, 2))"}}},
    )
    runs = epiuq.compare(model, "up", "I", times=[0, 99]).squeeze("sample")
    assert_allclose(runs["I"], [[500, 500], [500, 875]], rtol=1e-5)


def test_strategies_begin_at_a_fits_origin_in_each_location():
    data = xr.Dataset({"y": (("location", "time"), [[60] * 4, [30] * 4])}, {"time": [1, 2, 3, 4]})
    fit = epiuq.best_fit(
        ARRIVALS.replace(priors={"a": None}), data.assign_coords(location=["n", "s"]), seed=1
    )
    runs = epiuq.compare(ARRIVALS, "half", {"X": "X", "c": "total(new)"}, times=[6], samples=fit)
    assert_allclose(runs["X"].squeeze(), [[360, 300], [180, 150]], rtol=1e-3)
    worth = epiuq.cost_effectiveness(runs, cost="c", effect="X", thresholds=2)
    assert_allclose(worth["cost"], [[0, -60], [0, -30]], rtol=1e-3)


@pytest.mark.parametrize(
    ("method", "name"), [("sobol", "ST"), ("pce", "ST"), ("shapley", "effect")]
)
def test_what_drives_a_difference(method, name):
    """The difference is 0.4 b, whatever a is."""
    less = ARRIVALS.replace(scenario="less")
    found = getattr(epiuq, method)(less, "X", times=[1], versus="half", seed=1)
    assert_allclose(found[name].squeeze(), [0, 1], atol=0.02)


def test_a_difference_shares_its_random_streams_and_no_scenario_prior():
    nothing = ARRIVALS.replace(scenarios={"same": {"parameters": {"cut": 0}}}, scenario="same")
    asked = {"times": [1], "versus": "", "seed": 1}
    assert not epiuq.evaluate(nothing, "X", method="gillespie", replicates=9, **asked).any()
    unsure = ARRIVALS.replace(scenario="unsure")
    found = epiuq.evaluate(unsure, "X", samples=epiuq.sample(unsure, 9), **asked).squeeze()
    assert_allclose(found, -found["a"] * found["cut"], rtol=1e-6)


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 30)), min_size=1, max_size=7))
def test_the_frontier_holds_the_best_strategy_at_every_threshold(plans):
    costs, effects = np.array(plans, float).T
    kept = frontier(costs, effects)
    benefits = np.outer(np.linspace(0, 40, 2000), effects) - costs
    assert_allclose(benefits[:, kept].max(axis=1), benefits.max(axis=1), atol=1e-9)
    ratios = np.diff(costs[kept]) / np.diff(effects[kept])
    assert (ratios > 0).all() and (np.diff(ratios) >= -1e-9).all()


def test_the_value_of_information():
    """At 100 the net benefit is normal, with mean 10 and sd 50, of which 40 is due to x."""

    def worth(sd):
        return sd * (stats.norm.pdf(10 / sd) - 10 / sd * stats.norm.sf(10 / sd))

    x, y, idle = np.random.default_rng(1).normal([[1], [90], [0]], [[0.4], [30], [1]], (3, 40_000))
    runs = xr.Dataset(
        {"c": (("strategy", "sample"), [0 * y, y]), "e": (("strategy", "sample"), [0 * x, x])},
        {
            "strategy": ["old", "new"],
            "x": ("sample", x),
            "y": ("sample", y),
            "idle": ("sample", idle),
        },
    )
    found = epiuq.cost_effectiveness(runs, cost="c", effect="e", thresholds=[100]).squeeze()
    assert found["probability"][1] == pytest.approx(stats.norm.cdf(0.2), abs=0.01)
    assert_allclose(
        [found["evpi"], *found["evppi"]], [worth(50), worth(40), worth(30), 0], atol=0.5
    )


def test_chance_that_would_pass_for_information_is_warned_of():
    def worth(replicates):
        outputs = {"c": "X", "e": "-X"}
        asked = {"method": "tau-leap", "replicates": replicates, "seed": 1, "times": [1]}
        runs = epiuq.compare(ARRIVALS, "half", outputs, **asked)
        return epiuq.cost_effectiveness(runs, cost="c", effect="e", thresholds=1)

    with pytest.warns(EpiuqWarning, match="Raise replicates"):
        worth(1)
    assert worth(50)["on_frontier"].values.tolist() == [False, True]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: epiuq.compare(ARRIVALS, ["hlf"], "X"), "Did you mean 'half'"),
        (
            lambda: ARRIVALS.replace(scenarios={"half": {"include": ["less"]}}, scenario="half"),
            "in a circle",
        ),
        (
            lambda: ARRIVALS.replace(scenarios={"s": {"compartments": {"X": "t"}}}, scenario="s"),
            "may use only",
        ),
        (lambda: epiuq.evaluate(ARRIVALS, "X", versus=""), "every difference would be 0"),
        (
            lambda: epiuq.cost_effectiveness(
                epiuq.compare(ARRIVALS, "half", ["X", "1 / cut"]),
                cost="1 / cut",
                effect="X",
                thresholds=1,
            ),
            "not finite in some runs of baseline",
        ),
    ],
)
def test_mistakes_are_named(call, cause):
    with pytest.raises(EpiuqError, match=cause):
        call()


def by_scipy(draw, vaccinates, treats):
    """Hepatitis B alone: the susceptible, vaccinated, infectious, treated and recovered."""
    h1, d3 = draw["h1"], draw["d3"]

    def slopes(state, eta, alpha):
        s, v, i, _, r = state
        caught = h1 * i * s / state.sum()
        arrivals = [(1 - eta) * 4682 - caught + 0.1 * v + 0.2 * r, eta * 4682 - 0.1 * v]
        arrivals += [
            caught + (0.99 * 0.03 - alpha - 0.075 - d3) * i,
            alpha * i,
            0.075 * i - 0.2 * r,
        ]
        return np.array(arrivals) - 0.01 * state

    def with_totals(t, y):
        eta = 0.65 + vaccinates * 0.25 * min(t / 5, 1)
        cost = draw["course_price"] * eta * 4682 + draw["treatment_price"] * y[3]
        cost += vaccinates * 1.5e6 + treats * 4e6
        burden = (draw["disability"] + draw["years_lost"] * d3) * y[2]
        return [*slopes(y[:5], eta, 0.3 + 0.15 * treats), cost / 1.03**t, -burden / 1.03**t]

    rest = optimize.fsolve(slopes, [1e5, 3e4, 5e3, 2e5, 2e3], (0.65, 0.3), xtol=1e-12)
    return integrate.solve_ivp(with_totals, [0, 20], [*rest, 0, 0], rtol=1e-8).y[5:, -1]


def test_the_worked_study_against_scipy(tmp_path):
    found = epiuq.run_study(ROOT / "studies" / "hbv_strategies.toml", tmp_path)["compare"]
    some = found.isel(sample=slice(20), time=-1)
    names = [name for name, each in some.coords.items() if each.dims == ("sample",)]
    draws = [{name: some[name][at].item() for name in names} for at in range(20)]
    exact = [[by_scipy(each, *plan) for each in draws] for plan in [(0, 0), (1, 0), (0, 1), (1, 1)]]
    assert_allclose(some[["cost", "health"]].to_dataarray().transpose(..., "variable"), exact, 1e-5)
    assert "The best strategy depends" in (tmp_path / "report.html").read_text(encoding="utf-8")
