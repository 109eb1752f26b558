"""Evenly spaced times from the model's start: the jumps of a noise, and fixed steps."""

from __future__ import annotations

from epiuq.expressions import graph
from epiuq.expressions.graph import Node, Operand, apply, number, select
from epiuq.model.network import Network

# Times that are this share of an interval apart are taken to differ by round-off alone.
SAME_TIME = 1e-6


def intervals_begun(network: Network, length: Operand, time: Node) -> Node:
    return apply("floor", (time - network.start) * (1 / number(length)) + (1 + 2 * SAME_TIME))


def grid_time(network: Network, length: Operand, intervals: Node) -> Node:
    """A short interval divides, since 49 * (1 / 49) is not 1 but 49 / 49 is."""
    length = number(length)
    quarters = apply("floor", 4 / length + 0.5)
    divides = (length < 1) & (apply("abs", quarters * length - 4) < 1e-12)
    return network.start + select(divides, intervals / (quarters / 4), intervals * length)


def noise_clocks(network: Network) -> dict[float, Node]:
    """For each grid of noise, return the row that counts its intervals so far. Infinity stops
    it.
    """
    lengths = dict.fromkeys(noise.every for noise in network.noises)
    return {every: graph.symbol(f"intervals of {every!r}") for every in lengths}


def clocks_at(network: Network, time: float) -> dict[Node, float]:
    """Return what those rows hold in a run that has reached ``time``."""
    return {
        clock: intervals_begun(network, every, number(time)).value
        for every, clock in noise_clocks(network).items()
    }


def next_jump(network: Network, next_output: Node) -> Node:
    """A jump within round-off of an output is moved to it, so that it comes first."""
    jumps = []
    for every, clock in noise_clocks(network).items():
        time = grid_time(network, every, clock)
        jumps.append(
            select(apply("abs", time - next_output) < SAME_TIME * every, next_output, time)
        )
    return graph.least(*jumps)
