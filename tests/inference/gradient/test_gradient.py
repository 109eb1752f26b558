"""The gradient, against differences of the exact log posterior, which shares none of its code."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from scipy import stats

import epiuq
from epiuq.inference.fit import Fit
from epiuq.inference.posterior import posterior_for
from epiuq.inference.samplers.density import NoGradient
from tests.mixed_models import mixtures
from tests.support import quiet

TIMES = np.arange(1.0, 13)
COUNTS = [9, 14, 13, 20, 24, 22, 30, 27, 25, 21, 22, 15]


def smooth_posterior(model, data, priors=None):
    with quiet():
        fit = Fit.of(model, data, "ode", {})
        return posterior_for(fit, priors, None, {"rtol": 1e-11}).smooth()


def assert_gradient_is_right(smooth, spread=0.5):
    """Each coordinate is checked, so one that is left out cannot hide behind the others."""
    u = spread * np.random.default_rng(0).standard_normal((3, smooth.size))
    smooth.settle_at(u, 1e-8)
    steps = 1e-4 * np.eye(smooth.size)
    for point, gradient in zip(u, smooth(u)[1]):
        above, below = (smooth.exact(point + each)[0] for each in (steps, -steps))
        expected = (above - below) / 2e-4
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(gradient, expected, 2e-4, 2e-5 * np.abs(expected).max())


def series(values=COUNTS, times=TIMES, **others):
    columns = {name: ("time", each) for name, each in {"y": values, **others}.items()}
    return xr.Dataset(columns, {"time": times})


def outbreak(rate="beta", y="poisson(0.5 * new)", priors=None, **keys):
    keys = {
        "flows": [f"new = S -> I : {rate} * S * I / 1000", "I -> R : gamma * I"],
        "compartments": {"S": "1000 - first", "I": "first", "R": 0},
        "parameters": {
            "beta": "R_0 * gamma",
            "R_0": 2,
            "gamma": 0.25,
            "first": 30,
            "a": 4,
            "b": 0.5,
        },
        "observations": {"y": y},
        "priors": priors
        or {
            "R_0": "lognormal(2, 0.1)",
            "gamma": "uniform(0.2, 0.3)",
            "first": "gamma(mean=30, sd=3)",
            "a": "normal(4.5, 0.3)",
            "b": "beta(20, 20)",
        },
        **keys,
    }
    with quiet():
        return epiuq.Model(**keys)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(mixtures(method="ode", has_noise=False).filter(lambda each: each.events != "state"))
def test_random_models(mixture):
    assert_gradient_is_right(smooth_posterior(mixture.model(), series()))


@pytest.mark.slow
@settings(max_examples=80, deadline=None, derandomize=True)
@given(mixtures(method="ode", has_noise=False).filter(lambda each: each.events != "state"))
def test_many_random_models(mixture):
    assert_gradient_is_right(smooth_posterior(mixture.model(), series()))


@pytest.mark.parametrize(
    ("y", "values"),
    [
        ("negbin(b * new, a)", COUNTS),
        ("binomial(new + 20, b)", COUNTS),
        ("binomial(100, b * I / 500)", COUNTS),
        ("betabinomial(100, b * I / 500, 5 * a)", COUNTS),
        ("normal(b * new - a, a)", COUNTS),
        ("lognormal(b * new, a / 10)", COUNTS),
        ("rounded_normal(b * new, a + 0.1 * new)", COUNTS),
        ("beta(b * I / 500, 10 * a)", np.divide(COUNTS, 100)),
        ("poisson(b * new + a * t / 10)", [9, np.nan, 13, 20, np.nan, np.nan, *COUNTS[6:]]),
        ({"distribution": "poisson(new)", "delay": "gamma(mean=a, sd=4 * b)"}, COUNTS),
        ({"distribution": "poisson(new)", "delay": "lognormal(a, b)"}, COUNTS),
    ],
    ids=str,
)
def test_every_family_of_observations(y, values):
    assert_gradient_is_right(smooth_posterior(outbreak(y=y), series(values)))


@pytest.mark.parametrize(
    "keys",
    [
        {"events": [{"at": "a", "set": {"R_0": "b * R_0"}}]},
        {"events": [{"at": [0, "a", 7], "set": {"S": "b * S", "R": "R + (1 - b) * S"}}]},
        {"events": [{"when": "mod(t, 5) > 2.5", "set": {"I": "I + a"}}]},
        {"rate": "beta * (b if t > a else 1)"},
        {"rate": "beta * (1 - b * min(1, max(0, t - a) / 3))"},
        {"rate": "beta * (b if mod(t, 7) >= 5 else 1) * (1 + 0.2 * sin(t - a))"},
        {
            "rate": "beta * c(t - a)",
            "tables": {"c": {"times": [-9, 0, 3.3], "values": [1, "b", 2]}},
        },
        {
            "rate": "beta * c",
            "tables": {
                "c": {"times": [0, 5.5, 12], "values": [1, "b", 1], "interpolation": "linear"}
            },
        },
    ],
    ids=lambda keys: str(next(iter(keys.values()))),
)
def test_events_and_switches_that_parameters_move(keys):
    assert_gradient_is_right(smooth_posterior(outbreak(**keys), series()))


def test_a_datum_at_the_start_weekdays_and_columns():
    stock = outbreak(
        y="binomial(a, b * I / 1000)", priors={"b": "beta(9, 9)", "first": "pert(9, 30, 50)"}
    )
    assert_gradient_is_right(
        smooth_posterior(stock, series([2, 5, 9], [0, 1.5, 4], a=[99, 90, 80]))
    )
    daily = outbreak(
        y={"distribution": "poisson(b * new)", "weekday": True},
        start_date="2024-01-06",
        time_unit="day",
    )
    assert_gradient_is_right(smooth_posterior(daily, series()))


def test_a_ramp_and_counts_that_are_still_arriving():
    ramp = {"ramp": {"parameters": {"R_0": "R_0 * (1 - b * min(1, t / a) / 2)"}}}
    model = outbreak(scenarios=ramp).replace(scenario="ramp")
    assert_gradient_is_right(smooth_posterior(model, series()))

    days = np.datetime64("2024-01-07") + np.arange(12).astype("timedelta64[D]")
    ages = np.subtract.outer(np.arange(12), np.arange(12))
    known = np.where(ages >= 0, np.round(np.multiply(COUNTS, 1 - 0.5 ** (ages + 1.0))), np.nan)
    data = xr.Dataset({"y": (("vintage", "time"), known)}, {"vintage": days, "time": days})
    late = {"distribution": "poisson(b * new)", "incomplete": True}
    smooth = smooth_posterior(outbreak(y=late, start_date="2024-01-06", time_unit="day"), data)
    assert "y_missing" in smooth.coordinates.priors
    assert_gradient_is_right(smooth)


def test_an_endemic_start_that_conserves_its_total_and_then_changes():
    model = outbreak(
        flows=["new = S -> I : beta * S * I / 1000", "I -> R : gamma * I", "R -> S : b * R / 5"],
        compartments={"S": "900 + 3 * first", "I": 10, "R": 0},
        y={"distribution": "poisson(0.5 * new)", "delay": "exponential(a)"},
        initial="endemic",
        stages={"I": 2},
        scenarios={"cull": {"compartments": {"I": "b * I"}, "parameters": {"R_0": "1.2 * R_0"}}},
    )
    assert_gradient_is_right(smooth_posterior(model.replace(scenario="cull"), series()))


@pytest.mark.parametrize(
    "priors",
    [
        {"R_0": "lognormal(a / 2, b / 4)", "a": "gamma(mean=4, sd=b)", "b": "pert(0.3, 0.5, 0.6)"},
        {"R_0": "gamma(mean=2, sd=b / 4)", "b": "logitnormal(0.5, 0.2)", "a": stats.t(9, 4, 0.1)},
        {"b, gamma": "dirichlet(200, 20 * a)", "a": "triangular(3, 4, 6)"},
    ],
    ids=["three levels", "gamma", "dirichlet"],
)
def test_joint_priors_however_they_are_centred(priors):
    smooth = smooth_posterior(outbreak(y="poisson(b * new + a)", priors=priors), series())
    assert_gradient_is_right(smooth)
    u = np.random.default_rng(1).standard_normal((40, smooth.size)) / 2
    before = smooth.exact(u)[1]
    moved = smooth.recentre(u[:1], np.full(smooth.size, 3.0), u)
    assert np.abs(moved - u).max() > 0.1
    np.testing.assert_allclose(smooth.exact(moved)[1].z, before.z, atol=1e-9)
    assert_gradient_is_right(smooth, spread=0.2)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"events": [{"when": "I > 80", "set": {"R_0": 1}}]}, "no set time"),
        ({"rate": "beta * (b if I > 80 else 1)"}, "threshold on the state"),
        ({"rate": "beta * (sin(t - a) > 0)"}, "not linearly"),
        ({"priors": {"first": stats.poisson(30)}}, "discrete"),
    ],
)
def test_where_gradients_do_not_apply(keys, reason):
    with pytest.raises(NoGradient, match=reason):
        smooth_posterior(outbreak(**keys), series())
