"""At the edges of their ranges, each family's sampler, density and mean still agree."""

import numpy as np
import pytest
import xarray as xr

import epiuq
from epiuq.inference.observation.model import Distribution
from tests.support import assert_mean, assert_share, inflow

LEVELS = np.random.default_rng(1).random((2, 20_000))
EDGES = [
    ("poisson", (0,), 0),
    ("poisson", (1e-9,), 1e-9),
    ("negbin", (0, 0), 0),
    ("negbin", (0, 3), 0),
    ("negbin", (0, np.inf), 0),
    ("negbin", (10, np.inf), 10),
    ("negbin", (10, 1e13), 10),
    ("negbin", (0.1, 0.01), 0.1),
    ("binomial", (0, 0.5), 0),
    ("binomial", (7, 0), 0),
    ("binomial", (7, 1), 7),
    ("binomial", (0.4, 0.5), 0.2),
    ("binomial", (2.75, 1), 2.75),
    ("binomial", (7 - 1e-9, 0.3), 2.1),
    ("rounded_normal", (2.2, 0), 2),
    ("rounded_normal", (-50, 1), 0),
]


def distribution(name, arguments):
    return Distribution(name, [np.array([each], float) for each in arguments])


@pytest.mark.parametrize(("name", "arguments", "mean"), EDGES)
def test_a_count_at_an_edge(name, arguments, mean):
    given = distribution(name, arguments)
    counts = np.arange(400.0)
    masses = np.exp(given.log_density(counts))
    assert masses.sum() == pytest.approx(1)
    assert masses @ counts == pytest.approx(mean, abs=1e-7)
    assert given.mean() == pytest.approx(mean, abs=1e-7)
    draws = given.broadcast_to(LEVELS[0].shape).draw(LEVELS)
    assert_mean(draws, mean, slack=1e-6)
    shares = (draws[:, None] == counts[:12]).mean(axis=0)
    assert_share(shares, len(draws), masses[:12].clip(0, 1), slack=1e-4)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("poisson", (np.inf,)),
        ("negbin", (1, 0)),
        ("negbin", (np.inf, 2)),
        ("binomial", (np.inf, 0.1)),
        ("normal", (1, 0)),
        ("normal", (1, np.inf)),
        ("lognormal", (np.inf, 1)),
        ("rounded_normal", (1, np.inf)),
    ],
)
def test_beyond_an_edge_nothing_is_possible(name, arguments):
    given = distribution(name, arguments)
    assert not given.is_valid.any() and given.log_density(1.0) == -np.inf


def test_the_filter_keeps_particles_that_are_sure_of_a_zero():
    """With N Poisson(1) and a variance of twice the mean, P(0) = E[2^-N] = exp(-1/2)."""
    model = inflow(1, observations={"y": "negbin(X, X)"})
    data = xr.Dataset({"y": ("time", [0])}, {"time": [1]})
    found = epiuq.log_likelihood(model, data, method="gillespie", particles=20_000, seed=1)
    assert found["log_likelihood"].item() == pytest.approx(-0.5, abs=0.02)
