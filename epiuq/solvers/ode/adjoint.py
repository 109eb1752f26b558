"""The ODE on a given grid, with the derivatives of its results, by a discrete adjoint.

A step is x' = Φ(x, θ, t, t'): the classical Runge-Kutta method from t to t', and then at most one
event. Going forwards keeps x at every step. Going backwards, with λ' the derivative of the final
objective by x',

    λ = λ' ∂Φ/∂x,    and λ' ∂Φ/∂θ adds to the derivative by θ.

That costs a few runs, whatever the number of parameters (Griewank and Walther 2008). The
derivatives by t and t' come out too. So where a parameter moves an event or a switch, and the grid
moves with it, no separate term is needed for the jump.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epiuq.compiler.scan import Scan, in_groups, ungrouped
from epiuq.engine.tracing.dynamics import with_shared_divisions
from epiuq.expressions import graph
from epiuq.expressions.calculus import gradient
from epiuq.expressions.graph import ACCUMULATOR, PARAMETER, STATE, TIME, Node, T, fma, select
from epiuq.model.network import Network, combine

NO_EVENT = -1
JUMPS = ("lt", "le", "eq", "floor", "rank")
_OPENS, _CLOSES, _EVENT, _IS_FRESH = _OF_GRID = graph.symbols("fixed step", 4)
_BY_TIMES = graph.symbols("derivative by time", 2)
_STAGES = ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))  # how far, and the weight


@dataclass(frozen=True)
class Grid:
    """Each array has a column for each draw."""

    times: np.ndarray  # at the ends of the steps, from the start on
    events: np.ndarray  # which fires at the end of each step
    stops: np.ndarray  # the position among the times of each that is recorded


def _as_run(rates: Sequence[Node]) -> list[Node]:
    """Hold each jump in time as it is in the middle of the step, and divide as little as can be."""

    def held(node: Node) -> Node:
        if node.op in JUMPS and not node.kinds & STATE:
            return graph.substitute([node], {T: (_OPENS + _CLOSES) / 2})[0]
        return node

    def multiplied(node: Node) -> Node:
        if node.op != "ratio" or node.args[1].kinds & ~PARAMETER:
            return node
        return node.args[0] * select(node.args[1], 1 / node.args[1], 0)

    rates = graph.rewrite(rates, held, TIME, only=JUMPS)
    return graph.rewrite(rates, multiplied, STATE, only=["ratio"])


def _step(
    network: Network, values: Mapping[Node, Node], counts: Sequence[Node]
) -> dict[Node, Node]:
    """Return Φ. ``values`` has what stands for each parameter."""
    rates = network.continuous_rates
    rates = _as_run(
        graph.substitute(rates if network.signed else with_shared_divisions(rates), values)
    )
    fluxes = [combine(network.accumulators[count], rates) for count in counts]
    formulas = [*network.drift(rates), *fluxes]
    length = _CLOSES - _OPENS
    slopes = means = [graph.ZERO] * len(formulas)
    for share, weight in _STAGES:
        probe = {
            state: network.bounded(state, fma(share * length, slope, state)) if share else state
            for state, slope in zip(network.states, slopes)
        }
        slopes = graph.substitute(formulas, {**probe, T: fma(share, length, _OPENS)})
        means = [fma(weight, slope, mean) for slope, mean in zip(slopes, means)]
    new = {
        state: network.bounded(state, fma(length, mean, state))
        for state, mean in zip(network.states, means)
    }
    for count, mean in zip(counts, means[len(network.states) :]):
        new[count] = fma(length, mean, select(_IS_FRESH, 0, count))
    before = {**new, T: _CLOSES}
    for number, event in enumerate(network.events):
        for target, value in event.assignments.items():
            (value,) = graph.substitute(graph.substitute([value], values), before)
            row = values.get(target, target)
            new[row] = select(_EVENT.equals(number), value, new.get(row, row))
    return new


class AdjointOde:
    """``values`` gives each parameter as a formula of the uncertain ones. A run takes a table of
    the formulas in ``inputs``, and records the rows ``recorded``.
    """

    def __init__(
        self, network: Network, values: Mapping[Node, Node], recorded: Sequence[Node]
    ) -> None:
        changing = {
            node: graph.symbol(f"current {node.value}", STATE)
            for node in network.parameters
            if node in network.changing_parameters
        }
        counts = [node for node in recorded if node.kinds & ACCUMULATOR]
        new = _step(network, {p: changing.get(p, values[p]) for p in network.parameters}, counts)
        # What holds for the whole run is worked out once, and its derivative is carried back once.
        steady = [n for n in graph.leaves(new.values(), ~PARAMETER) if n.kinds == PARAMETER]
        coefficients = graph.symbols("coefficient", len(steady))
        new = dict(zip(new, graph.substitute(list(new.values()), dict(zip(steady, coefficients)))))
        declared = {row: node for node, row in changing.items()}
        self.inputs = [*(values.get(declared.get(row, row), graph.ZERO) for row in new), *steady]

        entries = [*_OF_GRID, *new, *graph.symbols("seed", len(recorded)), *_BY_TIMES]
        at = {node: place for place, node in enumerate(entries)}
        rows = [changing.get(node, node) for node in recorded]
        self._entries = len(entries)
        self._carried = slice(len(_OF_GRID), len(_OF_GRID) + len(new))
        self._seeds = slice(self._carried.stop, -len(_BY_TIMES))
        self._recorded = np.array([at[row] for row in rows], int)
        given = [*new, *coefficients]
        self._forward = Scan(new, given, {k: at[k] for k in _OF_GRID}, {k: at[k] for k in new})

        adjoints = graph.symbols("adjoint", len(given))
        seeds = dict(zip(rows, entries[self._seeds]))
        pulls = [adjoint + seeds.get(row, 0) for row, adjoint in zip(new, adjoints)]
        found = gradient(list(zip(pulls, new.values())), [*given, _OPENS, _CLOSES])
        routine = dict(zip([*adjoints, *_BY_TIMES], found))
        routine |= {row: row + routine[row] for row in adjoints[len(new) :]}
        reads = {k: at[k] for k in entries[: self._seeds.stop]}
        self._back = Scan(routine, coefficients, reads, {k: at[k] for k in _BY_TIMES}, adjoints)

    def run(self, inputs: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """Return the records as (row, stop, draw), and the ledger that ``pulled_back`` needs.

        A count covers the time since the stop before.
        """
        given, times, stops = map(in_groups, (inputs, grid.times, grid.stops))
        ledger = np.empty((*times.shape[:2], self._entries, times.shape[2]))
        opens, closes, event, is_fresh = np.moveaxis(ledger[:, :, : len(_OF_GRID)], 2, 0)
        opens[:] = times
        closes[:, :-1] = times[:, 1:]
        event[:, :-1] = in_groups(grid.events)
        is_fresh[:] = 0
        np.put_along_axis(is_fresh, stops, 1, axis=1)
        ledger[:, 0, self._carried] = given[:, : self._carried.stop - self._carried.start]
        self._forward(given, ledger, np.arange(len(grid.events)))
        records = _at_steps(ledger, stops, self._recorded)
        return ungrouped(ledger[records], inputs.shape[1]), ledger

    def pulled_back(
        self, inputs: np.ndarray, grid: Grid, ledger: np.ndarray, by_records: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return derivatives by the inputs and by the grid's times, given those by the records."""
        ledger[:, :, self._seeds] = 0
        seeds = np.arange(self._entries)[self._seeds]
        ledger[_at_steps(ledger, in_groups(grid.stops) - 1, seeds)] = in_groups(by_records)
        coefficients = in_groups(inputs[self._carried.stop - self._carried.start :])
        by_inputs = self._back(coefficients, ledger, np.arange(len(grid.events))[::-1].copy())
        by_opens, by_closes = np.moveaxis(ledger[:, 1:, -len(_BY_TIMES) :], 2, 0)
        by_times = np.zeros((*ledger.shape[:2], ledger.shape[3]))
        by_times[:, :-1] += by_opens
        by_times[:, 1:] += by_closes
        return ungrouped(by_inputs, inputs.shape[1]), ungrouped(by_times, inputs.shape[1])


def _at_steps(ledger: np.ndarray, steps: np.ndarray, entries: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the index that picks (group, entry, stop, lane). ``steps`` is (group, stop, lane)."""
    groups = np.arange(len(ledger))[:, None, None, None]
    if (steps == steps[:1, :, :1]).all():  # whole rows are several times as fast to pick
        return groups[..., 0], steps[:1, None, :, 0], entries[:, None]
    return groups, steps[:, None], entries[:, None, None], np.arange(ledger.shape[-1])
