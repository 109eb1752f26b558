"""The particle filter, against exact likelihoods."""

import signal
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import epiuq
from epiuq.inference.likelihood.resampling import Resampling
from tests.inference import exact
from tests.inference.test_calibration import counts, steady
from tests.support import (
    HEARS_CTRL_C,
    ROOT,
    SHARED,
    Z,
    assert_mean,
    needs_shared,
    options_of,
    quiet,
    refused,
    sir,
    warned,
)
from validation import filters
from validation.filters import SMALL_SIR, SMALL_SIR_DATA

STEPPED = {"method": "euler-multinomial", "step": 0.25}
SHOCKED = SMALL_SIR.replace(
    flows=["S -> I : beta * shock * S * I / 50", "I -> R : gamma * I"],
    noise={"shock": {"process": "gamma_white(0.5)", "every": 0.25}},
)
WALK = epiuq.Model(
    flows=[],
    compartments={"X": 0},
    parameters={"x0": 10},
    noise={"walk": "random_walk(0.6)"},
    observations={"cases": "normal(x0 + walk, 0.8)"},
)
WALK_DATA = counts(
    [8.46, 9.71, 10.14, 9.09, 11.48, 9.41, np.nan, 8.56, 8.93, 9.09, 9.50, 8.55],
    [1.0, 2, 3, 4, 5, 7, 8, 9, 12, 13, 14, 15],
).assign_coords(period_start=lambda data: data["time"] - 1)


def repeated(model, data, count=100, particles=500, **options):
    name, value = next(iter(model.parameters.items()))
    samples = {name: np.full(count, value)}
    return epiuq.log_likelihood(
        model, data, samples=samples, particles=particles, seed=1, **options
    )


def assert_likelihood(found, expected, bias=0.0):
    assert_mean(np.exp(found["log_likelihood"] - expected), 1, bias)


@pytest.mark.parametrize(
    ("model", "data", "options", "expected"),
    [
        (SMALL_SIR, SMALL_SIR_DATA, {"method": "gillespie"}, exact.continuous),
        (SMALL_SIR, SMALL_SIR_DATA, STEPPED, exact.stepped),
        (SHOCKED, SMALL_SIR_DATA, STEPPED, lambda y: exact.stepped(y, 0.5)),
        (WALK, WALK_DATA, {}, lambda y: exact.kalman(WALK_DATA["time"].values, y)),
    ],
    ids=["exact", "stepped", "gamma noise", "random walk"],
)
def test_the_likelihood_is_unbiased_and_knows_its_error(model, data, options, expected):
    found = repeated(model, data, 200, **options)
    assert_likelihood(found, expected(data.to_dataarray().values[0])[0])
    spread = found["log_likelihood"].std(ddof=1) / found["error"].mean()
    assert abs(spread - 1) < Z / np.sqrt(2 * 200)
    assert_allclose(found["pointwise"].sum("time"), found["log_likelihood"])


def test_irregular_times_and_gaps():
    times, values = [0.0, 0.7, 2.2, 3, 5.5, 6, 9], [2, 3, np.nan, 12, 15, 11, np.nan]
    data = counts(values, times).rename(cases="y").assign_coords(period_start=("time", times))
    logs, _ = exact.smoothed(times, values)
    found = repeated(SMALL_SIR, data, method="gillespie")
    assert_likelihood(found, logs.sum())
    assert_mean(np.exp(found["pointwise"].cumsum("time") - logs.cumsum()), 1, bias=1e-7)


@pytest.mark.parametrize("method", ["gillespie", "tau-leap", "euler-multinomial"])
def test_series_with_their_own_periods_after_a_burn_in(method):
    """Thinned Poisson counts are Poisson, so each has its likelihood in closed form."""
    model = steady(
        flows=["new = -> X : a", "died = -> Y : 2"],
        parameters={"a": 5},
        compartments={"Y": 0},
        observations={"cases": "binomial(new, 0.6)", "deaths": "binomial(died, 0.5)"},
        times={"start": -2.5},
    )
    data = counts([2, 4, np.nan, 3, 1, 5], deaths=[np.nan, np.nan, 2, np.nan, np.nan, 6])
    data.coords["period_start(deaths)"] = data["time"] - 3
    expected = stats.poisson.logpmf([2, 4, 3, 1, 5, 2, 6], 3).sum()
    assert_likelihood(repeated(model, data, method=method, **options_of(method)), expected)


def test_the_ode_is_exact_and_a_large_population_agrees_with_it():
    model = sir(10**9, cases=10**6, observations={"cases": "lognormal(I, 0.2)"})
    data = counts([2.5e6, 8e6, 1.8e7])
    path = epiuq.simulate(model, [1, 2, 3])["I"].values
    expected = stats.lognorm.logpdf(data["cases"], 0.2, scale=path)
    found = epiuq.log_likelihood(model, data)
    assert_allclose(found["pointwise"], expected, rtol=1e-6)
    assert found["error"] == 0
    noisy = epiuq.log_likelihood(model, data, method="euler-maruyama", particles=50, seed=1)
    assert_allclose(noisy["pointwise"], expected, atol=0.01)


def test_a_sample_gets_the_same_filter_wherever_and_beside_whatever_it_runs():
    from distributed import Client

    samples = epiuq.sample(SHOCKED, 40, seed=1)
    options = {"particles": 400, "seed": 3, **STEPPED}
    with quiet(), Client(processes=False, n_workers=2, dashboard_address=None) as client:
        one, *others = (
            epiuq.log_likelihood(SHOCKED, SMALL_SIR_DATA, samples=samples, **options, **place)
            for place in ({"threads": 1}, {"threads": 3}, {"client": client})
        )
        part = samples.sel(sample=[7, 30])
        part = epiuq.log_likelihood(SHOCKED, SMALL_SIR_DATA, samples=part, **options)
    assert all(one.equals(each) for each in others)
    assert part.equals(one.sel(sample=[7, 30]))


def test_an_impossible_datum_is_named():
    model = SMALL_SIR.replace(
        observations={"y": "poisson(0.8 * I)", "tested": "binomial(I, 0.5)"},
        time_unit="day",
        start_date="2020-02-29",
    )
    days = np.arange("2020-03-01", "2020-03-04", dtype="datetime64[D]")
    data = counts([1, 6, 9], days, tested=[1, 70, 2]).rename(cases="y")
    message = "tested = 70 at 2020-03-02 has a likelihood of zero"
    with warned(message):
        found = epiuq.log_likelihood(model, data, method="gillespie", seed=1)
    assert found["log_likelihood"] == -np.inf
    assert not found.to_dataarray().isnull().any()
    for fit in (epiuq.calibrate, epiuq.best_fit):
        with refused(message):
            fit(model, data, method="gillespie", particles=20, seed=1)


def test_a_draw_that_dies_leaves_the_others_right():
    samples = {"gamma": np.tile([0.35, 1e3], 60)}
    with warned("60 of 120 samples cannot explain"):
        found = epiuq.log_likelihood(
            SMALL_SIR, SMALL_SIR_DATA, samples=samples, method="gillespie", particles=300, seed=1
        )
    assert_likelihood(
        found.isel(sample=slice(None, None, 2)), exact.continuous(SMALL_SIR_DATA["y"].values)[0]
    )


def test_memory_does_not_grow_with_the_steps():
    def peak(length):
        data = counts(np.full(length, 10.0))
        tracemalloc.start()
        epiuq.log_likelihood(WALK, data, particles=20_000, seed=1, threads=1)
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return highest

    peak(2)
    assert peak(100) < 1.2 * peak(10)


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.floats(0, 1e3), min_size=2, max_size=30).filter(lambda w: sum(w) > 1e-9),
    st.floats(0, 1),
)
def test_each_particle_has_its_expected_children_to_within_one(weights, offset):
    weights = np.array([weights, weights[::-1]])
    parents = Resampling(weights, np.array([offset, 1 - offset])).ancestors
    children = np.bincount(parents, minlength=weights.size).reshape(weights.shape)
    assert (np.abs(children - weights.shape[1] * weights / weights[0].sum()) < 1).all()
    assert (children.sum(axis=1) == weights.shape[1]).all()


@needs_shared
def test_measles_in_consett():
    data = filters.consett_data(SHARED / "data")
    found = repeated(filters.CONSETT, data, 40, 1000, **filters.CONSETT_METHOD)
    assert_likelihood(found, -104.35, bias=2 * 0.02)


@needs_shared
@pytest.mark.slow
def test_measles_in_london():
    model, data = filters.london(SHARED / "data")
    found = repeated(model, data, 4, 10_000, **filters.LONDON_METHOD)
    pooled = np.logaddexp.reduce(found["log_likelihood"].values) - np.log(4)
    assert abs(pooled + 3801.7) < Z * np.hypot(0.25, found["error"].mean() / 2)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="a child cannot be sent Ctrl-C alone")
def test_ctrl_c_stops_a_fit():
    code = (
        f"{HEARS_CTRL_C}; import epiuq; from validation.filters import *\n"
        "epiuq.log_likelihood(SMALL_SIR, SMALL_SIR_DATA, method='gillespie'); print(flush=True)\n"
        "epiuq.calibrate(SMALL_SIR, SMALL_SIR_DATA, method='gillespie', particles=10**6, threads=2)"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, **pipes) as child:
        child.stdout.readline()
        time.sleep(2)
        child.send_signal(signal.SIGINT)
        try:  # left alone, the fit would take hours
            assert b"KeyboardInterrupt" in child.communicate(timeout=20)[1]
        finally:
            child.kill()
