"""The ODE at thresholds on the state, under the explicit and the implicit method."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import epiuq
from tests.support import assert_mean, run

FAST_EXCHANGE = ["Fast -> Back : 1e6 * Fast", "Back -> Fast : 1e6 * Back"]


@pytest.fixture(params=["explicit", "stiff"])
def build(request):
    """Makes a model, with or without a fast exchange beside it that makes it stiff."""

    def model(flows, compartments, **keys):
        if request.param == "stiff":
            flows = [*flows, *FAST_EXCHANGE]
            compartments = {**compartments, "Fast": 10, "Back": 0}
        return epiuq.Model(flows=flows, compartments=compartments, **keys)

    return model


@pytest.mark.parametrize("empty", ["{0} <= 0", "{0} == 0", "not {0} > 0"])
def test_doses_pass_down_three_groups(build, empty):
    """Of 30 doses a day, 4 go to newcomers in the first group and 6 to those in the second."""
    first, second = empty.format("A"), empty.format("B")
    flows = [
        f"third = C -> V : 30 * (C > 0) if ({first}) and ({second}) else 0",
        f"B -> V : 30 * (B > 0) if {first} else 0",
        "A -> V : 30 if A > 0 else 0",
        "-> A : 4",
        "-> B : 6",
    ]
    runs = run(build(flows, {"A": 52, "B": 60, "C": 1000, "V": 0}), [1, 4, 10, 20])
    assert_allclose(runs["V"], 30 * runs["time"], rtol=1e-6)
    assert runs["A"].values[1:].tolist() == [0, 0, 0] and runs["B"].values[2:].tolist() == [0, 0]
    assert_allclose(runs["third"][-1], 200, rtol=1e-6)


@pytest.mark.parametrize("full", ["H >= beds", "H > beds", "beds - H <= 0", "H / beds >= 1"])
def test_a_full_ward_turns_away_the_excess(build, full):
    flows = [
        "-> H : 12 if H < beds else 0",
        f"away = -> Away : 12 if {full} else 0",
        "H -> : H / 8",
    ]
    runs = run(build(flows, {"H": 0, "Away": 0}, parameters={"beds": 40}), [10, 30])
    fills = -8 * np.log(1 - 40 / 96)
    assert_allclose(runs["H"], 40, rtol=1e-5)
    assert_allclose(runs["Away"], 7 * (runs["time"] - fills), rtol=1e-5)


def test_a_threshold_that_moves_is_followed_until_it_outruns_the_inflow(build):
    model = build(["-> X : 6 if X < 1 + t * t / 2 else 0"], {"X": 0})
    assert_allclose(run(model, [2, 5, 9])["X"], [3, 13.5, 19 + 18], rtol=1e-5)


def test_two_towns_that_each_hold_their_cases_at_a_threshold(build):
    model = build(
        [
            "-> I[town] : sum(C[town, b] * (0.4 if I[b] < cap[b] else 0.02) * I[b] for b in town)",
            "I[town] -> R[town] : 0.1 * I[town]",
        ],
        {"I[town]": [5, 8], "R[town]": 0},
        strata={"town": ["a", "b"]},
        parameters={"cap[town]": [50, 70], "C[town, town]": [[0.8, 0.2], [0.3, 0.7]]},
    )
    assert_allclose(run(model, [40, 80])["I"], [[50, 70]] * 2, rtol=1e-5)


def test_a_state_that_rests_on_a_threshold_keeps_strict_and_loose_tests_apart(build):
    flows = ["-> X : 1 if Phase < 2 else 0", "-> Y : 1 if Phase <= 2 else 0"]
    events = [{"at": [1, 3], "set": {"Phase": "Phase + 1"}}]
    runs = run(build(flows, {"X": 0, "Y": 0, "Phase": 1}, events=events), [5])
    assert_allclose([runs["X"].item(), runs["Y"].item()], [1, 3])


def test_a_side_whose_formula_ends_at_the_threshold(build):
    model = build(["-> X : 1 + sqrt(4 - X) if X < 4 else 1"], {"X": 0})
    assert_allclose(run(model, [6])["X"], 4 + 6 - (4 - 2 * np.log(3)), rtol=1e-5)


def test_sliding_is_the_limit_of_large_stochastic_runs():
    model = epiuq.Model(
        flows=["S -> I : (0.5 if I / N < 0.02 else 0.1) * S * I / N", "I -> R : 0.2 * I"],
        compartments={"S": 99_000, "I": 1000, "R": 0},
        expressions={"N": "S + I + R"},
    )
    times = [20, 100, 170]
    assert_mean(run(model, times, "gillespie", 64)["R"], run(model, times)["R"].values, bias=0.003)
