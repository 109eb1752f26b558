"""Priors that depend on each other: shares, correlations and hierarchies, wherever priors go."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import epiuq
from epiuq import EpiuqError, EpiuqWarning
from tests.support import P_VALUE, assert_mean, quiet
from validation import hierarchy

GROUPS = ["0-4", "b", "c"]
SEEN = np.array([96.0, 101.0, 109.0])
POOLED = epiuq.Model(
    flows=["new = -> X[g] : r[g]"],
    strata={"g": GROUPS},
    compartments={"X[g]": 0},
    parameters={"r[g]": 100, "typical": 100},
    priors={"r[g]": "normal(typical, 3)", "typical": "normal(100, 5)"},
    observations={f"y{k}": f"normal(new['{g}'], 4)" for k, g in enumerate(GROUPS)},
    scenarios={"higher": {"priors": {"typical": "normal(200, 5)"}}},
)
DATA = xr.Dataset({f"y{k}": ("time", [y]) for k, y in enumerate(SEEN)}, {"time": [1]})


def model_of(formula, priors, **keys):
    names = {name.strip(): 0.5 for key in priors for name in key.split(",")}
    keys = {"parameters": names, "expressions": {"f": formula}, "priors": priors, **keys}
    return epiuq.Model(flows=[], compartments={"X": 0}, **keys)


SUM = model_of("a + b + c", dict.fromkeys("abc", "normal(10, 1)"), correlations={"a, b": 0.5})


def follows(values, distribution):
    return stats.kstest(values, distribution.cdf).pvalue > P_VALUE


def test_shares_add_up_and_have_beta_marginals():
    found = epiuq.sample(model_of("a", {"a, b, c": "dirichlet(6, 3, 0.2)"}), 20_000, seed=1)
    assert_allclose(found.to_dataarray().sum("variable"), 1)
    for name, weight in zip("abc", (6, 3, 0.2)):
        assert follows(found[name], stats.beta(weight, 9.2 - weight))


@pytest.mark.parametrize(
    ("priors", "means"),
    [
        ({"a[g]": "dirichlet(3, 1)"}, [0.75, 0.25]),
        ({"a[g]": "dirichlet(w)"}, [0.1, 0.9]),
        ({"a[g], b[g]": "dirichlet(w, 1)"}, [0.5, 0.5, 0.9, 0.1]),
    ],
)
def test_shares_by_stratum(priors, means):
    with quiet():
        parameters = {"a[g]": 0.5, "b[g]": 0.5, "w[g]": [1, 9]}
        model = model_of("sum(a)", priors, parameters=parameters, strata={"g": ["x", "y"]})
    draws = epiuq.sample(model, 4000, seed=1)
    assert_mean(draws.to_dataarray().T, means)
    assert epiuq.sample(model, 4000, priors=model.priors, seed=1).equals(draws)


def test_a_correlation_is_of_the_scores_and_keeps_each_distribution():
    priors = {"a": "lognormal(2, 0.5)", "b": stats.expon()}
    found = epiuq.sample(model_of("a + b", priors, correlations={"b, a": -0.6}), 20_000, seed=1)
    scores = np.log(found["a"] / 2) / 0.5 * stats.norm.ppf(stats.expon.cdf(found["b"]))
    assert_mean(scores, -0.6)
    assert follows(found["a"], stats.lognorm(0.5, scale=2)) and follows(found["b"], stats.expon())


def test_a_hierarchy_follows_computed_parameters_and_keeps_to_its_range():
    parameters = {"a": {"value": 1, "range": [0, 9]}, "m": 0, "twice": "2 * m"}
    model = model_of("a", {"a": "normal(twice, a)", "m": "uniform(-1, 1)"}, parameters=parameters)
    found = epiuq.sample(model, 20_000, seed=1)
    centre = 2 * found["m"].values
    levels = stats.truncnorm(-centre, 9 - centre, centre).cdf(found["a"])
    assert follows(levels, stats.uniform())


def test_each_method_joins_what_depends():
    """Var(a + b) = 3 and Var(c) = 1."""
    for method in (epiuq.sobol, epiuq.pce):
        found = method(SUM, "f", seed=1)
        assert found["parameter"].values.tolist() == ["a, b", "c"]
        assert_allclose([found["S1"], found["ST"]], [[0.75, 0.25]] * 2, atol=0.02)
    assert epiuq.surrogate(found, seed=1).var() == pytest.approx(4, rel=0.07)
    assert epiuq.to_chaospy(found)[0](1, 0, 0) == pytest.approx(31.5)
    assert_allclose(epiuq.shapley(SUM, "f", seed=1)["effect"], [0.375, 0.375, 0.25], atol=0.03)
    screening = epiuq.morris(SUM, "f - c", seed=1)
    assert screening["mu_star"].sel(parameter="c") < 1e-9 and screening["mu"][0].isnull()
    assert list(epiuq.influential(screening)) == ["a", "b"]
    assert epiuq.sobol(SUM, "f", groups={"pair": ["a, b"]}, seed=1)["parameter"][0] == "pair"
    with pytest.raises(EpiuqError, match="a, b depend on each other"):
        epiuq.sobol(SUM, "f", groups={"g": ["a", "c"]})


def test_each_method_takes_shares_alone():
    model = model_of("a + 0 * b", {"a, b, c": "dirichlet(6, 3, 2)"})
    for method, name in ((epiuq.sobol, "S1"), (epiuq.pce, "S1")):
        assert method(model, "f", seed=1)[name].item() == pytest.approx(1, abs=0.02)
    assert epiuq.influential(epiuq.morris(model, "f", seed=1)) == model.priors
    for method, name in ((epiuq.shapley, "effect"), (epiuq.prcc, "prcc"), (epiuq.delta, "delta")):
        assert method(model, "f", seed=1)[name].idxmax("parameter") == "a"


@pytest.fixture(scope="module")
def pooled():
    return epiuq.calibrate(POOLED, DATA, seed=1)


def test_a_hierarchy_shrinks_as_the_normal_formulas_say(pooled):
    prior = 25 + 9 * np.eye(3)
    marginal = prior + 16 * np.eye(3)
    means = [pooled[f"r[{g}]"].mean() for g in GROUPS]
    assert_allclose(means, 100 + prior @ np.linalg.solve(marginal, SEEN - 100), atol=0.4)
    evidence = stats.multivariate_normal([100] * 3, marginal).logpdf(SEEN)
    assert pooled.attrs["log_evidence"] == pytest.approx(evidence, abs=0.15)


def test_a_saved_hierarchy_is_drawn_against_its_marginal_prior(pooled, tmp_path):
    epiuq.save(pooled, tmp_path / "fit.nc")
    ax = epiuq.plots.posterior(xr.load_dataset(tmp_path / "fit.nc"), "r[0-4]")
    x, density = ax.lines[-1].get_data()
    assert_allclose(density, stats.norm(100, 34**0.5).pdf(x), atol=0.006)


def test_a_scenario_draws_again_all_that_follows_its_prior(pooled):
    higher = POOLED.replace(scenario="higher")
    assert_mean(epiuq.sample(higher, 1000, seed=1)["r[b]"], 200)
    runs = epiuq.forecast(higher, [2], samples=pooled, seed=1)
    assert_mean(runs["new"].sel(g="b").values.ravel(), 200)
    late = POOLED.replace(scenarios={"s": {"parameters": {"typical": "2 * typical"}}}, scenario="s")
    with pytest.warns(EpiuqWarning, match="do not follow"):
        epiuq.sample(late, 2)


def test_a_best_fit_says_that_it_pools_nothing():
    with pytest.warns(EpiuqWarning, match="nothing is pooled"):
        best = epiuq.best_fit(POOLED, DATA, seed=1)
    assert_allclose([best[f"r[{g}]"] for g in GROUPS], SEEN, atol=0.01)


def test_a_study_and_its_report(tmp_path):
    (tmp_path / "m.toml").write_text(
        'flows = ["-> X : mild + risk * up + idle"]\ncompartments = { X = 0 }\n'
        "parameters = { mild = 0.8, severe = 0.2, risk = 2, up = 0.3, idle = 1 }\n"
        '[priors]\n"mild, severe" = "dirichlet(8, 2)"\nrisk = "gamma(interval=[1, 3])"\n'
        'up = "beta(mean=0.3, sd=0.05)"\nidle = "uniform(1, 1.0001)"\n'
        '[correlations]\n"up, risk" = 0.6\n'
    )
    asked = 'output = "X"\ntimes = [1]\n'
    (tmp_path / "s.toml").write_text(
        f'model = "m.toml"\n[analyses.morris]\n{asked}[analyses.pce]\n{asked}'
        f'[analyses.sobol]\n{asked}priors = "morris"'
    )
    found = epiuq.run_study(tmp_path / "s.toml", tmp_path, values={"idle": 1})
    assert set(found["sobol"]["parameter"].values) == {"mild, severe", "risk, up"}
    assert "95% from 1 to 3" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(EpiuqError, match="set all of them or none"):
        epiuq.run_study(tmp_path / "s.toml", tmp_path, values={"mild": 1})


NORMALS = dict.fromkeys("abc", "normal(0, 1)")


@pytest.mark.parametrize(
    ("priors", "keys", "cause"),
    [
        ({"a": "normal(b, 1)", "b": "normal(a, 1)"}, {}, "in a circle"),
        (NORMALS, {"correlations": {"a, b": 0.9, "b, c": 0.9, "a, c": -0.9}}, "0.62 and 1"),
        (NORMALS, {"correlations": {"a, b": 1}}, "compute one from the other"),
        (NORMALS, {"correlations": {"a, a": 0.1}}, "two different"),
        (NORMALS, {"correlations": {"a, d": 0.1}}, "'d'"),
        ({"a, b": "dirichlet(1, 2, 3)"}, {}, "3 weights for 2 shares"),
        ({"a, b": "dirichlet(1, 0)"}, {}, "above 0"),
        ({"a, b": "dirichlet(1, 1)", "b": "beta(1, 1)"}, {}, "set apart"),
        ({"a, b": "dirichlet(1, 1)"}, {"correlations": {"a, b": 0.1}}, "of their own"),
        ({"a": "normal(0, b)", "b": "normal(1, 1)"}, {}, "needs sd > 0.* drawn with b = -"),
        ({"a": "gamma(interval=[1, b])", "b": "uniform(2, 3)"}, {}, "cannot itself be uncertain"),
    ],
)
def test_impossible_priors_are_refused_with_the_cause(priors, keys, cause):
    with pytest.raises(EpiuqError, match=cause), quiet():
        epiuq.sample(model_of("a + b", priors, **keys), 100, seed=1)


def test_a_correlation_without_a_prior_is_warned_of():
    with pytest.warns(EpiuqWarning, match="b has no prior"):
        model_of(
            "a + b", {"a": "normal(0, 1)"}, parameters={"a": 1, "b": 1}, correlations={"a, b": 0.5}
        )


@pytest.mark.slow
@pytest.mark.parametrize("data_in_each", hierarchy.SIZES)
def test_ranks_are_uniform(data_in_each):
    for ranks in hierarchy.ranks(data_in_each, 60).T:
        assert stats.kstest(ranks, "uniform").pvalue > 1e-4
