"""Runs with each observation as it would be reported."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from epiuq.aliases import Outputs
from epiuq.compiler.random.splitmix import mix
from epiuq.engine.ensemble import Batch
from epiuq.engine.streams import Purpose, subseed, uniforms
from epiuq.errors import EpiuqError, as_list, collecting, warn
from epiuq.inference.data import Series
from epiuq.inference.observation.history import History, history_before
from epiuq.inference.observation.model import ObservationModel
from epiuq.model.calendar import MAX_TIMES, Calendar, Timeline
from epiuq.model.model import Model
from epiuq.model.observations import Observation, delayed_counts
from epiuq.model.outputs import Output, refuse_analyses
from epiuq.model.quantities import Kind
from epiuq.simulation.runs import Simulation


def drawn_reports(
    simulation: Simulation, history: History, model: ObservationModel
) -> tuple[np.ndarray, np.ndarray]:
    """Return reports and their means, as (run, period).

    A report's random numbers depend only on its run, its observation and its time.
    """
    observation = model.observation
    position = [each.name for each in simulation.draws.model.inner.observations].index(
        observation.name
    )
    streams = simulation.run_streams(subseed(simulation.seed, Purpose.REPORTING, position))
    given = model.distribution(history).broadcast_to((streams.shape[1], len(model.ends)))
    is_known = ~np.isnan(given.arguments).any(axis=0)
    for run, at in np.argwhere(is_known & ~given.is_valid)[:1]:
        raise EpiuqError(
            f"observation '{observation.name}' is {given[run, at]} at t = {model.ends[at]:g}, but "
            f"needs {given.family.rule}."
        )
    counters = mix(model.ends.view(np.uint64))
    levels = [uniforms(streams, counters + np.uint64(k))[is_known] for k in (0, 1)]
    reports = np.full(is_known.shape, np.nan)
    reports[is_known] = given[is_known].draw(levels)
    return reports, np.where(is_known, given.mean(), np.nan)


def _month_ends(series: Series, calendar: Calendar, span: tuple[float, float]) -> np.ndarray | None:
    """Return the ends of later periods, if the series is counted in calendar months."""
    if not calendar.start_date:
        return None
    following = calendar.to_dates([series.starts, series.times]) + np.timedelta64(1, "D")
    months = following.astype("datetime64[M]")
    if (months != following).any():
        return None
    step = np.median(months[1] - months[0]).astype("timedelta64[M]")
    last = calendar.to_dates(span[1]).astype("datetime64[M]") + step + 1
    return calendar.to_time(np.arange(months[0, 0], last, step).astype("datetime64[D]") - 1)


def _report_ends(timeline: Timeline, series: Series) -> np.ndarray:
    """Return the output times, and the ends of periods like the data's that lie between them."""
    span = timeline.opens, timeline.times[-1]
    ends = _month_ends(series, timeline.calendar, span)
    length = np.median(series.times - series.starts)
    if (span[1] - span[0]) / length > MAX_TIMES:
        raise EpiuqError(
            f"{series.observation.name} would be reported more than {MAX_TIMES:,} times. Ask for "
            "earlier times."
        )
    pieces = []
    for start, end in itertools.pairwise([timeline.opens, *timeline.times]):
        # A remainder of under a tenth of a period is no report of its own.
        margin = 0.1 * length
        inner = start + length * np.arange(1, (end - start) / length) if ends is None else ends
        pieces += [inner[(inner > start + margin) & (inner < end - margin)], [end]]
    return np.concatenate(pieces)


def _day_ends(timeline: Timeline) -> np.ndarray:
    calendar = timeline.calendar
    first, last = calendar.to_days([timeline.opens, timeline.times[-1]])
    days = np.arange(np.floor(first) + 1, last - 1e-6).astype("datetime64[D]")
    ends = calendar.to_time(days)
    is_asked = np.isclose(ends[:, None], timeline.times, rtol=0, atol=1e-9).any(axis=1)
    return np.union1d(ends[~is_asked], timeline.times)


def _starts_of(ends: np.ndarray, timeline: Timeline) -> np.ndarray:
    return np.append(timeline.opens, ends[:-1])


def _as_fitted(
    observation: Observation, timeline: Timeline, fitted: Sequence[Series]
) -> ObservationModel:
    """A count is reported for periods like the data's, since one day's noise is not a week's."""
    ends = timeline.times
    # A stratum without data is reported as its fellows are.
    alike = [each for each in fitted if each.observation.variable == observation.variable]
    alike.sort(key=lambda each: each.observation.name != observation.name)
    if observation.has_weekdays:
        ends = _day_ends(timeline)
    elif alike and observation.kind is Kind.COUNT and alike[0].observation.covers_a_period:
        ends = _report_ends(timeline, alike[0])
    return ObservationModel(observation, _starts_of(ends, timeline), ends)


def recorded_history(simulation: Simulation) -> tuple[History, Batch]:
    """Run a simulation whose one output is an ``Output.recording``."""
    batch = simulation.run()
    values = dict(zip(simulation.outputs[0].nodes, batch.values))
    draws = simulation.draws
    counted = delayed_counts(draws.model.inner.observations)
    counted = replace(counted, nodes=tuple(node for node in counted.nodes if node in values))
    before = history_before(draws, counted, batch.values.shape[1] // len(draws))
    return before.followed_by(History(simulation.timeline.times, values, draws.start)), batch


def with_observations(simulation: Simulation, fitted: Sequence[Series] = ()) -> xr.Dataset:
    """Return the runs' outputs, with each observation's reports and their means."""
    timeline = simulation.timeline
    observations = simulation.draws.model.inner.observations
    if not observations:
        return simulation.dataset()
    simulation.require_memory(2 * len(observations))
    models = [_as_fitted(each, timeline, fitted) for each in observations]
    arguments = [argument for each in observations for argument in each.needs]
    stops = [each.stops(simulation.draws.model, timeline.opens) for each in models]
    fine = replace(
        simulation,
        timeline=replace(timeline, times=np.unique(np.concatenate([timeline.times, *stops]))),
        outputs=[Output.recording([*simulation.outputs, *arguments])],
    )
    nodes = [node for output in simulation.outputs for node in output.nodes]
    starts = _starts_of(timeline.times, timeline)
    parts = []
    diagnostics: Counter[str] = Counter()
    with collecting(messages := list[str]()):  # so that each is given once, and not for each part
        for _, part in fine.parts():
            history, batch = recorded_history(part)
            diagnostics.update(batch.attributes)
            values = history.over(nodes, starts, timeline.times)
            for model in models:
                firsts = np.append(0, np.searchsorted(model.ends, timeline.times[:-1]) + 1)
                values += [
                    np.add.reduceat(x, firsts, -1) for x in drawn_reports(part, history, model)
                ]
            parts.append(np.array(np.broadcast_arrays(*values)))
    for message in messages:
        warn(message)
    return _labelled(simulation, np.concatenate(parts, axis=1)).assign_attrs(diagnostics)


def _labelled(simulation: Simulation, values: np.ndarray) -> xr.Dataset:
    """The last rows of ``values`` are each observation's reports, and then their means."""
    observations = simulation.draws.model.inner.observations
    by_variable: dict[str, list[int]] = defaultdict(list)
    for at, each in enumerate(observations):
        by_variable[each.variable].append(at)
    first = len(values) - 2 * len(observations)
    rows = list(range(first))
    reports = []
    for variable, places in by_variable.items():
        strata = [observations[at] for at in places]
        coords = {
            dim: tuple(dict.fromkeys(x.where[dim] for x in strata)) for dim in strata[0].where
        }
        for is_mean, name in enumerate((variable, f"expected {variable}")):
            rows += [first + 2 * at + is_mean for at in places]
            reports.append(Output(name, coords, tuple(each.nodes[0] for each in strata)))
    values = values if rows == sorted(rows) else values[rows]
    runs = replace(simulation, outputs=[*simulation.outputs, *reports]).labelled(values)
    for each in observations:
        runs[each.variable].attrs = {"column": each.header, **each.kind.attributes()}
        runs[f"expected {each.variable}"].attrs = each.kind.attributes()
    return runs


def unobserved(model: Model, outputs: Outputs | None) -> Outputs | None:
    """Return the outputs without the observations, which every forecast has."""
    if outputs is None or isinstance(outputs, Mapping):
        return outputs
    observed = [each.variable for each in model.inner.observations]
    return [name for name in as_list(outputs) if name not in observed]


def outputs_beside(model: Model, outputs: Outputs | None) -> list[Output]:
    asked = unobserved(model, outputs)
    return [] if asked == [] else [refuse_analyses(each) for each in model.inner.outputs(asked)]
