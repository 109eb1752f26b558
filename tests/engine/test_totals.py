"""total(x, r) against closed forms, under every solver."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import epiuq
from epiuq.solvers.ode import rodas5
from tests.support import METHODS, assert_mean, quiet, refused, run, sir

COHORT = epiuq.Model(
    flows=["deaths = C -> : 0.1 * C"],
    expressions={"discount": "r"},
    compartments={"C": 1000},
    parameters={"r": 0.03},
    tables={"price": {"times": [0, 2.5, 7], "values": [1, 4, -2]}},
    time_unit="year",
)
# Each output, and its rate of change for each person who is left at time s.
INTEGRANDS = {
    "total(C)": lambda s: 1,
    "total(deaths)": lambda s: 0.1,
    "total(0.3 * C + 20 * deaths, r)": lambda s: 2.3 * 1.03**-s,
    "total(-C * (t > 4), 0.5)": lambda s: -(s > 4) * 1.5**-s,
    "total(price * (C + deaths))": lambda s: 1.1 * (1 if s < 2.5 else 4 if s < 7 else -2),
    "total(C * min(t / 3, 1) + deaths * t)": lambda s: min(s / 3, 1) + 0.1 * s,
    "total(C * (2 + sin(40 * t)))": lambda s: 2 + np.sin(40 * s),
}


def exact(integrand, stop):
    return integrate.quad(
        lambda s: 1000 * np.exp(-0.1 * s) * integrand(s), 0, stop, points=[2.5, 3, 4, 7], limit=500
    )[0]


@pytest.mark.parametrize("times", [[10], [0, 0.3, 2.5, 6, 10]])
@pytest.mark.parametrize("method", METHODS)
def test_totals_of_a_cohort(method, times):
    runs = run(COHORT, times, method, 1000, outputs=list(INTEGRANDS))
    for name, integrand in INTEGRANDS.items():
        found = runs[name].sel(time=10)
        if method == "ode":
            assert found == pytest.approx(exact(integrand, 10), rel=1e-6)
        else:
            assert_mean(found, exact(integrand, 10), bias=0 if method == "gillespie" else 2e-3)
        assert runs[name].attrs["kind"] == "stock"


@pytest.mark.parametrize("method", ["gillespie", "tau-leap"])
def test_one_life_is_exponential_and_discounted_exactly(method):
    outputs = {"life": "total(C)", "years": "total(C, 0.1)", "death": "total(deaths, 0.1)"}
    runs = run(COHORT.replace(compartments={"C": 1}), [400], method, 20_000, outputs=outputs)
    assert_mean(runs["life"], 10)
    assert_mean(runs["life"] ** 2, 200)
    assert_allclose(runs["death"], 1.1 ** -runs["life"], rtol=1e-9)
    assert_allclose(runs["years"], (1 - runs["death"]) / np.log(1.1), rtol=1e-7)


def test_an_exact_path_and_its_totals_do_not_depend_on_outputs():
    model = sir(300, cases=5, events=[{"at": 2, "set": {"beta": "beta / 2"}}])
    outputs = ["I", "total(I * (1 + t), 0.2)", "total(incidence)"]
    coarse, fine = (
        run(model, times, "gillespie", 50, outputs=outputs) for times in ([6], range(7))
    )
    assert_allclose(coarse.isel(time=-1).to_dataarray(), fine.isel(time=-1).to_dataarray(), 1e-9)
    plain = run(model, [6], "gillespie", 50, outputs=["I", "incidence"])
    assert plain["I"].equals(coarse["I"])
    assert_allclose(plain["incidence"], coarse["total(incidence)"])


@pytest.mark.parametrize("solver", ["explicit", "rodas5", "lsoda"])
def test_the_ode_controls_a_totals_error_and_locates_its_thresholds(solver, monkeypatch):
    fast = {"explicit": 0, "rodas5": 1e8, "lsoda": 2e8}[solver]
    if solver == "lsoda":
        monkeypatch.setattr(rodas5, "MAX_OPERATIONS", -1)
    model = epiuq.Model(
        flows=["-> X : 1", "-> Y : 1 / (100 + t)", f"A -> B : {fast} * A", f"B -> A : {fast} * B"],
        compartments={"X": 0, "Y": 0, "A": 1, "B": 0},
        time_unit="day",
    )
    runs = run(model, [3652.5], outputs={"discounted": "total(-1, 1)", "above": "total(X > 100)"})
    assert runs["discounted"] == pytest.approx(-365.25 * (1 - 2**-10) / np.log(2), rel=1e-6)
    assert runs["above"] == pytest.approx(3552.5, rel=1e-6)
    assert run(model, [3652.5])["Y"] == pytest.approx(np.log(37.525), rel=1e-6)


def test_totals_keep_strata_and_are_outputs_of_every_analysis():
    model = epiuq.Model(
        flows=["new = -> X[g] : a[g]"],
        strata={"g": ["u", "v"]},
        compartments={"X[g]": 0},
        parameters={"a[g]": [1, 3]},
    )
    assert_allclose(run(model, [2], outputs="total(X + new)").to_dataarray().squeeze(), [4, 12])
    assert_allclose(epiuq.evaluate(model, "total(sum(X)) / total(new[u])", times=[2]), 4)
    assert_allclose(epiuq.elasticities(model, "total(sum(X))", times=[2]).squeeze(), [0.25, 0.75])


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        ("total(deaths / (1 + deaths))", "ratio of totals"),
        ("total(total(C))", "another total"),
        ("total(C, C)", "discount rate"),
        ("total(C, -1)", "discount rate"),
        ("total(C, 1, 2)", r"write total\(x\)"),
    ],
)
def test_what_has_no_total_is_refused(output, cause):
    with refused(cause):
        run(COHORT, outputs=output)


def test_total_is_for_outputs_and_a_users_own_shadows_it():
    with refused("accumulates it"):
        COHORT.replace(observations={"y": "poisson(total(deaths))"})
    with refused("for outputs alone"):
        COHORT.replace(expressions={"cost": "total(C)"})
    with quiet():
        own = COHORT.replace(tables={"total": {"times": [0], "values": [7]}})
    assert run(own, [1], outputs="total(C)")["total(C)"] == 7
