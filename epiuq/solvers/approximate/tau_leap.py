"""Tau-leaping, by the weak trapezoidal method of Anderson and Koyama (2012).

Two Poisson stages make the means and variances second order in the step. A flow that changes a
small count, or could cross an event's threshold, is critical: it fires one event at a time, at
the moment its own hazard runs out.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from types import MappingProxyType

from epiuq.compiler.random.discrete import POISSON
from epiuq.compiler.tape import Routine
from epiuq.engine.running import driver
from epiuq.engine.solver import Option, Solver, Step
from epiuq.engine.streams import KEY, Stream
from epiuq.engine.tracing.dynamics import FLAG, Dynamics, only_if
from epiuq.expressions import graph
from epiuq.expressions.graph import INFINITY, ZERO, Node, Operand, T, apply, greatest, least, select
from epiuq.solvers.approximate.step_size import (
    PROPOSED,
    TOLERANCE,
    event_thresholds,
    rate_thresholds,
    step_size,
)

CRITICAL_EVENTS = 10  # a count is small if this many events of a flow would empty it
LARGEST_COUNT = 2.0**53

_STEP, _ARRIVES, _PICK, _VALID, _SOUND = graph.symbols("leap", 5)


class _Tracer:
    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        count = len(dynamics.rates)
        self.draws = [POISSON.call(f"leap of flow {flow}:") for flow in range(count)]
        self.counts = [draw.result for draw in self.draws]
        self.early = graph.symbols("early count", count)
        self.start_rates = graph.symbols("start rate", count)  # infinite for a critical flow
        self.thresholds = [*event_thresholds(dynamics), *rate_thresholds(dynamics)]

    def critical(self) -> list[Node]:
        network = self.dynamics.network
        reasons: list[list[Node]] = [[] for _ in network.flows]
        for index in network.dynamic_states:
            for flow, change in network.effects[index]:
                reasons[flow].append(network.states[index] < CRITICAL_EVENTS * abs(change))
        for threshold in self.thresholds:
            for flow in threshold.jumps:
                reasons[flow].append(threshold.is_within(CRITICAL_EVENTS, flow))
        return [graph.any_of(each) for each in reasons]

    def order(self, means: Sequence[Node], stream: Stream) -> Routine:
        """Ask for a Poisson count with each of these means."""
        routine: dict[Node, Operand] = {}
        for draw, mean in zip(self.draws, means):
            routine |= draw.given(stream.uniform(), mean)
        return {**routine, KEY: stream.key}

    def plan(self) -> Routine:
        dynamics = self.dynamics
        critical = self.critical()
        stream = Stream()
        leaping = [select(exact, 0, rate) for exact, rate in zip(critical, dynamics.rates)]
        now = [select(exact, rate, 0) for exact, rate in zip(critical, dynamics.rates)]
        hazard_now = graph.total(now)
        limits = [threshold.longest_step(leaping) for threshold in self.thresholds]
        sized = step_size(
            dynamics, leaping, least(10 / greatest(hazard_now, 0), *limits), negligible=0.01
        )
        then = [
            select(exact, greatest(rate, 0), 0) for exact, rate in zip(critical, sized.predicted)
        ]
        hazard_then = graph.total(then)
        hazard = stream.exponential()
        valid = dynamics.is_valid(graph.total(dynamics.rates))
        goes = sized.passes & valid
        fires = goes & (2 * hazard < (hazard_now + hazard_then) * sized.step)
        # The critical hazard is taken as linear over the step, so its integral is a quadratic.
        square = hazard_now * hazard_now + 2 * hazard * (hazard_then - hazard_now) / sized.step
        wait = least(2 * hazard / (hazard_now + apply("sqrt", greatest(square, 0))), sized.step)
        step = select(fires, wait, select(goes, sized.step, 0))
        weights = [graph.fma(b - a, wait / sized.step, a) for a, b in zip(now, then)]
        totals = list(itertools.accumulate(weights))
        position = stream.uniform() * totals[-1] if totals else ZERO
        return {
            _STEP: step,
            _ARRIVES: goes & ~fires & sized.arrives,
            _PICK: select(fires, graph.total(position >= total for total in totals), -1),
            _VALID: valid,
            PROPOSED: sized.next_step,
            **{
                row: select(c, INFINITY, a)
                for row, c, a in zip(self.start_rates, critical, dynamics.rates)
            },
            **self.order([rate * (step / 2) for rate in leaping], stream),
        }

    def is_sound(self, states: Sequence[Node], time: Node) -> Node:
        dynamics = self.dynamics
        (valid,) = dynamics.at([dynamics.is_valid(graph.total(dynamics.rates))], states, time)
        return valid

    def midway(self) -> Routine:
        states = self.dynamics.moved(self.counts)
        time = T + _STEP / 2
        rates = self.dynamics.at(self.dynamics.rates, states, time)
        means = [greatest(2 * b - a, 0) * (_STEP / 2) for a, b in zip(self.start_rates, rates)]
        return {
            _SOUND: self.is_sound(states, time) & (least(*states) >= 0),
            **dict(zip(self.early, self.counts)),
            **self.order(means, Stream()),
        }

    def finish(self) -> Routine:
        dynamics = self.dynamics
        leaps = [a + b for a, b in zip(self.early, self.counts)]
        picks = [_PICK.equals(flow) for flow in range(len(leaps))]
        counts = [leap + pick for leap, pick in zip(leaps, picks)]
        states = dynamics.moved(counts)
        time = select(_ARRIVES, dynamics.horizon, least(T + _STEP, dynamics.horizon))
        # A leap that overshoots into invalid rates is halved. If one event alone gets there,
        # the model is at fault, and the next step reports it.
        sound = (_SOUND & self.is_sound(states, time)) | (graph.total(counts) <= 1)
        accepted = sound & (least(*states) >= 0) & _VALID
        accumulators = {
            accumulator: accumulator + count
            for accumulator, count in dynamics.counted(counts).items()
        }
        # The critical event ends the step, so the path to it has only the leaps.
        leapt = dynamics.moved(leaps)
        totals = dynamics.totals
        accumulators |= totals.increased(
            totals.along(T, time, leapt, leaps), totals.at_event(time, leapt, picks)
        )
        (turned,) = dynamics.at([dynamics.is_triggered], states, time)
        flag = dynamics.flag_after(accepted & (time >= dynamics.horizon), accepted & turned)
        flag = select(greatest(*dynamics.states) > LARGEST_COUNT, driver.EXPLODED, flag)
        return {
            **only_if(accepted, {**dict(zip(dynamics.states, states)), **accumulators, T: time}),
            PROPOSED: select(accepted, PROPOSED, _STEP / 2),
            FLAG: select(_VALID, flag, driver.BAD_RATE),
        }


class TauLeap(Solver):
    name = "tau-leap"
    title = "tau-leaping"
    form = "discrete"
    options = MappingProxyType({"tolerance": Option(TOLERANCE, 0.05, (0.0, 0.5))})

    def trace(self, dynamics: Dynamics) -> Step:
        tracer = _Tracer(dynamics)
        draws = tracer.draws
        return Step([tracer.plan(), *draws, tracer.midway(), *draws, tracer.finish()], [PROPOSED])
