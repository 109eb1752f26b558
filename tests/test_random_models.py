"""Random small models with switches, events and strata: two routes agree, or epiuq warns."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epiuq
from epiuq.errors import collecting
from tests.support import Z, assert_share, run

CONTACT = ["1", "(1 if sum(I) < 0.04 * N else 0.3)", "(1 + 0.4 * sin(t))", "(1 if t < 3 else 0.6)"]
TREATMENT = [
    "0",
    "min(0.5 * I[g], 0.004 * N)",
    "min(I[g], 1)",
    "(0.5 * I[g] if R[g] < 0.1 * N else 0)",
]
VACCINATION = [
    "0",
    "0.05 * S[g]",
    "(0.06 * N if S[g] > 0 else 0)",
    "(0.08 * N if S[a] <= 0 and S[g] > 0 else 0.05 * N * (g == a) * (S[g] > 0))",
]
EVENTS = [
    [],
    [{"at": 2, "set": {"beta": "0.7 * beta"}}],
    [{"when": "sum(R) > 0.15 * N", "set": {"beta": "0.5 * beta"}}],
    [{"when": "mod(t, 3) == 1.3", "set": {"S[g]": "0.9 * S[g]", "V[g]": "V[g] + 0.1 * S[g]"}}],
]
choices = st.tuples(
    *map(st.sampled_from, (CONTACT, TREATMENT, VACCINATION, EVENTS, ["a", "ab"], [1.6, 2.5]))
)


def built(choice, size, cases):
    contact, treatment, vaccination, events, groups, beta = choice
    with collecting([]):
        return epiuq.Model(
            flows=[
                f"S[g] -> I[g] : beta * {contact} * S[g] * (sum(I) + I[g]) / (1.5 * N)",
                f"I[g] -> R[g] : I[g] + {treatment}",
                f"S[g] -> V[g] : {vaccination}",
            ],
            strata={"g": list(groups)},
            compartments={"S[g]": size // len(groups), "I[g]": cases, "R[g]": 0, "V[g]": 0},
            parameters={"beta": beta, "N": size},
            pathogens={"x": ["I"]},
            events=events,
        )


def ode_agrees_with_large_runs(choice):
    model = built(choice, 200_000, 2000)
    asked = {"times": [2, 5, 12], "outputs": ["S", "I", "R", "V"]}
    ode = run(model, **asked).to_dataarray()
    runs = run(model, method="gillespie", replicates=32, **asked).to_dataarray()
    error = runs.std("replicate") / np.sqrt(32)
    # At a threshold, the mean departs from the ODE by about the square root of the size.
    assert (abs(runs.mean("replicate") - ode) <= Z * error + 0.5 * np.sqrt(200_000)).all()


def branching_agrees_with_simulation_or_warns(choice):
    """A warning must be one that this model's features have earned."""
    _, treatment, vaccination, events, *_ = choice
    model = built(choice, 1_000_000, 1)
    state = "disease-free" if vaccination == "0" else "initial"  # else all end up vaccinated
    with collecting(messages := []):
        theory = epiuq.extinction(model, [4], at=state)["probability"].item()
    earned = {
        "the uninfected change with time": vaccination != "0",
        "ignores what the event when": events in EVENTS[2:],
        "not proportional to its cases": treatment == TREATMENT[2],
    }
    for message in messages:
        assert any(cause in message and holds for cause, holds in earned.items()), message
    if not messages:
        found = epiuq.extinction(model, [4], method="gillespie", replicates=3000, seed=1)
        assert_share(found["probability"].item(), 3000, theory, slack=0.003)
    return not messages


@settings(max_examples=5)
@given(choices)
def test_a_few_models(choice):
    ode_agrees_with_large_runs(choice)
    branching_agrees_with_simulation_or_warns(choice)


@pytest.mark.parametrize("contact", CONTACT)
def test_sound_models_agree_without_a_warning(contact):
    assert branching_agrees_with_simulation_or_warns(
        (contact, TREATMENT[1], "0", EVENTS[1], "ab", 2.5)
    )


@pytest.mark.slow
@settings(max_examples=40)
@given(choices)
def test_many_models(choice):
    ode_agrees_with_large_runs(choice)
    branching_agrees_with_simulation_or_warns(choice)
