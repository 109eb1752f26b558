import pytest

import epiuq


@pytest.mark.parametrize(
    ("flows", "state", "exact"),
    [
        (
            ["S -> L : 3 * S * I", "L -> I : L", "I -> R : I", "R -> I : R * I"],
            {"R": 0.1, "S": 0.8, "L": 0},
            2.8,
        ),
        (["S -> I : 3 * S * I", "V -> I : V * I", "I -> : I"], {"V": 0, "S": 0.9}, 3),
        (["S -> I : 3 * S * I", "V -> I : V * I", "I -> S : I"], {"V": 0.1, "S": 0.8}, 2.8),
    ],
)
def test_the_infected_go_back_to_the_susceptible_not_the_partly_immune(flows, state, exact):
    carriers = ["I", *state.keys() & {"L"}]
    model = epiuq.Model(flows=flows, compartments={**state, "I": 0.1}, pathogens={"x": carriers})
    assert epiuq.r0(model).item() == pytest.approx(exact)
