"""The log-likelihood of data at given values, exact or from a particle filter."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Unpack

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.engine.ensemble import Settings
from epiuq.engine.streams import FilterPurpose, read_seed, subseed
from epiuq.errors import warn
from epiuq.inference.data import periods, tidy
from epiuq.inference.fit import Fit
from epiuq.inference.likelihood.exact import Likelihood
from epiuq.inference.likelihood.particle_filter import (
    filtered,
    hardest_datum,
    read_particles,
    standard_errors,
)
from epiuq.inference.locations import has_locations, on_each_locations_data
from epiuq.memory import TABLE_ENTRIES
from epiuq.model.model import Model
from epiuq.simulation.draws import Draws
from epiuq.simulation.samples import Samples
from epiuq.solvers.options import RunOptions, recorded, settings_for

_AIMED_ERROR = 0.1
_PILOT_PARTICLES = 1000
_MAX_DEFAULT_PARTICLES = 30_000
_PILOT_DRAWS = 8
_POOR_ERROR = 3.0


def particles_for(fit: Fit, draws: Draws, settings: Settings) -> int:
    """Return enough for a small standard error, judged by a pilot that is then thrown away."""
    pilot = replace(fit, seed=subseed(fit.seed, FilterPurpose.PILOT))
    some = draws[:: -(-len(draws) // _PILOT_DRAWS)]
    found = filtered(pilot, some, _PILOT_PARTICLES, settings, with_variance=True)
    variance = np.median(np.where(np.isfinite(found.totals), found.variances.sum(axis=1), np.inf))
    wanted = _PILOT_PARTICLES * np.ceil(variance / _AIMED_ERROR**2)
    return int(np.clip(wanted, _PILOT_PARTICLES, _MAX_DEFAULT_PARTICLES))


def _warn_of_impossible(draws: Draws, totals: np.ndarray, reason: Callable[[int], str]) -> None:
    lost = np.flatnonzero(totals == -np.inf)
    if lost.size and draws.dims:
        warn(
            f"{lost.size:,} of {len(draws):,} samples cannot explain the data. Under "
            f"{draws.describe(lost[0])}, {reason(lost[0])}"
        )
    elif lost.size:
        warn(reason(0))


def _exact(fit: Fit, draws: Draws, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    likelihood = Likelihood(fit, settings)
    pointwise = np.zeros((len(draws), len(fit.times)))
    for part in draws.parts(TABLE_ENTRIES // len(fit.times) + 1):
        for series, logs in zip(fit.series, likelihood.predict(draws[part]).pointwise()):
            columns = np.searchsorted(fit.times, series.times)
            pointwise[part, columns] += logs
    _warn_of_impossible(
        draws,
        pointwise.sum(axis=1),
        lambda at: likelihood.predict(draws[at : at + 1]).why_impossible(),
    )
    return pointwise, np.zeros(len(draws))


def _estimated(
    fit: Fit, draws: Draws, particles: int, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    found = filtered(fit, draws, particles, settings, with_variance=True)
    errors = standard_errors(found)
    _warn_of_impossible(draws, found.totals, found.why_impossible.__getitem__)
    if found.failure and np.isfinite(found.totals).all():
        warn(f"some particles could not be run, and count as impossible. One: {found.failure}")
    if _POOR_ERROR < errors[found.totals.argmax()] < np.inf:
        warn(
            f"few of the {particles:,} particles come near {hardest_datum(fit, found)}, so the "
            "log-likelihood is likely to be too low, by more than its error. Raise particles, or "
            "allow more noise."
        )
    # A particle that is lost between two rows of the data counts at the later one.
    firsts = np.append(0, np.searchsorted(fit.observation_times, fit.times[:-1]) + 1)
    return np.add.reduceat(found.pointwise, firsts, axis=1), errors


def log_likelihood(
    model: Model,
    data: xr.Dataset,
    *,
    samples: Samples | None = None,
    method: str = "ode",
    particles: int | None = None,
    seed: int | None = None,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """The log-likelihood of the data, with every constant of the density.

    It is exact for the ODE without noise. Otherwise a particle filter estimates it. The estimate
    of the likelihood is unbiased, so average several on that scale, and not as logarithms.

    Parameters
    ----------
    model : Model
        The model.
    data : Dataset or DataFrame
        Case data over ``time``, as ``read_cases`` gives them. Each ``location`` is taken apart.
    samples : Dataset, DataFrame or dict of arrays, default None
        Draws of parameters or initial values. None means the model's own values.
    method : str, default "ode"
        The solver, as for ``simulate``.
    particles : int, default None
        The size of each filter. None aims at an error of 0.1, with 1,000 to 30,000 particles.
    seed : int, default None
        The seed. None draws one, which the result records.
    **options
        The solver's options, ``max_steps``, ``threads`` and ``client``, as for ``simulate``.

    Returns
    -------
    Dataset
        ``log_likelihood`` and its standard ``error``, over ``sample`` if given. ``pointwise`` has
        the part of each ``time``, given the data before it.

    References
    ----------
    Gordon, Salmond and Smith (1993), IEE Proceedings F 140, 107-113.
    Lee and Whiteley (2018), Biometrika 105, 609-625.

    Examples
    --------
    >>> model = epiuq.Model(
    ...     flows=["new = -> X : 10"],
    ...     compartments={"X": 0},
    ...     observations={"cases": "poisson(new)"},
    ... )
    >>> data = xr.Dataset({"cases": ("time", [9, 12])}, {"time": [1, 2]})
    >>> round(epiuq.log_likelihood(model, data)["log_likelihood"].item(), 2)
    -4.43
    """
    asked = {"method": method, "particles": particles}
    if has_locations(data):
        arguments = {"samples": samples, "seed": seed, **asked, **options}
        return on_each_locations_data(log_likelihood, model, data, **arguments)
    fit = Fit.of(model, data, method, options, read_seed(seed))
    draws = Draws.read(fit.model, samples)
    draws.require_valid()
    settings = settings_for(method, options)
    attrs = results.attributes(fit.model, "log_likelihood", asked | recorded(options), fit.seed)
    particles = read_particles(fit, particles)
    if fit.is_random:
        attrs["particles"] = particles = particles or particles_for(fit, draws, settings)
        pointwise, errors = _estimated(fit, draws, particles, settings)
    else:
        pointwise, errors = _exact(fit, draws, settings)
    data = tidy(data)
    times = periods(fit.model, data)[1]
    by_row = np.zeros((len(draws), len(times)))
    by_row[:, np.searchsorted(times, fit.times)] = pointwise
    variables = {
        "log_likelihood": (draws.dims, by_row.sum(axis=1).reshape(draws.shape)),
        "error": (draws.dims, errors.reshape(draws.shape)),
        "pointwise": ((*draws.dims, "time"), by_row.reshape(*draws.shape, -1)),
    }
    coords = {**draws.coords(*variables), "time": data["time"].values}
    return xr.Dataset(variables, coords, attrs)
