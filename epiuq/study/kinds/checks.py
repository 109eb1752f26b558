"""Checks of the keys that several kinds of analysis share."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from epiuq.aliases import Outputs, Priors, Time, Times
from epiuq.deterministic.linearisation import Linearisation
from epiuq.errors import EpiuqError, between, one_of, whole_number
from epiuq.inference.calibrate import SAMPLERS
from epiuq.model.model import Model
from epiuq.model.outputs import read_output, read_outputs, refuse_analyses
from epiuq.model.priors.joint import JointPrior
from epiuq.model.schema.validate import Spec, flag, text
from epiuq.origins.choice import ORIGINS
from epiuq.simulation.draws import Draws, priors_of
from epiuq.solvers.options import read_replicates
from epiuq.solvers.registry import OPTION_NAMES
from epiuq.stochastic.dispersion import read_dispersion
from epiuq.uq.strategies.pairing import comparator

# It takes the model, the key's value and all the keys, and raises EpiuqError if need be.
Check = Callable[[Model, Any, Spec], object]


def counted(key: str) -> Check:
    return lambda _model, value, _keys: whole_number(key, value)


def positive(key: str, high: float = math.inf) -> Check:
    return lambda _model, value, _keys: between(key, value, 0, high)


def is_flag(_model: Model, value: object, _keys: Spec) -> None:
    flag(value)


def is_text(_model: Model, value: object, _keys: Spec) -> None:
    text(value)


def is_sampler(_model: Model, value: object, _keys: Spec) -> None:
    one_of("sampler", value, SAMPLERS)


def are_times(model: Model, times: Times, _keys: Spec) -> None:
    model.inner.timeline(times)


def is_time(model: Model, time: Time, _keys: Spec) -> None:
    model.inner.time_of(time)


def is_origin_or_time(model: Model, origin: Time, _keys: Spec) -> None:
    if origin not in ORIGINS:
        model.inner.time_of(origin)


def uncertain(model: Model, keys: Spec) -> JointPrior:
    priors = keys.get("priors")
    return priors_of(model, priors if isinstance(priors, Mapping) else None)


def _priors(model: Model, priors: Priors | str, _keys: Spec) -> None:
    if not isinstance(priors, str):  # else it names an earlier analysis
        priors_of(model, priors)


def _samples(model: Model, count: int | str, keys: Spec) -> None:
    if not isinstance(count, str):
        whole_number("samples", count)
        uncertain(model, keys)


def _typical(_model: Model, value: object, keys: Spec) -> None:
    if flag(value) and not isinstance(keys.get("samples"), str):
        raise EpiuqError("picks one draw of a fit. Name that fit as samples.")


USUAL_CHECKS: dict[str, Check] = {
    **{key: positive(key) for key in OPTION_NAMES},
    "n": counted("n"),
    "max_steps": counted("max_steps"),
    "level": positive("level", 1),
    "tolerance": positive("tolerance", 1),
    "times": are_times,
    "time": is_time,
    "priors": _priors,
    "samples": _samples,
    "typical": _typical,
    "versus": lambda model, versus, _: comparator(model, text(versus)),
    "origin": lambda _model, origin, _: one_of("origin", origin, ORIGINS),
    "output": lambda model, output, _: read_output(model.inner.structure, output),
    "replicates": lambda _model, replicates, _: read_replicates(replicates),
    "dispersion": lambda model, k, keys: read_dispersion(
        model, k, model.inner.timeline(keys["times"]) if "times" in keys else None
    ),
    "at": lambda model, at, _: Linearisation(model, at).table(Draws(model)),
    "parameter": lambda model, name, _: model.inner.label(name),
    "pathogen": lambda model, name, _: one_of("pathogen", name, model.inner.extinction_sets),
}


def are_outputs(model: Model, asked: Outputs, _keys: Spec, observed: bool = True) -> None:
    allowed = {each.variable for each in model.inner.observations if observed}
    for name in asked.values() if isinstance(asked, Mapping) else np.atleast_1d(asked).tolist():
        if name not in allowed:
            refuse_analyses(read_outputs(model.inner.structure, name)[0])
