"""The study that a bare model gets: as much of the standard set as the model allows."""

from __future__ import annotations

import numpy as np

from epiuq.deterministic.linearisation import Linearisation
from epiuq.deterministic.validity import FEW_INFECTED
from epiuq.errors import EpiuqError
from epiuq.model.model import Model
from epiuq.model.schema.validate import Spec
from epiuq.simulation.checks import require_counts
from epiuq.simulation.draws import Draws
from epiuq.solvers.approximate.tau_leap import TauLeap

Analyses = dict[str, Spec]
_SENSITIVITY_TIMES = 20
_SCREEN_FROM = 25
_MAX_CASES = 100
_STEP_COUNT = 8_000_000  # flows times ODE runs, for one analysis


def _counts_persons(model: Model, notes: list[str]) -> bool:
    try:
        require_counts(Draws(model), TauLeap())
    except EpiuqError as error:
        notes.append(f"No stochastic runs were made: {error}")
        return False
    return True


def _sensitivity(model: Model, label: str, shared: Spec) -> Analyses:
    runs = max(2000, _STEP_COUNT // max(len(model.inner.flows), 25))
    count = len(model.priors)
    screened = {"priors": f"morris_{label}"} if count > _SCREEN_FROM else {}
    return {
        f"morris_{label}": {
            "kind": "morris",
            "n": int(np.clip(runs // (count + 1), 16, 128)),
            **shared,
        },
        f"sobol_{label}": {
            "kind": "sobol",
            "tolerance": 0.05,
            "budget": runs,
            **shared,
            **screened,
        },
        f"pce_{label}": {
            "kind": "pce",
            "n": 4096 if runs > 40_000 and "times" in shared else 1024,
            **shared,
            **screened,
        },
    }


def _extinction(model: Model, at: dict[str, str], notes: list[str]) -> Analyses:
    scenario = (
        {"scenario": "small"} if "small" in model.scenarios and model.scenario is None else {}
    )
    small = model.replace(**scenario)
    cases = sum(
        small.compartments[name]
        for name in {name for names in small.pathogens.values() for name in names}
    )
    if not 0 < cases <= max(1, min(_MAX_CASES, FEW_INFECTED * sum(small.compartments.values()))):
        notes.append(
            "Extinction was left out. To include it, add a scenario named 'small' that starts "
            "with a few cases."
        )
        return {}
    network = small.inner.network
    replicates = int(np.clip(150_000 // max(1, len(network.flows)), 500, 10_000)) // 500 * 500
    over_time = {
        "times": _spaced(small),
        "method": "tau-leap",
        "replicates": 1000,
        **scenario,
        **at,
    }
    if network.varies_in_time or network.events:
        return {"extinction": over_time}
    return {
        "extinction": {"method": "gillespie", "replicates": replicates, **scenario, **at},
        "extinction_over_time": {"kind": "extinction", **over_time},
    }


def _spaced(model: Model) -> list[float]:
    later = model.times[1:]
    return later[
        np.unique(np.linspace(0, len(later) - 1, _SENSITIVITY_TIMES + 1)[1:].round().astype(int))
    ].tolist()


def standard_analyses(model: Model) -> tuple[Analyses, list[str]]:
    """Return the analyses, and notes on what had to be left out or assumed."""
    analyses: Analyses = {}
    notes: list[str] = []
    stochastic = _counts_persons(model, notes)
    uncertain = bool(model.priors)
    at = {}
    if not uncertain:
        notes.append(
            "Nothing is uncertain, so there is no global sensitivity. Add [priors], such as beta "
            '= "uniform(0.2, 0.4)".'
        )
    if model.pathogens:
        if np.isnan(Linearisation(model).table(Draws(model))).any():
            at = {"at": "initial"}
            notes.append(
                "Without infection the population has no steady state, so R0 is taken at the "
                "initial state."
            )
        held = {**at, "time": model.start}
        few = len(model.inner.flows) > 500
        analyses["r0"] = {**({"samples": 200 if few else 10_000} if uncertain else {}), **at}
        if 0 < len(model.parameters) <= 500:
            analyses["elasticities"] = held
        if uncertain:
            analyses |= _sensitivity(model, "r0", {"output": "R0", **held})
            analyses |= _sensitivity(
                model, "prevalence", {"output": "prevalence", "times": _spaced(model)}
            )
        analyses |= _extinction(model, at, notes) if stochastic else {}
    else:
        notes.append('R0, sensitivity and extinction need [pathogens], such as flu = ["E", "I"].')
    runs = int(np.clip(_STEP_COUNT // 100 // max(1, len(model.inner.flows)), 64, 1000))
    size = {"samples": runs} if uncertain else {"replicates": runs} if stochastic else {}
    outputs = (
        ["prevalence", "incidence"] if model.pathogens else model.inner.names_under("compartments")
    )
    analyses["bands"] = {
        "kind": "simulate",
        "method": "tau-leap" if stochastic else "ode",
        "outputs": outputs,
        **size,
    }
    return analyses, notes
