"""R0 under rates that repeat (Bacaër and Guernaoui 2006; Wang and Zhao 2008).

It is the number by which new infections must be divided for a few cases to neither grow nor shrink
over one period, while everybody else follows the disease-free cycle.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from epiuq.compiler.program import Function
from epiuq.deterministic.linearisation import Linearisation
from epiuq.engine.ensemble import Ensemble, Settings
from epiuq.engine.state import State
from epiuq.engine.tracing.dynamics import inputs_of
from epiuq.errors import warn
from epiuq.expressions import graph
from epiuq.expressions.calculus import jacobian
from epiuq.expressions.graph import INFINITY, ONE, PARAMETER, TIME, ZERO, Node, T, select
from epiuq.generations.matrix import (
    JUST_ABOVE_ZERO,
    SECOND_ORDER,
    reproduction_numbers,
    spectral_radii,
)
from epiuq.model.network import Event, Flow, Network, is_scheduled
from epiuq.simulation.draws import Draws, initial_states
from epiuq.solvers.ode.dopri5 import Ode
from epiuq.steady.susceptibles import cured

_DIVISOR = graph.symbol("divisor of new infections", PARAMETER)
_GROWTH_IN_A_STRETCH = 30  # as a log; the cases are scaled back to 1 after each stretch
_MAX_STRETCHES = 2000
NO_CYCLE = (
    "without infection the population grows without bound or dies out, so it has no cycle. Pass "
    'at="initial", or a dict of values.'
)
_SETTINGS = Settings(Ode().using(rtol=1e-9))


def _linear_network(network: Network, pathogen: str, holds_others: bool) -> Network:
    """The pathogen's carriers follow the linearised flows, and have no effect on anybody else."""
    carriers = network.carriers[pathogen]
    cases = [network.states[index] for index in carriers]
    absent = {network.states[index]: 0.0 for index in network.infected}
    barely = dict.fromkeys(absent, JUST_ABOVE_ZERO)
    others = set() if holds_others else set(network.dynamic_states).difference(network.infected)

    def linear(nodes: Sequence[Node]) -> list[Node]:
        slopes = jacobian(nodes, cases)
        terms: list[list[Node]] = [[] for _ in nodes]
        for (row, kind), slope in zip(slopes, graph.substitute(list(slopes.values()), barely)):
            terms[row].append(select(slope < SECOND_ORDER, 0, slope) * cases[kind])
        return [graph.total(each) for each in terms]

    infections = {flow for flow, _ in network.infections[pathogen]}
    uninfected = graph.substitute(network.rates, absent)
    flows = []
    for position, (flow, rate) in enumerate(zip(network.flows, linear(network.rates))):
        for index, n in flow.stoichiometry:
            if index in carriers and rate is not ZERO:
                is_new = n > 0 and position in infections
                flows.append(
                    Flow(flow.label, rate / _DIVISOR if is_new else rate, (), ((index, n),))
                )
        change = tuple(pair for pair in flow.stoichiometry if pair[0] in others)
        if change and all(index not in network.infected for index, _ in flow.stoichiometry):
            needs = tuple(pair for pair in flow.reactants if pair[0] in others)
            flows.append(Flow(flow.label, uninfected[position], needs, change))

    def linearised(event: Event) -> Event:
        targets = list(event.assignments)
        values = list(event.assignments.values())
        condition, *plain = graph.substitute([event.condition, *values], absent)
        assignments = {
            target: moved if target in cases else value
            for target, value, moved in zip(targets, plain, linear(values))
            if target in cases or target.kinds & PARAMETER or network.positions[target] in others
        }
        return replace(event, condition=condition, assignments=assignments)

    return Network(
        network.states,
        (*network.parameters, _DIVISOR),
        tuple(flows),
        tuple(map(linearised, network.events)),
        carriers={pathogen: carriers},
    )


class _Cycle:
    def __init__(
        self, draws: Draws, linearisation: Linearisation, pathogen: str, period: float
    ) -> None:
        own = draws.model.inner.network
        holds = linearisation.at != "disease-free"
        self.network = own.remember(
            ("linear", pathogen, holds), lambda: _linear_network(own, pathogen, holds)
        )
        self.cases = [own.states[index] for index in own.carriers[pathogen]]
        self.opens = linearisation.instant
        self.period = period
        draws = draws if linearisation.at == "initial" else draws.in_declared_compartments()
        table = linearisation.table(draws) if holds else linearisation.values(draws)
        table = cured(linearisation.network, table, own.infected)
        start = initial_states(draws, self.network).part()
        if own.events:
            start = self._advance(start.setting({_DIVISOR: 1.0}), self.opens)
        rows = dict(zip((*own.parameters, *own.states), table))
        self.start = start.setting({**rows, T: self.opens, _DIVISOR: 1.0})
        self.exists = np.ones(len(draws), bool)
        if others := [
            own.states[i] for i in own.dynamic_states if not holds and i not in own.infected
        ]:
            self._settle(others)

    def _advance(self, state: State, until: float) -> State:
        return Ensemble(state, _SETTINGS, strict=False).advance(until)

    def _next_period(self, state: State) -> State:
        return self._advance(state, self.opens + self.period).setting({T: self.opens})

    def _settle(self, others: Sequence[Node]) -> None:
        """This is Newton's method on the map from one period to the next, damped to keep any
        totals.
        """
        count = len(others)
        state = self._next_period(self._next_period(self.start))
        people = np.sum([self.start[row] for row in others], axis=0)
        for damping in np.geomspace(0.1, 1e-8, 30):
            now = np.array([state[row] for row in others]).T
            nudge = 1e-4 * now.sum(axis=1)[:, None, None] + 1e-300
            tried = now[:, None] + nudge * np.eye(count + 1, count, -1)
            copies = state.take(np.repeat(np.arange(len(state)), count + 1))
            after = self._next_period(copies.setting(dict(zip(others, tried.reshape(-1, count).T))))
            moved = np.array([after[row] for row in others]).T.reshape(tried.shape)
            gap = moved[:, 0] - now
            self.exists = np.abs(gap).max(axis=1) <= 1e-9 * np.maximum(now.sum(axis=1), people)
            if (self.exists | np.isnan(gap).any(axis=1)).all():
                break
            slopes = np.nan_to_num((moved[:, 1:] - moved[:, :1]) / nudge).transpose(0, 2, 1)
            # A population that is still growing is followed, not sent back to zero.
            growth = np.maximum(np.abs(np.linalg.eigvals(slopes)).max(axis=1) - 1 - 1e-6, 0)
            shift = (1 + damping + 2 * growth)[:, None, None] * np.eye(count)
            step = np.linalg.solve(shift - slopes, gap[..., None])[..., 0]
            state = state.setting(dict(zip(others, np.maximum(now + step, 0).T)))
        self.exists &= (now.sum(axis=1) > 1e-6 * people) & (now.sum(axis=1) < 1e6 * (people + 1))
        self.start = state

    @cached_property
    def _stretches(self) -> np.ndarray:
        """Return times that part the period so that the cases never overflow, nor vanish."""
        rates = graph.substitute([graph.total(self.network.rates)], {_DIVISOR: INFINITY})
        slopes = jacobian(rates, self.cases).values()
        inputs = inputs_of(self.network)
        fastest = np.nanmax(Function(inputs, [ZERO, *slopes])(self.start.table), initial=0)
        count = int(np.clip(self.period * fastest / _GROWTH_IN_A_STRETCH, 4, _MAX_STRETCHES))
        return self.opens + self.period * np.arange(1, count + 1) / count

    def log_growth(self, log_divisor: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Return the log of the Floquet multiplier of each of these draws, under its divisor."""
        kinds = len(self.cases)
        state = self.start.take(np.repeat(which.astype(int).ravel(), kinds))
        state = state.setting({_DIVISOR: np.repeat(np.exp(log_divisor).ravel(), kinds)})
        matrices = np.tile(np.eye(kinds), (which.size, 1, 1))
        logs = np.zeros(which.size)
        for stop in self._stretches:
            state = state.setting(dict(zip(self.cases, matrices.reshape(-1, kinds).T)))
            state = self._advance(state, stop)
            matrices = np.array([state[row] for row in self.cases]).T.reshape(matrices.shape)
            sizes = np.maximum(matrices.max(axis=(1, 2)), 1e-300)
            matrices = matrices / sizes[:, None, None]
            logs += np.log(sizes)
        logs += np.log(np.maximum(spectral_radii(matrices.transpose(1, 2, 0)), 1e-300))
        return np.nan_to_num(logs, nan=1e6).reshape(which.shape)  # only an explosion fails

    def instant_numbers(self, own: Network, pathogen: str) -> np.ndarray:
        """Return R0 at several instants of the period, as (instant, draw): a first guess."""
        state = self.start
        numbers = []
        for time in self.opens + self.period * (np.arange(16) + 0.5) / 16:
            state = self._advance(state, time)
            table = np.array([state[row] for row in (*own.parameters, *own.states)])
            numbers.append(reproduction_numbers(own, table, pathogen, time))
        return np.array(numbers)


def periodic_r0(
    draws: Draws, linearisation: Linearisation, pathogen: str, period: float
) -> np.ndarray:
    from scipy.optimize.elementwise import bracket_root, find_root

    cycle = _Cycle(draws, linearisation, pathogen, period)
    numbers = np.full(len(draws), np.nan)
    which = np.flatnonzero(cycle.exists)
    if which.size:
        guess = cycle.instant_numbers(draws.model.inner.network, pathogen)[:, which].mean(axis=0)
        middle = np.log(np.clip(np.nan_to_num(guess, nan=1), 1e-3, 1e3))
        limits = {"xmin": middle - 20, "xmax": middle + 20, "maxiter": 12, "args": (which,)}
        ends = bracket_root(cycle.log_growth, middle - 0.1, middle + 0.1, **limits)
        root = find_root(cycle.log_growth, ends.bracket, args=(which,), tolerances={"xatol": 1e-9})
        # With no root, the cases shrink however many they infect, or grow however few.
        numbers[which] = np.where(
            root.success, np.exp(root.x), np.where(ends.f_bracket[0] < 0, 0, np.inf)
        )
    return numbers


def check_period(linearisation: Linearisation, period: float) -> None:
    """Warn if the rates do not come round again after ``period``."""
    network = linearisation.model.inner.network
    rates = [rate for rate in network.rates if rate.kinds & TIME]
    point = linearisation.values(Draws(linearisation.model))
    point[len(network.parameters) :] += 1
    times = linearisation.instant + period * (np.arange(400) * 0.6180339887 % 1 + 1e-4)
    known = dict(zip(linearisation.model.inner.inputs, point))
    repeating = [
        e.condition for e in network.events if e.condition.kinds & TIME and not is_scheduled(e)
    ]
    first, *later = (
        np.array(
            [
                value + 0 * times
                for value in graph.evaluate(
                    [ONE, *rates, *repeating], {**known, T: times + k * period}
                )
            ]
        )
        for k in (0, 1, 7)
    )
    scale = np.abs(first).max(axis=1, keepdims=True)
    differs = max((np.abs(each - first) > 0.03 * scale).any(axis=0).mean() for each in later) > 0.02
    moments = graph.evaluate(
        [e.condition.args[0] for e in network.events if is_scheduled(e)], known
    )
    if differs or any(np.any(moment > linearisation.instant) for moment in moments):
        warn(
            f"the model does not repeat every {period:g} from t = {linearisation.instant:g}, but "
            "R0 is worked out as if it did. Check the period, or pass a later time=."
        )
