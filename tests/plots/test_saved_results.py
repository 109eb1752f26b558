"""Each plot draws the numbers of its result, also of one that an earlier release saved."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import epiuq
from tests.support import refused
from tests.test_formats import result

HBV = {"pathogen": "hbv"}
# The kind of result, what picks a series, and the values that must be seen in the picture.
PLOTS = {
    "sobol": ("sobol", HBV, lambda found: found["ST"].sel(HBV).max("parameter")),
    "pce": ("pce", {}, lambda found: found["ST"].max("parameter")),
    "morris": ("morris", HBV, lambda found: found["mu_star"].sel(HBV).max("parameter")),
    "prcc": ("prcc", {}, lambda found: found["prcc"].max("parameter")),
    "elasticities": ("elasticities", HBV, lambda found: found["elasticity"].sel(HBV).min()),
    "extinction": ("extinction", {}, lambda found: found["probability"]),
    "bifurcation": ("bifurcation", HBV, lambda found: found["prevalence"].sel(HBV).max()),
    "schedule": ("optimal_control", {}, lambda found: found["gamma"]),
    "fan": ("forecast", {"output": "cases"}, lambda found: found["cases"].sel(bound="median")),
}


def drawn_numbers(ax):
    lines = [np.asarray(line.get_xydata(), float).ravel() for line in ax.lines]
    bars = [
        (bar.get_width(), bar.get_height())
        for each in ax.containers
        for bar in getattr(each, "patches", ())
    ]
    return np.concatenate([*lines, np.ravel(bars)])


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_draws_its_results_numbers_on_the_axes_it_is_given(name):
    kind, options, expected = PLOTS[name]
    ax = Figure().add_subplot()
    assert getattr(epiuq.plots, name)(result(kind), ax=ax, **options) is ax
    values = expected(result(kind)).values.ravel()
    assert np.isclose(values[:, None], drawn_numbers(ax), rtol=1e-9, atol=0).any(axis=1).all()


@pytest.mark.parametrize(
    ("name", "kind", "options", "variable"),
    [("posterior", "calibrate", {"parameter": "beta"}, "beta"), ("distribution", "r0", HBV, "R0")],
)
def test_a_histogram_has_the_mean_of_its_draws(name, kind, options, variable):
    ax = Figure().add_subplot()
    assert getattr(epiuq.plots, name)(result(kind), ax=ax, **options) is ax
    (bars,) = ax.containers
    centres = [bar.get_center()[0] for bar in bars]
    mean = np.average(centres, weights=[bar.get_height() for bar in bars])
    draws = result(kind)[variable].sel(HBV if kind == "r0" else {})
    assert mean == pytest.approx(draws.mean().item(), abs=bars[0].get_width() / 2)


def test_a_plot_asks_which_series():
    with refused("pathogen='hiv'"):
        epiuq.plots.sobol(result("sobol"), ax=Figure().add_subplot())
