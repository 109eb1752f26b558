"""Every analysis goes on from a fit's last datum, or starts over, as it is told."""

import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import epiuq
from epiuq import EpiuqError, EpiuqWarning
from epiuq.origins.choice import draws_from
from tests.support import assert_mean, quiet
from validation import outbreak_ends

ARRIVALS = epiuq.Model(
    flows=["new = -> X : rate * boost"],
    compartments={"X": 0},
    parameters={"rate": 10, "boost": 1},
    priors={"rate": "uniform(1, 30)"},
    observations={"y": "poisson(new)"},
    scenarios={
        "stop": {"parameters": {"rate": "0 * rate"}},
        "unsure": {"priors": {"boost": "uniform(1, 3)"}},
    },
    times={"stop": 12, "step": 1},
)
# Seen exactly. Transmission is halved at t = 2.5, and nobody can be told from the start.
CHAIN = epiuq.Model(
    flows=["I -> 2 I : beta * I", "I -> : 0.2 * I"],
    compartments={"I": 1},
    parameters={"beta": 0.8},
    pathogens={"v": ["I"]},
    priors={"beta": "uniform(0.5, 1.2)"},
    observations={"y": "binomial(I, 1)"},
    events=[{"at": 2.5, "set": {"beta": "0.5 * beta"}}],
)
STRAINS = epiuq.Model(
    flows=[
        "new = S -> A : beta * S * A / 99",
        "S -> B : 3 * S * B / 99",
        "A -> S : A",
        "B -> S : gamma * B",
    ],
    compartments={"S": 98, "A": 1, "B": 0},
    parameters={"beta": 4, "gamma": 1},
    pathogens={"a": ["A"], "b": ["B"]},
    priors={"beta": "uniform(3, 5)"},
    observations={"y": "poisson(new)"},
    events=[{"at": 1.5, "set": {"beta": "0.5 * beta", "gamma": 2}}],
)


def series(values):
    return xr.Dataset(
        {"y": ("time", np.array(values, float))}, {"time": 1 + np.arange(len(values))}
    )


@pytest.fixture(scope="module")
def arrivals():
    return epiuq.calibrate(ARRIVALS, series([10] * 10), seed=1)


@pytest.fixture(scope="module")
def chain():
    return epiuq.calibrate(CHAIN, series([1, 2, 2, 3]), method="gillespie", ess=200, seed=1)


def rates(fit):
    return fit["rate"].transpose("draw", "chain").values.ravel()


def test_a_scenario_counts_and_totals_begin_at_the_origin(arrivals):
    rate = rates(arrivals)
    outputs = ["X", "new", "total(X)", "total(new)"]
    runs = epiuq.simulate(ARRIVALS, samples=arrivals, origin="fit", outputs=outputs)
    assert runs["time"].values.tolist() == [11, 12] and runs.attrs["origin"] == 10
    assert_allclose(runs.sel(time=11).to_dataarray(), np.outer([11, 1, 10.5, 1], rate))
    stopped = ARRIVALS.replace(scenario="stop")
    for origin, days in (("fit", 10), ("start", 0)):
        asked = {"times": [20], "samples": arrivals, "origin": origin}
        assert_allclose(epiuq.evaluate(stopped, "X", **asked).squeeze(), days * rate)
        assert_allclose(epiuq.forecast(stopped, **asked)["X"].squeeze(), days * rate)


def test_a_scenarios_prior_is_drawn_as_a_forecast_draws_it(arrivals):
    unsure = ARRIVALS.replace(scenario="unsure")
    runs = epiuq.simulate(unsure, [20], samples=arrivals, origin="fit", seed=1)
    assert_allclose(runs["X"].squeeze(), 10 * runs["rate"] * (1 + runs["boost"]))
    assert_allclose(runs["X"], epiuq.forecast(unsure, [20], samples=arrivals, seed=1)["X"])
    assert_mean(runs["boost"], 2)


def test_starting_over_is_warned_of_only_where_the_answer_differs(arrivals):
    epiuq.evaluate(ARRIVALS, "X", times=[20], samples=arrivals)
    epiuq.simulate(ARRIVALS, samples=arrivals)
    epiuq.simulate(ARRIVALS.replace(scenario="stop"), [5], samples=arrivals)
    for model, output, options in [
        (ARRIVALS.replace(scenario="stop"), "X", {}),
        (ARRIVALS, "new", {}),
        (ARRIVALS, "X", {"method": "gillespie"}),
    ]:
        with pytest.warns(EpiuqWarning, match='origin="fit".*origin="start"'):
            epiuq.evaluate(model, output, times=[20], samples=arrivals, **options)


def test_an_origin_needs_a_fit_and_later_times(arrivals):
    with pytest.raises(EpiuqError, match="samples that record their fit"):
        epiuq.simulate(ARRIVALS, samples={"rate": [1]}, origin="fit")
    with pytest.raises(EpiuqError, match="before the run starts at t = 10"):
        epiuq.simulate(ARRIVALS, [5], samples=arrivals, origin="fit")
    with pytest.raises(EpiuqError, match="origin"):
        epiuq.simulate(ARRIVALS, samples=arrivals, origin="last")


def test_the_branching_process_takes_the_cases_and_rates_at_the_origin(chain, tmp_path):
    epiuq.save(chain, tmp_path / "fit.nc")
    given = {"samples": xr.load_dataset(tmp_path / "fit.nc"), "origin": "fit"}
    now = epiuq.extinction(CHAIN, **given)["probability"].squeeze()
    beta = now["beta"].values / 2
    assert_allclose(now, (0.2 / beta) ** 3)
    assert_allclose(epiuq.introductions(CHAIN, **given)["probability"].squeeze(), 0.2 / beta)
    assert_allclose(epiuq.r0(CHAIN, **given).squeeze(), beta / 0.2)
    assert_allclose(epiuq.evaluate(CHAIN, "extinction", **given).squeeze(), now)
    assert_allclose(epiuq.elimination(CHAIN, "beta", 0.125, **given)["value"], 0.4)
    growth = np.exp((beta - 0.2) * 6)
    kendall = (0.2 * (growth - 1) / (beta * growth - 0.2)) ** 3
    assert_allclose(epiuq.extinction(CHAIN, [10], **given)["probability"].squeeze(), kendall, 1e-6)
    simulated = epiuq.extinction(CHAIN, [10], method="gillespie", replicates=50, seed=1, **given)
    assert_mean(simulated["probability"].values.ravel() - kendall, 0)


def test_draws_at_their_origin_can_go_to_a_cluster(chain):
    draws = draws_from(CHAIN, chain, "fit")[:5]
    assert (pickle.loads(pickle.dumps(draws)).table() == draws.table()).all()


def test_a_stochastic_best_fit_is_many_draws_of_its_past():
    with quiet():
        best = epiuq.best_fit(CHAIN, series([1, 2, 2, 3]), method="gillespie", seed=1)
    runs = epiuq.simulate(CHAIN, [4], samples=best, origin="fit", seed=1)
    assert runs.sizes["sample"] == 1000 and (runs["I"] == 3).all()


@pytest.mark.parametrize(
    "analysis",
    [
        lambda **given: epiuq.r0(STRAINS, **given),
        lambda **given: epiuq.threshold(STRAINS, "gamma", **given),
        lambda **given: epiuq.invasion(STRAINS, **given),
        lambda **given: epiuq.criticality(STRAINS, "gamma", **given)["b"],
        lambda **given: epiuq.evaluate(STRAINS, "endemic(A)", time=None, **given),
    ],
)
def test_each_linearisation_takes_the_parameters_as_events_left_them(analysis):
    with quiet():
        best = epiuq.best_fit(STRAINS, series([20, 60]), seed=1)
        later = {"beta": best["beta"].values.ravel() / 2, "gamma": [2]}
        assert_allclose(analysis(samples=best, origin="fit")[0], analysis(samples=later)[0], 1e-6)
    with pytest.warns(EpiuqWarning) as said:
        analysis(samples=best)
    assert sum("starts over" in str(each.message) for each in said) == 1


def test_r0_of_a_fit_with_constant_rates_has_one_answer():
    model = epiuq.load("seir")
    data = epiuq.forecast(model, [7, 14, 21], samples=epiuq.sample(model, 1, seed=1), seed=1)
    with quiet():
        best = epiuq.best_fit(model, data[["cases"]].squeeze(drop=True), seed=1)
    assert_allclose(epiuq.r0(model, samples=best), epiuq.r0(model, samples=best, origin="fit"))


def test_sobol_takes_the_fit_as_one_input(arrivals):
    """X(20) = 10 rate (1 + boost), since the boost acts from the origin."""
    mean, variance = rates(arrivals).mean(), rates(arrivals).var()
    whole = 4 * variance + (mean**2 + variance) / 12
    asked = {"times": [20], "samples": arrivals, "priors": {"boost": "uniform(0.5, 1.5)"}}
    found = epiuq.sobol(ARRIVALS, "X", **asked, seed=1)["S1"].squeeze()
    assert found["parameter"].values.tolist() == ["fit", "boost"]
    assert_allclose(found, [4 * variance / whole, mean**2 / 12 / whole], atol=0.02)
    again = epiuq.sobol(ARRIVALS, "X", **asked, origin="start", seed=1)["S1"].squeeze()
    assert again[0] == pytest.approx(variance / (whole - 3 * variance), abs=0.02)


@pytest.mark.parametrize("method", [epiuq.morris, epiuq.pce, epiuq.prcc])
def test_the_other_designs_take_a_best_fit_and_point_to_shapley(method, arrivals):
    asked = {"times": [20], "priors": {"boost": "uniform(0.5, 1.5)"}, "seed": 1}
    with pytest.raises(EpiuqError, match="shapley"):
        method(ARRIVALS, "X", samples=arrivals, **asked)
    best = epiuq.best_fit(ARRIVALS, series([10] * 10), seed=1)
    found = method(ARRIVALS, "X", samples=best, **asked)
    name, exact = {"morris": ("mu", 100), "pce": ("mean", 200), "prcc": ("prcc", 1)}[
        method.__name__
    ]
    assert found[name].item() == pytest.approx(exact, rel=1e-3)


def test_each_location_goes_on_from_its_own_state():
    data = xr.concat([series([10] * 10), series([20] * 10)], "location")
    fit = epiuq.best_fit(ARRIVALS, data.assign_coords(location=["a", "b"]), seed=1)
    stopped = ARRIVALS.replace(scenario="stop")
    found = epiuq.evaluate(stopped, "X", times=[20], samples=fit, origin="fit")
    assert isinstance(found, xr.DataArray) and found.dims[0] == "location"
    assert_allclose(found.squeeze(), [100, 200], rtol=1e-3)
    runs = epiuq.simulate(stopped, [20], samples=fit, origin="fit")
    assert_allclose(runs["X"], found)


def test_a_study_takes_a_saved_fit_or_a_table_and_sees_it_change(arrivals, tmp_path):
    epiuq.save(arrivals, tmp_path / "fit.nc")
    (tmp_path / "model.toml").write_text(
        'flows = ["new = -> X : rate * boost"]\ncompartments = { X = 0 }\n'
        "parameters = { rate = 10, boost = 2 }"
    )
    analysis = 'kind = "evaluate"\noutput = "X"\ntimes = [20]\n'
    (tmp_path / "study.toml").write_text(
        f'model = "model.toml"\n[analyses.fitted]\n{analysis}samples = "fit.nc"\norigin = "fit"\n'
        f'[analyses.table]\n{analysis}samples = "draws.csv"'
    )
    for rate in (1, 2):
        (tmp_path / "draws.csv").write_text(f"rate\n{rate}\n5\n")
        found = epiuq.run_study(tmp_path / "study.toml", tmp_path / "out")
        assert_allclose(found["table"]["value"].squeeze(), [40 * rate, 200])
    assert_allclose(found["fitted"]["value"].squeeze(), 30 * rates(arrivals))
    (tmp_path / "fit.nc").write_text("damaged")
    with pytest.raises(EpiuqError, match="fit.nc cannot be read"):
        epiuq.run_study(tmp_path / "study.toml", tmp_path / "out")


@pytest.mark.slow
def test_the_probability_that_an_outbreak_ends_is_calibrated():
    probabilities, ended = outbreak_ends.predictions(60)
    for chosen in (probabilities < 0.3, probabilities >= 0.3):
        given = probabilities[chosen]
        assert abs(ended[chosen].sum() - given.sum()) < 3.5 * np.sqrt((given * (1 - given)).sum())
