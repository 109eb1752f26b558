"""What a solver builds its step from: the rates, the events' triggers and the shared rows."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, cached_property, partial
from typing import Literal

from epiuq.engine.running import driver
from epiuq.engine.tracing.switches import SINCE, Schedule, freeze
from epiuq.engine.tracing.time_grids import next_jump, noise_clocks
from epiuq.engine.tracing.totals import TOTALS_BEGAN, Totals, formulas_of
from epiuq.expressions import graph
from epiuq.expressions.graph import PARAMETER, STATE, TIME, ZERO, Node, Operand, T, apply, select
from epiuq.model.network import Network, combine

FLAG = graph.symbol("flag")
STOP = graph.symbol("next output")
FOUND_CHANGE = graph.symbol("next change")
END = graph.symbol("last output", PARAMETER)
HALT = graph.symbol("halt")  # an event that sets this ends the run
LARGEST_RATE = 1e200
# How a rate respects its source: in whole persons, by a steep fall to zero, or by a switch.
# "stepped" is whole too, but its rates are read at the start of each step, switches and all.
Form = Literal["discrete", "stepped", "continuous", "switched"]


def was_true(network: Network) -> list[Node]:
    """For each event, return whether its condition held when last seen. It fires on turning
    true.
    """
    return graph.symbols("was true", len(network.events))


def inputs_of(network: Network) -> list[Node]:
    """Return all that a run starts from, and so all that it needs to be carried on."""
    memory = [*was_true(network), *network.accumulators, *noise_clocks(network).values()]
    if network.totals:
        memory += [TOTALS_BEGAN, *(total.node for total in network.totals)]
    return [T, *network.parameters, *network.states, *memory]


def input_rows(network: Network) -> dict[Node, int]:
    return network.remember("input rows", lambda: {n: k for k, n in enumerate(inputs_of(network))})


def _cancel_round_off(node: Node) -> Node:
    """1 - 0.7 - 0.3 is a rate of zero, not a slightly negative one."""
    if node.op != "sub" or node.kinds != PARAMETER or node.args[0] is ZERO:
        return node
    return select(apply("abs", node) < 1e-14 * apply("abs", node.args[0]), 0, node)


def with_shared_divisions(rates: Sequence[Node]) -> list[Node]:
    """Division is slow, so a population's reciprocal is worked out once for all the flows.

    The floor keeps 0/0 at 0, and takes anything else over 0 past LARGEST_RATE.
    """

    @cache
    def reciprocal(total: Node) -> Node | None:
        parts = graph.ordered([total], lambda part: part.op == "add")
        if all(part.op == "add" or (part.op == "symbol" and part.kinds == STATE) for part in parts):
            return 1 / graph.greatest(total, 1e-300)
        return None

    def shared(node: Node) -> Node:
        factor = reciprocal(node.args[1]) if node.op == "ratio" else None
        return node if factor is None else node.args[0] * factor

    return graph.rewrite(rates, shared, STATE, only=["ratio"])


def _magnitudes(rates: Sequence[Node]) -> list[Node]:
    """Return the rates with differences turned into sums: the scale of what each can lose to
    error.
    """
    sizes: dict[Node, Node] = {}
    for node in graph.ordered(rates, graph.holding("sub", kinds=STATE | TIME)):
        if node.kinds & (STATE | TIME) and (node.op == "sub" or any(a in sizes for a in node.args)):
            args = [sizes.get(arg, arg) for arg in node.args]
            if node.op in ("add", "sub"):
                sizes[node] = apply("abs", args[0]) + apply("abs", args[1])
            elif node.op in ("mul", "select", "min"):
                sizes[node] = apply("abs", apply(node.op, *args))
            elif node.op == "ratio":
                sizes[node] = apply("abs", graph.ratio(args[0], node.args[1]))
    return [sizes.get(rate, ZERO) for rate in rates]


def _rates_in(network: Network, form: Form) -> list[Node]:
    if form == "switched":
        return network.switched_rates
    return network.continuous_rates if form == "continuous" else network.propensities


class Dynamics:
    """A network's rates in one ``Form``, with their switches in time held between changes."""

    def __init__(self, network: Network, form: Form) -> None:
        self.network = network
        self.states = list(network.states)
        is_stepped = form == "stepped"
        form = "discrete" if is_stepped else form
        rates = _rates_in(network, form)
        rates = graph.rewrite(rates, _cancel_round_off, PARAMETER, only=["sub"])
        if not network.signed:
            rates = network.remember(tuple(rates), partial(with_shared_divisions, rates))
        conditions = [event.condition for event in network.events]
        held, switches = freeze(conditions if is_stepped else [*conditions, *rates])
        self.conditions = held[: len(conditions)]
        self.rates = rates if is_stepped else held[len(conditions) :]
        integrands, own_switches = freeze(formulas_of(network.totals))
        self.totals = Totals.holding(network, integrands)
        switches = list(dict.fromkeys([*switches, *own_switches]))
        self.schedule = Schedule.of(switches)
        self.next_change = FOUND_CHANGE if self.schedule.searched else self.schedule.next_known
        if network.noises:
            jump = next_jump(network, STOP)
            self.next_change = graph.least(self.next_change, jump) if switches else jump
        pause = None if form == "switched" else self.totals.next_pause(SINCE, END)
        if pause is not None:
            self.next_change = graph.least(self.next_change, pause)
        self.has_switches = bool(switches or network.noises) or pause is not None
        self.horizon = graph.least(self.next_change, STOP) if self.has_switches else STOP
        self.is_forced = any(rate.kinds & TIME for rate in self.rates)
        # Round-off, or the ODE's own error, can take a difference a little below zero.
        slack = 1e-12 if form == "discrete" else 1e-5
        self.margins = [
            rate if size is ZERO else rate + slack * size
            for rate, size in zip(self.rates, _magnitudes(self.rates))
        ]

    def at(self, nodes: Sequence[Node], states: Sequence[Node], time: Node) -> list[Node]:
        changes = {
            old: new for old, new in zip([*self.states, T], [*states, time]) if old is not new
        }
        return graph.substitute(nodes, changes)

    @cached_property
    def lowest_rate(self) -> Node:
        return graph.least(*filter(self._can_be_negative, dict.fromkeys(self.margins)))

    def _can_be_negative(self, rate: Node) -> bool:
        """A positive number times a compartment cannot, and most rates of a large model are so."""
        if rate.op != "mul":
            return True
        factor, amount = rate.args if rate.args[0].op == "number" else rate.args[::-1]
        is_amount = amount in self.network.positions and amount not in self.network.signed
        return not (is_amount and factor.op == "number" and factor.value > 0)

    def is_valid(self, total_rate: Node) -> Node:
        """No rate is negative; a NaN or an infinity shows in the total."""
        return (self.lowest_rate >= 0) & (total_rate < LARGEST_RATE)

    @cached_property
    def is_triggered(self) -> Node:
        """Return whether some event's condition differs from when it was last seen."""
        pairs = zip(self.conditions, was_true(self.network))
        return graph.any_of(~now.equals(was) for now, was in pairs if now.kinds & (STATE | TIME))

    def moved(self, amounts: Sequence[Node]) -> list[Node]:
        return [state + change for state, change in zip(self.states, self.network.drift(amounts))]

    def counted(self, amounts: Sequence[Node]) -> dict[Node, Node]:
        """Return what ``amounts`` of each flow add to each accumulator."""
        return {
            accumulator: combine(flows, amounts)
            for accumulator, flows in self.network.accumulators.items()
        }

    def flag_after(self, arrives: Node, triggered: Node) -> Node:
        """Return the flag of a step that may have reached the horizon or turned a condition."""
        due = select(self.next_change <= STOP, driver.CHANGED, driver.OUTPUT)
        due = due if self.has_switches else graph.number(driver.OUTPUT)
        return select(triggered, driver.CHANGED, select(arrives, due, driver.RUNNING))


def only_if(condition: Node, routine: dict[Node, Operand] | dict[Node, Node]) -> dict[Node, Node]:
    return {row: select(condition, value, row) for row, value in routine.items()}
