"""Priors as papers state them: by name, by moments and by intervals."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import epiuq
from epiuq import EpiuqError, EpiuqWarning
from epiuq.model.priors.statements import BY_INTERVAL, BY_MOMENTS
from tests.support import function_of, quiet

LEVELS = np.array([1e-12, 0.025, 0.3, 0.5, 0.9, 1 - 1e-9])


def prior(text, **parameter):
    model = function_of("a", a=text).replace(parameters={"a": {"value": 2, **parameter}})
    return model.inner.values.priors["a"].distribution


def moment(distribution, power):
    def weighted(z):
        return distribution.at(special.ndtr(z), special.ndtr(-z)) ** power * stats.norm.pdf(z)

    return integrate.fixed_quad(weighted, -9, 9, n=400)[0]


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("uniform(high=4, low=1)", stats.uniform(1, 3)),
        ("loguniform(0.1, 5)", stats.loguniform(0.1, 5)),
        ("normal(1, sd=2)", stats.norm(1, 2)),
        ("halfnormal(2)", stats.halfnorm(scale=2)),
        ("lognormal(sigma=0.5, median=2)", stats.lognorm(0.5, scale=2)),
        ("logitnormal(0.3, 2)", stats.johnsonsb(-special.logit(0.3) / 2, 0.5, scale=1)),
        ("gamma(3, 0.5)", stats.gamma(3, scale=0.5)),
        ("exponential(2)", stats.expon(scale=2)),
        ("beta(2, 5)", stats.beta(2, 5)),
        ("triangular(1, 2, 5)", stats.triang(0.25, 1, 4)),
        ("triangular(1, 1, 5)", stats.triang(0, 1, 4)),
        ("pert(1, 2, 5)", stats.beta(2, 4, loc=1, scale=4)),
    ],
)
def test_each_family_whole_and_cut(text, same):
    assert_allclose(prior(text).quantile(LEVELS), same.ppf(LEVELS), rtol=1e-7, atol=1e-15)
    assert_allclose(prior(text).level(same.ppf(LEVELS)), LEVELS, atol=1e-9)
    for first, last in ((0.1, 0.4), (0.6, 0.99)):
        limits = same.ppf([first, last]).tolist()
        cut = prior(text, value=limits[0], range=limits)
        assert_allclose(cut.quantile(LEVELS), same.ppf(first + (last - first) * LEVELS), rtol=1e-7)


@pytest.mark.parametrize("family", BY_MOMENTS)
def test_a_mean_and_an_sd(family):
    found = prior(f"{family}(mean=0.3, sd=0.08)")
    assert_allclose([moment(found, 1), moment(found, 2)], [0.3, 0.09 + 0.0064], rtol=1e-7)


@given(
    st.sampled_from(BY_INTERVAL),
    st.floats(-12, 5),
    st.floats(0.01, 6),
    st.sampled_from([0.5, 0.9, 0.95, 0.99]),
)
def test_both_ends_of_an_interval_are_met(family, start, width, level):
    low, high = (float(x) for x in special.expit([start, start + width]))
    found = prior(f"{family}(interval=[{low}, {high}], level={level})")
    assert_allclose(found.quantile(0.5 + np.array([-0.5, 0.5]) * level), [low, high], rtol=1e-6)


@pytest.mark.parametrize("family", BY_INTERVAL)
@pytest.mark.parametrize("centre", ["mean", "median"])
def test_a_centre_and_the_width_are_met(family, centre):
    found = prior(f"{family}({centre}=0.3, interval=[0.2, 0.42])")
    middle = moment(found, 1) if centre == "mean" else found.quantile(0.5)
    assert_allclose([middle, np.ptp(found.quantile([0.025, 0.975]))], [0.3, 0.22], rtol=1e-7)


def test_intervals_on_any_scale_and_of_the_declared_value():
    for text, ends in {
        "normal(interval=[-3e9, 1e9])": [-3e9, 1e9],
        "gamma(interval=[1e5, 1e8])": [1e5, 1e8],
        "lognormal(interval=[a / 2, 2 * a])": [1, 4],
    }.items():
        with quiet():
            assert_allclose(prior(text).quantile([0.025, 0.975]), ends, rtol=1e-7)


def test_an_end_that_is_missed_is_warned_of():
    with pytest.warns(EpiuqWarning, match=r"priors 'a'.*has \[0.02, 0.42\] instead"):
        function_of("a", a="normal(mean=0.22, interval=[0.2, 0.6])")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("beta(mean=0.3, sd=0.6)", "below 0.458"),
        ("gamma(mean=-1, sd=1)", "mean between 0 and inf"),
        ("beta(interval=[20, 45])", "0 < low < high < 1"),
        ("gamma(interval=[7, 3])", "low < high"),
        ("gamma(interval=[3, 7], level=95)", "as 0.95"),
        ("gamma(mean=9, interval=[3, 7])", "inside the interval"),
        ("lognormal(mean=1, interval=[0.1, 90])", "the widest is about 6.7"),
        ("gamma(shape=2, mean=3)", "or with mean=, sd="),
        ("gamma(2, 3, level=0.9)", "write it as gamma"),
        ("gamma(2, shape=3)", "write it as gamma"),
        ("gamma(interval=3)", "interval=.low, high."),
        ("uniform(interval=[1, 2])", r"uniform\(low, high\)"),
        ("normal(mean=1, 2)", "a name and '='"),
    ],
)
def test_what_no_member_has_is_refused(text, cause):
    with pytest.raises(EpiuqError, match=cause):
        function_of("a", a=text)


def test_a_model_shows_what_was_understood():
    shown = str(function_of("a", a="gamma(interval=[3, 7])"))
    assert "median 4.72, 95% from 3 to 7" in shown


def test_observations_and_noise_take_names_too():
    model = function_of("a", a="uniform(0, 1)").replace(observations={"y": "negbin(k=2, mean=7)"})
    assert epiuq.forecast(model, [1], seed=1)["expected y"].mean() == 7
