"""Check each key of an analysis against its model, so that no mistake waits for an hour of runs."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from epiuq.deterministic.control import read_controls, read_cost
from epiuq.deterministic.linearisation import Linearisation
from epiuq.errors import EpiuqError, between, located, one_of, shorten, whole_number
from epiuq.model.draws import Draws, priors_of
from epiuq.model.model import Model
from epiuq.model.outputs import read_output, read_outputs, refuse_analyses
from epiuq.model.spec import flag, table, text
from epiuq.solvers.methods import COUNTING_METHODS, SOLVERS
from epiuq.solvers.options import read_replicates, settings_for
from epiuq.solvers.persons import require_persons
from epiuq.stochastic import extinction
from epiuq.study.kinds import KINDS
from epiuq.uq.bands import read_levels
from epiuq.uq.sensitivity.sobol import group_of_each

_NEED_PATHOGENS = (
    *("r0", "r0_grid", "threshold", "invasion", "criticality", "extinction", "introductions"),
    *("final_size", "mean_extinction_time", "rare_event", "elimination"),
)
_METHODS = {
    "extinction": extinction.METHODS,
    "elimination": ("branching", *COUNTING_METHODS),
    "rare_event": COUNTING_METHODS,
}


def _span(value: Any) -> None:
    if np.shape(value) != (2,):
        raise EpiuqError(f"needs [low, high]; got {shorten(value)}.")
    between("high", value[1], between("low", value[0], -np.inf))


def _checks(model: Model, kind: str, keys: Mapping[str, Any]) -> dict[str, Callable[[Any], Any]]:
    structure = model.inner.structure
    values = model.inner.values
    observed = {each.name for each in model.inner.observations}

    def outputs(asked: Any) -> None:
        for name in asked.values() if isinstance(asked, Mapping) else np.atleast_1d(asked).tolist():
            if name not in observed or kind == "simulate":
                refuse_analyses(read_outputs(structure, name)[0])

    def uncertain() -> list[str]:
        return list(
            priors_of(model, keys["priors"] if isinstance(keys.get("priors"), Mapping) else None)
        )

    return {
        **{
            k: partial(whole_number, k)
            for k in (
                "n",
                "order",
                "grid",
                "budget",
                "ess",
                "steps",
                "horizon",
                "size",
                "cap",
                "max_steps",
            )
        },
        **{
            k: partial(between, k, high=1)
            for k in ("level", "probability", "precision", "escape_error", "tolerance", "rtol")
        },
        **{k: partial(between, k) for k in ("atol", "step")},
        **dict.fromkeys(("times", "origins", "by"), model.inner.timeline),
        **dict.fromkeys(("origin", "time"), model.inner.calendar.time_of),
        **dict.fromkeys(("second_order", "simultaneous"), flag),
        **dict.fromkeys(("cost", "final_cost"), partial(read_cost, model)),
        "output": outputs if kind == "averted" else partial(read_output, structure),
        "outputs": outputs,
        "method": lambda name: one_of("method", name, _METHODS.get(kind, SOLVERS)),
        "replicates": read_replicates,
        "levels": read_levels,
        "at": lambda at: Linearisation(model, at).table(Draws(model)),
        "priors": lambda priors: isinstance(priors, str) or priors_of(model, priors),
        "samples": lambda count: (
            isinstance(count, str) or (whole_number("samples", count), uncertain())
        ),
        "groups": lambda groups: group_of_each(uncertain(), groups),
        "parameter": values.label,
        "parameters": lambda names: [values.label(name) for name in np.atleast_1d(names).tolist()],
        "values": lambda grid: [
            Draws.read(model, {name: each}).table() for name, each in table(grid).items()
        ],
        "span": _span,
        "pathogen": lambda name: one_of("pathogen", name, model.inner.network.targets),
        "controls": partial(read_controls, model),
        "intervention": lambda name: model.replace(scenario=name),
        "store": text,
    }


def check_analysis(model: Model, kind: str, keys: Mapping[str, Any]) -> None:
    table(
        keys,
        (*KINDS[kind].keys, "kind", "model", "scenario", "title", "data"),
        tuple(KINDS[kind].required),
    )
    if kind in _NEED_PATHOGENS:
        model.inner.network.pathogens()
    if "priors" in KINDS[kind].keys and "priors" not in keys:
        priors_of(model, None)
    checks = _checks(model, kind, keys)
    for key, value in keys.items():
        with located(key):
            checks[key](value)
    method = keys.get("method", "gillespie" if kind == "rare_event" else "ode")
    if method in SOLVERS and "method" in KINDS[kind].keys:
        own = ("rtol", "atol", "step") if kind == "sobol" else ("rtol", "atol", "step", "tolerance")
        settings = settings_for(method, {key: keys.get(key) for key in own})
        require_persons(Draws(model), settings.solver, typed="samples" not in keys)
