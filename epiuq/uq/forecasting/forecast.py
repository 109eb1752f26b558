"""Forecasts: each draw is carried on from its fitted state, and then observed with noise."""

from __future__ import annotations

import json
from collections.abc import Sequence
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
from epiuq.model.draws import Draws, Samples
from epiuq.model.model import Model, require_model
from epiuq.model.outputs import Observation, refuse_analyses
from epiuq.simulation import Simulation
from epiuq.solvers.options import RunOptions, read_replicates, recorded, settings_for
from epiuq.solvers.persons import require_persons
from epiuq.uq.forecasting.origin import carried_on, fit_behind, with_scenario_draws
from epiuq.uq.inference.data import is_counted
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
        How many runs to make for each sample, or which.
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
    fit = fit_behind(require_model(model), samples)
    fitted = fit.model
    seed = read_seed(seed)
    if fitted.inner.calendar.start_date and not model.inner.calendar.start_date:
        model = model.replace(start_date=fitted.inner.calendar.start_date)
    opens = fit.origin if origin is None else model.inner.calendar.time_of(origin)
    lost = "chain" in (
        *getattr(samples, "dims", ()),
        *getattr(getattr(samples, "index", None), "names", ()),
    )
    if (
        lost
        and "origin" not in getattr(samples, "attrs", {})
        and (origin is None or model.scenario)
    ):
        warn(
            "these posterior draws do not record their fit, so the origin and the fitted model "
            "are not known. Pass the whole Dataset from calibrate()."
        )
    if not opens >= fitted.start:
        raise EpiuqError(f"origin, t = {opens:g}, is before the model's start.")
    if fitted is not model and (fitted.inner.calendar.start_date, fitted.start) != (
        model.inner.calendar.start_date,
        model.start,
    ):
        raise EpiuqError(
            "the posterior was fitted with another start or start_date. Use the same, or fit again."
        )
    past = Draws.read(
        model,
        sample(model, DEFAULT_RUNS, seed=seed) if samples is None and model.priors else samples,
    )
    draws = with_scenario_draws(past, fitted, seed)
    settings = settings_for(method, options)
    if replicates is None and (
        settings.solver.random or (not draws.dims and model.inner.observations)
    ):
        replicates = 1 if draws.dims else DEFAULT_RUNS
    observed = [each.name for each in model.inner.observations]
    if isinstance(outputs, str | list | tuple):
        outputs = [
            name
            for name in ([outputs] if isinstance(outputs, str) else outputs)
            if name not in observed
        ]
    chosen = (
        [refuse_analyses(each) for each in model.inner.outputs(outputs)] if outputs != [] else []
    )
    require_persons(draws, settings.solver, typed=opens == model.start)
    if (
        opens > model.start
        and model.scenario != fitted.scenario
        and model.inner.values.changes.keys() & set(model.inner.network.states)
    ):
        warn(
            f"scenario '{model.scenario}' changes the initial state, which is in the past at the "
            "origin. Use an event."
        )
    if times is None and not (times := model.times[model.times > opens]).size:
        raise EpiuqError(
            f"the model's times end by the origin, t = {opens:g}. Give later times, or raise its "
            "stop."
        )
    simulation = Simulation(
        draws,
        model.inner.timeline(times, float(opens)),
        chosen,
        settings,
        None if replicates is None else read_replicates(replicates),
        seed,
        carried_on(fit, past, draws, opens) if opens > model.start else {},
    )
    attrs = results.attributes(
        model, "forecast", {"method": method, "outputs": outputs, **recorded(options)}, seed
    )
    history = {} if fitted is model else {"fitted_model": fitted.inner.json}
    if redrawn := [k for k, values in draws.columns.items() if values is not past.columns.get(k)]:
        history["redrawn"] = json.dumps(redrawn)
    return _with_observations(simulation).assign_attrs(attrs, origin=float(opens), **history)
