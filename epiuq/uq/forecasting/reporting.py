"""Runs with each observation as it would be reported."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import xarray as xr

from epiuq.aliases import Outputs
from epiuq.compiler.random.splitmix import mix
from epiuq.engine.ensemble import Intervals
from epiuq.engine.state import ONE_RUN
from epiuq.engine.streams import (
    Purpose,
    on_interval,
    open_streams,
    subseed,
    uniforms,
)
from epiuq.errors import EpiuqError, as_list, listing
from epiuq.inference.data import Series, is_counted
from epiuq.inference.fit import Fit
from epiuq.inference.observation.families import FAMILIES
from epiuq.model.calendar import Timeline
from epiuq.model.model import Model
from epiuq.model.observations import Observation
from epiuq.model.outputs import Output, refuse_analyses
from epiuq.simulation.runs import Simulation

_MAX_REPORTS = 400  # within one period of a forecast


def _observed(
    simulation: Simulation, observation: Observation, position: int, arguments: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return reported values and their means, as (run, time).

    A run's noise has a stream of its own.
    """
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
        subseed(simulation.seed, Purpose.REPORTING, position),
        np.repeat(samples, len(replicates)),
        np.tile(replicates, len(samples)),
    )
    values = np.full(known.shape, np.nan)
    levels = [uniforms(streams, mix(times.view(np.uint64)) + np.uint64(k))[known] for k in (0, 1)]
    values[known] = family.draw(levels, *(each[known] for each in arguments))
    return values, np.where(known, family.mean(*arguments), np.nan)


def with_observations(simulation: Simulation) -> xr.Dataset:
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


def _report_times(timeline: Timeline, series: Series) -> np.ndarray:
    """Return the output times, and within each period that spans several of the data's, their
    ends.
    """
    lengths = series.times - series.starts
    length = np.median(lengths)
    is_regular = length > 0 and np.isclose(lengths, length).mean() > 0.9
    if not is_regular or FAMILIES[series.observation.family].adds_up:
        return timeline.times
    pieces = []
    for start, end in itertools.pairwise([timeline.opens, *timeline.times]):
        count = (end - start) / length
        is_whole = np.isclose(count, round(count)) and 1 < round(count) <= _MAX_REPORTS
        pieces.append(np.linspace(start, end, round(count) + 1)[1:] if is_whole else [end])
    return np.concatenate(pieces)


def reported_as_fitted(simulation: Simulation, fit: Fit) -> xr.Dataset:
    """Return the runs with each count as the sum of reports over periods like those that were
    fitted.

    The noise of one day's report says nothing of a week's, except as the sum of seven.
    """
    timeline = simulation.timeline
    names = {each.name for each in simulation.draws.model.inner.observations}
    finer = {
        series.observation.name: times
        for series in fit.series
        if series.observation.name in names
        and len(times := _report_times(timeline, series)) > len(timeline.times)
    }
    if not finer:
        return with_observations(simulation)
    if simulation.settings.solver.is_random_for(simulation.draws.model.inner.network):
        # On the same intervals, runs follow the same paths whatever their output times.
        stops = np.unique(np.concatenate(list(finer.values())))
        fresh = simulation.starts().part().streams
        streams = np.array([on_interval(fresh, interval) for interval in range(len(stops))])
        simulation = replace(simulation, intervals=Intervals(stops, streams))
    runs = with_observations(simulation)

    @cache
    def reports_at(times: tuple[float, ...]) -> xr.Dataset:
        fine = replace(timeline, times=np.array(times), asked_as_dates=False)
        return with_observations(replace(simulation, timeline=fine, outputs=[]))

    for name, times in finer.items():
        firsts = np.append(0, np.searchsorted(times, timeline.times[:-1]) + 1)
        for each in (name, f"expected {name}"):
            runs[each].values = np.add.reduceat(reports_at(tuple(times))[each].values, firsts, -1)
    return runs


def unobserved(model: Model, outputs: Outputs | None) -> Outputs | None:
    """Return the outputs without the observations, which every forecast has."""
    if outputs is None or isinstance(outputs, Mapping):
        return outputs
    observed = [each.name for each in model.inner.observations]
    return [name for name in as_list(outputs) if name not in observed]


def outputs_beside(model: Model, outputs: Outputs | None) -> list[Output]:
    asked = unobserved(model, outputs)
    return [] if asked == [] else [refuse_analyses(each) for each in model.inner.outputs(asked)]
