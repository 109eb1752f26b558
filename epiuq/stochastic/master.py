"""Exact answers for small models, from the master equation.

Nothing here subtracts one probability from another, so the smallest keep their digits.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import sparse

from epiuq import results
from epiuq.compiler.program import Function
from epiuq.errors import EpiuqError, warn
from epiuq.expressions import graph
from epiuq.model.calendar import Timeline
from epiuq.model.model import Model, require_model
from epiuq.model.network import Network
from epiuq.simulation.checks import require_counts
from epiuq.simulation.draws import Draws
from epiuq.simulation.initial_conditions import Declared
from epiuq.solvers.exact.direct import Gillespie

MAX_STATES = 250_000
MAX_EVENTS_DEEP = 25_000
MAX_WORK = 2e10
_LARGEST_SQUARED = 1500
_SIZE = graph.symbol("outbreak size", graph.STATE)


@dataclass(frozen=True)
class Chain:
    """State 0 is the start. Nothing leaves a state that is extinct or past the cap."""

    states: np.ndarray  # (state, compartment)
    rates: sparse.csr_array  # (from, to)
    extinct: np.ndarray
    capped: np.ndarray

    @property
    def leaving(self) -> np.ndarray:
        return np.asarray(self.rates.sum(axis=1))


def _too_large(found: int, start: np.ndarray, followed: int, closed: bool) -> EpiuqError:
    bound = math.comb(int(start.sum()) + followed - 1, followed - 1)
    closed &= bound >= found
    count = f"up to {bound:,}" if bound < 10**15 else f"up to 1e{len(str(bound)) - 1}"
    return EpiuqError(
        f"the master equation has {count if closed else 'an unbounded number of'} states here; "
        f"the search stopped at {found:,} (limits: {MAX_STATES:,} states, {MAX_EVENTS_DEEP:,} "
        "events deep). Use "
        + ("a smaller population" if closed else "cap= in extinction()")
        + ", or simulate."
    )


def _chain(
    draws: Draws, network: Network, carriers: tuple[int, ...], cap: int | None = None
) -> Chain:

    if network.varies_in_time or network.events or network.noises:
        raise EpiuqError(
            "the master equation is solved for constant rates, with no events or noise. "
            "Simulate instead."
        )
    table = draws.table()[:, 0]
    count = len(network.parameters)
    start = np.append(table[count:], np.zeros(len(network.states) + count - len(table)))
    if isinstance(draws.initial, Declared) and (np.abs(start - np.round(start)) > 1e-9).any():
        raise EpiuqError("the master equation needs whole initial counts. Round them.")
    followed = {*network.dynamic_states, *carriers, *range(len(table) - count, len(start))}
    changes = np.zeros((len(network.flows), len(start)), np.int64)
    for row, flow in enumerate(network.flows):
        for index, change in flow.stoichiometry:
            changes[row, index] = change * (index in followed)
    function = network.remember(
        "rates", lambda: Function((*network.parameters, *network.states), network.propensities)
    )
    states = [np.round(start).astype(np.int64)]
    number = {states[0].tobytes(): 0}
    edges = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
    done = 0
    for _ in range(MAX_EVENTS_DEEP):
        if done == len(states) or len(states) > MAX_STATES:
            break
        frontier = np.array(states[done : done + 20_000])
        rates = function(
            np.vstack([np.repeat(table[:count, None], len(frontier), axis=1), frontier.T])
        )
        rates[
            :, (frontier[:, carriers].sum(axis=1) == 0) | (frontier.max(axis=1) > (cap or np.inf))
        ] = 0
        for bad, at in np.argwhere(~((rates > -1e-12) & (rates < np.inf))):
            raise EpiuqError(
                f"flow {network.flows[bad].label} has the rate {rates[bad, at]:g} in the state "
                f"{frontier[at]}."
            )
        flows, sources = np.nonzero(rates * np.abs(changes).sum(axis=1)[:, None] > 0)
        targets = []
        for state in frontier[sources] + changes[flows]:
            targets.append(number.setdefault(state.tobytes(), len(states)))
            if targets[-1] == len(states):
                states.append(state)
        edges.append((done + sources, np.array(targets, int), rates[flows, sources]))
        done += len(frontier)
    if done < len(states):
        raise _too_large(
            len(states),
            start,
            len(followed),
            changes[:, : len(table) - count].sum(axis=1).max() <= 0,
        )
    sources, targets_of_all, values = map(np.concatenate, zip(*edges))
    found = np.array(states)
    extinct = found[:, carriers].sum(axis=1) == 0
    matrix = sparse.csr_array((values, (sources, targets_of_all)), shape=(len(found), len(found)))
    return Chain(found, matrix, extinct, ~extinct & (found.max(axis=1) > (cap or np.inf)))


def _uniformised(jumps: sparse.csr_array, start: np.ndarray, expected: float) -> np.ndarray:
    """Return ``start`` after a Poisson number of steps of the jump matrix."""
    from scipy.stats import poisson

    weights = poisson.pmf(np.arange(int(expected + 15 * math.sqrt(expected)) + 100), expected)
    result = np.zeros_like(start)
    for weight in weights:
        result += weight * start
        start = jumps @ start
    return result / result.sum(axis=0)


def extinct_by(draws: Draws, target: str, timeline: Timeline, cap: int | None) -> np.ndarray:
    """Return the probability of extinction by each time, and of having passed the cap."""

    network = draws.model.inner.network
    chain = _chain(draws, network, network.extinction_sets[target], cap)
    pace = max(chain.leaving.max(), 1e-300)
    size = len(chain.states)
    jumps = (chain.rates.T / pace + sparse.diags_array(1 - chain.leaving / pace)).tocsr()
    spans = pace * np.diff(timeline.times, prepend=timeline.opens)
    if size > _LARGEST_SQUARED and spans.sum() * jumps.nnz > MAX_WORK:
        raise EpiuqError(
            f"{size:,} states over so long a time are too much work. Use mean_extinction_time()."
        )
    probabilities = np.eye(size, 1)
    found = []
    for span in spans:
        if size <= _LARGEST_SQUARED and span > 2000 + size**2 / 10:
            doublings = math.ceil(math.log2(span))
            matrix = _uniformised(jumps, np.eye(size), span / 2**doublings)
            for _ in range(doublings):
                matrix = matrix @ matrix
                matrix /= matrix.sum(axis=0)
            probabilities = matrix @ probabilities
        else:
            probabilities = _uniformised(jumps, probabilities, span)
        found.append([probabilities[chain.extinct].sum(), probabilities[chain.capped].sum()])
    return np.array(found).T


def _mean_time(chain: Chain) -> float:
    """Eliminate every state but the start, in the manner of Grassmann, Taksar and Heyman (1985).

    In a banded order, only a window of states has links at any moment.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    if chain.extinct[0]:
        return 0.0
    alive = np.flatnonzero(~chain.extinct)
    inner = chain.rates[alive][:, alive]
    order = reverse_cuthill_mckee((inner + inner.T).tocsr(), symmetric_mode=True)
    absorbed = np.asarray(chain.rates[alive][:, np.flatnonzero(chain.extinct)].sum(axis=1))[order]
    links = inner[order][:, order].tocoo()
    start = int(np.flatnonzero(order == 0)[0])
    width = int(np.abs(links.row - links.col).max(initial=0)) + 1
    if len(alive) * width**2 > MAX_WORK:
        raise EpiuqError(
            f"the {len(alive):,} states are too much work for the mean time. Use a smaller "
            "population."
        )
    slot = np.arange(len(alive)) % width
    slot[start] = width
    enters = np.maximum(links.row, links.col)
    by_entry = np.argsort(enters)
    ends = np.searchsorted(enters[by_entry], np.arange(len(alive)) + width)
    # Two more columns: the rate of extinction, and time spent.
    window = np.zeros((width + 1, width + 3))
    for state in range(len(alive)):
        new = by_entry[ends[state - 1] if state else 0 : ends[state]]
        window[slot[links.row[new]], slot[links.col[new]]] += links.data[new]
        here = slot[state]
        window[here, -2:] += absorbed[state], 1
        if state != start:
            window[here, here] = 0
            row = window[here].copy()
            sources = np.flatnonzero(window[:, here])
            if not row[:-1].any():
                return math.inf
            window[sources] += np.outer(window[sources, here] / row[:-1].sum(), row)
            window[here] = window[:, here] = 0
    return float(window[width, -1] / window[width, -2])


def _exact_draws(model: Model) -> Draws:
    draws = Draws(require_model(model))
    model.inner.require_pathogens()
    require_counts(draws, Gillespie())
    return draws


def mean_extinction_time(model: Model) -> xr.DataArray:
    """The exact mean time until each pathogen first dies out, for a small model.

    Parameters
    ----------
    model : Model
        The model.

    Returns
    -------
    DataArray
        The mean time from the start, over ``pathogen``.

    References
    ----------
    Grassmann, Taksar and Heyman (1985), Operations Research 33, 1107-1116.

    Examples
    --------
    >>> model = epiuq.Model(
    ...     flows=["S -> I : beta * S * I / 20", "I -> S : I"],
    ...     compartments={"S": 19, "I": 1},
    ...     parameters={"beta": 2},
    ...     pathogens={"flu": ["I"]},
    ... )
    >>> round(epiuq.mean_extinction_time(model.replace(parameters={"beta": 0})).item(), 6)
    1.0
    """
    draws = _exact_draws(model)
    network = model.inner.network
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        means = [
            _mean_time(_chain(draws, network, carriers))
            for carriers in network.extinction_sets.values()
        ]
    if not np.isfinite(means).all():
        warn(
            "a mean time to extinction is infinite, or beyond 1e308, the largest number that can "
            "be held."
        )
    coords = {"pathogen": list(network.extinction_sets)}
    attrs = results.attributes(model, "mean_extinction_time", {})
    return xr.DataArray(
        np.where(np.isnan(means), np.inf, means), coords, name="mean_time", attrs=attrs
    )


def _size_distribution(draws: Draws, pathogen: str) -> np.ndarray:
    own = draws.model.inner.network
    network = own.remember(
        ("sized", pathogen), lambda: own.counting(_SIZE, own.infections[pathogen])
    )
    chain = _chain(draws, network, own.carriers[pathogen])
    ended = chain.leaving == 0
    jumps = (chain.rates / np.where(ended, 1, chain.leaving)[:, None]).T.tocsr()
    moving = np.eye(len(ended), 1)[:, 0]
    stopped = np.zeros(len(ended))
    for step in range(int(MAX_WORK / 10 / (jumps.nnz + 3000))):
        stopped += moving * ended
        moving = jumps @ moving
        if moving.sum() < (1e-300 if step < MAX_EVENTS_DEEP else 1e-16):
            return np.bincount(
                chain.states[:, -1] + chain.states[0, own.carriers[pathogen]].sum(), stopped
            )
    raise EpiuqError(
        f"outbreaks of {pathogen} go on too long to have a final size. Simulate instead."
    )


def final_size(model: Model) -> xr.DataArray:
    """The exact distribution of the number ever infected, for a small model.

    Parameters
    ----------
    model : Model
        The model.

    Returns
    -------
    DataArray
        The probability over ``infections``, first cases included, and ``pathogen``.

    References
    ----------
    Black and Ross (2015), Journal of Theoretical Biology 367, 159-165.

    Examples
    --------
    >>> model = epiuq.load("sir").replace(compartments={"S": 1, "I": 1})
    >>> epiuq.final_size(model).values.ravel()
    array([0. , 0.4, 0.6])
    """
    draws = _exact_draws(model)
    pathogens = model.inner.require_pathogens()
    found = [_size_distribution(draws, pathogen) for pathogen in pathogens]
    largest = max(map(len, found))
    return xr.DataArray(
        np.transpose(
            [np.pad(probabilities, (0, largest - len(probabilities))) for probabilities in found]
        ),
        {"infections": np.arange(largest), "pathogen": pathogens},
        name="probability",
        attrs=results.attributes(model, "final_size", {}),
    )
