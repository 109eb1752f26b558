"""Noise has its stated distribution, on its grid, and the same path under every solver."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import epiuq
from tests.support import (
    METHODS,
    assert_follows,
    assert_mean,
    inflow,
    quiet,
    refused,
    run,
    sir,
    warned,
)

COUNT = 20_000


def noisy(process, every=1, rate="0", **keys):
    noise = {"x": {"process": process, "every": every}}
    return inflow(rate, noise=noise, expressions={"seen": "x"}, **keys)


def test_a_random_walk_starts_at_zero_and_jumps_before_each_output():
    model = noisy("random_walk(0.6)", every=0.1, times={"start": 2})
    path = run(model, [2, 2.05, 2.3, 2.35, 4], replicates=COUNT)["x"].values
    assert (path[:, :2] == 0).all()
    assert_array_equal(path[:, 2], path[:, 3])
    assert_follows(path[:, 2], stats.norm(0, 0.6 * 0.3**0.5))
    assert_follows(path[:, 4] - path[:, 3], stats.norm(0, 0.6 * 1.7**0.5))


def test_a_mean_reverting_noise_is_stationary():
    model = noisy("mean_reverting(sd, 2 * half)", every=7, parameters={"sd": 2, "half": 14})
    path = run(model, [0, 6.9, 7, 70], replicates=COUNT)["x"].values
    for values in path.T:
        assert_follows(values, stats.norm(0, 2))
    assert_mean(path[:, :1] * path, 4 * np.exp(-np.array([0, 0, 7, 70]) / 28))


@pytest.mark.parametrize("sigma", [0.05, 0.5, 1.5])
def test_gamma_noise_integrates_to_a_gamma_process(sigma):
    model = noisy(f"gamma_white({sigma})", every="1 / 4", rate="x")
    runs = run(model, [0, 3], replicates=COUNT)
    assert_follows(runs["x"][:, 0], stats.gamma(0.25 / sigma**2, scale=sigma**2 / 0.25))
    assert_follows(runs["X"][:, 1], stats.gamma(3 / sigma**2, scale=sigma**2))


@pytest.mark.parametrize("method", ["gillespie", "tau-leap", "euler-multinomial"])
def test_arrivals_under_gamma_noise_are_negative_binomial(method):
    runs = run(noisy("gamma_white(0.5)", every=0.3, rate="4 * x"), [3], method, COUNT)
    assert_follows(runs["X"][:, 0], stats.nbinom(12, 0.5))


def test_solvers_scenarios_and_output_times_share_a_runs_noise():
    model = sir(cases=300).replace(
        flows=["S -> I : beta * shock * exp(drift) * (t < 2.5) * S * I / N", "I -> R : gamma * I"],
        noise={
            "drift": "random_walk(0.2)",
            "shock": {"process": "gamma_white(0.3)", "every": 1 / 7},
        },
        scenarios={"less": {"events": [{"at": 0.5, "set": {"beta": 1}}]}},
    )
    expected = run(model, [3], replicates=40)[["drift", "shock"]].to_dataarray()
    for method in METHODS:
        with quiet():
            runs = run(model.replace(scenario="less"), [0.4, 1, 3], method, [3, 39])
        assert_array_equal(
            runs[["drift", "shock"]].to_dataarray()[..., -1], expected[:, [3, 39], 0]
        )


def test_the_ode_follows_its_noise_even_when_stiff():
    model = epiuq.Model(
        flows=["-> A : exp(x)", "A -> B : 1e6 * A"],
        compartments={"A": 0, "B": 0},
        noise={"x": "random_walk(0.3)"},
    )
    runs = run(model, np.arange(11), replicates=20)
    assert_allclose(runs["B"][:, -1], np.exp(runs["x"][:, :-1]).sum("time"), rtol=1e-5)


def test_each_stratum_has_its_own_noise_and_size():
    model = epiuq.Model(
        strata={"region": ["north", "south"]},
        flows=["-> X[region] : exp(x[region])"],
        compartments={"X[region]": 0},
        parameters={"sd[region]": [0.1, 0.4]},
        noise={"x[region]": "random_walk(sd[region])"},
    )
    north, south = run(model, [1], replicates=COUNT)["x"].values[:, 0].T
    assert_mean(np.transpose([north**2, south**2, north * south]), [0.01, 0.16, 0])
    assert list(model.parameters) == ["sd[north]", "sd[south]"]
    assert epiuq.Model(**model.to_dict()).inner.json == model.inner.json


def test_analyses_of_the_ode_hold_noise_at_its_centre():
    model = sir().replace(
        flows=["S -> I : beta * shock * exp(drift) * S * I / N", "I -> S : gamma * I"],
        noise={"drift": "mean_reverting(1, 5)", "shock": "gamma_white(1)"},
    )
    assert epiuq.r0(model).item() == pytest.approx(2)
    assert epiuq.evaluate(model, "endemic(I)").item() == pytest.approx(500)
    assert "drift" not in str(epiuq.r0_formula(model))
    plain = model.replace(noise=None, expressions={"drift": 0, "shock": 1})
    found = [epiuq.elasticities(each, "I", times=[3]) for each in (model, plain)]
    xr.testing.assert_allclose(*found, atol=1e-4)
    with warned("holds the noise .* at its centre"):
        assert epiuq.extinction(model)["probability"].item() == pytest.approx(0.5)
    with refused("noise"):
        epiuq.extinction(model, [1], method="master")
    runs = run(model, [2], replicates=5, outputs=["Rt", "2 * shock * exp(drift) * S / N"])
    assert_allclose(*(each.values.ravel() for each in runs.values()))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"noise": {"x": "brownian(1)"}}, "unknown distribution 'brownian'"),
        ({"noise": {"x": "mean_reverting(1)"}}, "mean_reverting.sd, timescale"),
        ({"noise": {"x": "random_walk(-1)"}}, "not negative"),
        ({"noise": {"x": {"process": "random_walk(1)", "every": 0}}}, "every needs"),
        ({"parameters": {"a": "2 * x"}}, "belongs under .expressions"),
        ({"priors": {"x": "uniform(0, 1)"}}, "declared under noise"),
    ],
)
def test_mistakes_are_named(keys, message):
    with refused(message):
        inflow("exp(x)", **{"noise": {"x": "random_walk(1)"}, **keys})


def test_a_draw_with_an_invalid_size_is_named():
    model = noisy("random_walk(sd)", parameters={"sd": 1})
    with refused("sd = -1.*noise x has an invalid argument"):
        run(model, [1], samples={"sd": [1, -1]}, replicates=1)
    with refused("declared under noise"):
        run(model, [1], samples={"x": [1]})
