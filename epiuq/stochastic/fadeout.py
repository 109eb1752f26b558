"""Extinction by simulation. Runs keep no path, and stop as soon as their fate is known."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from epiuq.aliases import Numbers
from epiuq.deterministic.linearisation import Linearisation
from epiuq.deterministic.validity import Validity
from epiuq.engine.ensemble import Ensemble, Settings
from epiuq.engine.running import workers
from epiuq.engine.state import InitialStates
from epiuq.engine.tracing.dynamics import HALT, was_true
from epiuq.expressions import graph
from epiuq.expressions.graph import ONE, PARAMETER, STATE, Node, T
from epiuq.model.calendar import Timeline
from epiuq.model.network import Event, Network
from epiuq.simulation.draws import Draws, initial_states
from epiuq.simulation.workload import require_few_enough_steps
from epiuq.solvers.ode.dopri5 import Ode
from epiuq.steady.susceptibles import cured
from epiuq.stochastic.branching import log_extinction
from epiuq.stochastic.validity import is_linear

FOREVER = 1e100
RUNS_AT_ONCE = 2**17
SHARES = (0.05, 0.25, 0.5, 0.75, 0.95)
# Times to extinction are binned, 1% wide, as shares of the whole span.
_EDGES = np.concatenate([[0], np.geomspace(1e-7, 1, 1600)])
_HEAVIEST_CASE = 50.0
_MIN_MAJOR = 50
_MAX_MAJOR = 1000


def binomial_interval(
    hits: np.ndarray, trials: Numbers, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return Clopper and Pearson's exact interval."""
    from scipy.special import betaincinv

    tail = (1 - level) / 2
    lower = np.where(hits > 0, betaincinv(np.maximum(hits, 1), trials - hits + 1, tail), 0)
    upper = np.where(hits < trials, betaincinv(hits + 1, np.maximum(trials - hits, 1), 1 - tail), 1)
    return lower, upper


def _marker(name: str, target: str) -> Node:
    return graph.symbol(f"{name}: {target}", PARAMETER)


def _weights(network: Network, target: str) -> list[Node]:
    return [_marker(f"weight of {index}", target) for index in network.extinction_sets[target]]


def _watched(network: Network, escapes: bool) -> Network:
    """Events note when each target dies out, or takes off, and halt once all have done either."""
    parameters = []
    events = []
    undecided = []
    for target, carriers in network.extinction_sets.items():
        died, when, decided = (_marker(name, target) for name in ("died", "when", "decided"))
        parameters += [died, when, decided]
        undecided.append(decided.equals(0))
        absent = undecided[-1] & (network.carrying(carriers) <= 0)
        events.append(Event("extinction", absent, {died: ONE, when: T, decided: ONE}))
        if escapes:
            weights = _weights(network, target)
            size = graph.total(
                weight * network.states[index] for weight, index in zip(weights, carriers)
            )
            parameters += weights
            events.append(Event("take-off", undecided[-1] & (size >= 1), {decided: ONE}))
    return network.watching(
        parameters, [*events, Event("end", ~graph.any_of(undecided), {HALT: ONE})]
    )


@dataclass
class ExtinctionCounts:
    """Counts for some draws, in a size that does not depend on the number of runs."""

    hits: np.ndarray  # (draw, time, target)
    binned: np.ndarray  # (draw, bin, target)
    lived: np.ndarray  # (draw, target): the total time alive, up to the last time
    doubt: str  # why the threshold of a major outbreak may mislead, if it may
    runs: int = 0

    def quantiles(self, start: float, stop: float) -> np.ndarray:
        """Return the times to extinction as (draw, share, target).

        One that lies beyond the last time is unknown, so NaN.
        """
        cumulative = np.cumsum(self.binned, axis=1) / self.runs
        found = np.full((len(cumulative), len(SHARES), cumulative.shape[2]), np.nan)
        for column, share in enumerate(SHARES):
            upper = np.argmax(cumulative >= share, axis=1)[:, None]
            lower = np.maximum(upper - 1, 0)
            low, high = (np.take_along_axis(cumulative, at, 1)[:, 0] for at in (lower, upper))
            within = (share - low) / np.where(high > low, high - low, 1)
            position = _EDGES[lower[:, 0]] + within * (_EDGES[upper] - _EDGES[lower])[:, 0]
            found[:, column] = np.where(
                cumulative[:, -1] >= share, start + position * (stop - start), np.nan
            )
        return found


@dataclass(frozen=True)
class Fadeout:
    """Without a timeline, a run has taken off once the branching process would give its cases
    less than ``escape_error`` to die out."""

    draws: Draws
    linearisation: Linearisation
    settings: Settings
    timeline: Timeline | None
    seed: int
    escape_error: float

    @property
    def network(self) -> Network:
        network = self.draws.model.inner.network
        escapes = self.timeline is None
        return network.remember(("watched", escapes), lambda: _watched(network, escapes))

    def starts(self, draws: Draws) -> tuple[InitialStates, str]:
        """Return the initial states, and the first doubt about what counts as a major outbreak."""
        starts = initial_states(draws, self.network)
        own = draws.model.inner.network
        if self.linearisation.instant > draws.start:
            starts = starts.setting(self._at_introduction(draws))
        if self.timeline is not None:
            require_few_enough_steps(draws, self.settings, self.timeline.times[-1])
            return starts, ""
        weights: dict[Node, np.ndarray] = {}
        doubt = ""
        for target in own.extinction_sets:
            logs = self._case_weights(draws, target)
            logs, misled = self._where_slopes_mislead(draws, target, logs)
            weights |= dict(zip(_weights(own, target), logs / -math.log(self.escape_error)))
            doubt = doubt or misled or self._crowding(draws, target, logs.max(axis=0))
        return starts.setting(weights), doubt

    def _at_introduction(self, draws: Draws) -> dict[Node, np.ndarray]:
        """The first cases arrive later, under the parameters that events have left by then."""
        own = draws.model.inner.network
        then = Ensemble(initial_states(draws, own), Settings(Ode())).advance(
            self.linearisation.instant
        )
        timed = [row for row, e in zip(was_true(own), own.events) if not e.condition.kinds & STATE]
        return {row: then[row] for row in (T, *own.parameters, *timed)}

    def _where_slopes_mislead(
        self, draws: Draws, target: str, logs: np.ndarray
    ) -> tuple[np.ndarray, str]:
        """If a few cases do not follow the slopes at zero, only very many make a major outbreak."""
        network = self.linearisation.network
        table = cured(network, self.linearisation.values(draws), network.infected)
        people = table[len(network.parameters) :].sum(axis=0)
        many = np.clip(0.01 * people, _MIN_MAJOR, _MAX_MAJOR)
        lightest = -math.log(self.escape_error) / many
        doubt = ""
        for pathogen in network.carriers if target == "all" else [target]:
            misleading, cause = Validity(network, table, pathogen).disproportion(1.0)
            cautious = np.where(logs > 0, np.minimum(logs, lightest), lightest)
            logs = np.where(misleading, cautious, logs)
            if cause and not doubt:
                doubt = (
                    f"{cause}. So an outbreak counts as major from {many[misleading][0]:,.0f} "
                    "cases at once. Pass times to do without that threshold."
                )
        return logs, doubt

    def _case_weights(self, draws: Draws, target: str) -> np.ndarray:
        """Return minus the log of each kind of case's probability to die out, as (kind, draw).

        Runs start in the initial state and drift towards the disease-free one. Either may be the
        only one where infection can spread; where both are, the slower sets the threshold.
        """
        places = [
            self.linearisation,
            *[replace(self.linearisation, at="initial")]
            * (self.linearisation.at == "disease-free"),
        ]
        logs = np.nan_to_num([-log_extinction(draws, each, target, None)[:, 0] for each in places])
        spreads = logs.any(axis=1, keepdims=True)
        return np.where(spreads, logs, _HEAVIEST_CASE).min(axis=0).clip(
            0, _HEAVIEST_CASE
        ) * spreads.any(axis=0)

    def _crowding(self, draws: Draws, target: str, heaviest: np.ndarray) -> str:
        network = draws.model.inner.network
        states = draws.table()[len(network.parameters) :]
        present = states[list(network.extinction_sets[target])].any(axis=0)
        crowded = (
            present
            & (heaviest > 0)
            & (-math.log(self.escape_error) > 0.1 * heaviest * states.sum(axis=0))
        )
        if not crowded.any() or is_linear(self.linearisation.network):
            return ""
        return (
            f"a major outbreak of {target} is hard to tell from fade-out: its threshold is over a "
            "tenth of the population, so some outbreaks are counted as fade-out. Pass times "
            "instead."
        )

    def empty_counts(self, count: int, doubt: str) -> ExtinctionCounts:
        times = 1 if self.timeline is None else len(self.timeline.times)
        targets = len(self.network.extinction_sets)
        bins = 1 if self.timeline is None else len(_EDGES)
        return ExtinctionCounts(
            np.zeros((count, times, targets)),
            np.zeros((count, bins, targets)),
            np.zeros((count, targets)),
            doubt,
        )

    def add(
        self, counts: ExtinctionCounts, starts: InitialStates, replicates: np.ndarray | range
    ) -> None:
        """Run these replicates (an array or a range) of each start, and count them."""
        times = np.array([FOREVER]) if self.timeline is None else self.timeline.times
        start = self.linearisation.instant
        count = len(starts.ids)
        kept = [
            _marker(name, target)
            for name in ("died", "when")
            for target in self.network.extinction_sets
        ]
        size = max(1, RUNS_AT_ONCE // count)
        with workers.progress(len(replicates) if len(replicates) > size else 0, "runs") as advance:
            for first in range(0, len(replicates), size):
                some = np.asarray(replicates[first : first + size])
                ensemble = Ensemble(starts.replicated(some, self.seed), self.settings)
                batch = ensemble.run(times[-1:], (), kept)
                died, when = batch.finals.reshape(2, -1, count, len(some))
                target, draw, _ = ended = np.nonzero(died)
                new = np.zeros_like(counts.hits)
                np.add.at(new, (draw, np.searchsorted(times, when[ended]), target), 1)
                counts.hits += np.cumsum(new, axis=1)
                if self.timeline is not None:
                    share = (when[ended] - start) / max(times[-1] - start, 1e-300)
                    np.add.at(counts.binned, (draw, np.searchsorted(_EDGES, share), target), 1)
                    counts.lived += (np.where(died, when, times[-1]) - start).sum(axis=2).T
                counts.runs += len(some)
                advance(len(some))

    def count(
        self,
        draws: Draws,
        replicates: np.ndarray | range,
        precision: float | None = None,
        level: float = 0.95,
    ) -> ExtinctionCounts:
        """With a ``precision``, runs are added until no interval's half-width exceeds it."""
        starts, doubt = self.starts(draws)
        counts = self.empty_counts(len(draws), doubt)
        self.add(counts, starts, replicates)
        while precision is not None:
            lower, upper = binomial_interval(counts.hits, counts.runs, level)
            excess = (upper - lower).max() / 2 / precision
            if excess <= 1:
                break
            self.add(
                counts,
                starts,
                range(counts.runs, math.ceil(counts.runs * min(1.02 * excess**2, 10))),
            )
        return counts
