"""Files of format 1 must open, whole, in every later release."""

import json

import pytest
import xarray as xr
from numpy.testing import assert_allclose

import epiuq
from tests.support import ROOT, assert_mean, run

FOLDER = ROOT / "tests" / "format_1"


def result(kind):
    return xr.load_dataset(FOLDER / "results" / f"{kind}.nc")


def test_the_model_file():
    model = epiuq.load(FOLDER / "model.toml")
    assert epiuq.r0(model).item() == pytest.approx(2, rel=0.01)
    assert epiuq.r0(model.replace(scenario="late"), time="2020-01-05").item() == 0
    stored = xr.open_zarr(FOLDER / "runs.zarr")
    assert_allclose(run(epiuq.load(FOLDER / "runs.zarr"), outputs="I")["I"], stored["I"], rtol=1e-5)
    assert_allclose(run(model)["I"], stored["I"], rtol=1e-5)


@pytest.mark.parametrize("kind", sorted(path.stem for path in FOLDER.glob("results/*.nc")))
def test_a_result_of_each_kind_opens_with_its_model(kind):
    found = result(kind)
    assert found.attrs["format_version"] == 1 and found.data_vars
    assert (
        epiuq.load(FOLDER / "results" / f"{kind}.nc").flows
        == json.loads(found.attrs["model"])["flows"]
    )


def test_saved_results_are_still_inputs():
    posterior, model = result("calibrate"), epiuq.load("yusuf2020", scenario="small")
    assert epiuq.forecast(epiuq.load("seir"), [7], samples=posterior, seed=0)["period_start"] == 6
    assert "gamma" in epiuq.influential(result("morris"))
    assert_allclose(
        epiuq.surrogate(result("pce"), seed=0).mean("sample"), result("pce")["mean"], rtol=0.05
    )
    assert "gamma" not in epiuq.apply_schedule(model, result("optimal_control")).parameters


FITS = ROOT / "tests" / "format_1_fits"


@pytest.mark.parametrize("name", ["stochastic", "locations", "stochastic_locations"])
def test_a_saved_fit_forecasts_as_it_did_when_it_was_made(name):
    posterior = xr.load_dataset(FITS / f"{name}_fit.nc")
    then = xr.load_dataset(FITS / f"{name}_forecast.nc")
    model = epiuq.load(FITS / f"{name}_fit.nc")
    now = epiuq.forecast(model, then["time"].values, samples=posterior, seed=2)
    for output in ("cases", "I", "R"):
        gaps = (now[output] - then[output]).transpose("sample", ...)
        assert_mean(gaps, 0, slack=1e-5 * then[output].max().item())
    if "I(origin)" in posterior.coords:
        past = epiuq.reconstruct(posterior, "I", seed=1)["I"].isel(time=-1)
        stored = posterior["I(origin)"].transpose(..., "draw", "chain")
        assert_mean(past.values.ravel() - stored.values.ravel(), 0)
