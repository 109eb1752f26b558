"""Forecasts: each draw is carried on from its fitted state, and then observed with noise."""

from __future__ import annotations

import json
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import Keys, Outputs, Replicates, Time, Times
from epiuq.engine.streams import read_seed
from epiuq.errors import EpiuqError, listing, warn
from epiuq.expressions.graph import Node
from epiuq.inference.fit import Fit
from epiuq.inference.locations import for_each_location, has_locations, local_values
from epiuq.model.model import Model, require_model
from epiuq.origins.handover import (
    fit_behind,
    on_calendar_of,
    state_at_origin,
    warn_of_initial_state,
    with_scenario_draws,
)
from epiuq.simulation.checks import require_counts
from epiuq.simulation.draws import Draws
from epiuq.simulation.runs import Simulation
from epiuq.simulation.samples import Samples, drawn_under, record_of
from epiuq.solvers.options import RunOptions, read_replicates, recorded, settings_for
from epiuq.uq.forecasting.reporting import outputs_beside, unobserved, with_observations
from epiuq.uq.sampling import sample

DEFAULT_RUNS = 1000


def _past_draws(
    model: Model, fit: Fit, samples: Samples | None, seed: int
) -> tuple[Draws, list[str]]:
    """Return the draws up to the origin, and what the scenario's own priors draw afresh from
    there.
    """
    own = list(model.inner.scenario_priors)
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


def _for_location(model: Model, samples: xr.Dataset, **arguments: Any) -> xr.Dataset:
    return forecast(model, samples=samples, **arguments)


def forecast(
    model: Model,
    times: Times | None = None,
    *,
    samples: Samples | None = None,
    origin: Time | None = None,
    method: str | None = None,
    seed: int | None = None,
    replicates: Replicates | None = None,
    outputs: Outputs | None = None,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """Trajectories from an origin on, with each observation as it would be reported.

    Up to the origin each draw follows the model that was fitted; after a stochastic fit, it has
    a state and noise of its own there. From there ``model`` takes over, with its scenario.

    Parameters
    ----------
    model : Model
        The model.
    times : numbers, dates or dict, default None
        The output times, or a grid such as ``{"stop": 100, "step": 1}``. None means the model's
        own.
    samples : Dataset, DataFrame or dict of arrays, default None
        A posterior, which may be over ``location``, or any draws. None means 1,000 from the priors.
    origin : number or date, default None
        Where the forecast starts. None means the last time of the data behind a posterior, or else
        the model's start.
    method : str, default None
        The solver, as for ``simulate``. None means the fit's, with its options, or else the ODE.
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
    if isinstance(samples, xr.Dataset) and has_locations(samples):
        shared: Keys = {
            "origin": origin,
            "method": method,
            "replicates": replicates,
            "outputs": outputs,
        }
        local = partial(_for_location, times=times, **shared, **recorded(options))
        return for_each_location(local, require_model(model), samples, seed, options)
    fit = fit_behind(require_model(model), samples, origin)
    seed = read_seed(seed)
    model = on_calendar_of(fit.model, model)
    opens = fit.origin if origin is None else model.inner.time_of(origin)
    if not opens >= model.start:
        raise EpiuqError(f"origin, t = {opens:g}, is before the model's start.")
    method = fit.method if method is None else method
    given = {**(fit.options if method == fit.method else {}), **recorded(options)}
    settings = settings_for(method, {**options, **given})
    is_random = settings.solver.is_random_for(model.inner.network)
    has_random_past = fit.is_random and opens > model.start
    past, redrawn = _past_draws(model, fit, samples, seed)
    is_one_point = len(past) == 1
    stands_alone = not past.dims or record_of(samples).get("analysis") == "best_fit"
    varies = has_random_past or model.inner.observations or redrawn
    if replicates is None and (is_random or (stands_alone and varies)):
        replicates = DEFAULT_RUNS if stands_alone else 1
    indices = None if replicates is None else read_replicates(replicates)
    require_counts(past, settings.solver, typed=opens == model.start)
    if opens > model.start:
        warn_of_initial_state(model, fit.model, local_values(samples))
    if times is None and not (times := model.times[model.times > opens]).size:
        raise EpiuqError(
            f"the model's times end by the origin, t = {opens:g}. Give later times, or raise its "
            "stop."
        )

    def at_origin(past: Draws, future: Draws) -> dict[Node, np.ndarray]:
        if opens > model.start:
            return state_at_origin(fit, past, future, opens, seed, settings)
        return dict(zip(model.inner.inputs, future.table()))

    varies_by_run = redrawn or (has_random_past and not past.at_origin)
    if is_one_point and varies_by_run and indices is not None:
        # One point has no samples to carry a prior or a random past, so its replicates do.
        draws = past
        many = replace(past[np.zeros(len(indices), int)], ids=indices)
        rows = at_origin(many, with_scenario_draws(many, redrawn, seed))
        resumed = {row: values[None] for row, values in rows.items()}
    else:
        draws = with_scenario_draws(past, redrawn, seed)
        resumed = at_origin(past, draws) if opens > model.start else {}
    timeline = model.inner.timeline(times, float(opens))
    simulation = Simulation(
        draws, timeline, outputs_beside(model, outputs), settings, indices, seed, resumed
    )
    asked = {"method": method, "outputs": unobserved(model, outputs), **given}
    attrs = results.attributes(model, "forecast", asked, seed) | {"origin": float(opens)}
    if fit.model is not model:
        attrs["fitted_model"] = fit.model.inner.json
    if redrawn:
        attrs["redrawn"] = json.dumps(redrawn)
    return with_observations(simulation, fit.series).assign_attrs(attrs)
