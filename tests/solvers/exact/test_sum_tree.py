"""Exact simulation with a tree of rates, against exact answers."""

import numpy as np
import pytest
import xarray as xr
from scipy import linalg, stats

import epiuq
from epiuq.engine.tracing.kernel import dynamics_of
from epiuq.solvers.exact.sum_tree import sparse_step
from tests.support import Z, assert_follows, inflow, refused, run, sir
from validation.dsmts import enlarged


def large(model):
    model = enlarged(model)
    assert sparse_step(dynamics_of(model.inner.network, "whole")) is not None
    return model


def test_a_small_model_keeps_the_direct_method():
    assert sparse_step(dynamics_of(epiuq.load("seir_age").inner.network, "whole")) is None


def test_the_final_size_with_a_total_that_no_flow_changes():
    model = sir(30, cases=2).replace(expressions={"N": "S + I + R"})
    exact = epiuq.final_size(model).squeeze()
    runs = run(large(model), [1000], "gillespie", 20_000, outputs="incidence")
    assert_follows(
        runs["incidence"].values.ravel() + 2, stats.rv_discrete(values=(exact["infections"], exact))
    )


def test_movement_around_a_ring_of_patches():
    count = 100
    onward = np.roll(np.eye(count), 1, axis=1) * (1 + np.arange(count) % 3)[:, None]
    model = epiuq.Model(
        strata={"patch": [f"p{k}" for k in range(count)]},
        flows=[
            "X[patch] -> X[to] : move[patch, to] * X[patch] for to in patch",
            "X[patch] -> : X[patch] / 9",
        ],
        compartments={"X[patch]": [40] + [0] * (count - 1)},
        parameters={"move[patch, patch]": {"value": onward, "fixed": True}},
    )
    assert sparse_step(dynamics_of(model.inner.network, "whole")) is not None
    shares = linalg.expm(2 * (onward - np.diag(onward.sum(axis=1) + 1 / 9)))[0]
    runs = run(model, [2], "gillespie", 5000)["X"].squeeze("time")
    for patch in range(7):
        assert_follows(runs[:, patch], stats.binom(40, shares[patch]))


@pytest.mark.parametrize(
    ("rate", "keys", "integral"),
    [
        ("5 * (1 + sin(3 * t))", {}, 5 * (4 + (1 - np.cos(12)) / 3)),
        ("exp(t)", {}, np.expm1(4)),
        ("900 * exp(-((t - 3) / 0.01)^2)", {}, 9 * np.sqrt(np.pi)),
        ("20 * (mod(t, 1) < 0.25)", {}, 20),
        ("a", {"parameters": {"a": 1}, "events": [{"at": 1.5, "set": {"a": 8}}]}, 21.5),
        (
            "a",
            {"tables": {"a": {"times": range(40), "values": range(40), "interpolation": "linear"}}},
            8,
        ),
    ],
)
def test_arrivals_under_forcing_are_poisson(rate, keys, integral):
    runs = run(large(inflow(rate, **keys)), [1.2, 4], "gillespie", 5000, outputs="X")
    assert_follows(runs["X"][:, -1], stats.poisson(integral))


def test_forced_deaths_and_an_event_on_the_state():
    model = epiuq.Model(flows=["X -> : t * X"], compartments={"X": 50})
    assert_follows(
        run(large(model), [1.5], "gillespie", 5000, outputs="X")["X"][:, 0],
        stats.binom(50, np.exp(-1.125)),
    )
    timed = inflow("2", parameters={"then": 0}, events=[{"when": "X >= 5", "set": {"then": "t"}}])
    times = run(large(timed), [30], "gillespie", 5000, outputs="then")["then"][:, 0]
    assert_follows(times, stats.gamma(5, scale=0.5))


def test_noise_and_a_filter():
    model = epiuq.Model(
        flows=["new = -> X : 6 * shock"],
        compartments={"X": 0},
        noise={"shock": "gamma_white(0.5)"},
        observations={"cases": "binomial(new, 0.5)"},
    )
    data = {"cases": ("time", [2, 5, 0])}
    found = epiuq.log_likelihood(
        large(model), xr.Dataset(data, {"time": [1, 2, 3]}), method="gillespie", seed=1
    )
    exact = stats.nbinom.logpmf([2, 5, 0], 4, 4 / 7).sum()
    assert abs(found["log_likelihood"] - exact) < Z * found["error"]


def test_a_path_depends_on_nothing_but_its_seed():
    from distributed import Client

    model = large(sir(3000, cases=5).replace(expressions={"N": "(S + I + R) * (1 + sin(t) / 3)"}))
    options = {"method": "gillespie", "outputs": "R", "seed": 1}
    whole = epiuq.simulate(model, np.arange(13), replicates=40, threads=1, **options)["R"]
    with Client(processes=False, n_workers=2, dashboard_address=None) as client:
        some = epiuq.simulate(model, [7, 12], replicates=[3, 38], client=client, **options)["R"]
    assert (some == whole.sel(replicate=[3, 38], time=[7, 12])).all() and whole.max() > 1500


@pytest.mark.parametrize(
    ("rate", "options", "message"),
    [
        ("2.5 - X", {}, "has the rate -0.5"),
        ("1 - t", {}, "has the rate -"),
        ("1 / (3 - X)", {}, "has the rate inf"),
        ("1e6", {"max_steps": 500}, "used up its budget of 500"),
    ],
)
def test_failures_are_named(rate, options, message):
    with refused(message):
        run(large(inflow(rate)), [50], "gillespie", 3, **options)
