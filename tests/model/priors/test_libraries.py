import json

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import epiuq
from epiuq.libraries import load_chaospy
from tests.support import assert_follows, assert_mean, function_of, inflow, refused

chaospy = load_chaospy()
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:chaospy")


@pytest.mark.parametrize(
    ("prior", "same"),
    [
        (chaospy.Gamma(3, 2), stats.gamma(3, scale=2)),
        (chaospy.LogUniform(0, np.log(7)), stats.loguniform(1, 7)),
        (3 * chaospy.Beta(2, 5), stats.beta(2, 5, 0, 3)),
        (chaospy.Trunc(chaospy.Normal(1, 2), lower=0), stats.truncnorm(-0.5, np.inf, 1, 2)),
        (chaospy.Binomial(12, 0.3), stats.binom(12, 0.3)),
        (chaospy.DiscreteUniform(1, 6), stats.randint(1, 7)),
    ],
)
def test_a_chaospy_distribution_is_a_prior_that_survives_saving(prior, same, tmp_path):
    draws = epiuq.sample(function_of("a", a=prior), 20_000, seed=1)
    assert_follows(draws["a"].values, same)
    epiuq.save(draws, tmp_path / "draws.nc")
    again = epiuq.sample(epiuq.load(tmp_path / "draws.nc"), 20_000, seed=1)
    assert again["a"].equals(draws["a"])


def test_a_chaospy_prior_is_cut_to_its_range_and_can_be_fitted():
    """A gamma prior and three Poisson counts give a gamma posterior."""
    model = inflow(
        "a",
        parameters={"a": {"value": 9, "range": [8, 30]}},
        priors={"a": chaospy.Gamma(3, 2)},
        observations={"n": "poisson(a)"},
    )
    assert_mean(
        epiuq.sample(model, 9999, seed=1)["a"],
        stats.gamma(3, 0, 2).expect(lb=8, ub=30, conditional=True),
    )
    data = xr.Dataset({"n": ("time", [19, 22, 16])}, {"time": [1, 2, 3]})
    fit = epiuq.calibrate(model, data, seed=1)
    exact = stats.gamma(60, scale=1 / 3.5)
    assert fit["a"].mean() == pytest.approx(exact.mean(), abs=4.5 * exact.std() / 1000**0.5)
    assert json.loads(fit.attrs["priors"]) == {"a": {"chaospy": "Gamma(3, scale=2)"}}
    assert epiuq.plots.posterior(fit, "a").has_data()


def test_a_joint_distribution_and_text_that_is_no_distribution_are_refused():
    with refused("may be correlated"):
        function_of("a", a=chaospy.J(chaospy.Uniform(), chaospy.Uniform()))
    for text in ("print(1)", "Normal(0, -1", "generate_samples(3)", "Normal(len([]), 1)", "3"):
        with refused("not a chaospy distribution"):
            function_of("a", a={"chaospy": text})
