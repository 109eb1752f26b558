import numpy as np
import pytest
from numpy.testing import assert_allclose

import epiuq
from tests.deterministic.test_thresholds import SEASON, outbreak
from tests.support import METHODS, options_of, quiet, run, sir


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["sir", "seir"])
def test_rt_is_r0_times_the_susceptible_share(name, method):
    model = epiuq.load(name)
    with quiet():
        runs = run(model, [0, 30, 60], method, 5, outputs=["Rt", "S", "N"], **options_of(method))
    exact = epiuq.r0(model).item() * runs["S"] / runs["N"]
    assert_allclose(runs["Rt"].squeeze("pathogen"), exact, rtol=1e-9)


def test_rt_follows_events_forcing_and_draws_and_has_bands():
    model = outbreak(
        f"beta * {SEASON} * I",
        cases=100,
        parameters={"beta": 2},
        priors={"beta": "uniform(1, 2)"},
        events=[{"at": 3, "set": {"beta": "beta / 2"}}],
    )
    runs = epiuq.forecast(model, [1, 3, 9], outputs=["Rt", "S"], seed=1)
    rate = runs["beta"] * (1 + 0.7 * np.cos(2 * np.pi * runs["time"] / 52)) * [1, 0.5, 0.5]
    assert_allclose(runs["Rt"].squeeze("pathogen"), rate * runs["S"] / 1e6, rtol=1e-9)
    assert epiuq.bands(runs)["Rt"].dims == ("level", "bound", "time", "pathogen")
    assert "Rt" not in epiuq.simulate(model, [1])


@pytest.mark.parametrize(
    ("infection", "per_case"),
    [
        ("3 * I / (1 + I / 500)", lambda n: 3 / (1 + n / 500)),
        ("3 * I^0.9", lambda n: 3 * n**-0.1),
        ("900 * (1 - exp(-I / 300))", lambda n: 900 * -np.expm1(-n / 300) / n),
        ("3 * I * exp(-I / 2000)", lambda n: 3 * np.exp(-n / 2000)),
    ],
)
def test_rt_is_one_where_cases_peak_whatever_the_law(infection, per_case):
    runs = run(
        outbreak(infection, size=10**4), [1, 3, 8], outputs={"r": "2 * Rt[x]", "I": "I", "S": "S"}
    )
    assert_allclose(runs["r"], 2 * per_case(runs["I"]) * runs["S"] / 1e4, rtol=1e-9)


def test_rt_with_strata_is_the_radius_of_the_scaled_matrix():
    contacts = np.array([[3.0, 1.0], [0.5, 2.0]])
    model = epiuq.Model(
        flows=[
            "S[a] -> I[a] : S[a] * sum(C[a, b] * I[b] / (S[b] + I[b]) for b in a)",
            "I[a] -> S[a] : I[a]",
        ],
        strata={"a": ["young", "old"]},
        compartments={"S[a]": [700, 200], "I[a]": [300, 300]},
        parameters={"C[a, a]": contacts},
        pathogens={"x": ["I"]},
    )
    exact = np.abs(np.linalg.eigvals(np.outer([700, 200], [1 / 1000, 1 / 500]) * contacts)).max()
    assert_allclose(run(model, [0, 500], outputs="Rt")["Rt"].values.ravel(), [exact, 1], rtol=1e-6)
    assert epiuq.r0(model, at="initial").item() == pytest.approx(exact)


def test_a_users_own_rt_shadows_the_built_in_one():
    assert run(sir(expressions={"Rt": "7"}), [1], outputs="Rt")["Rt"].item() == 7
