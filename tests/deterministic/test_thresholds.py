"""R0 under seasons, and linearisations that do not describe their model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp

import epiuq
from tests.support import assert_share, sir, warned

SEASON = "(1 + 0.7 * cos(2 * pi() * t / 52))"


def outbreak(infection, removal="I", cases=2, size=10**6, extra=(), **keys):
    return epiuq.Model(
        flows=[f"S -> I : ({infection}) * S / {size}", f"I -> R : {removal}", *extra],
        compartments={"S": size - cases, "I": cases, "R": 0} | keys.pop("compartments", {}),
        pathogens={"x": ["I"]},
        **keys,
    )


@pytest.mark.parametrize("season", [SEASON, "(4 if mod(t, 52) < 13 else 0)"])
def test_periodic_r0_of_sir_is_that_of_the_mean_rate(season):
    model = outbreak(f"beta * {season} * I", "2 * I", parameters={"beta": 1})
    found = epiuq.r0(model, samples={"beta": [0.5, 3, 20]}, period=52)
    assert_allclose(found.values.ravel(), [0.25, 1.5, 10], rtol=1e-6)


def seasonal_seir(beta):
    return epiuq.Model(
        flows=[f"S -> E : beta * {SEASON} * S * I / 1000", "E -> I : E / 9", "I -> R : I / 6"],
        compartments={"S": 999, "E": 0, "I": 1, "R": 0},
        parameters={"beta": beta},
        pathogens={"x": ["E", "I"]},
    )


def test_periodic_r0_of_seir_is_one_where_the_floquet_multiplier_is():
    beta = 1 / epiuq.r0(seasonal_seir(1), period=52).item()

    def slopes(t, flat):
        rate = beta * (1 + 0.7 * np.cos(2 * np.pi * t / 52))
        return (np.array([[-1 / 9, rate], [1 / 9, -1 / 6]]) @ flat.reshape(2, 2)).ravel()

    monodromy = solve_ivp(slopes, (0, 52), np.eye(2).ravel(), rtol=1e-10, atol=1e-12).y[:, -1]
    assert np.abs(np.linalg.eigvals(monodromy.reshape(2, 2))).max() == pytest.approx(1, abs=1e-6)
    assert abs(6 * beta - 1) > 0.01  # so the mean rate would not do


def test_periodic_r0_follows_the_cycle_of_pulse_vaccination():
    """Between pulses S = 1 - (1 - S0) exp(-mu t) of the population, and R0 goes with its mean."""
    model = outbreak(
        "3 * I",
        extra=["R -> S : 0.001 * R"],
        events=[{"when": "mod(t, 20) == 5", "set": {"S": "0.9 * S", "R": "R + 0.1 * S"}}],
    )
    kept = np.exp(-0.02)
    lowest = 0.9 * (1 - kept) / (1 - 0.9 * kept)
    mean = 1 - (1 - lowest) * (1 - kept) / 0.02
    assert epiuq.r0(model, period=20).item() == pytest.approx(3 * mean, rel=1e-5)


def test_seasons_without_a_period_or_with_the_wrong_one_warn():
    model = seasonal_seir(0.3)
    for analysis in (epiuq.r0, epiuq.equilibria, lambda m: epiuq.threshold(m, "beta")):
        with warned("one instant.*period="):
            analysis(model)
    with warned("does not repeat every 50"):
        epiuq.r0(model, period=50)
    assert epiuq.r0(model, time=26).item() == pytest.approx(0.3 * 0.3 * 6)


@pytest.mark.parametrize(
    "analysis", [epiuq.r0, epiuq.extinction, epiuq.introductions, epiuq.equilibria]
)
@pytest.mark.parametrize(
    "model",
    [
        outbreak("2 * I", "I + 4 * I / (1 + I)"),
        outbreak("2 * sqrt(I)"),
        outbreak("2 * I", "I + (2 * I if I < 4 else 0)"),
    ],
    ids=["saturating treatment", "a power", "tracing of the first few"],
)
def test_rates_out_of_proportion_to_a_few_cases_warn(model, analysis):
    with warned("not proportional to its cases"):
        analysis(model)


def test_mild_saturation_is_sound():
    model = outbreak("2 * I / (1 + I / 1000)")
    assert epiuq.r0(model).item() == pytest.approx(2)
    assert epiuq.extinction(model)["probability"].item() == pytest.approx(0.25)


def test_simulated_extinction_does_not_trust_misleading_slopes():
    model = outbreak("2 * I", "I + (2 * I if I < 4 else 0)", size=10**5)
    ratios = np.cumprod([1, *(1.5 if n < 4 else 0.5 for n in range(1, 60))])
    with warned("counts as major from"):
        found = epiuq.extinction(model, method="gillespie", replicates=4000, seed=1)
    assert_share(found["probability"].item(), 4000, ratios[2:].sum() / ratios.sum())


@pytest.mark.parametrize("method", ["branching", "gillespie"])
def test_a_case_that_arrives_later_meets_the_rates_of_its_own_time(method):
    model = outbreak(
        "b * I", cases=1, parameters={"b": 3}, events=[{"at": 2, "set": {"b": "b / 2"}}]
    )
    area = quad(lambda t: np.exp(-0.5 * t), 0, 3)[0]
    runs = {"replicates": 4000, "seed": 1} if method == "gillespie" else {}
    found = epiuq.extinction(model, [8], time=5, method=method, **runs)
    assert_share(found["probability"].item(), 4000 if runs else 1e14, area / (1 + area))


def test_imports_count_only_within_the_times_asked_for():
    model = outbreak("2 * I", extra=["-> I : (abs(t - 700.3) < 0.01)"])
    with warned("can be imported"):
        epiuq.extinction(model, [701])
    assert epiuq.extinction(model, [600])["probability"].item() == pytest.approx(0.25)


def test_a_distant_disease_free_state_warns_only_if_it_hides_an_outbreak():
    with warned("far from the disease-free state"):
        epiuq.r0(outbreak("2 * I", extra=["S -> R : 1e-5 * S", "R -> S : 1e-6 * R"]))
    immune = outbreak("2 * I", extra=["R -> S : 1e-3 * R"], compartments={"S": 3e5, "R": 7e5})
    assert epiuq.r0(immune).item() == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize(
    ("flows", "cause"),
    [
        (["S -> : S * I / 50", "-> I : S * I / 50", "I -> : I"], 'write "S -> I"'),
        (["-> I : (S / 50 - 1) * I"], "net change"),
        (
            ["S -> I : S * W", "-> Z : I", "Z -> W : Z", "W -> : W", "I -> S : I"],
            "W comes only from",
        ),
        (["S -> I : S * I / 50", "I -> Z : I", "Z -> I : Z / 9", "Z -> : Z"], "Z comes only from"),
    ],
)
def test_a_cycle_of_infection_that_r0_cannot_see_warns(flows, cause):
    with warned(cause):
        epiuq.Model(
            flows=flows, compartments={"S": 99, "I": 1, "Z": 0, "W": 0}, pathogens={"x": ["I"]}
        )


@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
def test_equilibria_do_not_depend_on_the_unit_of_a_reservoir(unit):
    model = epiuq.Model(
        flows=[
            f"new = S -> I : S * W / {500 * unit}",
            "I -> S : I",
            f"-> W : {unit} * I",
            "W -> : W",
        ],
        compartments={"S": 999, "I": 1, "W": 0},
        pathogens={"x": ["I", "W"]},
        infections={"x": ["new"]},
    )
    found = epiuq.equilibria(model)
    assert_allclose(found["I"], [0, 500], rtol=1e-6, atol=1e-9)
    assert found["stable"].values.tolist() == [False, True]


def test_the_branching_process_warns_when_the_uninfected_drift_from_their_start():
    model = sir(10**6).replace(
        flows=["S -> I : beta * S * I / N", "I -> R : gamma * I", "S -> R : doses * S"],
        parameters={"doses": 0.1},
    )
    with warned("the uninfected change with time"):
        epiuq.extinction(model, [4], at="initial")
    epiuq.extinction(model.replace(parameters={"doses": 0.001}), [4], at="initial")
