"""No answer depends on the unit or the offset in which a compartment is counted."""

import pytest
from numpy.testing import assert_allclose

import epiuq
from epiuq import EpiuqWarning


@pytest.mark.parametrize("unit", [1e-15, 1, 1e13, 1e16])
def test_the_unit_of_a_reservoir(unit):
    model = epiuq.Model(
        flows=[
            f"S -> I : {4e-4 / unit} * S * W",
            "I -> S : 0.2 * I",
            f"-> W : {unit} * I",
            "W -> : W",
        ],
        compartments={"S": 990, "I": 10, "W": 0},
        pathogens={"v": ["I", "W"]},
        population="S + I",
    )
    found = epiuq.equilibria(model)
    assert found["stable"].values.tolist() == [False, True]
    assert_allclose(found["W"], [0, 500 * unit])
    assert epiuq.evaluate(model, "endemic(I)").item() == pytest.approx(500)


def test_an_output_far_from_zero_is_not_constant():
    model = epiuq.Model(
        flows=["-> X : a + 2 * b"],
        compartments={"X": 1e8},
        parameters={"a": 0.5, "b": 0.5},
        priors=dict.fromkeys("ab", "uniform(0, 1)"),
    )
    assert_allclose(
        epiuq.sobol(model, "X", times=[1], seed=1)["S1"].squeeze(), [0.2, 0.8], atol=0.02
    )


@pytest.mark.parametrize(
    ("leaving", "arriving"), [("0.4", "0.1"), ("(mu + alpha)", "alpha"), ("alpha", "0.3 * alpha")]
)
def test_a_movement_typed_as_part_of_one_flow_is_warned_of(leaving, arriving):
    keys = {
        "flows": [
            "new = S -> I : 0.5 * S * (I + C) / 1e6",
            f"I -> : {leaving} * I",
            f"-> C : {arriving} * I",
            "C -> : mu * C + 0 * alpha",
        ],
        "compartments": {"S": 1e6, "I": 1, "C": 0},
        "parameters": {"mu": 0.1, "alpha": 0.2},
        "pathogens": {"v": ["I", "C"]},
    }
    with pytest.warns(EpiuqWarning, match='write "I -> C"'):
        epiuq.Model(**keys)
    epiuq.Model(**keys, infections={"v": ["new"]})


def test_infected_births_are_no_movement():
    model = epiuq.Model(
        flows=[
            "-> S : mu * (S + 0.5 * I)",
            "-> E : 0.5 * mu * I",
            "E -> I : E",
            *(f"{name} -> : mu * {name}" for name in "SI"),
        ],
        compartments={"S": 100, "E": 0, "I": 1},
        parameters={"mu": 0.1},
        pathogens={"v": ["E", "I"]},
    )
    assert epiuq.r0(model).item() == pytest.approx(0.5)
