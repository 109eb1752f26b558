"""Forecasts: each draw is carried on from its fitted state, and then observed with noise."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Unpack

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import Outputs, Replicates, Time, Times
from epiuq.engine.streams import read_seed
from epiuq.errors import EpiuqError
from epiuq.inference.fit import Fit
from epiuq.inference.locations import local_values, over_locations
from epiuq.model.model import Model, require_model
from epiuq.origins.choice import (
    DEFAULT_RUNS,
    ORIGINS,
    fit_behind,
    handed_over,
    on_calendar_of,
    origin_of,
    require_fit,
    to_redraw,
)
from epiuq.origins.too_late import warn_of_initial_state
from epiuq.simulation.checks import require_counts
from epiuq.simulation.draws import Draws
from epiuq.simulation.runs import Simulation
from epiuq.simulation.samples import Samples, record_of
from epiuq.solvers.options import RunOptions, read_replicates, recorded, settings_for
from epiuq.uq.forecasting.reporting import outputs_beside, unobserved, with_observations
from epiuq.uq.sampling import sample

_RECENT_PERIODS = 366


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
    return draws, to_redraw(draws, samples)


def _default_origin(model: Model, fit: Fit, samples: Samples | None, times: Times | None) -> float:
    latest = origin_of(fit, samples)
    try:
        model.inner.timeline(times, latest)
    except EpiuqError:  # the times are those that a late location has yet to report
        return fit.origin
    return latest


def _is_one_set_of_values(draws: Draws, samples: Samples | None) -> bool:
    """Such values stand for a whole fit, as its best or its mean, so they get many runs."""
    has_no_axis = isinstance(samples, xr.Dataset) and not any(
        each.ndim for each in samples.values()
    )
    return not draws.dims or has_no_axis or record_of(samples).get("analysis") == "best_fit"


def _recent_data(fit: Fit, opens: float) -> str:
    """A hub's week, or a season's peak, may begin before the origin."""
    recent = {}
    for each in fit.series:
        known = np.flatnonzero(each.times <= opens)[-_RECENT_PERIODS:]
        final = each.values * (1 if each.missing is None else 1 + each.missing.odds)
        columns = (each.starts, each.times, final)
        recent[each.observation.name] = [column[known].tolist() for column in columns]
    return json.dumps(recent)


@over_locations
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
    origin : str, number or date, default None
        Where the forecast starts: ``"fit"``, ``"start"`` or a time. None means the last time of the
        data behind a posterior, or else the model's start.
    method : str, default None
        The solver, as for ``simulate``. None means the fit's, with its options, or else the ODE.
    seed : int, default None
        The seed. None draws one, which the result records.
    replicates : int or list of int, default None
        How many runs to make for each sample, or which. None means one, or 1,000 for a best fit, a
        posterior's mean or the model's own values.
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
    if isinstance(origin, str) and origin in ORIGINS:
        if origin == "fit":
            require_fit(model, samples)
        origin = None if origin == "fit" else require_model(model).start
    fit = fit_behind(require_model(model), samples, origin)
    seed = read_seed(seed)
    model = on_calendar_of(fit.model, model)
    opens = (
        _default_origin(model, fit, samples, times)
        if origin is None
        else model.inner.time_of(origin)
    )
    if not opens >= model.start:
        raise EpiuqError(f"origin, t = {opens:g}, is before the model's start.")
    method = fit.method if method is None else method
    given = {**(fit.options if method == fit.method else {}), **recorded(options)}
    settings = settings_for(method, {**options, **given})
    is_random = settings.solver.is_random_for(model.inner.network)
    has_random_past = fit.is_random and opens > model.start
    past, redrawn = _past_draws(model, fit, samples, seed)
    is_one_point = len(past) == 1
    stands_alone = _is_one_set_of_values(past, samples)
    varies = has_random_past or model.inner.observations or redrawn
    if replicates is None and (is_random or (stands_alone and varies)):
        replicates = DEFAULT_RUNS if stands_alone else 1
    indices = None if replicates is None else read_replicates(replicates)
    if opens > model.start:
        warn_of_initial_state(model, fit.model, local_values(samples))
    timeline = model.inner.timeline(times, float(opens))
    varies_by_run = redrawn or (has_random_past and not past.at_origin)
    resumed = {}
    has_delay = any(each.delay for each in model.inner.observations)
    if is_one_point and has_random_past and has_delay and indices is not None:
        past, indices = past.repeated(indices), np.zeros(1, int)  # each has its own late reports
    if len(past) == 1 and varies_by_run and indices is not None:
        # One point has no samples to carry a prior or a random past, so its replicates do.
        many = handed_over(fit, past.repeated(indices), redrawn, opens, seed, settings)
        rows = dict(zip(model.inner.inputs, many.table())) | many.initial.memory(many)
        resumed = {row: values[None] for row, values in rows.items()}
        draws = replace(past, condition=many[:1].condition)
    else:
        draws = handed_over(fit, past, redrawn, opens, seed, settings)
    require_counts(draws, settings.solver)
    draws.initial.report(draws)
    simulation = Simulation(
        draws, timeline, outputs_beside(model, outputs), settings, indices, seed, resumed
    )
    asked = {"method": method, "outputs": unobserved(model, outputs), **given}
    attrs = results.attributes(model, "forecast", asked, seed) | {"origin": float(opens)}
    if fit.model is not model:
        attrs["fitted_model"] = fit.model.inner.json
    if fit.series:
        attrs["recent_data"] = _recent_data(fit, opens)
    if redrawn:
        attrs["redrawn"] = json.dumps(redrawn)
    return with_observations(simulation, fit.series).assign_attrs(attrs)
