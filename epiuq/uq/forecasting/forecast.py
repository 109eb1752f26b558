"""Forecasts: each draw is carried on from its fitted state, and then observed with noise."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import Outputs, Replicates, Time, Times
from epiuq.compiler.hashing import mix
from epiuq.engine.state import ONE_RUN
from epiuq.engine.streams import open_streams, read_seed, subseed, uniforms
from epiuq.errors import EpiuqError, listing, warn
from epiuq.expressions.graph import Node
from epiuq.files.tables import as_list
from epiuq.model.draws import Draws, Samples, drawn_under, record_of
from epiuq.model.model import Model, require_model
from epiuq.model.outputs import Observation, Output, refuse_analyses
from epiuq.simulation import Simulation
from epiuq.solvers.options import RunOptions, read_replicates, recorded, settings_for
from epiuq.solvers.persons import require_persons
from epiuq.uq.forecasting.origin import (
    carried_on,
    fit_behind,
    warn_of_initial_state,
    with_scenario_draws,
)
from epiuq.uq.inference.data import is_counted
from epiuq.uq.inference.fit import Fit
from epiuq.uq.inference.observation import FAMILIES
from epiuq.uq.sampling import sample

DEFAULT_RUNS = 1000


def _observed(
    simulation: Simulation, observation: Observation, position: int, arguments: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Reported values and their means, as (run, time). A run's noise has a stream of its own."""
    family = FAMILIES[observation.family]
    times = simulation.timeline.times
    known = ~np.isnan(arguments).any(axis=0)
    if (invalid := known & ~family.valid(*arguments)).any():
        run, at = np.argwhere(invalid)[0]
        given = listing(f"{each[run, at]:.4g}" for each in arguments)
        raise EpiuqError(
            f"observation '{observation.name}' is {observation.family}({given}) at t = "
            f"{times[at]:g}, but needs {family.rule}."
        )
    samples = ONE_RUN if simulation.draws.ids is None else simulation.draws.ids
    replicates = ONE_RUN if simulation.replicates is None else simulation.replicates
    streams = open_streams(
        subseed(simulation.seed, 1, position),
        np.repeat(samples, len(replicates)),
        np.tile(replicates, len(samples)),
    )
    values = np.full(known.shape, np.nan)
    levels = [uniforms(streams, mix(times.view(np.uint64)) + np.uint64(k))[known] for k in (0, 1)]
    values[known] = family.draw(levels, *(each[known] for each in arguments))
    return values, np.where(known, family.mean(*arguments), np.nan)


def _with_observations(simulation: Simulation) -> xr.Dataset:
    observations = simulation.draws.model.inner.observations
    hidden = [
        replace(argument, name=f"{each.name} {k}")
        for each in observations
        for k, argument in enumerate(each.arguments)
    ]
    runs = replace(
        simulation, outputs=[*simulation.outputs, *(replace(each, coords={}) for each in hidden)]
    ).dataset()
    for position, each in enumerate(observations):
        arguments = [runs[f"{each.name} {k}"].variable for k in range(len(each.arguments))]
        flat = [argument.values.reshape(-1, argument.shape[-1]) for argument in arguments]
        about = {"column": each.column, "counts_events": int(is_counted(each))}
        for name, values in zip(
            (each.name, f"expected {each.name}"), _observed(simulation, each, position, flat)
        ):
            runs[name] = (
                arguments[0].dims,
                values.reshape(arguments[0].shape),
                about if name == each.name else {"counts_events": about["counts_events"]},
            )
    return runs.drop_vars([each.name for each in hidden])


def _on_calendar_of(fitted: Model, model: Model) -> Model:
    date = fitted.inner.calendar.start_date
    if date and not model.inner.calendar.start_date:
        model = model.replace(start_date=date)
    if (date, fitted.start) != (model.inner.calendar.start_date, model.start):
        raise EpiuqError(
            "the posterior was fitted with another start or start_date. Use the same, or fit again."
        )
    return model


def _past_draws(
    model: Model, fit: Fit, samples: Samples | None, seed: int
) -> tuple[Draws, list[str]]:
    """The draws up to the origin, and what the scenario's own priors draw afresh from there."""
    own = list(model.inner.values.scenario_priors)
    is_given = samples is not None
    if samples is None and model.priors:
        # The plain model's draws, so that with one seed every scenario is paired with it.
        plain = model.replace(scenario=None) if own else fit.model
        samples = sample(plain, DEFAULT_RUNS, seed=seed) if plain.priors else None
    draws = Draws.read(model, samples, reviewed=False)
    if own and not is_given and not draws.dims and fit.origin == model.start and fit.model is model:
        draws = replace(draws, ids=np.arange(DEFAULT_RUNS))
    under_scenario = drawn_under(samples, model.scenario)
    if under_scenario is None and (replaced := [label for label in own if label in draws.columns]):
        warn(
            f"from the origin on, the prior of scenario '{model.scenario}' takes the place of the "
            f"samples' {listing(replaced)}. To keep them, remove that prior."
        )
    return draws, [label for label in own if not (under_scenario and label in draws.columns)]


def _at_origin(fit: Fit, past: Draws, future: Draws, origin: float) -> dict[Node, np.ndarray]:
    if origin > future.model.start:
        return carried_on(fit, past, future, origin)
    return dict(zip(future.model.inner.values.inputs, future.table()))


def _unobserved(model: Model, outputs: Outputs | None) -> Outputs | None:
    """The outputs without the observations, which every forecast has."""
    if outputs is None or isinstance(outputs, Mapping):
        return outputs
    observed = [each.name for each in model.inner.observations]
    return [name for name in as_list(outputs) if name not in observed]


def _outputs(model: Model, outputs: Outputs | None) -> list[Output]:
    asked = _unobserved(model, outputs)
    return [] if asked == [] else [refuse_analyses(each) for each in model.inner.outputs(asked)]


def forecast(
    model: Model,
    times: Times | None = None,
    *,
    samples: Samples | None = None,
    origin: Time | None = None,
    method: str = "ode",
    seed: int | None = None,
    replicates: Replicates | None = None,
    outputs: Outputs | None = None,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """Trajectories from an origin on, with each observation as it would be reported.

    Up to the origin each draw follows the model that was fitted. From there ``model`` takes over,
    with its scenario.

    Parameters
    ----------
    model : Model
        The model.
    times : numbers, dates or dict, default None
        The output times, or a grid such as ``{"stop": 100, "step": 1}``. None means the model's
        own.
    samples : Dataset, DataFrame or dict of arrays, default None
        A posterior, or any draws. None means 1,000 from the priors.
    origin : number or date, default None
        Where the forecast starts. None means the last time of the data behind a posterior, or else
        the model's start.
    method : str, default "ode"
        The solver, as for ``simulate``.
    seed : int, default None
        The seed. None draws one, which the result records.
    replicates : int or list of int, default None
        How many runs to make for each sample, or which. None means one, or 1,000 for a best fit or
        the model's own values.
    outputs : str, list or dict, default None
        What to give beside the observations, as for ``simulate``.
    **options
        The solver's options, ``max_steps``, ``threads`` and ``client``, as for ``simulate``.

    Returns
    -------
    Dataset
        What ``simulate`` gives, and each observation. ``cases`` comes with ``expected cases``, its
        mean before reporting noise.

    Examples
    --------
    >>> model = epiuq.load("seir")
    >>> epiuq.forecast(model, [7, 14], seed=1)["cases"].dims
    ('sample', 'time')
    """
    fit = fit_behind(require_model(model), samples, origin)
    seed = read_seed(seed)
    model = _on_calendar_of(fit.model, model)
    opens = fit.origin if origin is None else model.inner.calendar.time_of(origin)
    if not opens >= model.start:
        raise EpiuqError(f"origin, t = {opens:g}, is before the model's start.")
    settings = settings_for(method, options)
    past, redrawn = _past_draws(model, fit, samples, seed)
    is_one_point = len(past) == 1
    stands_alone = not past.dims or record_of(samples).get("analysis") == "best_fit"
    varies = settings.solver.random or model.inner.observations or redrawn
    if replicates is None and (settings.solver.random or (stands_alone and varies)):
        replicates = DEFAULT_RUNS if stands_alone else 1
    indices = None if replicates is None else read_replicates(replicates)
    require_persons(past, settings.solver, typed=opens == model.start)
    if opens > model.start:
        warn_of_initial_state(model, fit.model)
    if times is None and not (times := model.times[model.times > opens]).size:
        raise EpiuqError(
            f"the model's times end by the origin, t = {opens:g}. Give later times, or raise its "
            "stop."
        )
    if is_one_point and redrawn and indices is not None:
        # One point has no samples to carry a prior, so its replicates do.
        draws = past
        many = replace(past[np.zeros(len(indices), int)], ids=indices)
        rows = _at_origin(fit, many, with_scenario_draws(many, redrawn, seed), opens)
        resumed = {row: values[None] for row, values in rows.items()}
    else:
        draws = with_scenario_draws(past, redrawn, seed)
        resumed = carried_on(fit, past, draws, opens) if opens > model.start else {}
    timeline = model.inner.timeline(times, float(opens))
    simulation = Simulation(
        draws, timeline, _outputs(model, outputs), settings, indices, seed, resumed
    )
    asked = {"method": method, "outputs": _unobserved(model, outputs), **recorded(options)}
    attrs = results.attributes(model, "forecast", asked, seed) | {"origin": float(opens)}
    if fit.model is not model:
        attrs["fitted_model"] = fit.model.inner.json
    if redrawn:
        attrs["redrawn"] = json.dumps(redrawn)
    return _with_observations(simulation).assign_attrs(attrs)
