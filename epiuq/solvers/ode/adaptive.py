"""What the ODE's explicit and implicit methods share: step sizes, events and switches.

The step size follows the elementary controller of Hairer, Nørsett and Wanner (1993, section II.4):

    err² = Σ (e_i / (atol_i + rtol max(|x_i|, |x_i + Δx_i|)))²,
    h_next = h clip(0.87 err^(-1/5), 0.1, 5),

where e is the embedded estimate of the error, and a step is accepted if err <= 1. It departs from
theirs in three ways. The norm is a sum and not a mean, so that more strata cannot hide the error
of one; a large model takes the largest term alone, so that more strata do not shorten its steps
either. The first step is tried at full length and cut down, which costs a few rejections and no
code. And steps end on each output time, since a lane cannot branch off to interpolate.

An event or a threshold on the state is located by bisection. A step that passes one is rejected,
and its end becomes a bracket, half of which each later step may take.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from types import MappingProxyType

from epiuq.compiler.tape import Routine
from epiuq.engine.running import driver
from epiuq.engine.running.blocks import FailedRun, Job, Kernel
from epiuq.engine.running.driver import Block, Results
from epiuq.engine.solver import Option, Solver
from epiuq.engine.tracing.dynamics import END, FLAG, LARGEST_RATE, Dynamics, only_if
from epiuq.expressions import graph
from epiuq.expressions.graph import ZERO, Node, T, apply, fma, greatest, least, select, word
from epiuq.model.network import Network
from epiuq.solvers.ode.filippov import sliding_of
from epiuq.solvers.ode.lsoda import finish_with_lsoda
from epiuq.solvers.ode.tolerances import ATOL, RTOL, absolute_tolerances, skips_detail

PROPOSED_STEP, BEGAN, _BRACKETED, _BRACKET = _MEMORY = graph.symbols("ode memory", 4)
STEP_LENGTH, TARGET, PROBE_TIME = graph.symbols("ode step", 3)
_LOWEST, _FIRST_LOWEST, _LOWEST_SO_FAR = graph.symbols("lowest rate", 3)
_LONGEST_SUM = 64  # of errors
_UNUSABLE = 1e20  # as a squared error


class OdeSolver(Solver):
    name = "ode"
    title = "the ODE"
    form = "switched"
    options = MappingProxyType(
        {"rtol": Option(RTOL, 1e-7, (1e-14, 0.1)), "atol": Option(ATOL, 1e-12)}
    )
    is_stochastic = False

    def fallback(
        self, network: Network, kernel: Kernel, job: Job, block: Block, results: Results
    ) -> FailedRun | None:
        return finish_with_lsoda(network, kernel, job, block, results)


def combined(weights: Sequence[float], terms: Sequence[Node]) -> Node:
    result = ZERO
    for weight, term in zip(weights, terms):
        result = fma(weight, term, result)
    return result


def _norm(squares: Sequence[Node]) -> Node:
    if len(squares) <= _LONGEST_SUM:
        return graph.total(squares)
    return greatest(*(least(each, _UNUSABLE) for each in squares))  # so that NaN is not lost


def _inverse_tenth_root(x: Node) -> Node:
    """Return x ** -0.1 to 5%, read from the bits of x. It only steers the step size."""
    scaled = apply("imul", apply("shr", x, word(32)), word(-(2**32 // 10)))
    return apply("iadd", scaled, word(int(1.1 * (1023 - 0.045) * 2**52)))


class AdaptiveStep(ABC):
    """A method of order 5 whose error is estimated to order 4.

    The slopes have one routine, run at each stage, so a large model is traced once. A method
    leaves its result in ``probe``, with the slopes there in ``latest``.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self.sliding = sliding_of(dynamics)
        self.states = dynamics.states
        self.probe = graph.symbols("probe", len(self.states))
        self.latest = graph.symbols("slope", len(self.states))
        self.first = graph.symbols("first slope", len(self.states))
        self.counts = len(dynamics.network.accumulators)
        # The slopes of the accumulators, and then of the totals.
        self.flux = graph.symbols("flux", self.counts + len(dynamics.totals.rows))
        self.memory = [*_MEMORY, *self.sliding.rows]
        self.slopes = [
            *self.sliding.slopes,
            *dynamics.counted(self.sliding.rates).values(),
            *self.sliding.total_slopes,
        ]
        self._turned = dynamics.is_triggered | self.sliding.crossed
        self._resolution = 1e-11 * (apply("abs", T) + PROPOSED_STEP)  # of the time of an event

    def _at_probe(self, routine: Mapping[Node, Node]) -> Routine:
        values = self.dynamics.at(list(routine.values()), self.probe, PROBE_TIME)
        return dict(zip(routine, values))

    def _weigh(self, begins: bool) -> list[Routine]:
        weights = self._at_probe(self.sliding.weights(STEP_LENGTH, begins))
        return [weights] * self.sliding.sweeps if weights else []

    @cached_property
    def evaluate(self) -> list[Routine]:
        """Put the slopes at the probe in ``latest`` and ``flux``."""
        rows = [*self.latest, *self.flux, _LOWEST]
        slopes = self._at_probe(dict(zip(rows, [*self.slopes, self.dynamics.lowest_rate])))
        return [*self._weigh(begins=False), slopes]

    def begin(self) -> list[Routine]:
        """Choose the step, and find the slopes at its start."""
        fresh = PROPOSED_STEP.equals(0)
        proposed = select(fresh, END - T, PROPOSED_STEP)
        horizon = self.dynamics.horizon
        gap = horizon - T
        # Two even steps to the horizon are better than a full one and a sliver.
        target = select(proposed >= gap, horizon, T + least(proposed, gap / 2))
        if self._turned is not ZERO:
            halfway = select(self._resolution >= _BRACKET - T, _BRACKET, (T + _BRACKET) / 2)
            target = select(_BRACKETED, least(target, halfway), target)
        routine = {
            **dict(zip(self.probe, self.states)),
            PROBE_TIME: T,
            TARGET: target,
            STEP_LENGTH: target - T,
            PROPOSED_STEP: proposed,
            BEGAN: select(fresh, T, BEGAN),
        }
        return [routine, *self._weigh(begins=True), self.evaluate[-1]]

    def move_probe(self, stage: int, states: Sequence[Node], share: float) -> dict[Node, Node]:
        """End a stage: the next slopes are at these states, that far through the step."""
        routine = dict(zip(self.probe, map(self.dynamics.network.bounded, self.states, states)))
        routine[PROBE_TIME] = TARGET if share == 1 else fma(share, STEP_LENGTH, T)
        if stage:
            return routine | {_LOWEST_SO_FAR: least(_LOWEST_SO_FAR, _LOWEST)}
        return routine | {_LOWEST_SO_FAR: _LOWEST, _FIRST_LOWEST: _LOWEST}

    def scales(self) -> list[Node]:
        """Return the reciprocal of the error that each compartment is allowed."""
        floors = absolute_tolerances(self.dynamics.network, self.probe)
        signed = self.dynamics.network.signed
        sizes = [
            greatest(old, new, -old, -new) if old in signed else greatest(old, new)
            for old, new in zip(self.states, self.probe)
        ]
        return [1 / fma(RTOL, size, floor) for size, floor in zip(sizes, floors)]

    def _squared_error(self, errors: Sequence[Node], added: Sequence[Node]) -> Node:
        terms = [(each * scale) ** 2 for each, scale in zip(errors, self.scales())]
        for row, change, each in zip(self.dynamics.totals.rows, added, errors[len(self.states) :]):
            term = (each / fma(RTOL, apply("abs", row) + apply("abs", change), ATOL)) ** 2
            terms.append(select(term >= 0, term, 0))  # a total that is NaN does not stop its run
        error = _norm(terms)
        # Steps close in on a rate that turns negative, until one starts there and reports it.
        negative = (least(_LOWEST_SO_FAR, _LOWEST) < 0) & (STEP_LENGTH > 1e-9 * (END - BEGAN))
        usable = (error < _UNUSABLE) & ~negative & ~skips_detail(self.dynamics, T, TARGET)
        return select(usable, error, _UNUSABLE)

    def inside(self, share: float) -> list[Node]:
        """Return the state part of the way through the step, by its cubic interpolant."""
        rest = 1 - share
        return [
            old
            + share * share * (3 - 2 * share) * (new - old)
            + STEP_LENGTH * share * rest * (rest * first - share * last)
            for old, new, first, last in zip(self.states, self.probe, self.first, self.latest)
        ]

    def _turns_inside(self) -> Node:
        return graph.any_of(
            self.dynamics.at([self._turned], self.inside(share), T + share * STEP_LENGTH)[0]
            for share in (0.25, 0.5, 0.75)
        )

    @abstractmethod
    def is_stiff(self, error_limited: Node, next_step: Node) -> tuple[Node, dict[Node, Node]]:
        """Return whether to give the run up to another method, and what to remember for that."""

    def finish(self, errors: Sequence[Node], counts: Sequence[Node]) -> Routine:
        """Accept or reject the step, given its errors and the integral of each flux.

        The errors are those of the states, and then of the totals.
        """
        dynamics = self.dynamics
        error = self._squared_error(errors, counts[self.counts :])
        accurate = accepted = error <= 1
        turned, triggered = dynamics.at([self._turned, dynamics.is_triggered], self.probe, TARGET)
        routine: dict[Node, Node] = {}
        cut_short = TARGET.equals(dynamics.horizon)
        if self._turned is not ZERO:
            # A condition turned within the step: bracket it, unless the step is already tiny.
            overshoots = (
                accurate & (turned | self._turns_inside()) & (self._resolution < STEP_LENGTH)
            )
            accepted = accurate & ~overshoots
            still = _BRACKETED & ~(accepted & (turned | (TARGET >= _BRACKET)))
            routine = {
                _BRACKETED: overshoots | still,
                _BRACKET: select(overshoots, TARGET, _BRACKET),
            }
            cut_short |= _BRACKETED
        # The error is squared, so its tenth root is err^(1/5).
        next_step = STEP_LENGTH * greatest(0.1, least(0.87 * _inverse_tenth_root(error), 5))
        # A step that was cut short for an output says nothing against the longer one proposed.
        next_step = select(accurate & cut_short, greatest(next_step, PROPOSED_STEP), next_step)
        accumulators = {
            accumulator: accumulator + greatest(0, count)
            for accumulator, count in zip(dynamics.network.accumulators, counts)
        }
        accumulators |= dynamics.totals.increased(counts[self.counts :])
        routine |= only_if(
            accepted, {**dict(zip(self.states, self.probe)), **accumulators, T: TARGET}
        )
        arrives = accepted & TARGET.equals(dynamics.horizon)
        stiff, notes = self.is_stiff(~(accurate & cut_short), next_step)
        flag = dynamics.flag_after(arrives, accepted & triggered)
        flag = select(stiff | (STEP_LENGTH <= 0), driver.STIFF, flag)
        flag = select(greatest(*self.states) > 1e100, driver.EXPLODED, flag)
        # Only a rate at the step's start is the model's fault; those at the stages are trials.
        speed = graph.total(apply("abs", each) for each in self.first)
        invalid = ~((_FIRST_LOWEST >= 0) & (speed < LARGEST_RATE))
        for row in (T, *self.states):  # a failed run stays where its rates can be inspected
            routine[row] = select(invalid, row, routine[row])
        routine[FLAG] = select(invalid, driver.BAD_RATE, flag)
        return routine | notes | {PROPOSED_STEP: next_step}
