"""The chemical Langevin equation, by Euler-Maruyama, with one noise term for each flow.

Where a step would take more from a compartment than it holds, all that it takes is scaled
down. So no count is negative, and what leaves one compartment still arrives in another.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from types import MappingProxyType

import numpy as np

from epiuq.aliases import Attributes
from epiuq.compiler.procedures import Invocation
from epiuq.compiler.random.normal import MAX_PAIRS, standard_normals
from epiuq.compiler.tape import Routine
from epiuq.engine.running import driver
from epiuq.engine.solver import Option, Solver, Step
from epiuq.engine.streams import KEY, Stream
from epiuq.engine.tracing.dynamics import FLAG, Dynamics
from epiuq.errors import listing, warn
from epiuq.expressions import graph
from epiuq.expressions.graph import ONE, PARAMETER, Node, T, apply, fma, greatest, least, select
from epiuq.model.network import Network
from epiuq.solvers.approximate.step_size import PROPOSED, TOLERANCE, event_thresholds, step_size

LOW_COUNT = 20
_LARGEST_SINGLE = 1e38
BOUNDARY_HITS, GREW_FROM_FEW = graph.symbols("langevin report", 2)
_FIXED_STEP = graph.symbol("fixed step", PARAMETER)


def peaks(network: Network) -> dict[Node, Node]:
    """Return the row that holds the highest value so far, for each compartment that is drawn on."""
    drawn_on = [
        s for s, effects in zip(network.states, network.effects) if any(n < 0 for _, n in effects)
    ]
    return dict(zip(drawn_on, graph.symbols("peak", len(drawn_on))))


def _within_means(network: Network, amounts: Sequence[Node]) -> tuple[list[Node], Node]:
    """Return the amounts, scaled to what the compartments hold, and whether any had to be."""
    forward = [greatest(a, 0) for a in amounts]
    backward = [greatest(-a, 0) for a in amounts]
    shares = []
    for state, effects in zip(network.states, network.effects):
        taken = graph.total(-n * forward[j] if n < 0 else n * backward[j] for j, n in effects)
        shares.append(least(state / taken, 1))
    scaled = []
    for flow, ahead, back in zip(network.flows, forward, backward):
        losing = [shares[index] for index, n in flow.stoichiometry if n < 0] or [ONE]
        gaining = [shares[index] for index, n in flow.stoichiometry if n > 0] or [ONE]
        scaled.append(ahead * least(*losing) - back * least(*gaining))
    return scaled, least(*shares) < 1


def _grows_from_few(dynamics: Dynamics) -> Node:
    """Return whether an infection is taking off from so few cases that chance could end it."""
    network = dynamics.network
    drift = dynamics.network.drift(dynamics.rates)
    return graph.any_of(
        (network.carrying(members) < LOW_COUNT) & (graph.total(drift[i] for i in members) > 0)
        for members in network.carriers.values()
    )


def _normal_draws(count: int) -> tuple[Routine, list[Invocation]]:
    """Return the routine that orders at least so many standard normals, and the calls that make
    them.
    """
    pairs = (count + 1) // 2
    draws = [
        standard_normals(min(MAX_PAIRS, pairs - first)).call(f"normals from {first}:")
        for first in range(0, pairs, MAX_PAIRS)
    ]
    stream = Stream()
    orders = {row: stream.uniform() for draw in draws for row in draw.arguments}
    return orders | {KEY: stream.key}, draws


def _deviation(mean: Node) -> Node:
    """Return the square root in single precision, as the normals are.

    Beyond its range, noise is lost in round-off.
    """
    return apply("single_sqrt", least(mean, _LARGEST_SINGLE))


def _step(dynamics: Dynamics, step: Node, arrives: Node, extra: dict[Node, Node]) -> Step:
    network = dynamics.network
    orders, draws = _normal_draws(len(dynamics.rates))
    normals = [normal for draw in draws for normal in draw.results]
    valid = dynamics.is_valid(graph.total(dynamics.rates))
    means = [select(valid, greatest(rate, 0) * step, 0) for rate in dynamics.rates]
    amounts = [fma(_deviation(mean), normal, mean) for mean, normal in zip(means, normals)]
    amounts, hit = _within_means(network, amounts)
    states = [greatest(state, 0) for state in dynamics.moved(amounts)]
    time = select(valid, select(arrives, dynamics.horizon, T + step), T)
    (turned,) = dynamics.at([dynamics.is_triggered], states, time)
    flag = select(greatest(*states) > 1e100, driver.EXPLODED, dynamics.flag_after(arrives, turned))
    reports = {
        BOUNDARY_HITS: BOUNDARY_HITS + hit,
        GREW_FROM_FEW: GREW_FROM_FEW | _grows_from_few(dynamics),
        **{peak: greatest(peak, state) for state, peak in peaks(network).items()},
    }
    routine = {
        **dict(zip(dynamics.states, states)),
        **{
            accumulator: accumulator + amount
            for accumulator, amount in dynamics.counted(amounts).items()
        },
        **dynamics.totals.increased(dynamics.totals.along(T, time, states, amounts)),
        T: time,
        FLAG: select(valid, flag, driver.BAD_RATE),
    }
    return Step([orders, *draws, routine | reports | extra], [*reports, *extra])


def _trace_adaptive(dynamics: Dynamics) -> Step:
    limits = [each.longest_step(dynamics.rates) for each in event_thresholds(dynamics, TOLERANCE)]
    sized = step_size(dynamics, dynamics.rates, least(*limits), negligible=5.0)
    step = select(sized.passes, sized.step, 0)
    return _step(dynamics, step, sized.passes & sized.arrives, {PROPOSED: sized.next_step})


def _trace_fixed(dynamics: Dynamics) -> Step:
    gap = dynamics.horizon - T
    arrives = gap <= _FIXED_STEP * (1 + 1e-6)
    return _step(dynamics, select(arrives, gap, _FIXED_STEP), arrives, {})


class EulerMaruyama(Solver):
    name = "euler-maruyama"
    title = "the Euler-Maruyama method"
    form = "continuous"
    options = MappingProxyType(
        {"tolerance": Option(TOLERANCE, 0.002, (0.0, 0.5)), "step": Option(_FIXED_STEP)}
    )
    is_reversible = True

    def trace(self, dynamics: Dynamics) -> Step:
        return _trace_fixed(dynamics) if "step" in self.given else _trace_adaptive(dynamics)

    @property
    def kernel_key(self) -> Hashable:
        return type(self), "step" in self.given

    def diagnostic_rows(self, network: Network) -> list[Node]:
        return [BOUNDARY_HITS, GREW_FROM_FEW, *peaks(network).values()]

    def diagnose(self, network: Network, rows: np.ndarray) -> Attributes:
        """Warn of counts too low for a diffusion."""
        hits, grew, *highest = rows
        low = {
            state.value: (peak > 0) & (peak < LOW_COUNT)
            for state, peak in zip(peaks(network), highest)
        }
        causes = [f"an infection grew from under {LOW_COUNT} cases"] if (grew > 0).any() else []
        if names := [name for name, runs in low.items() if runs.any()]:
            causes.append(f"{listing(names)} stayed under {LOW_COUNT}")
        if causes:
            warn(
                f"counts are too low for euler-maruyama: {' and '.join(causes)}. The "
                'diffusion misjudges the randomness there; use method="tau-leap" or "gillespie".'
            )
        return {"boundary_hits": int(np.nansum(hits))}
