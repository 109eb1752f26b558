import json

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose

import epiuq
from tests.support import assert_share, quiet, refused, run, sir, sis, warned

HOST_VECTOR = epiuq.Model(
    flows=["-> V : 0.5 * H", "H -> : 0.1 * H", "-> H : 0.2 * V", "V -> : 0.25 * V"],
    compartments={"H": 1, "V": 0},
    pathogens={"x": ["H", "V"]},
)


def with_demography(births, deaths="0.1", **keys):
    return epiuq.Model(
        flows=[f"-> S : {births}", "S -> I : beta * S * I", "I -> : I", f"S -> : ({deaths}) * S"],
        compartments={"S": 10, "I": 1},
        parameters={"beta": 0.01},
        pathogens={"x": ["I"]},
        **keys,
    )


def test_a_closed_sir_gives_beta_over_gamma_exactly():
    for model in (
        epiuq.load("sir"),
        sir(10_000, cases=10).replace(parameters={"beta": 0.3, "gamma": 0.1}),
    ):
        found = epiuq.r0(model)
        assert found.item() == pytest.approx(3, rel=1e-15)
        assert json.loads(found.attrs["state"]) == {"S": 10_000, "I": 0, "R": 0}


def test_the_state_can_be_chosen_and_lasting_immunity_is_kept():
    model = sir().replace(compartments={"S": 599, "R": 400})
    assert_allclose(
        [epiuq.r0(model, at=at).item() for at in ("disease-free", "initial", {"S": "N"})],
        [1.2, 1.198, 2],
    )
    waning = model.replace(flows=[*model.flows, "R -> S : 1e-6 * R"])
    assert epiuq.r0(waning).item() == pytest.approx(2, rel=1e-9)


def test_the_disease_free_state_of_nonlinear_demography():
    assert epiuq.r0(with_demography("0.5 * S", "0.1 + S / 1000")).item() == pytest.approx(4)


@pytest.mark.parametrize("births", ["0.2 * S", "0.05 * S", "1 + 0.2 * S"])
def test_a_population_with_no_steady_state_is_not_guessed_at(births):
    with refused('no steady state. Pass at="initial"'):
        epiuq.r0(with_demography(births))
    with warned("NaN for 2 of 2 samples"):
        assert epiuq.r0(with_demography(births), samples={"beta": [1, 2]}).isnull().all()


def test_r0_of_special_shapes():
    assert epiuq.r0(HOST_VECTOR).item() == pytest.approx(2)
    assert epiuq.r0(sir().replace(parameters={"gamma": 0})).item() == np.inf
    with refused("flow 'S -> I.*beta = -1"):
        epiuq.r0(sir(), samples={"beta": [1, -1]})


def test_new_infections_can_be_declared():
    model = epiuq.Model(
        flows=["caught = S -> I : 0.003 * S * W", "I -> : I", "-> W : 2 * I", "W -> : 0.5 * W"],
        compartments={"S": 1000, "I": 0, "W": 0},
        pathogens={"x": ["I", "W"]},
    )
    assert epiuq.r0(model).item() == pytest.approx(12**0.5)
    assert epiuq.r0(model.replace(infections={"x": ["caught"]})).item() == pytest.approx(12)


def test_grid_threshold_and_endemic_level_under_uncertainty():
    model, betas = with_demography("20"), np.array([0.002, 0.00501, 0.01, 0.05])
    assert_allclose(
        epiuq.r0_grid(sir(), {"beta": [1, 2, 3], "gamma": [1, 4]})[..., 0],
        np.outer([1, 2, 3], [1, 0.25]),
    )
    assert_allclose(epiuq.threshold(sir(), "beta", samples={"gamma": [0.5, 30]})[:, 0], [0.5, 30])
    assert_allclose(
        epiuq.evaluate(model, "endemic(I)", samples={"beta": betas}),
        np.maximum(20 - 0.1 / betas, 0),
        rtol=1e-8,
    )
    assert epiuq.evaluate(model, "endemic(incidence[x])").item() == pytest.approx(10)
    indices = epiuq.sobol(
        sir(),
        "threshold(beta)",
        priors={"gamma": "uniform(1, 2)", "beta": "uniform(1, 2)"},
        n=256,
        seed=0,
    )
    assert_allclose(indices["ST"][:, 0], [1, 0], atol=0.02)
    with warned("no value of"):
        assert epiuq.threshold(
            sir().replace(parameters={"beta": {"value": 0.1, "range": [0, 0.5]}}), "beta"
        ).isnull()


def test_equilibria_keep_conserved_totals():
    found = epiuq.equilibria(sis(100, 4, 1))
    assert_allclose(found["I"], [0, 75])
    assert_allclose(found["eigenvalue_real"], [[3], [-3]])
    assert found["stable"].values.tolist() == [False, True] and "can miss" in found.attrs["caveat"]


def test_continuation_follows_the_exact_branch():
    found = epiuq.bifurcation(with_demography("20"), "beta", (0.001, 0.02))
    endemic, free = (
        found.isel(point=found["kind"].values == kind) for kind in ("x", "disease-free")
    )
    assert_allclose(endemic["I"], 20 - 0.1 / endemic["value"], atol=1e-6)
    assert_allclose([endemic["value"].min(), endemic["value"].max()], [0.005, 0.02], rtol=1e-4)
    assert (
        endemic["stable"].all()
        and not found["fold"].any()
        and (free["stable"] == (free["value"] <= 0.005)).all()
    )


def test_the_probability_of_a_backward_bifurcation():
    model = epiuq.load("oguntolu2025")
    drawn = epiuq.sample(model, 2000, priors={"e9": "uniform(0, 1)"}, seed=0)
    assert_share(
        epiuq.criticality(model, "beta_B", samples=drawn)["backward"].mean("sample")[1],
        2000,
        1 - 0.2519,
    )


def test_invasion_against_its_formula():
    model = epiuq.load("yusuf2020", scenario="small")
    p = model.parameters
    s = (p["mu"] + p["mu_B"]) / p["gamma"]
    force, alone, both = p["gamma"] * (1 - s), p["mu"] + p["mu_H"], p["mu"] + p["mu_H"] + p["mu_B"]
    exact = p["tau"] * (s * (1 + force / both) / (alone + force) + (1 - s) / both)
    assert epiuq.invasion(model).sel(pathogen="hiv", resident="hbv").item() == pytest.approx(exact)


@pytest.mark.parametrize("name", ["dotia2019", "endashaw2022", "oguntolu2025", "yusuf2020", "seir"])
def test_the_formula_gives_r0_at_other_values(name):
    model = epiuq.load(name)
    drawn = epiuq.sample(model, 1, seed=0)
    values = model.parameters | {key: each.item() for key, each in drawn.items()}
    for pathogen, number in zip(model.pathogens, epiuq.r0(model, samples=drawn)[0]):
        formula = epiuq.r0_formula(model, pathogen)
        assert float(
            formula.xreplace({sympy.Symbol(k): v for k, v in values.items()})
        ) == pytest.approx(number)


def test_formulas_read_well_or_are_refused():
    assert sympy.latex(epiuq.r0_formula(epiuq.load("sir"))) == r"\frac{\beta}{\gamma}"
    assert r"\frac{dR}{dt} &= I \gamma" in epiuq.equations(epiuq.load("sir"))
    with refused("no readable formula"):
        epiuq.r0_formula(epiuq.load("shah2021"), "hiv")


@pytest.mark.parametrize(
    ("flows", "bounds", "cost", "stop", "optimum", "first"),
    [
        (["x -> : u"], (-np.inf, np.inf), "x^2 + u^2", 1, np.tanh(1), np.tanh(1)),
        (["-> x : x + u"], (-np.inf, np.inf), "(3 * x^2 + u^2) / 2", 1, 1.39582999, -2.79165998),
        (
            ["-> x : 0.5 * x", "x -> : u * x"],
            (0, np.inf),
            "(1 + u^2) * x",
            5,
            3.19276827,
            1.59638414,
        ),
        (["-> x : 0.5 * x", "x -> : u * x"], (0, 1), "(1 + 2 * u) * x", 5, 5.34332001, 1),
    ],
)
def test_optimal_control_of_the_textbook_problems(flows, bounds, cost, stop, optimum, first):
    with quiet():
        model = epiuq.Model(
            flows=flows, compartments={"x": 1}, parameters={"u": 0}, times={"stop": stop}
        )
        plan = epiuq.optimal_control(model, {"u": bounds}, cost)
    assert optimum * (1 - 1e-6) < plan["cost"] < optimum * (1 + 1e-4)
    assert plan["u"][0] == pytest.approx(first, rel=0.002)


def test_a_plan_can_be_applied_and_tried_against_chance():
    model, controls = epiuq.load("dotia2019"), dict.fromkeys(("u0", "u1", "u2", "u3"), (0, 0.9))
    plan = epiuq.optimal_control(
        model, controls, "H1C + H2C + C_B + H1I + (50*u0^2 + 5*u1^2 + 5*u2^2 + 50*u3^2) / 2"
    )
    assert plan["baseline_cost"] - plan["cost"] == pytest.approx(173.97, rel=1e-4)
    planned = epiuq.apply_schedule(model, plan)
    assert_allclose(run(planned, plan["time"])["H1I"], plan["H1I"], rtol=1e-3)
    assert (
        run(planned, [20], "gillespie", 16, samples=epiuq.sample(planned, 2, seed=0))["C_B"].std()
        > 0
    )


def test_a_final_cost():
    model = epiuq.Model(
        flows=["-> x : u"], compartments={"x": 0}, parameters={"u": 0}, times={"stop": 1}
    )
    assert_allclose(
        epiuq.optimal_control(model, {"u": (0, 5)}, "u^2", final_cost="(x - 2)^2")["u"],
        1,
        atol=1e-3,
    )


def test_events_are_applied_or_said_to_be_held():
    model = sir(events=[{"at": 0, "set": {"S": "S - 500", "R": 500}}])
    assert epiuq.r0(model).item() == pytest.approx(1)
    with warned("endemic holds every rate"):
        epiuq.evaluate(model, "endemic(I)")


def test_an_infection_that_arrives_later_has_an_endemic_level():
    spillover = sis(1000, 0.5, 0)
    spillover = spillover.replace(flows=[*spillover.flows, "S -> I : 0.01 * S"])
    assert epiuq.evaluate(spillover, "endemic(I)").item() == pytest.approx(
        np.roots([-0.0005, -0.51, 10]).max()
    )
