"""No argument is ignored in silence: another value changes the result, or epiuq says why not."""

import inspect
import typing
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import epiuq
from epiuq.errors import collecting
from tests.support import birth_death, quiet

# These choose where or how a result is made or kept, and have tests of their own.
WITHOUT_EFFECT = {"threads", "client", "store", "max_steps"}
NO_OPTIONS = {
    "EpiuqError",
    "EpiuqWarning",
    "Model",
    "plots",
    "save",
    "run_study",
    "read_cases",
    "nowcast",
    "export_sbml",
}
MODEL = epiuq.Model(
    flows=["new = S -> I : beta * (1 + t / 9) * S * I / N", "I -> : gamma * I"],
    compartments={"S": 1000, "I": 3},
    parameters={"beta": 2, "gamma": 1},
    expressions={"N": "S + I"},
    pathogens={"x": ["I"]},
    priors={"beta": "uniform(1.5, 2.5)", "gamma": "uniform(0.8, 1.2)"},
    observations={"cases": "poisson(new)"},
    times={"stop": 3, "step": 1},
    time_unit="day",
    start_date="2024-01-06",
    scenarios={"less": {"parameters": {"beta": "0.8 * beta"}}},
)
TWO_STRAINS = epiuq.Model(
    flows=[
        "S -> A : beta * S * A / 99",
        "S -> B : (2 + t) * S * B / 99",
        "A -> S : A",
        "B -> S : B",
    ],
    compartments={"S": 99, "A": 0, "B": 0},
    parameters={"beta": 3},
    pathogens={"a": ["A"], "b": ["B"]},
)
DATA = xr.Dataset({"cases": ("time", [9.0, 35, 110, 300, 520])}, {"time": [1, 2, 3, 4, 5]})
OTHER_VALUES = {
    "at": {"S": 500, "I": 400},
    "atol": 5.0,
    "budget": 100,
    "by": 1,
    "cap": 5,
    "design": "quadrature",
    "dispersion": 0.2,
    "escape_error": 0.4,
    "ess": 9000,
    "final_cost": "100 * I",
    "grid": 8,
    "groups": {"both": ["beta", "gamma"]},
    "horizon": 2,
    "level": 0.5,
    "levels": 0.3,
    "location": "02",
    "method": "tau-leap",
    "n": 64,
    "order": 1,
    "origin": 0.5,
    "origins": [4],
    "output": "S",
    "output_types": ["mean"],
    "outputs": ["S"],
    "parameters": ["beta"],
    "particles": 50,
    "sampler": "hmc",
    "pathogen": "other",
    "period": 5,
    "precision": 0.005,
    "priors": {"beta": "uniform(1, 2)"},
    "probability": 0.7,
    "replicates": 300,
    "rtol": 0.05,
    "samples": {"beta": [1.7, 2.9]},
    "scenario": "small",
    "second_order": True,
    "seed": 2,
    "share": 0.99,
    "simultaneous": True,
    "size": 8,
    "step": 0.5,
    "steps": 10,
    "time": 1,
    "times": [2],
    "tolerance": 0.3,
    "truncation": 0.5,
    "versus": "less",
    "weights": [9, 1],
}


@cache
def runs(scale=1.0):
    draws = {"beta": np.linspace(1.5, 2.5, 200)}
    return epiuq.forecast(MODEL.replace(parameters={"gamma": scale}), [1, 2], samples=draws, seed=1)


def posterior():
    with quiet():
        return epiuq.calibrate(MODEL, DATA, seed=1)


def usual_calls(name):
    """The required arguments of each function, once for each way in which it works."""
    fit = {"model": MODEL, "data": DATA}
    if name in ("sobol", "morris", "prcc", "pce", "shapley", "delta", "evaluate", "elasticities"):
        return [{"model": MODEL, "output": output} for output in ("I", "(R0 - 2)^2")]
    special = {
        "averted": lambda: [{"baseline": runs(), "intervention": runs(0.8)}],
        "backtest": lambda: [
            {**fit, "origins": [3], "horizon": 1},
        ],
        "bands": lambda: [{"runs": runs()}],
        "best_fit": lambda: [fit],
        "bifurcation": lambda: [{"model": MODEL, "parameter": "beta", "span": (0.5, 2)}],
        "calibrate": lambda: [fit],
        "compare": lambda: [{"model": MODEL, "strategies": "less", "outputs": "I"}],
        "criticality": lambda: [{"model": MODEL, "parameter": "beta"}],
        "elimination": lambda: [{"model": MODEL, "parameter": "beta", "probability": 0.5, "by": 3}],
        "export_hub": lambda: [
            {
                "forecast": runs(),
                "folder": "hub",
                "model_id": "a-b",
                "reference_date": "2024-01-07",
                "targets": {"cases": "cases"},
                "location": "01",
            }
        ],
        "extinction": lambda: [
            {"model": MODEL},
            {"model": MODEL, "method": "gillespie", "times": [3]},
        ],
        "influential": lambda: [{"screening": epiuq.morris(MODEL, "R0", time=0, seed=1)}],
        "invasion": lambda: [{"model": TWO_STRAINS}],
        "log_likelihood": lambda: [fit, {**fit, "method": "gillespie"}],
        "reconstruct": lambda: [{"posterior": posterior()}],
        "load": lambda: [{"name": "sir"}],
        "optimal_control": lambda: [
            {"model": MODEL, "controls": {"gamma": (0, 3)}, "cost": "I + 9 * gamma^2"}
        ],
        "peaks": lambda: [{"runs": runs(), "output": "I"}],
        "pool": lambda: [{"forecasts": [runs(), runs(0.8)]}],
        "r0_grid": lambda: [{"model": MODEL, "values": {"beta": [1, 2]}}],
        "rare_event": lambda: [{"model": MODEL, "size": 20, "replicates": 480}],
        "sample": lambda: [{"model": MODEL, "n": 5}],
        "surrogate": lambda: [{"fit": epiuq.pce(MODEL, "R0", time=0, seed=1)}],
        "threshold": lambda: [{"model": MODEL, "parameter": "beta"}],
    }
    return special.get(name, lambda: [{"model": MODEL}])()


def optional_arguments(function):
    for name, argument in inspect.signature(function).parameters.items():
        if argument.kind is argument.VAR_KEYWORD:
            yield from typing.get_args(typing.get_type_hints(function)[name])[0].__annotations__
        elif argument.default is not argument.empty:
            yield name


def outcome(function, arguments):
    """The result's values as text, and all that epiuq said."""
    messages = []
    try:
        with collecting(messages):
            result = function(**arguments)
    except epiuq.EpiuqError as error:
        return None, {str(error)}
    if isinstance(result, xr.Dataset | xr.DataArray):
        result = result.drop_attrs().to_dict()
    return result.read_text() if isinstance(result, Path) else str(result), set(messages)


# For an argument that the usual calls refuse: what it needs beside it, and two of its values.
IN_ANOTHER_CALL = {
    "cap": ({"method": "master", "times": [3], "model": birth_death(2)}, 5, 9),
    "n": ({}, 256, 300),
    "pathogen": ({"model": TWO_STRAINS.replace(compartments={"A": 1, "B": 2})}, "a", "b"),
    "replicates": ({"method": "gillespie"}, 2, 3),
    "samples": ({}, {"beta": np.linspace(1, 2, 256)}, {"beta": np.linspace(1, 3, 300)}),
    "step": ({"method": "euler-multinomial"}, 0.25, 0.5),
    "times": ({}, [0, 1], [0, 2]),
    "tolerance": ({"method": "tau-leap"}, 0.1, 0.3),
}
# These need samples that record a fit, so tests/origins tries them.
NEED_A_FIT = {name: {"samples"} for name in ("sobol", "morris", "pce", "prcc")}
# These functions share their type of options with the ODE, which they do not run.
NEVER_APPLIES = {
    "elasticities": {"step", "tolerance"},
    "extinction": {"rtol", "atol"},
    "rare_event": {"rtol", "atol"},
}
FITS = ("backtest", "best_fit", "calibrate")


def assert_works_in_another_call(name, key, **more):
    function = getattr(epiuq, name)
    beside, *values = IN_ANOTHER_CALL[key]
    usual = usual_calls(name)[0] | beside | more
    usual |= {"seed": 1} if "seed" in set(optional_arguments(function)) else {}
    if key == "tolerance" and name not in FITS:  # a small epidemic is simulated exactly
        usual["model"] = MODEL.replace(compartments={"I": 30})
        usual |= {
            "extinction": {"times": [9]},
            "elimination": {"by": 9, "replicates": 100},
            "rare_event": {"model": birth_death(1, cases=30), "size": 900},
        }.get(name, {})
    (first, said), (second, told) = (outcome(function, usual | {key: each}) for each in values)
    assert None not in (first, second), said | told
    assert first != second, key


CHECKED = [
    name
    for name in epiuq.__all__
    if name not in NO_OPTIONS and list(optional_arguments(getattr(epiuq, name)))
]


TAKE_LONG = (*FITS, "forecast", "delta")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in TAKE_LONG)) for name in CHECKED]
)
def test_no_argument_is_ignored(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    function = getattr(epiuq, name)
    optional = set(optional_arguments(function)) - WITHOUT_EFFECT
    ignored = []
    worked = set()
    for usual in usual_calls(name):
        usual = usual | ({"seed": 1} if "seed" in optional else {})
        result, said = outcome(function, usual)
        assert result is not None, said
        # A seed is harmless where nothing is random, and a study gives one to every analysis.
        for key in sorted(optional - {"seed"}):
            other, told = outcome(function, usual | {key: OTHER_VALUES[key]})
            if other == result and not any(key in message for message in told - said):
                ignored.append((key, usual.get("output"), usual.get("method")))
            elif other is not None:
                worked.add(key)
    assert ignored == []
    elsewhere = NEVER_APPLIES.get(name, set()) | NEED_A_FIT.get(name, set())
    # A refusal shows only that an argument is checked, so each must also work in some call.
    for key in sorted(optional - worked - {"seed", "origin"} - elsewhere):
        assert key in IN_ANOTHER_CALL, key
        if name not in FITS:
            assert_works_in_another_call(name, key)


@pytest.mark.slow
@pytest.mark.parametrize("key", ["step", "tolerance"])
@pytest.mark.parametrize("name", FITS)
def test_a_stochastic_fit_uses_its_solvers_options(name, key):
    assert_works_in_another_call(name, key, particles=32, priors={"beta": "uniform(1.5, 2.5)"})
