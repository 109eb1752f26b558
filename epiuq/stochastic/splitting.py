"""Rare events, by multilevel splitting.

Runs that reach a level are copied, and carried on to the next; the probability is the product of
the shares that succeed. A pilot chooses the levels. The estimate comes from independent repeats
with those levels held fixed, so it is unbiased, and their spread gives an honest interval.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Unpack

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import Time
from epiuq.engine.ensemble import Ensemble, Settings
from epiuq.engine.state import ONE_RUN, State
from epiuq.engine.streams import (
    Purpose,
    open_streams,
    read_seed,
    subseed,
)
from epiuq.engine.tracing.dynamics import HALT, was_true
from epiuq.errors import EpiuqError, between, one_of, warn, whole_number
from epiuq.expressions import graph
from epiuq.expressions.graph import ONE, PARAMETER, STATE
from epiuq.memory import require_memory
from epiuq.model.model import Model, require_model
from epiuq.model.network import Event, Network
from epiuq.simulation.checks import require_counts
from epiuq.simulation.draws import Draws, initial_states
from epiuq.solvers.options import RunOptions, recorded, settings_for
from epiuq.solvers.registry import COUNTING_METHODS
from epiuq.stochastic.fadeout import FOREVER

REPEATS = 24
PILOT_RUNS = 1000
_LEVEL = graph.symbol("next level", PARAMETER)
_REACHED = graph.symbol("level reached", PARAMETER)
_INFECTIONS = graph.symbol("infections so far", STATE)
_EVENTS = graph.symbol("events so far", STATE)


def _with_levels(network: Network, target: str, grows: bool) -> Network:
    """A run halts when its score reaches the level: infections so far, or minus the infected."""
    infected = network.carrying(network.extinction_sets[target])
    infections = dict(
        pair for p in network.carriers if target in (p, "all") for pair in network.infections[p]
    )
    events = [
        Event("level", (_INFECTIONS if grows else -infected) >= _LEVEL, {_REACHED: ONE, HALT: ONE})
    ]
    events += [Event("extinction", infected <= 0, {HALT: ONE})]
    counted = network.counting(_INFECTIONS, tuple(infections.items()))
    counted = counted.counting(_EVENTS, tuple((flow, 1) for flow in range(len(network.flows))))
    return counted.watching([_LEVEL, _REACHED], events)


@dataclass
class _Splitter:
    start: State  # of one run
    settings: Settings
    horizon: float
    seed: int
    events: float = 0.0
    _stages: Iterator[int] = field(default_factory=itertools.count)

    def advance(self, state: State, runs: np.ndarray, level: float) -> tuple[State, np.ndarray]:
        """Return where copies of these runs stopped, and whether that was at the level."""
        seed = subseed(self.seed, next(self._stages))
        copies = state.take(runs, open_streams(seed, np.arange(len(runs)), ONE_RUN))
        rearmed = dict.fromkeys(was_true(state.network)[-2:], 0.0)
        copies = copies.setting({_LEVEL: level, _REACHED: 0.0, _EVENTS: 0.0, **rearmed})
        stopped = Ensemble(copies, self.settings).advance(self.horizon)
        self.events += stopped[_EVENTS].sum()
        return stopped, stopped[_REACHED] > 0

    def levels(self, score: float, goal: float) -> list[float]:
        """Return levels that about half of the runs pass, where whole steps allow."""
        state = self.start
        survivors = np.zeros(PILOT_RUNS, int)
        levels = list[float]()
        step = 1.0
        while score < goal:
            level = min(score + step, goal)
            stopped, reached = self.advance(state, survivors, level)
            if reached.mean() < 0.25 and step > 1:
                step //= 2
                continue
            if not reached.any():
                return [*levels, *np.unique(np.ceil(np.linspace(level, goal, 50))).tolist()]
            state = stopped
            survivors = np.resize(np.flatnonzero(reached), PILOT_RUNS)
            score = level
            levels.append(level)
            step *= 2 if reached.mean() > 0.7 else 1
        return levels or [goal]

    def estimates(self, levels: list[float], runs: int) -> tuple[np.ndarray, float]:
        """Return one estimate from each repeat, and the probability of the last level that any
        reached.
        """
        generator = np.random.default_rng(subseed(self.seed, Purpose.SPLITTING))
        state = self.start
        survivors = np.zeros(REPEATS * runs, int)
        probabilities = np.ones(REPEATS)
        for level in levels:
            alive = np.flatnonzero(probabilities)
            before = probabilities.mean()
            state, reached = self.advance(state, survivors, level)
            by_repeat = reached.reshape(len(alive), runs)
            probabilities[alive] *= by_repeat.mean(axis=1)
            if not probabilities.any():
                break
            passed = (at * runs + np.flatnonzero(each) for at, each in enumerate(by_repeat))
            survivors = np.concatenate(
                [np.resize(generator.permutation(each), runs) for each in passed if each.size]
            )
        return probabilities, before


def rare_event(
    model: Model,
    *,
    size: int | None = None,
    by: Time | None = None,
    pathogen: str | None = None,
    replicates: int = 50_000,
    method: str = "gillespie",
    level: float = 0.95,
    seed: int | None = None,
    **options: Unpack[RunOptions],
) -> xr.Dataset:
    """A probability that is too small for plain simulation, by multilevel splitting.

    Parameters
    ----------
    model : Model
        The model.
    size : int, default None
        Ask for an outbreak of at least this many infections, first cases included. None asks for
        extinction.
    by : number or date, default None
        The time by which it must happen.
    pathogen : str, default None
        The pathogen. With several, None means all of them together.
    replicates : int, default 50000
        The number of runs at each level. The error falls as its square root.
    method : str, default "gillespie"
        A solver that counts persons.
    level : float, default 0.95
        The coverage of the intervals.
    seed : int, default None
        The seed. None draws one, which the result records.
    **options
        The solver's options, ``max_steps``, ``threads`` and ``client``, as for ``simulate``.

    Returns
    -------
    Dataset
        ``probability``, ``lower`` and ``upper``.

    References
    ----------
    Kahn and Harris (1951), National Bureau of Standards Applied Mathematics Series 12, 27-30.

    Examples
    --------
    >>> model = epiuq.load("sir", scenario="small")
    >>> found = epiuq.rare_event(model.replace(parameters={"beta": 0.05}), size=60, seed=1)
    >>> bool(found["upper"] < 1e-4)
    True
    """
    from scipy.stats import t as student

    draws = Draws(require_model(model))
    own = model.inner.network
    model.inner.require_pathogens()
    target = (
        list(own.extinction_sets)[-1]
        if pathogen is None
        else one_of("pathogen", pathogen, own.extinction_sets)
    )
    if size is None and by is None:
        raise EpiuqError(
            "say which event: size=50 for a large outbreak, or by=100 for fade-out by then."
        )
    settings = settings_for(one_of("method", method, COUNTING_METHODS), options)
    require_counts(draws, settings.solver)
    network = own.remember(
        ("levels", target, size is None), lambda: _with_levels(own, target, size is not None)
    )
    runs = whole_number("replicates", replicates, 10 * REPEATS) // REPEATS
    seed = read_seed(seed)
    start = initial_states(draws, network).replicated(ONE_RUN, seed).part()
    require_memory(3 * start.table.nbytes * replicates, "Use fewer replicates.")
    cases = math.ceil(sum(start[own.states[index]].item() for index in own.extinction_sets[target]))
    score, goal = (-cases, 0) if size is None else (0, whole_number("size", size) - cases)
    splitter = _Splitter(
        start, settings, FOREVER if by is None else model.inner.timeline(by).times[-1], seed
    )
    levels = splitter.levels(score, goal)
    probabilities, last_reached = splitter.estimates(levels, runs)
    mean = probabilities.mean()
    tail = (1 - between("level", level, 0, 1)) / 2
    if mean == 0:
        lower = 0.0
        upper = last_reached * min(1, -math.log(tail) / runs)
        warn("no run reached the event, so only a rough upper bound is known. Raise replicates.")
    else:
        factor = math.exp(
            student.isf(tail, REPEATS - 1)
            * np.std(probabilities / mean, ddof=1)
            / math.sqrt(REPEATS)
        )
        lower = mean / factor
        upper = min(1.0, mean * factor)
        if factor > 1.5:
            warn(
                "a few repeats carry the whole estimate, so even its interval is in doubt. Raise "
                "replicates."
            )
    asked = {
        "size": size,
        "by": by,
        "pathogen": target,
        "replicates": replicates,
        "method": method,
        "level": level,
    }
    attrs = results.attributes(model, "rare_event", asked | recorded(options), seed)
    attrs |= {"level": level, "levels": len(levels), "events": splitter.events}
    return xr.Dataset(
        {"probability": mean, "lower": lower, "upper": upper}, {"pathogen": target}, attrs
    )
