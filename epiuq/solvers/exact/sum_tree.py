"""Exact simulation of large models, in which an event redoes only the rates that it changes.

The rates are the leaves of a tree of sums (Gibson and Bruck 2000), so choosing a flow takes a time
that grows as the logarithm of their number. Under forcing the leaves are bounds, and each candidate
event is thinned by its own flow's true rate. A total such as N is kept as a count of its own, so a
flow that leaves it unchanged does not touch the rates that read it.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from epiuq.compiler.tape import LANES, OPCODES, Layout, NumbaRoutine, Routine, bits_of, lowered
from epiuq.engine.running import driver
from epiuq.engine.solver import Step
from epiuq.engine.streams import KEY, Stream
from epiuq.engine.tracing.dynamics import FLAG, STOP, Dynamics, only_if
from epiuq.expressions import graph
from epiuq.expressions.calculus import bounds
from epiuq.expressions.graph import STATE, TIME, ZERO, Node, T, greatest, select
from epiuq.solvers.exact import sum_tree_loop as loop

MIN_FLOWS = 64
_BOUNDARY, _SPENT, _WIDTH, _OPENS, _READY = _ROWS = graph.symbols("tree of rates", 5)
_TOTAL, _HAPPENS, _POSITION = graph.symbols("next event", 3)
_WINDOW = graph.symbols("window", 2)
# In the direct method's operations on one lane: for each of its flows, and for an event and for
# each line that it redoes here. They are fixed, so that every machine makes the same choice.
_PER_FLOW = 9
_PER_EVENT = 900
_PER_LINE = 25
_FLOWS_SAMPLED = 40


def _counts_in(order: Sequence[Node], roots: Collection[Node]) -> dict[Node, Counter[Node]]:
    """Return the compartments, and the largest sums and differences of them, each by its terms."""
    terms: dict[Node, Counter[Node]] = {}
    for node in order:
        if node.op == "symbol" and node.kinds == STATE:
            terms[node] = Counter({node: 1})
        elif node.op in ("add", "sub") and all(arg in terms for arg in node.args):
            terms[node] = terms[node.args[0]].copy()
            (terms[node].update if node.op == "add" else terms[node].subtract)(terms[node.args[1]])
    used = {*roots, *(arg for node in order if node not in terms for arg in node.args)}
    return {node: own for node, own in terms.items() if node in used or not node.args}


class SparseStep:
    """Which values each event changes, and which must then be worked out again."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.network = network = dynamics.network
        self.is_forced = dynamics.is_forced
        # A rate that round-off alone has taken below zero is zero.
        rates = [
            rate if margin is rate else select(margin >= 0, greatest(rate, 0), rate)
            for rate, margin in zip(dynamics.rates, dynamics.margins)
        ]
        limits = bounds(rates, *_WINDOW)
        leaves = [
            high if high is rate else greatest(0, high) for rate, (_, high) in zip(rates, limits)
        ]
        valid = dynamics.is_valid(graph.total(dynamics.rates))
        floor = graph.total(low for low, _ in limits) if self.is_forced else ZERO
        roots = [*leaves, *rates, dynamics.is_triggered, valid, floor, *network.states, T, *_WINDOW]
        roots, self.order = lowered(roots, hoist=False)
        count = len(rates)
        self.leaves = roots[:count]
        self.rates = roots[count : 2 * count]
        self.trigger, self.valid, self.floor = roots[2 * count : 2 * count + 3]
        followed = roots[: 2 * count + 1]
        order = graph.ordered([*followed, *network.states])
        self.counts = _counts_in(order, followed)
        self.readers: dict[Node, list[Node]] = defaultdict(list)
        for node in graph.ordered(followed, lambda node: node not in self.counts):
            if node not in self.counts and not node.kinds & TIME:
                for arg in dict.fromkeys(node.args):
                    self.readers[arg].append(node)
        self.changes: list[Counter[Node]] = [Counter() for _ in rates]
        for counted, terms in self.counts.items():
            for state, weight in terms.items():
                for flow, change in network.effects[network.positions[state]]:
                    self.changes[flow][counted] += weight * change
        for accumulator, flows in network.accumulators.items():
            for flow, weight in flows:
                self.changes[flow][accumulator] += weight

    def downstream(self, sources: Iterable[Node]) -> set[Node]:
        found: set[Node] = set()
        waiting = list(sources)
        while waiting:
            new = [node for node in self.readers.get(waiting.pop(), ()) if node not in found]
            found.update(new)
            waiting += new
        return found

    def is_faster(self) -> bool:
        some = self.changes[:: max(1, len(self.changes) // _FLOWS_SAMPLED)]
        lines = sum(len(self.downstream(node for node in each if each[node])) for each in some)
        direct = len(graph.ordered(self.leaves)) + _PER_FLOW * len(self.changes)
        return _PER_EVENT + _PER_LINE * lines / len(some) < direct

    def placed(self, layout: Layout) -> NumbaRoutine:
        return _Table(self, layout).routine()


class _Table:
    """Lays a sparse step out as the integers that ``sum_tree_loop`` reads."""

    def __init__(self, step: SparseStep, layout: Layout) -> None:
        self.step = step
        self.layout = layout
        self.first_leaf = 4 ** max(1, math.ceil(math.log(len(step.leaves), 4) - 1e-9))
        self.leaves_of: dict[Node, list[int]] = defaultdict(list)
        for flow, node in enumerate(step.leaves):
            self.leaves_of[node].append(self.first_leaf + flow)
        nodes = [*step.order, *step.network.accumulators]
        self.rank = {node: at for at, node in enumerate(nodes)}
        others = itertools.count(2 * self.first_leaf)
        self.slots = {
            node: self.leaves_of[node][0] if node in self.leaves_of else next(others)
            for node in nodes
        }
        # An odd number of cache lines, so that the lanes' trees do not compete for the same sets.
        self.value_count = 8 * (math.ceil(next(others) / 8) | 1)
        self.lines: list[int] = []

    def add_lines(self, nodes: Iterable[Node], sources: Collection[Node] = ()) -> list[int]:
        """Return lines that work out these nodes; it returns the leaves that change."""
        changed = []
        for node in sorted({*nodes, *sources}, key=self.rank.__getitem__):
            slot = self.slots[node]
            if node.args and node not in sources:
                a, b, c = (self.slots[node.args[at]] for at in (0, len(node.args) // 2, -1))
                self.lines += (OPCODES[node.op], slot, a, b, c)
            for leaf in self.leaves_of.get(node, ()):
                changed.append(leaf)
                self.lines += () if leaf == slot else (OPCODES["copy"], leaf, slot, slot, slot)
        return changed

    @property
    def line_count(self) -> int:
        return len(self.lines) // 5

    def routine(self) -> NumbaRoutine:
        step = self.step
        slots = self.slots
        row = self.layout.row
        network = step.network
        self.add_lines(step.order)
        header = {loop.ALL_LINES: self.line_count}

        # Flows that change the same counts share the lines that follow from that.
        changed = [
            frozenset(n for n in each if each[n] and n in step.counts) for each in step.changes
        ]
        updates = {sources: at for at, sources in enumerate(dict.fromkeys(changed))}
        line_starts = []
        sums = []
        for sources in updates:
            line_starts.append(self.line_count)
            sums.append(_ancestors(self.add_lines(step.downstream(sources), sources)))
        line_starts.append(self.line_count)
        probes: list[int] = []
        for rate in step.rates if step.is_forced else ():
            probes += (self.line_count, slots[rate])
            self.add_lines(
                n for n in graph.ordered([rate], lambda n: n.kinds & TIME) if n.kinds & TIME
            )
        probes.append(self.line_count)

        table = [0] * len(loop.HEADER)

        def append(name: int, entries: Iterable[Iterable[int]]) -> None:
            table[name] = len(table)
            table.extend(itertools.chain.from_iterable(entries))

        given = [n for n in step.order if n.op in ("symbol", "column") and n not in _WINDOW]
        append(loop.INPUTS, ((slots[node], row(node)) for node in given))
        kept = (*network.states, *network.accumulators)
        append(
            loop.OUTPUTS, ((slots[node], row(node), node in network.accumulators) for node in kept)
        )
        constants = (node for node in step.order if node.op in ("number", "word"))
        append(loop.CONSTANTS, ((slots[node], *_halves(bits_of(node))) for node in constants))
        changes = [
            [entry for node, size in each.items() if size for entry in (slots[node], size)]
            for each in step.changes
        ]
        change_starts = _starts(changes, len(table) + 2 * (len(changes) + 1))
        append(
            loop.CHANGES, [*zip(change_starts, [*map(updates.__getitem__, changed), 0]), *changes]
        )
        sum_starts = _starts(sums, len(table) + 2 * len(line_starts))
        append(loop.UPDATES, [*zip(line_starts, sum_starts), *sums])
        append(loop.PROBES, [probes])
        append(loop.LINES, [self.lines])

        header |= {
            loop.FIRST_OWN_ROW: self.layout.reserve(self.value_count),
            loop.VALUE_COUNT: self.value_count,
            loop.LEAVES: self.first_leaf,
            loop.IS_FORCED: step.is_forced,
            loop.TIME: slots[T],
            loop.OPENS: slots[_WINDOW[0]],
            loop.CLOSES: slots[_WINDOW[1]],
            loop.TRIGGER: slots[step.trigger],
            loop.VALID: slots[step.valid],
            loop.FLOOR: slots[step.floor],
            loop.BOUNDARY_ROW: row(_BOUNDARY),
            loop.SPENT_ROW: row(_SPENT),
            loop.WIDTH_ROW: row(_WIDTH),
            loop.OPENS_ROW: row(_OPENS),
            loop.TOTAL_ROW: row(_TOTAL),
            loop.HAPPENS_ROW: row(_HAPPENS),
            loop.READY_ROW: row(_READY),
            loop.SPARE_ROW: self.layout.reserve(1),
            loop.NODE_ROW: self.layout.reserve(1),
            loop.POSITION_ROW: row(_POSITION),
        }
        for name, value in header.items():
            table[name] = value
        columns = {row(node): node.value for node in given if node.op == "column"}
        work = LANES * (10 + self.line_count // len(updates))
        return NumbaRoutine(loop.advance_lanes, np.array(table, np.int32), work, columns)


def _ancestors(leaves: Iterable[int]) -> list[int]:
    """Return the sums above these leaves, from the lowest up."""
    found: list[int] = []
    level = set(leaves)
    while level := {node // 4 for node in level} - {0}:
        found += sorted(level)
    return found


def _starts(lists: Sequence[Sequence[int]], first: int) -> list[int]:
    return list(itertools.accumulate(map(len, lists), initial=first))


def _halves(bits: int) -> list[int]:
    return np.array([bits], np.uint64).view(np.int32).tolist()


def _wait(dynamics: Dynamics) -> Routine:
    """Move each clock to its next event, unless a pause comes first. As in the direct method, a
    pause uses up no random number.
    """
    stream = Stream()
    hazard = stream.exponential()
    due = T + greatest(hazard - _SPENT, 1e-300) / graph.apply("abs", _TOTAL)
    horizon = graph.least(STOP, dynamics.next_change, _OPENS + _WIDTH)
    happens = FLAG.equals(driver.RUNNING) & _READY & (due <= horizon)
    return {
        _BOUNDARY: dynamics.next_change,
        _HAPPENS: happens,
        _POSITION: stream.uniform() * _TOTAL,
        **only_if(happens, {KEY: stream.key, T: due, _SPENT: ZERO}),
    }


def sparse_step(dynamics: Dynamics) -> Step | None:
    """Return None if the direct method is the faster. That is judged from the model alone."""
    if dynamics.totals.rows or len(dynamics.rates) < MIN_FLOWS:  # the tree keeps no totals
        return None
    if not (step := SparseStep(dynamics)).is_faster():
        return None
    return Step([_wait(dynamics), step], _ROWS)
