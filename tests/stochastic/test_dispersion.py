"""Superspreading, against direct simulation of the branching process."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import epiuq
from tests.support import assert_share, refused, sir, warned

CONTACTS = np.array([[1.2, 0.3, 0.1], [0.9, 0.5, 0.4], [0.0, 0.6, 2.0]])
GROUPS = epiuq.Model(
    strata={"age": ["a", "b", "c"]},
    flows=[
        "S[age] -> E[age] : S[age] / 1e6 * sum(C[age, x] * I[x] for x in age)",
        "E[age] -> I[age] : 3 * E[age]",
        "I[age] -> : recovery[age] * I[age]",
    ],
    compartments={"S[age]": 1e6, "E[age]": [2, 0, 1], "I[age]": 0},
    parameters={"C[age, age]": CONTACTS, "recovery[age]": [1, 0.5, 2], "k": 0.3},
    pathogens={"x": ["E", "I"]},
)


def simulated(means, k, start, count=20_000):
    """``means[i, j]`` children of kind i come of one case of kind j."""
    generator = np.random.default_rng(0)
    cases = np.tile(np.array(start, float), (count, 1))
    for _ in range(60):
        is_open = (cases.sum(axis=1) > 0) & (cases.sum(axis=1) < 500)
        infectiousness = generator.gamma(k * cases[is_open], 1 / k)
        cases[is_open] = generator.poisson(infectiousness @ means.T)
    return (cases.sum(axis=1) == 0).mean()


@pytest.mark.parametrize("k", [0.16, 1, 20])
def test_one_kind_of_case(k):
    found = epiuq.extinction(sir(10**6, r0=3), dispersion=k)["probability"].item()
    assert_share(simulated(np.array([[3.0]]), k, [1]), 20_000, found)


def test_the_geometric_and_the_poisson_limits():
    numbers = np.array([0.5, 1, 1 + 1e-6, 1.5, 30])
    model = sir(10**9)
    geometric, poisson = (
        epiuq.extinction(model, samples={"beta": numbers}, dispersion=k)["probability"][:, 0]
        for k in (1, np.inf)
    )
    assert_allclose(geometric, np.minimum(1, 1 / numbers), rtol=1e-8)
    assert_allclose(poisson, np.exp(numbers * (poisson - 1)), atol=1e-15)
    assert (poisson[2:] < geometric[2:]).all()


def test_three_kinds_of_case():
    means = CONTACTS / [1, 0.5, 2]
    found = epiuq.introductions(GROUPS, dispersion="k")["probability"].squeeze("pathogen")
    expected = [simulated(means, 0.3, start) for start in np.eye(3)]
    assert_share(np.tile(expected, 2), 20_000, found)
    together = epiuq.extinction(GROUPS, dispersion=0.3)["probability"].item()
    assert_share(simulated(means, 0.3, [2, 0, 1]), 20_000, together)


def test_several_pathogens_agree_with_the_markov_process_where_offspring_are_geometric():
    model = epiuq.Model(
        flows=["A -> 2 A : 2 * A", "A -> : A", "B -> 2 B : 4 * B", "B -> : B"],
        compartments={"A": 1, "B": 1},
        pathogens={"a": ["A"], "b": ["B"]},
    )
    assert_allclose(epiuq.extinction(model, dispersion=1)["probability"], [1 / 2, 1 / 4, 1 / 8])


def test_an_uncertain_dispersion_in_a_sensitivity_analysis():
    priors = {"k": "loguniform(0.05, 5)", "recovery[a]": "uniform(0.99, 1.01)"}
    found = epiuq.sobol(GROUPS, "extinction", priors=priors, dispersion="k", seed=1)
    assert found["S1"].sel(parameter="k") > 0.99


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dispersion": 0}, "above 0"),
        ({"dispersion": "kappa"}, "unknown parameter"),
        ({"dispersion": "k", "samples": {"k": [1, -1]}}, "must be above 0"),
        ({"dispersion": 1, "times": [5]}, "eventual extinction"),
        ({"dispersion": 1, "method": "gillespie"}, "does not apply"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with refused(message):
        epiuq.extinction(GROUPS, **arguments)


def test_a_dispersion_can_be_added_to_a_model_that_has_none():
    model = epiuq.load("sir", scenario="small")
    found = epiuq.extinction(model.replace(parameters={"k": 1}), dispersion="k")
    assert_allclose(found["probability"], 1 / 3)
    with refused("unknown parameter 'kk'"):
        model.replace(parameters={"kk": 1})


@pytest.mark.parametrize("analysis", [epiuq.extinction, epiuq.introductions])
def test_advice_is_one_that_a_dispersion_allows(analysis):
    with warned("Drop dispersion and pass times"):
        analysis(sir(10**6).replace(events=[{"at": 5, "set": {"beta": 0.1}}]), dispersion=0.3)
    with warned("large populations.* drop dispersion and compare"):
        analysis(sir(50), dispersion=0.3)
