"""The jumps of a model's noise, which happen between steps under every solver.

A jump's random bits are a hash of the run's stream, the noise's name and the interval. They use
up nothing, so solvers and scenarios share them.
"""

from __future__ import annotations

import hashlib
import math

from epiuq.compiler.math.float64 import normal_quantile, probability_within
from epiuq.compiler.procedures import Invocation
from epiuq.compiler.random.gamma import STANDARD_GAMMA
from epiuq.compiler.random.splitmix import hashed, unit_interval
from epiuq.compiler.tape import Routine
from epiuq.engine.running import driver
from epiuq.engine.streams import GAMMA
from epiuq.engine.tracing.dynamics import FLAG
from epiuq.engine.tracing.time_grids import intervals_begun, noise_clocks
from epiuq.expressions import graph
from epiuq.expressions.graph import ZERO, Node, Operand, T, apply, greatest, select
from epiuq.model.network import Network, Noise

_LARGEST_SHAPE = 1e30  # of a gamma variable; past this it is its mean


def _bits(noise: Noise, interval: Node) -> Node:
    name = int.from_bytes(hashlib.sha256(noise.node.value.encode()).digest()[:8])
    own = hashed(apply("ixor", GAMMA, graph.word(name)))
    return hashed(apply("iadd", own, hashed(interval)))


def _normal_jump(noise: Noise, before: Node, now: Node) -> Node:
    """Return the new value. A run that begins late has passed many intervals at once."""
    size, *timescale = noise.arguments
    normal = normal_quantile(unit_interval(_bits(noise, now)))
    elapsed = noise.every * (now - greatest(before, 1))
    if noise.process == "random_walk":
        return noise.node + size * apply("sqrt", elapsed) * normal
    forgotten = select(before > 0, probability_within(elapsed / timescale[0]), 1)
    return (1 - forgotten) * noise.node + size * apply("sqrt", forgotten * (2 - forgotten)) * normal


def jumps(network: Network) -> list[Routine | Invocation]:
    """Give each noise whose interval has ended its new value."""
    clocks = noise_clocks(network)
    orders: dict[Node, Operand] = {}
    draws = []
    updates: dict[Node, Operand] = {}
    broken = ZERO
    for noise in network.noises:
        clock = clocks[noise.every]
        now = intervals_begun(network, noise.every, T)
        is_due = FLAG.equals(driver.CHANGED) & (clock < now)
        if noise.process == "gamma_white":
            draw = STANDARD_GAMMA.call(f"draw of {noise.node.value}:")
            shape = noise.every / noise.arguments[0] ** 2
            orders |= draw.given(_bits(noise, now), select(is_due, shape, 0))
            draws.append(draw)
            value = select(shape < _LARGEST_SHAPE, draw.result / shape, 1)
        else:
            value = _normal_jump(noise, clock, now)
        updates[noise.node] = select(is_due, select(noise.is_valid, value, math.nan), noise.node)
        updates[clock] = select(is_due, now, clock)
        broken |= is_due & ~noise.is_valid
    if not updates:
        return []
    updates[FLAG] = select(broken, driver.BAD_STATE, FLAG)
    return [orders, *draws, updates] if draws else [updates]
