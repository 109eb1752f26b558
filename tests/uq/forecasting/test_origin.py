"""The hand-over from the past to a forecast's model, and far tails of priors."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import epiuq
from tests.support import assert_mean, quiet, refused, run, warned

DATA = xr.Dataset({"y": ("time", [5.0, 3, 4, 4])}, {"time": [2, 4, 6, 8]})


def arrivals(**keys):
    usual = {
        "flows": ["new = -> X : rate"],
        "compartments": {"X": 0},
        "parameters": {"b": 2, "share": 1, "rate": "b * share"},
        "priors": {"b": "uniform(0.5, 6)"},
        "observations": {"y": "poisson(new)"},
        "scenarios": {
            "third": {"parameters": {"share": "1 / 3"}},
            "vague": {"priors": {"share": "uniform(0, 1)"}},
        },
    }
    return epiuq.Model(**usual | keys)


@pytest.fixture(scope="module")
def posterior():
    return epiuq.calibrate(arrivals(), DATA, seed=1)


def test_a_scenario_leaves_the_past_of_plain_draws_alone():
    runs = epiuq.forecast(arrivals(scenario="third"), [9], samples={"b": [3, 6]}, origin=6, seed=1)
    assert_allclose(runs["X"].values.ravel(), [21, 42])


@pytest.mark.parametrize(("value", "after"), [("0.5 * rate", 1), ("4", 2)], ids=["scaled", "set"])
def test_a_scenario_reaches_a_computed_rate_in_each_draw_alone(value, after):
    model = arrivals(scenario="third", events=[{"when": "X > 20", "set": {"rate": value}}])
    runs = epiuq.forecast(model, [7], samples={"b": [3, 6]}, origin=6, seed=1)
    assert_allclose(runs["new"].values.ravel(), [1, after])


def test_one_point_carries_a_scenarios_prior_and_pairs_with_its_baseline():
    best = epiuq.best_fit(arrivals(), DATA, seed=1)
    pair = [
        epiuq.forecast(arrivals(scenario=name), [9], samples=best, seed=1)
        for name in (None, "vague")
    ]
    assert_mean(pair[1]["new"].values.ravel(), 1)
    assert_allclose(epiuq.averted(*pair, "new")["share"], [0.025, 0.5, 0.975], atol=0.06)


def test_a_saved_variable_still_knows_its_fit(posterior, tmp_path):
    epiuq.save(posterior, tmp_path / "fit.nc")
    draws = xr.load_dataset(tmp_path / "fit.nc")["b"].isel(draw=0)
    runs = epiuq.forecast(arrivals(), [9], samples=draws, seed=1)
    assert_allclose(runs["new"].values.ravel(), draws)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"parameters": {"b": 9}}, "another value after the fit"),
        ({"compartments": {"X": 4}}, "in the past"),
    ],
)
def test_a_change_that_cannot_act_warns(posterior, change, cause):
    with warned(cause):
        epiuq.forecast(arrivals().replace(**change), [9], samples=posterior, seed=1)


def test_a_posterior_twelve_deviations_below_its_prior():
    model = arrivals(priors={"b": "normal(14, 1)"}, observations={"y": "normal(new, 0.2)"})
    with quiet():
        draws = epiuq.calibrate(model, DATA, seed=1)["b"]
    assert draws.mean() == pytest.approx((14 + 800) / 401, abs=5 / np.sqrt(401 * 1000))


def test_a_formula_of_counts_uses_the_counts_that_a_diffusion_reports():
    model = epiuq.Model(flows=["gone = X -> : X"], compartments={"X": 500})
    outputs = {"gone": "gone", "root": "sqrt(gone) * t"}
    runs = run(model, np.arange(1, 60) / 10, "euler-maruyama", 200, outputs=outputs)
    assert_allclose(runs["root"], np.sqrt(runs["gone"]) * runs["time"])


@pytest.mark.parametrize("name", ["timing", "share", "value", "probability", "R0"])
def test_a_parameter_may_have_the_name_of_a_result(name, tmp_path):
    model = epiuq.Model(
        flows=[f"S -> I : {name} * S * I / 1000", "I -> : I"],
        compartments={"S": 999, "I": 1},
        parameters={name: 2},
        pathogens={"x": ["I"]},
    )
    draws = {name: [2.0, 4.0]}
    runs = epiuq.simulate(model, samples=draws)
    assert (epiuq.peaks(runs, "I")["timing"].values == runs["I"].argmax("time").values).all()
    assert epiuq.averted(runs, runs)["share"].values.ravel().tolist() == [0, 0, 0]
    assert_allclose(
        epiuq.evaluate(model, "I", times=[7], samples=draws), runs["I"][:, 7:8], rtol=1e-5
    )
    assert_allclose(
        epiuq.introductions(model, samples=draws)["probability"].values.ravel(), [0.5, 0.25]
    )
    epiuq.save(epiuq.r0(model, samples=draws), tmp_path / "r0.nc")
    assert_allclose(xr.load_dataset(tmp_path / "r0.nc")["R0"].values.ravel(), [2, 4])


@pytest.mark.parametrize("scenario", ["third", "vague"])
def test_a_change_that_acts_only_through_a_past_event_is_warned_of(scenario):
    def rate_under(times, parameters, origin=6):
        events = [{"at": times, "set": {"b": "b * share"}}]
        model = arrivals(scenario=scenario, parameters=parameters, events=events)
        runs = epiuq.forecast(model, [8, 9], samples={"b": [3]}, origin=origin, seed=1)
        return runs["new"].values.ravel()[-1]

    direct = {"b": 2, "share": 1, "rate": "b"}
    with warned("change to share has no effect: it acts only through the event at"):
        assert rate_under(4, direct) == pytest.approx(3)
    # No warning where it can still act: at an earlier origin, a later event, or through a rate.
    assert rate_under(4, direct, origin=2) < 2.999
    assert rate_under([4, 7], direct) < 2.999
    assert rate_under(4, direct | {"half": "share / 2", "rate": "2 * half * b"}) < 2.999


def test_near_misses_after_a_fit_name_their_remedy(posterior, tmp_path):
    epiuq.save(posterior, tmp_path / "fit.nc")
    runs = epiuq.forecast(arrivals(), [10], samples=posterior, seed=1)
    with refused("Open it with xarray.load_dataset"):
        epiuq.forecast(arrivals(), [10], samples=tmp_path / "fit.nc")
    with refused("not their bands"):
        epiuq.score(epiuq.bands(runs), DATA)
    with refused(r"'y' is an observation.* poisson\(new\)"):
        epiuq.shapley(arrivals(), "y", samples=posterior, times=[10])
    with refused("list it in outputs="):
        epiuq.averted(runs, runs, "2 * new")
