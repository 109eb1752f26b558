"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), for many draws as one ensemble.

A filter is decided by the fit's seed, the draw's label and the number of particles. Random streams
belong to a particle's index, so copies part, and a path can be run again from the indices of its
ancestors.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from epiuq.engine.ensemble import Batch, Ensemble, Settings, from_patches
from epiuq.engine.running import workers
from epiuq.engine.state import State
from epiuq.engine.streams import (
    FilterPurpose,
    on_interval,
    open_streams,
    subseed,
    uniforms,
)
from epiuq.engine.tracing.dynamics import input_rows, inputs_of
from epiuq.errors import warn_if_given, whole_number
from epiuq.expressions import graph
from epiuq.expressions.graph import ACCUMULATOR, STATE
from epiuq.inference.data import Series, why_impossible
from epiuq.inference.fit import Fit
from epiuq.inference.likelihood.resampling import Genealogy, Resampling
from epiuq.inference.observation.history import History, history_before
from epiuq.inference.observation.model import Distribution
from epiuq.memory import require_memory
from epiuq.model.observations import delayed_counts
from epiuq.model.outputs import Output
from epiuq.simulation.draws import Draws, initial_states
from epiuq.simulation.runs import network_for

Result = TypeVar("Result")
PARTICLES_AT_ONCE = 6000  # enough to hide Python's share of the work, and within the cache


def particle_streams(fit: Fit, labels: np.ndarray, particle_index: np.ndarray) -> np.ndarray:
    return open_streams(subseed(fit.seed, FilterPurpose.PARTICLES), labels, particle_index)


@dataclass(frozen=True)
class Filtered:
    """What the filters of some draws found. After a datum that none can explain, they add 0."""

    pointwise: np.ndarray  # log-likelihoods, as (draw, stop)
    variances: np.ndarray  # what each adds to the variance of their sum, if that was asked for
    ends: np.ndarray  # the state of one particle at the origin, as (row, draw)
    why_impossible: list[str]  # for each draw; empty if its likelihood is above zero
    failure: str  # why the first run that failed did so

    @property
    def totals(self) -> np.ndarray:
        return self.pointwise.sum(axis=1)

    @classmethod
    def joined(cls, parts: Sequence[Filtered]) -> Filtered:
        return cls(
            np.concatenate([each.pointwise for each in parts]),
            np.concatenate([each.variances for each in parts]),
            np.concatenate([each.ends for each in parts], axis=1),
            [reason for each in parts for reason in each.why_impossible],
            next((each.failure for each in parts if each.failure), ""),
        )


def panel_fit(fit: Fit, panel: int) -> Fit:
    """Return the fit with the seed of one panel's filter."""
    return replace(fit, seed=subseed(fit.seed, FilterPurpose.PATCHES, panel)) if fit.panels else fit


def panels_of(fit: Fit) -> range:
    return range(max(1, len(fit.panels)))


class Filter:
    """Each draw's particles lie together. A draw whose particles are all impossible is dropped."""

    def __init__(
        self,
        fit: Fit,
        draws: Draws,
        size: int,
        threads: int = 1,
        with_variance: bool = False,
        panel: int = 0,
    ) -> None:
        self.fit = fit
        self.size = size
        self.settings = replace(fit.settings, threads=threads)
        self.network = network_for(fit.model, [fit.arguments])
        self.series = fit.series
        if fit.panels:
            self.network = fit.panels[panel].patch.within(self.network)
            self.series = [fit.series[at] for at in fit.panels[panel].series]
        self.recorded = Output.recording(
            [x for k in self.series for x in k.model.as_reported.needs]
        ).nodes
        seed = panel_fit(fit, panel).seed
        starts = initial_states(draws, self.network, checked=False)
        self.state = starts.replicated(
            np.arange(size), subseed(seed, FilterPurpose.PARTICLES)
        ).part()
        self.particle_index = self.state.streams
        self.is_valid = draws.are_valid()
        self.alive = np.arange(len(draws))
        own = open_streams(
            subseed(seed, FilterPurpose.RESAMPLING), starts.ids, np.zeros(len(draws), int)
        )
        self.levels = uniforms(own, np.arange(len(fit.observation_times) + 1))
        # Each particle's counts that later reports will need.
        self.pending = history_before(
            draws, delayed_counts(k.observation for k in self.series), size
        )
        self.genealogy = Genealogy(len(draws), size) if with_variance else None
        self.pointwise = np.zeros((len(draws), len(fit.observation_times)))
        self.variances = np.zeros_like(self.pointwise)
        self.why_impossible = [""] * len(draws)
        moving = self.network.changing_parameters
        self.shared = {
            node
            for node in self.recorded
            if not node.kinds & (STATE | ACCUMULATOR)
            and moving.isdisjoint(graph.symbols_in([node]))
        }

    def steps(self) -> Iterator[tuple[np.ndarray, str]]:
        """Go from one observation time to the next.

        Each step gives the ancestors of the particles that go on, and why a run failed, if one did.
        """
        for interval in range(len(self.fit.observation_times)):
            if self.alive.size:
                yield self._step(interval)

    def run(self) -> Filtered:
        failures = [failure for _, failure in self.steps() if failure]
        ends = np.full((len(self.state.table), len(self.pointwise)), np.nan)
        particle_index = (self.levels[self.alive, -1] * self.size).astype(int)
        picks = self.size * np.arange(len(self.alive)) + particle_index
        ends[:, self.alive] = self.state.table[:, self.state.columns[picks]]
        return Filtered(
            self.pointwise, self.variances, ends, self.why_impossible, next(iter(failures), "")
        )

    def _step(self, interval: int) -> tuple[np.ndarray, str]:
        fit = self.fit
        starts = replace(self.state, streams=on_interval(self.particle_index, interval))
        ensemble = Ensemble(starts, self.settings, strict=False)
        batch = ensemble.run(
            fit.observation_times[interval : interval + 1],
            self.recorded,
            inputs_of(self.network),
        )
        for accumulator in self.network.accumulators:
            # Noise can run a flow backwards. Later periods make up the deficit.
            counts = batch.finals[input_rows(self.network)[accumulator]]
            np.minimum(counts, 0, out=counts)
        history = self._history(interval, batch)
        time = history.times[-1]
        due = [
            (series, at, series.model.distribution(history, slice(at, at + 1)))
            for series in self.series
            for at in np.flatnonzero(series.times == time).tolist()
        ]
        if due or batch.reason:
            ancestors = self._resampled(interval, due, batch)
        else:
            ancestors = np.arange(len(starts))
        needed = min(series.model.needs_counts_since(history) for series in self.series)
        self.pending = history.counts_since(needed, ancestors)
        self.state = State(self.network, batch.finals, ancestors, self.particle_index)
        return ancestors, batch.reason

    def _history(self, interval: int, batch: Batch) -> History:
        """Add this interval to the pending counts. The arrays are (draw, particle, time)."""
        recorded = {}
        for node, values in zip(self.recorded, batch.values):
            recorded[node] = np.maximum(values, 0) if node.kinds & ACCUMULATOR else values
        times = self.fit.observation_times
        opens = times[interval - 1] if interval else self.fit.model.start
        latest = History(times[interval : interval + 1], recorded, opens)
        history = self.pending.followed_by(latest)
        by_draw = {}
        for node, values in history.values.items():
            by_draw[node] = values.reshape(len(self.alive), self.size, -1)
            if node in self.shared:  # so that its part of the density is worked out once
                by_draw[node] = np.fmax.reduce(by_draw[node], axis=1, keepdims=True)
        return History(history.times, by_draw, history.opens)

    def _resampled(
        self, interval: int, due: Sequence[tuple[Series, int, Distribution]], batch: Batch
    ) -> np.ndarray:
        usable = ~batch.failed.reshape(-1, self.size) & self.is_valid[self.alive, None]
        logs = np.where(usable, 0.0, -np.inf)
        for series, at, given in due:
            logs += np.atleast_1d(given.log_density(series.values[at]))[..., 0]
            for row in np.flatnonzero(logs.max(axis=1) == -np.inf):
                self._explain(int(row), series, at, given, batch.reason)
        highest = logs.max(axis=1)
        is_alive = highest > -np.inf
        self.pointwise[self.alive[~is_alive], interval] = -np.inf
        for draw in self.alive[~is_alive]:
            self.why_impossible[draw] = self.why_impossible[draw] or batch.reason
        kept = np.flatnonzero(np.repeat(is_alive, self.size)) if not is_alive.all() else None
        if kept is not None:
            logs, highest = logs[is_alive], highest[is_alive]
            self._keep(is_alive, kept)
            if not kept.size:
                return kept
        logs -= highest[:, None]
        # Weights need few digits, and NumPy's exp is several times faster in single precision.
        weights = np.exp(logs.clip(-80).astype(np.float32)).astype(float)
        resampling = Resampling(weights, self.levels[self.alive, interval])
        self.pointwise[self.alive, interval] = highest + np.log(resampling.totals / self.size)
        if self.genealogy:
            self.variances[self.alive, interval] = self.genealogy.added_variance(resampling)
        return resampling.ancestors if kept is None else kept[resampling.ancestors]

    def _keep(self, draws: np.ndarray, particles: np.ndarray) -> None:
        self.alive = self.alive[draws]
        self.particle_index = self.particle_index[:, particles]
        if self.genealogy:
            self.genealogy.keep(draws)

    def _explain(
        self, row: int, series: Series, at: int, given: Distribution, failure: str
    ) -> None:
        draw = self.alive[row]
        if self.why_impossible[draw]:
            return
        given = given.broadcast_to((len(self.alive), self.size, 1))[row, :, 0]
        given = Distribution(
            given.name, [x if self.is_valid[draw] else x * np.nan for x in given.arguments]
        )
        distances = np.where(given.is_valid, np.abs(given.arguments[0] - series.values[at]), np.inf)
        nearest = given[int(distances.argmin())]
        under = f" under each of {self.size:,} particles"
        self.why_impossible[draw] = why_impossible(series, at, nearest, failure, under)


def in_chunks(
    task: Callable[..., Result], fit: Fit, draws: Draws, size: int, settings: Settings
) -> list[Result]:
    """Call ``task(fit, draws, size, threads)`` for a few draws at a time, on threads or a
    cluster.
    """
    sides = workers.cluster_threads(settings.client) if settings.client else settings.threads
    count = -(-len(draws) // max(1, PARTICLES_AT_ONCE // size))
    count = min(len(draws), -(-count // sides) * sides)
    # The threads that no draw takes can share the particles of a large filter.
    threads = max(1, min(settings.threads // count, size // PARTICLES_AT_ONCE))
    edges = np.linspace(0, len(draws), count + 1).astype(int)
    calls = [
        partial(_on_chunk, task, fit, part.columns, part.ids, size, threads)
        for part in (draws[first:last] for first, last in itertools.pairwise(edges))
    ]
    return workers.results_of(calls, settings.threads, settings.client, "batches of filters")


def _on_chunk(
    task: Callable[..., Result],
    fit: Fit,
    columns: dict[str, np.ndarray],
    ids: np.ndarray | None,
    size: int,
    threads: int,
) -> Result:
    """A fit can travel to a cluster's worker, and draws, which hold their model, cannot."""
    return task(fit, Draws(fit.model, columns, ids), size, threads)


def _run(fit: Fit, draws: Draws, size: int, threads: int, with_variance: bool) -> Filtered:
    """The logarithms of independent panels add up, and so do their variances."""
    parts = [Filter(fit, draws, size, threads, with_variance, k).run() for k in panels_of(fit)]
    rows = inputs_of(network_for(fit.model, [fit.arguments]))
    return Filtered(
        np.sum([each.pointwise for each in parts], axis=0),
        np.sum([each.variances for each in parts], axis=0),
        from_patches([each.patch for each in fit.panels], rows, [each.ends for each in parts]),
        [next(filter(None, why), "") for why in zip(*(each.why_impossible for each in parts))],
        next((each.failure for each in parts if each.failure), ""),
    )


def filtered(
    fit: Fit, draws: Draws, size: int, settings: Settings, with_variance: bool = False
) -> Filtered:
    """Run a filter of ``size`` particles for each draw."""
    task = partial(_run, with_variance=with_variance)
    return Filtered.joined(in_chunks(task, fit, draws, size, settings))


EXACT_LIKELIHOOD = "the ODE without noise, whose likelihood is exact"


def read_particles(fit: Fit, particles: int | None) -> int | None:
    if particles is None:
        return None
    count = whole_number("particles", particles, 2)
    if not fit.is_random:
        warn_if_given(EXACT_LIKELIHOOD, particles=True)
        return None
    rows = len(inputs_of(fit.model.inner.network))
    require_memory(8 * count * (2 * rows + 16), "Use fewer particles.")
    return count


def standard_errors(found: Filtered) -> np.ndarray:
    errors = np.sqrt(found.variances.sum(axis=1).clip(0))
    return np.where(np.isfinite(found.totals), errors, np.inf)


def hardest_datum(fit: Fit, found: Filtered) -> str:
    """Return the data that add the most to the variance of these filters."""
    died = np.isinf(found.pointwise)
    time = fit.observation_times[np.where(died, 10, found.variances).sum(axis=0).argmax()]
    data = [each.datum(int(at)) for each in fit.series for at in np.flatnonzero(each.times == time)]
    return " and ".join(data) or f"t = {time:g}"
