"""The multitype branching process that the flows become while the infected are few.

It is solved for s, the probability that one case's line survives, which keeps its digits near R0 =
1.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import At, Attributes, Labelled, Time, Times
from epiuq.compiler.math.linear_solve import LARGEST_DENSE
from epiuq.compiler.program import Function
from epiuq.deterministic.linearisation import Linearisation
from epiuq.engine.ensemble import Ensemble, Settings
from epiuq.engine.state import InitialStates
from epiuq.errors import EpiuqError
from epiuq.expressions import graph
from epiuq.expressions.calculus import gradient, jacobian
from epiuq.expressions.graph import PARAMETER, STATE, TIME, ZERO, Node, T, greatest, select
from epiuq.generations.matrix import SECOND_ORDER, nudged
from epiuq.inference.locations import over_locations
from epiuq.memory import joined
from epiuq.model.calendar import Timeline
from epiuq.model.model import Model
from epiuq.model.network import Event, Flow, Network, is_scheduled
from epiuq.origins.choice import draws_from, warn_of_starting_over
from epiuq.simulation.draws import Draws
from epiuq.simulation.samples import Samples
from epiuq.solvers.ode.dopri5 import Ode
from epiuq.stochastic.dispersion import Dispersion, dispersed_survival, read_dispersion
from epiuq.stochastic.survival import NOBODY, CaseEvents, eventual_survival
from epiuq.stochastic.validity import check_branching, events_to_come

_HORIZON = graph.symbol("branching horizon", PARAMETER)


def _gains_and_losses(
    network: Network, rates: Sequence[Node], carriers: Sequence[int], survival: Sequence[Node]
) -> tuple[list[Node], list[Node]]:
    """Return the two sides of the backward equations, ds/dt = gains - losses, for each kind of
    case.
    """
    events = CaseEvents.of(network, carriers)
    cases = [network.states[index] for index in carriers]
    own = [rates[flow] for flow in events.flows]
    # The floor on 1 - s only guards the ODE's round-off.
    some_child = events.some_child(survival, lambda chance: greatest(0, 1 - chance))
    gains: list[list[Node]] = [[] for _ in carriers]
    exits: list[list[Node]] = [[] for _ in carriers]
    if len(cases) > LARGEST_DENSE:
        # Every kind may infect every other, so infections are summed in one sweep, not by pairs.
        infections = [at for at, ends in enumerate(events.ends) if ends == NOBODY]
        summed = gradient([(some_child[at], own[at]) for at in infections], cases)
        for kind, rate in enumerate(summed):
            gains[kind].append(greatest(0, rate) * greatest(0, 1 - survival[kind]))
        own = [ZERO if ends == NOBODY else rate for rate, ends in zip(own, events.ends)]
    for (event, kind), rate in jacobian(own, cases).items():
        rate = select(rate < SECOND_ORDER, 0, rate)
        if events.ends[event] == kind:
            exits[kind].append(rate)
            gains[kind].append(rate * some_child[event])
        elif events.ends[event] == NOBODY:
            gains[kind].append(rate * some_child[event] * greatest(0, 1 - survival[kind]))
    return [graph.total(g) for g in gains], [graph.total(e) * s for e, s in zip(exits, survival)]


def _scheduled_rates(network: Network, events: Sequence[Event]) -> list[Node]:
    """Return the rates as functions of time, with these timed events, in this order, written in."""
    current: dict[Node, Node] = {}
    for event in events:
        sets = {k: v for k, v in event.assignments.items() if not (k.kinds | v.kinds) & STATE}
        values = graph.substitute(
            graph.substitute(list(sets.values()), {T: event.condition.args[0]}), current
        )
        current |= {k: select(event.condition, v, current.get(k, k)) for k, v in zip(sets, values)}
    return graph.substitute(network.rates, current)


def _backward_network(
    network: Network, carriers: Sequence[int], events: Sequence[Event]
) -> Network:
    """Return the backward equations as flows, with time running back from the horizon."""
    survival = [
        graph.symbol(f"survival of {network.states[index].value}", STATE) for index in carriers
    ]
    gains, losses = _gains_and_losses(
        network, _scheduled_rates(network, events), carriers, survival
    )
    held = {state: graph.symbol(f"{state.value} at rest", PARAMETER) for state in network.states}
    rates = graph.substitute([*gains, *losses], {**held, T: _HORIZON - T})
    changes = [((kind, sign),) for sign in (1, -1) for kind in range(len(carriers))]
    flows = tuple(
        Flow("of the branching process", rate, (), change) for rate, change in zip(rates, changes)
    )
    return Network(tuple(survival), (_HORIZON, *network.parameters, *held.values()), flows)


def _timed_events(draws: Draws, table: np.ndarray) -> list[Event]:
    network = draws.model.inner.network
    events = [event for event in events_to_come(draws) if is_scheduled(event)]
    inputs = (*network.parameters, *network.states)
    times = Function(inputs, [event.condition.args[0] for event in events])(
        table[:, np.isfinite(table).all(axis=0)]
    )
    order = np.argsort(times[:, :1].ravel(), kind="stable").tolist()
    if (np.diff(times[order], axis=0) < 0).any():
        raise EpiuqError('the draws put the events in different orders. Use method="gillespie".')
    return [events[index] for index in order]


def survival_until(
    draws: Draws, carriers: Sequence[int], table: np.ndarray, timeline: Timeline
) -> np.ndarray:
    """Return s as (kind, time, draw). ``table`` has the parameters as they are before any event."""
    network = draws.model.inner.network
    count = len(draws)
    events = _timed_events(draws, table)
    key = ("backward", tuple(carriers), tuple(map(id, events)))
    backward = network.remember(key, lambda: _backward_network(network, carriers, events))
    starts = np.vstack(
        [np.zeros((2, count)), nudged(network, table), np.ones((len(carriers), count))]
    )
    settings = Settings(Ode().using(rtol=1e-10, atol=1e-14))

    def run(durations: np.ndarray) -> np.ndarray:
        ensemble = Ensemble(InitialStates.from_table(backward, starts), settings, strict=False)
        batch = ensemble.run(durations, backward.states)
        if (batch.failed & np.isfinite(table).all(axis=0)).any():
            raise EpiuqError(
                "the branching process cannot be solved; is a rate negative at some time? "
                f"{batch.reason}"
            )
        return np.minimum(batch.values.transpose(0, 2, 1), 1)

    if not any(rate.kinds & TIME for rate in backward.rates):
        return run(timeline.times - timeline.opens)
    found = []
    for time in timeline.times:  # each horizon has equations of its own
        starts[1] = time
        found.append(run(np.array([time - timeline.opens])))
    return np.concatenate(found, axis=1)


def log_extinction(
    draws: Draws,
    linearisation: Linearisation,
    target: str,
    timeline: Timeline | None,
    dispersion: Dispersion | None = None,
) -> np.ndarray:
    """Return the log of the probability that the line of one case dies out, as (kind, time,
    draw).
    """
    network = draws.model.inner.network
    table = linearisation.table(draws)
    if dispersion is not None:
        survival = dispersed_survival(draws, linearisation.network, target, table, dispersion)[
            :, None
        ]
    elif timeline is None:
        survival = eventual_survival(linearisation.network, network.extinction_sets[target], table)[
            :, None
        ]
    else:
        count = len(network.parameters)
        table[:count] = linearisation.without_white_noise(draws.table())[:count]
        survival = survival_until(draws, network.extinction_sets[target], table, timeline)
    with np.errstate(divide="ignore"):
        return np.log1p(-survival)


def extinction_values(
    draws: Draws,
    linearisation: Linearisation,
    target: str,
    timeline: Timeline | None,
    dispersion: Dispersion | None = None,
) -> np.ndarray:
    """Return the probability of extinction from the initial state, as (time, draw)."""
    network = draws.model.inner.network
    rows = len(network.parameters) + np.array(network.extinction_sets[target])

    def of_part(part: Draws) -> np.ndarray:
        logs = log_extinction(part, linearisation, target, timeline, dispersion)
        cases = part.table()[rows][:, None]
        return np.exp((np.where((cases == 0) & np.isinf(logs), 0, logs) * cases).sum(axis=0))

    return joined(of_part(draws[part]) for part in draws.parts(_most_draws(len(rows), timeline)))


def _most_draws(kinds: int, timeline: Timeline | None) -> int:
    return 2**23 // (kinds * (kinds if timeline is None else len(timeline.times))) + 1


def labelled(values: np.ndarray, draws: Draws, timeline: Timeline | None, *own: str) -> Labelled:
    """Return an array over (draw, time, ...) as an xarray variable, with the dimensions that
    apply.
    """
    times = () if timeline is None else (len(timeline.times),)
    dims = (*draws.dims, *("time",) * len(times), *own)
    return dims, values.reshape(draws.shape + times + values.shape[2:])


def finish_branching(
    draws: Draws,
    linearisation: Linearisation,
    timeline: Timeline | None,
    probabilities: np.ndarray,
    from_start: bool,
    is_dispersed: bool = False,
) -> Attributes:
    """Say what failed or may not hold, and return the attributes that record the state used.

    The first axis of ``probabilities`` is the draws.
    """
    linearisation.undefined(draws, probabilities.T).report("the probability of extinction", draws)
    check_branching(draws, linearisation, timeline, from_start, is_dispersed)
    first = draws[:1]
    states = linearisation.table(first)[len(linearisation.network.parameters) :]
    attrs = linearisation.report(first, states)[0] | draws.initial.attributes()
    if timeline is not None:
        attrs.pop("meaning", None)
    return attrs if draws.ids is None else {k: v for k, v in attrs.items() if k != "state"}


@over_locations
def introductions(
    model: Model,
    times: Times | None = None,
    *,
    samples: Samples | None = None,
    origin: str | None = None,
    at: At = "disease-free",
    time: Time | None = None,
    dispersion: Dispersion | None = None,
) -> xr.Dataset:
    """The probability that one introduced case of each kind dies out, by the branching process.

    Parameters
    ----------
    model : Model
        The model.
    times : numbers, dates or dict, default None
        Give the probability by each of these times. None means eventually.
    samples : Dataset, DataFrame or dict of arrays, default None
        Draws of parameters or initial values, such as a posterior. None means the model's own
        values.
    origin : str, default None
        Where each draw of a posterior begins: ``"fit"``, in its own state at the last datum, or
        ``"start"``. None starts over, with a warning if that matters.
    at : str or dict, default "disease-free"
        The state to linearise at: ``"disease-free"``, ``"initial"``, or the values of compartments.
    time : number or date, default None
        The instant at which rates that vary are held. None means the model's start.
    dispersion : float or str, default None
        The negative binomial k of the number that one case infects, or the name of a parameter that
        holds it. It replaces the model's own variation between cases. Smaller means more
        superspreading.

    Returns
    -------
    Dataset
        ``probability`` over ``sample``, ``time``, ``case`` and ``pathogen``. A case that does not
        carry the pathogen gives 1.

    References
    ----------
    Allen and van den Driessche (2013), Mathematical Biosciences 243, 99-108.

    Examples
    --------
    >>> round(epiuq.introductions(epiuq.load("sir"))["probability"].item(), 4)
    0.3333
    """
    draws = draws_from(model, samples, origin)
    model = draws.model
    network = model.inner.network
    model.inner.require_pathogens()
    linearisation = Linearisation.of(draws, at, time).for_outbreak()
    timeline = None if times is None else model.inner.timeline(times, linearisation.instant)
    dispersion = read_dispersion(model, dispersion, timeline)
    shape = (len(draws), 1 if timeline is None else len(timeline.times), len(network.infected))
    probabilities = np.ones((*shape, len(network.extinction_sets)))
    for column, (target, carriers) in enumerate(network.extinction_sets.items()):
        parts = draws.parts(_most_draws(len(carriers), timeline))
        logs = joined(
            log_extinction(draws[part], linearisation, target, timeline, dispersion)
            for part in parts
        )
        probabilities[..., column][..., np.searchsorted(network.infected, carriers)] = np.exp(
            logs
        ).T

    def one_case(few: Draws) -> np.ndarray:
        held = Linearisation.of(few, at, time).for_outbreak()
        span = timeline and model.inner.timeline(timeline.times[-1:], held.instant)
        return np.exp(
            log_extinction(few, held, list(network.extinction_sets)[-1], span, dispersion)
        )

    warn_of_starting_over(draws, samples, origin, one_case)
    attrs = finish_branching(
        draws,
        linearisation,
        timeline,
        probabilities,
        from_start=False,
        is_dispersed=dispersion is not None,
    )
    coords = {**draws.coords("probability", "case"), **(timeline.coords() if timeline else {})}
    coords |= {
        "case": [network.states[i].value for i in network.infected],
        "pathogen": list(network.extinction_sets),
    }
    attrs |= results.attributes(
        model, "introductions", {**linearisation.options(), "dispersion": dispersion}
    )
    return xr.Dataset(
        {"probability": labelled(probabilities, draws, timeline, "case", "pathogen")}, coords, attrs
    )
