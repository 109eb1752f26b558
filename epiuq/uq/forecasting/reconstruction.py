"""The epidemic that lay behind the data, as a fit sees it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import Outputs
from epiuq.engine.streams import read_seed
from epiuq.errors import EpiuqError, shorten
from epiuq.inference.data import Series
from epiuq.inference.fit import Fit, restored
from epiuq.inference.likelihood.trajectories import intervals_of
from epiuq.inference.locations import for_each_location, has_locations
from epiuq.model.calendar import Timeline
from epiuq.model.model import Model
from epiuq.simulation.draws import Draws
from epiuq.simulation.runs import Simulation
from epiuq.simulation.samples import record_of
from epiuq.solvers.options import settings_for
from epiuq.uq.forecasting.forecast import DEFAULT_RUNS
from epiuq.uq.forecasting.reporting import (
    drawn_reports,
    outputs_beside,
    recorded_history,
    unobserved,
    with_observations,
)


def reconstruct(
    posterior: xr.Dataset, outputs: Outputs | None = None, *, seed: int | None = None
) -> xr.Dataset:
    """Paths over the fitted period, given all the data.

    After a stochastic fit, each draw's path is one that its particle filter kept to the end. So
    it shows the infections and the drift that the data imply, and not only what the model allows.

    Parameters
    ----------
    posterior : Dataset
        The result of ``calibrate`` or ``best_fit``, or some of its draws.
    outputs : str, list or dict, default None
        What to give beside the observations, as for ``simulate``.
    seed : int, default None
        The seed. None draws one, which the result records.

    Returns
    -------
    Dataset
        What ``forecast`` gives, over ``sample`` and the times of the data. A stochastic best fit
        has 1,000 samples.

    References
    ----------
    Andrieu, Doucet and Holenstein (2010), Journal of the Royal Statistical Society B 72, 269-342.

    Examples
    --------
    >>> model = epiuq.Model(
    ...     flows=["new = -> X : rate"],
    ...     compartments={"X": 0},
    ...     parameters={"rate": 10},
    ...     priors={"rate": "uniform(1, 30)"},
    ...     observations={"cases": "poisson(new)"},
    ... )
    >>> data = xr.Dataset({"cases": ("time", [9, 12, 8, 11, 10])}, {"time": [1, 2, 3, 4, 5]})
    >>> epiuq.reconstruct(epiuq.calibrate(model, data, seed=1), "X", seed=1)["X"].dims
    ('sample', 'time')
    """
    if not has_locations(posterior):
        return _reconstructed(None, posterior, outputs, seed)
    model = restored(posterior.attrs["model"])
    return for_each_location(partial(_reconstructed, outputs=outputs), model, posterior, seed, {})


def _fitted_runs(
    posterior: xr.Dataset, like: Model | None, seed: int | None, threads: int | None
) -> tuple[Fit, Simulation]:
    """Return the fit, and a run of each draw through its data, as yet with no outputs."""
    fit = Fit.read(posterior, like)
    if fit is None or not fit.series:
        raise EpiuqError(
            "reconstruct takes the Dataset from calibrate() or best_fit(), with its attributes; "
            f"got {shorten(posterior)}."
        )
    model = fit.model
    seed = read_seed(seed)
    draws = Draws.read(model, posterior, reviewed=False)
    settings = settings_for(fit.method, {**fit.options, "threads": threads})
    intervals = None
    if fit.is_random:
        if record_of(posterior).get("analysis") == "best_fit":
            draws = draws.repeated(np.arange(DEFAULT_RUNS))
        intervals = intervals_of(fit, draws, seed, settings)
    timeline = Timeline(fit.observation_times, model.start, model.inner.calendar, fit.is_dated)
    return fit, Simulation(draws, timeline, [], settings, seed=seed, intervals=intervals)


def _reconstructed(
    like: Model | None,
    posterior: xr.Dataset,
    outputs: Outputs | None,
    seed: int | None,
    threads: int | None = None,
) -> xr.Dataset:
    fit, simulation = _fitted_runs(posterior, like, seed, threads)
    runs = with_observations(replace(simulation, outputs=outputs_beside(fit.model, outputs)))
    asked = {"method": fit.method, "outputs": unobserved(fit.model, outputs), **fit.options}
    attrs = results.attributes(fit.model, "reconstruct", asked, simulation.seed)
    return runs.isel(time=fit.observation_times >= fit.times[0]).assign_attrs(attrs)


def replicated_data(posterior: xr.Dataset, seed: int) -> list[tuple[Series, np.ndarray]]:
    """Return each fitted series with what the fit would report for it, as (datum, draw)."""
    fit, simulation = _fitted_runs(posterior, None, seed, None)
    simulation = replace(simulation, outputs=[fit.arguments])
    history, _ = recorded_history(simulation)
    return [(each, drawn_reports(simulation, history, each.model)[0].T) for each in fit.series]
