"""initial = "endemic": each draw begins at its own steady state."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import epiuq
from epiuq import EpiuqError, EpiuqWarning
from tests.support import METHODS, run

SIS = epiuq.Model(
    flows=["S -> I + Cases : beta * S * I / (S + I)", "I -> S : 0.2 * I"],
    compartments={"S": 9990, "I": 10, "Cases": 7},
    parameters={"beta": 0.4},
    population="S + I",
    pathogens={"v": ["I"]},
    initial="endemic",
    scenarios={
        "less": {"parameters": {"beta": "0.625 * beta"}, "compartments": {"I": "0.98 * I"}},
        "unsure": {"priors": {"beta": "uniform(0.2, 0.3)"}},
    },
)


@pytest.mark.parametrize("method", METHODS)
def test_each_draw_has_its_own_and_running_counts_keep_their_values(method):
    betas = np.array([0.25, 0.3, 2.0])
    runs = run(SIS, [0, 1], method, 2, samples={"beta": betas}).sel(time=0)
    assert (abs(runs["I"].transpose(..., "sample") - 1e4 * (1 - 0.2 / betas)) < 1).all()
    assert (runs["Cases"] == 7).all()


def test_it_comes_before_the_scenario_and_its_priors():
    less = epiuq.simulate(SIS.replace(scenario="less"), [0, 1000])
    assert_allclose(less["I"], [4900, 0.2 * 9900], rtol=1e-4)
    unsure = SIS.replace(scenario="unsure")
    assert_allclose(epiuq.simulate(unsure, [0], samples=epiuq.sample(unsure, 3))["I"], 5000)


def test_rates_are_held_as_they_are_at_the_start():
    flows = ["S -> I + Cases : beta * (1 + t) * S * I / (S + I)", "I -> S : 0.2 * I"]
    model = SIS.replace(flows=flows, times={"start": 1, "stop": 2, "step": 1})
    assert epiuq.simulate(model)["I"][0] == pytest.approx(7500)


def test_the_dead_of_an_open_population_keep_their_declared_number():
    model = epiuq.Model(
        flows=["-> S : 10", "S -> : 0.01 * S", "S -> I : beta * S * I", "I -> Dead : 0.1 * I"],
        compartments={"S": 990, "I": 10, "Dead": 0},
        parameters={"beta": 0.001},
        pathogens={"v": ["I"]},
        initial="endemic",
    )
    with pytest.warns(EpiuqWarning, match="no v in 25.0% of the draws"):
        runs = epiuq.simulate(
            model, [0], samples={"beta": [5e-5, 1e-3, 1e-3, 1e-3]}, outputs=["S", "I", "Dead"]
        )
    assert_allclose(runs.to_dataarray().squeeze()[:, :2], [[1000, 100], [0, 90], [0, 0]])


def test_a_model_that_never_settles_is_refused_but_has_an_r0():
    model = epiuq.Model(
        flows=["I -> 2 I : 2 * I", "I -> : I"],
        compartments={"I": 1},
        pathogens={"v": ["I"]},
        initial="endemic",
    )
    with pytest.raises(EpiuqError, match="no endemic state to begin at"):
        epiuq.simulate(model, [1])
    assert epiuq.r0(model).item() == pytest.approx(2)
    with pytest.raises(EpiuqError, match="initial"):
        model.replace(initial="steady")


def test_sensitivity_follows_it_and_an_intervention_does_not():
    index = epiuq.elasticities(SIS, "prevalence", parameters="beta", times=[0])
    assert index.item() == pytest.approx(1, rel=1e-5)  # of 1 - 0.2 / beta, at beta = 0.4
    found = epiuq.pce(SIS, "prevalence", times=[0], priors={"beta": "uniform(0.3, 0.6)"}, seed=1)
    assert found["mean"].item() == pytest.approx(1 - 0.2 * np.log(2) / 0.3, rel=1e-4)
    assert epiuq.threshold(SIS, "beta").item() == pytest.approx(0.2)


def test_the_master_equation_rounds_it():
    small = SIS.replace(compartments={"S": 8, "I": 1}, parameters={"beta": 0.33})
    rounded = small.replace(initial="declared", compartments={"S": 5, "I": 4})
    found, exact = (epiuq.extinction(each, [9], method="master") for each in (small, rounded))
    assert_allclose(found["probability"], exact["probability"])


def test_a_survey_is_fitted_and_its_forecast_stays_put(tmp_path):
    model = SIS.replace(
        priors={"beta": "uniform(0.1, 1)"}, observations={"y": "binomial(1000, prevalence)"}
    )
    grid = np.linspace(0.21, 1, 20_001)
    logs = 600 * np.log(1 - 0.2 / grid) + 400 * np.log(0.2 / grid)
    fit = epiuq.calibrate(model, xr.Dataset({"y": ("time", [600.0])}, {"time": [1]}), seed=1)
    exact = np.average(grid, weights=np.exp(logs - logs.max()))
    assert fit["beta"].mean() == pytest.approx(exact, abs=4.5 * fit["beta"].std().item() / 20)
    epiuq.save(fit, tmp_path / "fit.nc")
    assert epiuq.load(tmp_path / "fit.nc").to_dict()["initial"] == "endemic"
    runs = epiuq.forecast(model, [9], samples=xr.load_dataset(tmp_path / "fit.nc"), seed=1)
    assert_allclose(runs["prevalence"].squeeze(), 1 - 0.2 / runs["beta"], rtol=1e-6)
