import logging
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import epiuq
from epiuq.libraries import load_chaospy
from epiuq.uq.sensitivity.chaos.polynomials import Basis, sparse_grid, term_count, term_degrees
from tests.support import ROOT, function_of, inflow, refused, warned
from validation.coverage import ISHIGAMI, ISHIGAMI_INDICES

# numpoly's products warn of an argument that they pass to NumPy, with no effect on their values.
pytestmark = pytest.mark.filterwarnings("ignore:'where' used without 'out'")
# The mean is 1, and the variance is 1/3 + 4/3 + 1.
PRODUCT = function_of("a * b + c", a="uniform(0, 2)", b="normal(1, 1)", c="normal(0, 1)")


def uniforms(count):
    return {f"x{k}": "uniform(0, 1)" for k in range(count)}


def test_chaos_with_many_inputs():
    assert_allclose(
        epiuq.pce(function_of("+".join(uniforms(8)), **uniforms(8)), "f", order=4, seed=0)["S1"],
        1 / 8,
    )
    model = function_of("+".join(uniforms(39)) + " + 12 * (x0 - 0.5) * (x1 - 0.5)", **uniforms(39))
    full, sparse = (epiuq.pce(model, "f", order=2, n=n, seed=0) for n in (None, 512))
    assert full.attrs["terms"] == 820 > 3 * sparse.attrs["terms"]
    for fit in (full, sparse):
        assert_allclose(fit["ST"][:3], [13 / 51, 13 / 51, 1 / 51], atol=1e-9)
        assert fit["error"] < 1e-12
    with refused("too many to fit"):
        epiuq.pce(model, pytest.fail, order=6)


def test_chaos_with_skewed_priors_and_as_a_surrogate():
    fit = epiuq.pce(function_of("a + b", a="lognormal(1, 0.5)", b="lognormal(1, 0.5)"), "f", seed=0)
    assert_allclose(fit["S1"], 0.5, atol=1e-3)
    fit = epiuq.pce(function_of("a * t", a="gamma(3, 1)"), "f", times=[1, 2], seed=0)
    band = epiuq.bands(epiuq.surrogate(fit, 200_000, seed=0), 0.9).squeeze()
    assert_allclose(band, np.outer(stats.gamma(3).ppf([0.05, 0.5, 0.95]), [1, 2]), rtol=0.02)
    with warned("poor surrogate"):
        assert epiuq.pce(ISHIGAMI, "f", order=2, seed=0)["error"] > 0.5


@pytest.mark.parametrize("design", ["regression", "quadrature"])
def test_the_moments_and_indices_are_chaospys(design):
    model = function_of(
        "exp(a * t) * b + c * a", a="uniform(0, 1)", b="lognormal(1, 0.2)", c="beta(2, 5)"
    )
    fit = epiuq.pce(model, "f", times=[0.5, 1], order=3, design=design, seed=0)
    pair = epiuq.to_chaospy(fit)
    chaospy = load_chaospy()
    assert_allclose(chaospy.E(*pair), fit["mean"])
    assert_allclose(chaospy.Var(*pair), fit["sd"] ** 2)
    assert_allclose(chaospy.Sens_m(*pair), fit["S1"], atol=1e-9)
    assert_allclose(chaospy.Sens_t(*pair), fit["ST"], atol=1e-9)


@pytest.mark.parametrize("formula", ["a * a", "a * a + 0 * b + 0 * c", "c * c + 0 * a + 0 * b"])
def test_chaospy_keeps_its_digits_under_narrow_priors_and_idle_parameters(formula):
    names = [name for name in "abc" if name in formula]
    model = function_of(formula, **dict.fromkeys(names, "uniform(1000, 1001)"))
    polynomial, distribution = epiuq.to_chaospy(epiuq.pce(model, "f", order=2, seed=0))
    assert load_chaospy().Var(polynomial, distribution) == pytest.approx(2001**2 / 12 + 1 / 180)
    assert polynomial(*distribution.inv([0.25] * len(names))) == pytest.approx(1000.25**2)


def test_an_expansion_of_the_latest_release_is_still_its_function():
    """It is of a log(b) + c, where a is uniform on (0, 2) and log(b) and c are normal."""
    saved = xr.load_dataset(ROOT / "tests" / "format_1_fits" / "pce.nc")
    polynomial, _ = epiuq.to_chaospy(saved)
    assert polynomial(0.5, -0.3, 2) == pytest.approx(1.5 * 0.7 + 2, abs=1e-4)
    assert epiuq.surrogate(saved, 200_000, seed=0).var() == pytest.approx(8 / 3, rel=0.02)


def test_a_sparse_grid_is_exact_for_a_polynomial_and_knows_when_it_is_not():
    found = epiuq.pce(PRODUCT, "f", design="quadrature", order=2, seed=0)
    assert_allclose(found["ST"], [1 / 4, 1 / 2, 3 / 8])
    assert found["error"] < 1e-20
    with warned("poor surrogate"):
        epiuq.pce(ISHIGAMI, "f", design="quadrature", order=3, seed=0)
    fine = epiuq.pce(ISHIGAMI, "f", design="quadrature", order=12, seed=0)
    assert_allclose([fine["S1"], fine["ST"]], ISHIGAMI_INDICES, atol=1e-3)


def test_what_a_sparse_grid_cannot_do_is_refused():
    count = inflow("a", parameters={"a": 1}, priors={"a": "uniform(5, 15)"})
    with refused("multiply the noise"):
        epiuq.pce(count, "X", times=[1], method="gillespie", design="quadrature")
    with refused("nodes, and the limit"):
        epiuq.pce(
            function_of("+".join(uniforms(50)), **uniforms(50)), "f", order=3, design="quadrature"
        )


@given(
    st.lists(st.sampled_from(["legendre", "hermite"]), min_size=1, max_size=4), st.integers(1, 4)
)
def test_the_basis_is_orthonormal_on_its_grid(families, order):
    levels, weights = sparse_grid(families, order)
    matrix = Basis(families, order, levels).matrix(term_degrees(len(families), order, 1))
    assert_allclose(matrix.T @ (weights[:, None] * matrix), np.eye(matrix.shape[1]), atol=1e-9)
    assert len(np.unique(levels.round(9), axis=0)) == len(levels)


@given(st.integers(1, 6), st.integers(1, 7), st.sampled_from([0.1, 0.4, 0.5, 0.7, 0.75, 0.9, 1]))
def test_terms_are_counted_rightly_and_lower_orders_come_first(parameters, order, truncation):
    degrees = term_degrees(parameters, order, truncation)
    assert len(degrees) == term_count(parameters, order, truncation)
    lower = term_degrees(parameters, order - 1, truncation)
    assert set(map(tuple, degrees[: len(lower)])) == set(map(tuple, lower))


def test_truncation_drops_interactions_and_the_error_shows_it():
    with warned("poor surrogate"):
        found = epiuq.pce(PRODUCT, "f", order=3, truncation=0.5, n=4096, seed=0)
    assert found.attrs["terms"] == 10
    assert found["error"] == pytest.approx(1 / 8, abs=0.02)
    with refused("truncation must be"):
        epiuq.pce(PRODUCT, "f", truncation=1.5)


@pytest.mark.parametrize(
    ("truncation", "interaction"),
    [(0.7, "x1 * x2"), pytest.param(1, "x1 * x2 * x77", marks=pytest.mark.slow)],
)
def test_a_hundred_parameters_at_order_three(truncation, interaction):
    weights = 1 / np.arange(1, 101)
    linear = " + ".join(f"{weight} * x{k}" for k, weight in enumerate(weights))
    model = function_of(
        f"{linear} + 3 * x0^3 + 2 * {interaction}", **{f"x{k}": "normal(0, 1)" for k in range(100)}
    )
    parts = np.append(10**2 + 9 * 6, weights[1:] ** 2)
    found = epiuq.pce(model, "f", order=3, truncation=truncation, seed=0)
    assert_allclose(found["S1"], parts / (parts.sum() + 4), atol=1e-6)


def test_chaospy_is_imported_only_when_needed_and_leaves_logging_alone():
    code = """
import logging, sys, epiuq
model = epiuq.load("sir")
epiuq.sobol(model, "R0", seed=1)
print("chaospy" in sys.modules)
epiuq.pce(model, "R0", seed=1)
print("chaospy" in sys.modules, logging.root.level, len(logging.root.handlers))
"""
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.split() == ["False", "True", str(logging.WARNING), "0"]
