"""Where each draw of a fit has been: its path through the data, and its state at any time."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from functools import partial

import numpy as np

from epiuq.engine.ensemble import Ensemble, Intervals, Settings
from epiuq.engine.state import ONE_RUN, State
from epiuq.engine.streams import (
    Purpose,
    on_interval,
    open_streams,
    subseed,
    uniforms,
)
from epiuq.engine.tracing.dynamics import inputs_of, was_true
from epiuq.engine.tracing.time_grids import clocks_at
from epiuq.errors import EpiuqError
from epiuq.expressions.graph import Node, T
from epiuq.inference.fit import Fit
from epiuq.inference.likelihood.particle_filter import (
    Filter,
    in_chunks,
    panel_fit,
    panels_of,
    particle_streams,
)
from epiuq.inference.observation.history import History, history_before
from epiuq.model.outputs import Output
from epiuq.simulation.draws import Draws, initial_states
from epiuq.simulation.initial_conditions import PastCounts
from epiuq.simulation.runs import network_for
from epiuq.simulation.samples import AT_ORIGIN

FILTER_LABEL = f"filter{AT_ORIGIN}"
_MIN_FRESH_PARTICLES = 1000  # for a point that has no filter of its own
_WORK_FOR_ONE_POINT = 20_000_000  # particles times stops
_MIN_FILTERS = 8
_RETRIES = 2
_CELLS_WITHOUT_DATA = 256


def stored_rows(fit: Fit) -> dict[str, Node]:
    """Return the rows that a stochastic fit keeps with each draw, by the names of their
    coordinates.
    """
    network = fit.model.inner.network
    changing = [node for node in network.parameters if node in network.changing_parameters]
    names: dict[str, Node] = {}
    for node in (*network.states, *changing, *was_true(network)):
        name = re.sub(r"[\s/]", "_", node.value) + AT_ORIGIN  # netCDF takes no others
        while name in names or name == FILTER_LABEL:
            name = "_" + name
        names[name] = node
    return names


def _traced(
    fit: Fit, draws: Draws, size: int, threads: int, picks: int, seed: int, panel: int
) -> tuple[np.ndarray, list[str]]:
    """Return the indices of some paths through each draw's filter, as (draw, pick, time)."""
    assert draws.ids is not None
    particles = Filter(fit, draws, size, threads, panel=panel)
    generations = [ancestors.astype(np.int32) for ancestors, _ in particles.steps()]
    alive = particles.alive
    levels = uniforms(open_streams(seed, draws.ids, np.zeros(len(draws), int)), np.arange(picks))
    positions = size * np.arange(len(alive))[:, None] + (levels[alive] * size).astype(int)
    particle_index = np.zeros((len(draws), picks, len(fit.observation_times)), np.int64)
    for interval, ancestors in reversed(list(enumerate(generations))):
        positions = ancestors[positions]
        particle_index[alive, :, interval] = positions % size
    return particle_index, particles.why_impossible


def _particle_index(
    fit: Fit,
    draws: Draws,
    size: int,
    picks: int,
    seed: int,
    settings: Settings,
    panel: int,
    retries: int = _RETRIES,
) -> np.ndarray:
    found = in_chunks(
        partial(_traced, picks=picks, seed=seed, panel=panel), fit, draws, size, settings
    )
    particle_index = np.concatenate([each for each, _ in found])
    reasons = [reason for _, each in found for reason in each]
    if (lost := np.flatnonzero(list(map(bool, reasons)))).size:
        if not retries:
            raise EpiuqError(f"under {draws.describe(lost[0])}, {reasons[lost[0]]}")
        particle_index[lost] = _particle_index(
            fit, draws[lost], 8 * size, picks, seed, settings, panel, retries - 1
        )
    return particle_index


def intervals_of(fit: Fit, draws: Draws, seed: int, settings: Settings) -> Intervals:
    """For each draw, return a path given all the data.

    A posterior's draw runs its own filter again, which makes the path exact for any number of
    particles (Andrieu, Doucet and Holenstein 2010). Other draws get a larger, fresh one.
    """
    count = len(draws)
    if FILTER_LABEL in draws.at_origin:
        filters = replace(draws, ids=draws.at_origin[FILTER_LABEL].astype(np.int64))
        size = fit.particles
    else:
        fit = replace(fit, seed=subseed(seed, Purpose.FRESH_FILTERS))
        size = max(_MIN_FRESH_PARTICLES, 4 * fit.particles)
        filters = replace(draws, ids=np.arange(count) if draws.ids is None else draws.ids)
        if all(np.ptp(each) == 0 for each in draws.columns.values()):
            filters = filters[
                : max(_MIN_FILTERS, _WORK_FOR_ONE_POINT // (size * len(fit.observation_times)))
            ]
    assert filters.ids is not None
    picks = -(-count // len(filters))
    labels = np.resize(filters.ids, count)
    streams = []
    for panel in panels_of(fit):
        choice = subseed(seed, Purpose.TRAJECTORY_CHOICE, *([panel] if fit.panels else []))
        index = _particle_index(fit, filters, size, picks, choice, settings, panel)
        index = index.swapaxes(0, 1).reshape(-1, len(fit.observation_times))[:count]
        own = panel_fit(fit, panel)
        streams += [on_interval(particle_streams(own, labels, x), k) for k, x in enumerate(index.T)]
    return Intervals(fit.observation_times, np.array(streams), [each.patch for each in fit.panels])


def _filtered_state(fit: Fit, draws: Draws, time: float, seed: int, settings: Settings) -> State:
    network = network_for(fit.model, [fit.arguments])
    starts = initial_states(draws, network).replicated(ONE_RUN, subseed(seed, Purpose.PAST_RUNS))
    stored = stored_rows(fit)
    if time == fit.origin and stored.keys() <= draws.at_origin.keys():
        rows = {node: draws.at_origin[name] for name, node in stored.items()}
        return starts.part().setting({T: time, **rows, **clocks_at(network, time)})
    intervals = intervals_of(fit, draws, seed, settings)
    table = (
        Ensemble(starts, settings).along(intervals, np.array([time]), (), inputs_of(network)).finals
    )
    return State(network, table, np.arange(len(draws)), starts.part().streams)


def state_at(fit: Fit, draws: Draws, time: float, seed: int, placed: Settings) -> State:
    """Return each draw's state at ``time``, under the model that was fitted and given its data."""
    settings = replace(fit.settings, threads=placed.threads, client=placed.client)
    if fit.is_random and fit.series:
        state = _filtered_state(fit, draws, min(time, fit.origin), seed, settings)
        return Ensemble(state, settings).advance(time) if time > fit.origin else state
    starts = initial_states(draws, fit.model.inner.network)
    starts = starts.replicated(ONE_RUN, subseed(seed, Purpose.PAST_RUNS) if fit.is_random else None)
    return Ensemble(starts, settings).advance(time)


def state_and_counts_at(
    fit: Fit, draws: Draws, time: float, seed: int, placed: Settings, counted: Output
) -> tuple[State, PastCounts]:
    """Return the state as ``state_at`` does, with the counts of the same path up to then."""
    settings = replace(fit.settings, threads=placed.threads, client=placed.client)
    network = network_for(fit.model, [fit.arguments, counted])
    starts = initial_states(draws, network)
    starts = starts.replicated(ONE_RUN, subseed(seed, Purpose.PAST_RUNS) if fit.is_random else None)
    ensemble = Ensemble(starts, settings)
    known = fit.observation_times[fit.observation_times < time] if fit.series else np.empty(0)
    last = known.max(initial=fit.model.start)
    cell = np.median(np.diff(known)) if len(known) > 1 else (time - last) / _CELLS_WITHOUT_DATA
    times = np.append(known, np.linspace(last, time, 1 + math.ceil((time - last) / cell))[1:])
    nodes = [node for node in counted.nodes if node in network.accumulators]
    if fit.is_random and fit.series:
        later = np.array([time] if time > fit.origin else [])
        intervals = intervals_of(fit, draws, seed, settings).followed_by(
            later, starts.part().streams
        )
        batch = ensemble.along(intervals, times, nodes, inputs_of(network))
    else:
        batch = ensemble.run(times, nodes, inputs_of(network))
    counts = dict.fromkeys(counted.nodes, np.zeros((len(draws), len(times))))
    own = History(times, counts | dict(zip(nodes, batch.values.clip(0))), fit.model.start)
    whole = history_before(draws, replace(counted, nodes=tuple(nodes))).followed_by(own)
    state = State(network, batch.finals, np.arange(len(draws)), starts.part().streams)
    return state, PastCounts(whole.edges, whole.values)
