"""Say why a run failed: which flow or value, when, and what to do about it."""

from __future__ import annotations

import numpy as np

from epiuq.compiler.program import Function
from epiuq.engine.running import driver
from epiuq.engine.running.blocks import FailedRun
from epiuq.engine.tracing.dynamics import inputs_of
from epiuq.errors import listing
from epiuq.expressions import graph
from epiuq.model.network import NOISE_RULE, Network


def explain(network: Network, is_discrete: bool, failure: FailedRun, budget: int) -> str:
    inputs = inputs_of(network)
    value = dict(zip(inputs, failure.inputs))
    when = f"at t = {failure.inputs[0]:.6g}"
    rates = Function(inputs, network.propensities if is_discrete else network.continuous_rates)(
        failure.inputs[:, None]
    )[:, 0]
    largest = max(network.states, key=lambda state: value[state])
    if broken := [noise.node.value for noise in network.noises if np.isnan(value[noise.node])]:
        return f"the noise {listing(broken)} has an invalid argument {when}: {NOISE_RULE}"
    if failure.status == driver.BAD_STATE:
        bad = [
            n
            for n in inputs
            if not (np.isfinite(value[n]) or n.kinds & graph.TOTAL)
            or (n.kinds & graph.STATE and value[n] < 0)
        ]
        return (
            f"an event {when} set {listing(f'{node.value} to {value[node]:g}' for node in bad)}. "
            "Values must be finite and compartments non-negative: bound them with max() or min()."
        )
    if failure.status == driver.CASCADE:
        return (
            f"events keep firing each other {when}. Change what they set, so that none turns "
            "another's condition true again."
        )
    if failure.status == driver.UNLOCATED:
        return (
            f"a condition on time cannot be located after {when.removeprefix('at ')}, so it "
            "cannot be handled exactly. Write it so that t appears once, as in t > 10 or mod(t, "
            "7) < 2."
        )
    if failure.status == driver.EXPLODED or value[largest] > 1e100:
        return (
            f"the run exploded: {largest.value} reached {value[largest]:.3g} {when}. Check the "
            "flows into it, or stop earlier."
        )
    if failure.status == driver.BAD_RATE:
        index = int(np.argmin(np.where(np.isfinite(rates), rates, -np.inf)))
        flow = network.flows[index]
        used = [node for node in graph.symbols_in([flow.rate]) if node is not graph.T]
        used.sort(key=lambda node: value[node] >= 0)
        return (
            f"flow {flow.label} has the rate {rates[index]:.6g} {when}, with "
            f"{listing(f'{node.value} = {value[node]:.6g}' for node in used) or 'no inputs'}. A "
            "rate must be finite and not negative: check these values first."
        )
    index = int(np.argmax(np.append(np.nan_to_num(rates, nan=np.inf), -np.inf)))
    busiest = (
        f"flow {network.flows[index].label} has the rate {rates[index]:.3g}"
        if len(rates)
        else "nothing flows"
    )
    if failure.status == driver.UNBOUNDED:
        return (
            f"no bound on the rates can be found just after {when[3:]}, where {busiest}. Keep "
            "them finite."
        )
    if failure.status == driver.STALLED:
        return (
            f"the solver stalled {when}, where {busiest}. Look for a rate that grows without "
            "bound, or that flips back and forth with the state."
        )
    return (
        f"the run used up its budget of {budget:,} events or steps {when}, where {busiest}. Raise "
        'max_steps, or use method="tau-leap" or "ode" for large populations.'
    )
