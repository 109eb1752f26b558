import arviz_stats
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import epiuq
from tests.support import ROOT, Z, refused, run, warned

POSITIVE = {"value": 1, "range": [0, np.inf]}


def counts(values, times=None, **others):
    times = np.arange(1.0, len(values) + 1) if times is None else times
    return xr.Dataset(
        {
            name: ("time", np.array(each, float))
            for name, each in {"cases": values, **others}.items()
        },
        {"time": times},
    )


def steady(**keys):
    """Arrivals at a constant rate: with a gamma prior, the posterior is a gamma too."""
    model = epiuq.Model(
        flows=["new = -> X : a"],
        compartments={"X": 0},
        parameters={"a": POSITIVE},
        priors={"a": "gamma(2, 5)"},
        observations={"cases": "poisson(new)"},
        time_unit="day",
    )
    return model.replace(**keys)


def assert_posterior(posterior, name, mean, sd, rounding=0.0):
    error = sd / np.sqrt(arviz_stats.ess(posterior[name].reset_coords(drop=True)).item())
    assert_allclose(
        [posterior[name].mean(), posterior[name].std()],
        [mean, sd],
        atol=Z * error + rounding,
        rtol=0,
    )


@pytest.fixture
def school():
    model = epiuq.Model(
        flows=["S -> I : beta * S * I / 763", "I -> R : gamma * I"],
        compartments={"S": 762, "I": 1, "R": 0},
        parameters={"beta": POSITIVE, "gamma": POSITIVE},
        priors={"beta": "normal(2, 1)", "gamma": "normal(0.4, 0.5)"},
        time_unit="day",
        start_date="1978-01-21",
    )
    return model, epiuq.read_cases(ROOT / "studies" / "boarding_school_cases.csv")


def test_the_boarding_school_fits(school):
    model, data = school
    for observation, exact, log_likelihood in (
        ("normal(I, 1)", [1.66923, 0.44345], -4121.94 / 2 - 7 * np.log(2 * np.pi)),
        ("poisson(I)", [1.68943, 0.47612], -76.2891),
    ):
        found = epiuq.best_fit(model.replace(observations={"in_bed": observation}), data, seed=0)
        assert_allclose(found.to_dataarray(), exact, atol=1e-5)
        assert found.attrs["log_likelihood"] == pytest.approx(log_likelihood, abs=0.003)
    stan = model.replace(
        parameters={"v": 0.1},
        priors={"v": "exponential(0.2)"},
        observations={"in_bed": "negbin(I, 1 / v)"},
    )
    posterior = epiuq.calibrate(stan, data, seed=0)
    assert_posterior(posterior, "beta", 1.735, 0.053, 5e-4)
    assert_posterior(posterior, "gamma", 0.542, 0.045, 5e-4)
    assert (
        arviz_stats.ess(posterior).to_dataarray().min() > 1000
        and arviz_stats.rhat(posterior).to_dataarray().max() < 1.02
    )


def test_each_count_has_its_own_period_despite_burn_in_and_gaps():
    data = counts([70, 75, np.nan, 62], [7.0, 14, 21, 35])
    exact = stats.gamma(2 + 207, scale=1 / (0.2 + 21))
    posterior = epiuq.calibrate(steady(times={"start": -100}), data, seed=0)
    assert_posterior(posterior, "a", exact.mean(), exact.std())
    assert posterior["a"].dims == ("chain", "draw") and posterior.attrs["origin"] == 35


def test_a_yearly_count_covers_its_year(tmp_path):
    (tmp_path / "c.csv").write_text("year,cases\n2006,650\n2008,850\n")
    data = epiuq.read_cases(tmp_path / "c.csv")
    model = steady(flows=["new = -> X : a * t"], time_unit="year", priors={"a": "uniform(0, 1000)"})
    assert epiuq.best_fit(model.replace(start_date="1999-12-31"), data, seed=0)[
        "a"
    ] == pytest.approx(100, rel=1e-4)
    with refused("before the model starts"):
        epiuq.best_fit(model.replace(start_date="2006-06-01"), data)
    with warned("taken to start with the data"):
        assert epiuq.best_fit(model, data, seed=0)["a"] == pytest.approx(500, rel=1e-4)


def test_strongly_correlated_parameters_an_initial_state_and_two_series():
    times, generator = np.arange(100.0, 110), np.random.default_rng(0)
    y, rates = 500 + 3 * times + generator.normal(0, 1, 10), generator.normal(3, 2, 10)
    model = steady(
        priors={"a": "normal(3, 0.5)", "X": "normal(500, 60)"},
        observations={"cases": "normal(X, 1)", "rate": "normal(a, 2)"},
    )
    posterior = epiuq.calibrate(model, counts(y, times, rate=rates), seed=0)
    design = np.column_stack([times, np.ones(10)])
    covariance = np.linalg.inv(design.T @ design + np.diag([1 / 0.25 + 10 / 4, 1 / 3600]))
    means = covariance @ (design.T @ y + [3 / 0.25 + rates.sum() / 4, 500 / 3600])
    for name, mean, variance in zip("aX", means, np.diag(covariance)):
        assert_posterior(posterior, name, mean, variance**0.5)
    assert run(model, [0], samples=posterior).sizes["sample"] == posterior["a"].size


@pytest.mark.parametrize(
    ("keys", "values", "options", "message"),
    [
        ({}, [9, 11], {"steps": 10, "ess": 10**5}, "not converged"),
        ({"priors": {"X": "uniform(0, 9)"}}, [9, 11], {}, "do not inform X"),
        ({"priors": {"a": "uniform(0, 8)"}}, [9, 11, 10], {}, "piles up at its bound, 8"),
        ({}, [2, 3, 90, 2], {}, "misses the data.*at 3"),
        ({}, np.arange(90, 110), {}, "long stretches"),
        ({}, [2.5, 3], {}, "has fractions"),
    ],
)
def test_a_doubtful_fit_warns(keys, values, options, message):
    with warned(message):
        epiuq.calibrate(steady(**keys), counts(values), seed=0, **options)


def test_an_impossible_value_is_named():
    model = steady(flows=["new = -> X : a * (t > 2)"], start_date="2020-02-29")
    with refused("cases = 3 at 2020-03-02 has a likelihood of zero"):
        epiuq.calibrate(
            model, counts([0, 3, 5], np.arange("2020-03-01", "2020-03-04", dtype="datetime64[D]"))
        )
    with refused("cases = -1 at 1.0 is not possible"):
        epiuq.calibrate(model, counts([-1]))
