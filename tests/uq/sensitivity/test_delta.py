import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import epiuq
from tests.support import function_of, inflow, refused, warned

NORMALS = dict.fromkeys("abc", "normal(0, 1)")


def normal_delta(share):
    """The index of a normal input that explains this share of a normal output's variance."""
    x = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)[:, None]
    y = np.linspace(-8, 8, 2001)
    given = stats.norm.pdf(y, np.sqrt(share) * x, np.sqrt(1 - share))
    return np.trapezoid(abs(stats.norm.pdf(y) - given), y).mean() / 2


def assert_delta(found, exact):
    assert (abs(found["delta"].squeeze() - exact) <= 1.5 * found["delta_conf"].squeeze()).all()
    assert found["delta_conf"].max() < 0.06


def test_a_sum_of_normals_and_its_exponential():
    plain, skewed = (
        epiuq.delta(function_of(formula, **NORMALS), "f", seed=1)
        for formula in ("2 * a + b + 0 * c", "exp(9 * (2 * a + b + 0 * c))")
    )
    assert_delta(plain, [normal_delta(0.8), normal_delta(0.2), 0])
    assert_allclose(skewed["delta"], plain["delta"])


def test_an_output_with_atoms():
    """P(a + b > 0 | a) is uniform, and so is a quarter away from 1/2 on average."""
    found = epiuq.delta(function_of("a + b + 0 * c > 0", **NORMALS), "f", seed=1)
    assert_delta(found, [0.25, 0.25, 0])


def test_correlated_draws_and_a_parameter_that_is_held():
    a, b = stats.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]]).rvs(8000, random_state=1).T
    samples = {"a": a, "b": b, "c": 0 * a}
    found = epiuq.delta(function_of("a + b + c", **NORMALS), "f", samples=samples, seed=1)
    assert_delta(found, [normal_delta(0.8), normal_delta(0.8), 0])


def test_the_output_of_a_posterior_goes_on_from_its_data():
    model = inflow(
        "a * boost",
        parameters={"a": 9, "boost": 1},
        priors={"a": "uniform(1, 30)"},
        observations={"y": "poisson(X)"},
    )
    fit = epiuq.calibrate(model, xr.Dataset({"y": ("time", [9])}, {"time": [1]}), seed=1)
    stopped = model.replace(parameters={"boost": 0})
    assert epiuq.delta(stopped, "X", times=[5], samples=fit, seed=1)["delta"] > 0.9


def test_a_constant_is_nan_and_few_draws_are_told_of():
    model = function_of("a * t + 0 * b + 0 * c", **NORMALS)
    with warned("constant"):
        found = epiuq.delta(model, "f", times=[0, 1], n=2048, seed=1)
    assert found["delta"].isnull().values.tolist() == [[True, False]] * 3
    assert epiuq.plots.delta(found).get_lines()
    with warned("not converged"):
        epiuq.delta(model, "f", times=[1], n=256, seed=1)
    with refused("too few"):
        epiuq.delta(model, "f", samples={"a": [1, 2]})


def test_global_state_is_left_alone_and_sobol_points_here():
    model = function_of("exp(4 * a + b + c)", **NORMALS)
    with warned(r"not converged.*delta\(\)"):
        epiuq.sobol(model, "f", seed=1)
    before = np.random.get_state()[1].tolist(), list(warnings.filters)
    epiuq.delta(model, "f", n=2048, seed=1)
    assert (np.random.get_state()[1].tolist(), warnings.filters) == before


@pytest.mark.slow
@pytest.mark.parametrize("n", [1024, 8192])
def test_the_intervals_cover(n):
    weights = np.array([5, 2, 0.5])
    model = function_of(" + ".join(f"{w} * {x}" for w, x in zip(weights, "abc")), **NORMALS)
    exact = [normal_delta(share) for share in weights**2 / (weights @ weights)]
    with warnings.catch_warnings(action="ignore", category=epiuq.EpiuqWarning):
        found = xr.concat([epiuq.delta(model, "f", n=n, seed=k) for k in range(40)], "seed")
    assert (abs(found["delta"] - exact) <= found["delta_conf"]).mean("seed").min() >= 0.85
