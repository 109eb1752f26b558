"""Erlang stages, against closed forms and against chains that are written out."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize, stats

import epiuq
from epiuq import EpiuqError
from epiuq.model.diagram.drawing import diagram_svg
from tests.support import METHODS, assert_mean, quiet, run

SEIR = epiuq.Model(
    flows=[
        "-> S : 50",
        "S -> : 0.05 * S",
        "S -> E : beta * S * I / N",
        "onset = E -> I : 0.25 * E",
        "E -> : 0.05 * E",
        "recovery = I -> R : 0.2 * I",
        "I -> : 0.05 * I",
        "R -> : 0.05 * R",
    ],
    compartments={"S": 990, "E": 0, "I": 10, "R": 0},
    parameters={"beta": 0.9},
    expressions={"N": "S + E + I + R"},
    pathogens={"v": ["E", "I"]},
    stages={"E": {"count": 3, "exits": ["onset"]}, "I": {"count": 2, "exits": ["recovery"]}},
    scenarios={"cure": {"compartments": {"I": "0.5 * I", "R": "R + I"}}},
)
R0 = (0.75 / 0.8) ** 3 * 0.9 * (1 - (0.4 / 0.45) ** 2) / 0.05


def waiting(**keys):
    flows = ["onset = E -> I : E / 6"]
    return epiuq.Model(
        **{"flows": flows, "compartments": {"E": 1000, "I": 0}, "stages": {"E": 3}, **keys}
    )


@pytest.mark.parametrize("method", METHODS)
def test_the_wait_is_erlang_with_the_same_mean(method):
    runs = run(waiting(), [2, 6, 12], method, 500, outputs=["E", "onset", "I", "total(E)"])
    left = 1000 * stats.gamma(3, scale=2).sf([2, 6, 12])
    if method == "ode":
        assert_allclose(runs["E"], left, rtol=1e-6)
        assert run(waiting(), [200], outputs="total(E)")["total(E)"] == pytest.approx(6000)
    else:
        assert_mean(runs["E"], left, slack=0 if method == "gillespie" else 4)
    assert_allclose(runs["onset"].sum("time"), runs["I"].sel(time=12), atol=1e-6)


def test_r0_equilibria_and_the_endemic_start():
    assert epiuq.r0(SEIR).item() == pytest.approx(R0)
    assert list(SEIR.compartments) == ["S", "E", "I", "R"] and SEIR.pathogens == {"v": ["E", "I"]}
    found = epiuq.equilibria(SEIR).isel(equilibrium=1)
    assert found["S"] == pytest.approx(1000 / R0)
    assert found["prevalence"].item() == pytest.approx((found["E"] + found["I"]).item() / 1000)
    assert epiuq.evaluate(SEIR, "endemic(E)").item() == pytest.approx(found["E"].item())
    endemic = SEIR.replace(initial="endemic")
    assert_allclose(epiuq.simulate(endemic, [0, 3])["I"], found["I"].item(), rtol=1e-6)
    cured = epiuq.simulate(endemic.replace(scenario="cure"), [0]).squeeze()
    assert_allclose([cured["I"], cured["N"]], [found["I"] / 2, 1000])


def test_less_variable_cases_die_out_less_often():
    model = epiuq.Model(
        flows=["I -> 2 I : 0.6 * I", "I -> : 0.2 * I"],
        compartments={"I": 1},
        pathogens={"v": ["I"]},
        stages={"I": 3},
    )
    exact = optimize.brentq(lambda q: (2 - q) ** -3 - q, 0, 0.9)
    assert epiuq.extinction(model)["probability"].item() == pytest.approx(exact)
    found = epiuq.extinction(model, method="gillespie", replicates=20_000, seed=1)
    assert found["probability"].item() == pytest.approx(exact, abs=0.012)


@pytest.mark.parametrize(
    "moving",
    [
        {"flows": ["E[town] -> E[to] : 2 * E[town] for to in town if to != town"]},
        {"events": [{"at": 2, "set": {"E[b]": "E[b] + 0.7 * E[a]", "E[a]": "0.3 * E[a]"}}]},
    ],
)
def test_a_move_between_strata_keeps_the_stage(moving):
    model = waiting(
        flows=["onset = E[town] -> I[town] : E[town] / 6", *moving.get("flows", [])],
        strata={"town": ["a", "b"]},
        compartments={"E[town]": [1000, 0], "I[town]": 0},
        events=moving.get("events", []),
    )
    runs = epiuq.simulate(model, [5])
    assert runs["E"].sum() == pytest.approx(1000 * stats.gamma(3, scale=2).sf(5), rel=1e-6)


def test_an_event_adds_to_the_first_stage_and_takes_from_all():
    left = stats.gamma(3, scale=2).sf
    for value, exact in {
        "E + 100": 1000 * left(7) + 100 * left(3),
        "E - 100": (1000 * left(4) - 100) * left(7) / left(4),
        "min(E, 50)": 50 * left(7) / left(4),
    }.items():
        model = waiting(events=[{"at": 4, "set": {"E": value}}])
        assert epiuq.simulate(model, [7])["E"].item() == pytest.approx(exact, rel=1e-6)


def test_several_exits_share_the_wait_and_a_rate_may_saturate():
    flows = ["out = E -> I : 0.1 * E", "out = E -> : min(E, 1e9) / 15"]
    runs = epiuq.simulate(waiting(flows=flows, stages={"E": {"count": 3, "exits": ["out"]}}), [6])
    gone = 1000 * stats.gamma(3, scale=2).cdf(6)
    assert_allclose([runs["out"], runs["I"]], [[gone], [0.6 * gone]], rtol=1e-6)


def test_a_stochastic_fit_keeps_each_stage(tmp_path):
    model = waiting(
        flows=["onset = E -> I : E / wait"],
        parameters={"wait": 6},
        priors={"wait": "uniform(5, 7)"},
        observations={"y": "poisson(onset)"},
    )
    onsets = -1000 * np.diff(stats.gamma(3, scale=2).sf(np.arange(9)))
    data = xr.Dataset({"y": ("time", onsets[:5].round())}, {"time": np.arange(1, 6)})
    with quiet():
        epiuq.save(
            epiuq.calibrate(model, data, method="tau-leap", ess=200, seed=1), tmp_path / "f.nc"
        )
    runs = epiuq.forecast(model, [6, 7, 8], samples=xr.load_dataset(tmp_path / "f.nc"), seed=1)
    assert_allclose(runs["onset"].mean(["sample", "replicate"]), onsets[5:], rtol=0.05)


def test_sbml_and_the_diagram(tmp_path):
    with quiet():
        epiuq.export_sbml(SEIR, tmp_path / "model.xml")
        again = epiuq.simulate(epiuq.load(tmp_path / "model.xml"), [20], outputs=["R", "N"])
    assert_allclose(again.to_dataarray(), run(SEIR, [20], outputs=["R", "N"]).to_dataarray(), 1e-5)
    assert "3 stages" in diagram_svg(SEIR.inner)


def test_rt_by_stratum_is_that_of_its_block():
    model = epiuq.Model(
        flows=[
            "S[g] -> I[g] : S[g] / 1e9 * sum(C[g, h] * I[h] for h in g)",
            "I[g] -> : 0.5 * I[g]",
        ],
        strata={"g": ["a", "b"]},
        compartments={"S[g]": [1e9, 0.5e9], "I[g]": 1},
        parameters={"C[g, g]": [[1, 0.2], [0.4, 3]]},
        pathogens={"v": ["I"]},
        stages={"I": 2},
    )
    runs = epiuq.simulate(model, [0], outputs=["Rt[g]", "Rt"])
    assert_allclose(runs["Rt[g]"].squeeze(), [2, 3])
    assert runs["Rt"].item() == pytest.approx(np.linalg.eigvals([[2, 0.4], [0.4, 3]]).max())


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"flows": ["onset = E -> I : E", "death = E -> : E"]}, "exits 'onset.*'death"),
        ({"stages": {"I": 2}}, "no exit"),
        ({"stages": {"X": 2}}, "compartment 'X'"),
        ({"stages": {"E": 0}}, "number of stages"),
        ({"stages": {"E": 10**6}}, "up to 200"),
        ({"stages": {"E": {"count": 2, "exits": ["onst"]}}}, "onset"),
        ({"flows": ["2 E -> I : E * E"]}, "two of it at once"),
    ],
)
def test_mistakes_are_named(keys, cause):
    with pytest.raises(EpiuqError, match=cause):
        waiting(**keys)
