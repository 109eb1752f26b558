"""Reproduction numbers, from the next-generation matrix (van den Driessche and Watmough 2002).

Tables here have a row for each parameter and then each compartment, and a column for each draw.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epiuq.aliases import Numbers
from epiuq.compiler.jacobians import jacobian_function
from epiuq.compiler.math.linear_solve import LARGEST_DENSE, Pattern
from epiuq.expressions.calculus import Entries, Rule, Sum, chain_rule, jacobian_of_sums
from epiuq.expressions.graph import T
from epiuq.generations.per_case import has_power_of_cases, per_case_flows
from epiuq.memory import TABLE_ENTRIES, joined
from epiuq.model.network import Network

# Derivatives are taken just inside the boundary, where I / N and min(I, cap) have theirs.
JUST_ABOVE_ZERO = 1e-60


SECOND_ORDER = 1e-40  # entries below this come from the nudge that lifts the infected off zero


_ENDLESS = 1e14


def _flows(network: Network, pathogen: str) -> tuple[list[Sum], list[Sum], Rule]:
    """Return each carrier's new infections and its other net losses, whose slopes are F and V."""
    carriers = network.extinction_sets[pathogen]
    pathogens = [pathogen] if pathogen in network.carriers else network.carriers
    infections = {flow for each in pathogens for flow, _ in network.infections[each]}
    new: list[Sum] = []
    moved: list[Sum] = []
    for index in carriers:
        effects = [(n, flow, n > 0 and flow in infections) for flow, n in network.effects[index]]
        new.append([(n, network.rates[flow]) for n, flow, is_new in effects if is_new])
        moved.append([(-n, network.rates[flow]) for n, flow, is_new in effects if not is_new])
    return new, moved, chain_rule


def next_generation(network: Network, pathogen: str) -> tuple[Entries, Entries]:
    """Return F, the new infections, and V, the transitions, as formulas."""
    new, moved, _ = _flows(network, pathogen)
    cases = [network.states[index] for index in network.extinction_sets[pathogen]]
    return jacobian_of_sums(new, cases), jacobian_of_sums(moved, cases)


def spectral_radii(matrices: np.ndarray) -> np.ndarray:
    """Return the radii of (row, column, draw) matrices with no negative entry."""
    if len(matrices) == 1:
        return np.abs(matrices[0, 0])
    if len(matrices) == 2:
        (a, b), (c, d) = matrices
        return (a + d + np.sqrt(np.abs((a - d) ** 2 + 4 * b * c))) / 2
    finite = np.isfinite(matrices).all(axis=(0, 1))
    eigenvalues = np.linalg.eigvals(np.where(finite, matrices, 0).transpose(2, 0, 1))
    return np.where(finite, np.abs(eigenvalues).max(axis=1, initial=0), np.nan)


class _NextGeneration:
    def __init__(self, network: Network, pathogen: str, per_case: bool) -> None:
        new, moved, rule = (per_case_flows if per_case else _flows)(network, pathogen)
        cases = [network.states[index] for index in network.extinction_sets[pathogen]]
        inputs = (*network.parameters, *network.states, T)
        self._jacobian = both = jacobian_function(inputs, [*new, *moved], cases, rule)
        size = len(cases)
        count = np.searchsorted(both.rows, size)
        self.new = Pattern(both.rows[:count], both.columns[:count], size)
        self.moved = Pattern(both.rows[count:] - np.uint32(size), both.columns[count:], size)

    def entries(self, table: np.ndarray) -> np.ndarray:
        values = self._jacobian(table)
        values[np.abs(values) < SECOND_ORDER] = 0
        return values

    def radii(self, table: np.ndarray, among: Sequence[int] | None) -> np.ndarray:
        """With the infections that arrive elsewhere left out, the radius is that of one block."""
        values = self.entries(table)
        new = values[: len(self.new.rows)]
        if among is not None:
            new[~np.isin(self.new.rows, among)] = 0
        moved = values[len(self.new.rows) :]
        if self.new.size > LARGEST_DENSE:
            return np.array([self._radius(*pair) for pair in zip(new.T, moved.T)])
        # Only the states that new infections start in matter, and they are few.
        used = np.flatnonzero((np.abs(new) > 0).any(axis=1))
        starts, row_of = np.unique(self.new.rows[used], return_inverse=True)
        sides = np.zeros((self.new.size, len(starts), table.shape[1]))
        sides[starts, np.arange(len(starts))] = 1
        durations = self.moved.solve(moved, sides)
        matrices = np.zeros((len(starts), *sides.shape[1:]))
        for row, entry in zip(row_of, used):
            matrices[row] += new[entry] * durations[self.new.columns[entry]]
        # A negative duration means that some kind of case multiplies without any new infection.
        endless = durations.min(axis=(0, 1), initial=0) < -1e-9 * durations.max(
            axis=(0, 1), initial=0
        )
        return np.where(endless, np.inf, spectral_radii(matrices))

    def offspring(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = self.entries(table)
        starts, row_of = np.unique(self.new.rows, return_inverse=True)
        new = np.zeros((self.new.size, len(starts), table.shape[1]))
        new[self.new.columns, row_of] = values[: len(row_of)]
        transposed = Pattern(self.moved.columns, self.moved.rows, self.moved.size)
        return starts, transposed.solve(values[len(row_of) :], new)

    def _radius(self, new: np.ndarray, moved: np.ndarray) -> float:
        from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

        if not (np.isfinite(new).all() and np.isfinite(moved).all()):
            return np.nan
        matrix = self.new.sparse(new)
        solve = self.moved.factorised(moved)
        durations = solve(matrix @ np.ones(self.new.size))
        if durations.min() < -1e-9 * durations.max():
            return np.inf
        operator = LinearOperator(matrix.shape, lambda x: matrix @ solve(x), dtype=float)
        try:
            return float(np.abs(eigs(operator, 1, v0=np.ones(self.new.size), maxiter=300)[0][0]))
        except ArpackError:  # such as a matrix of zeros, or many eigenvalues of one size
            return float(spectral_radii((matrix @ solve(np.eye(self.new.size)))[..., None])[0])


def _generation(network: Network, pathogen: str, per_case: bool) -> _NextGeneration:
    key = ("R0", pathogen, per_case)
    return network.remember(key, lambda: _NextGeneration(network, pathogen, per_case))


def mean_offspring(
    network: Network, target: str, table: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the kinds that new cases start as, and each case's children, as (kind, start,
    draw).
    """
    return _generation(network, target, per_case=False).offspring(_timed(network, table, 0.0))


def _radii(
    network: Network,
    pathogen: str,
    table: np.ndarray,
    per_case: bool,
    among: Sequence[int] | None = None,
) -> np.ndarray:
    generation = _generation(network, pathogen, per_case)
    entries = len(generation.new.rows) + min(generation.new.size, LARGEST_DENSE) ** 2
    size = max(1, 8 * TABLE_ENTRIES // entries)
    with np.errstate(all="ignore"):
        return joined(
            generation.radii(table[:, at : at + size], among)
            for at in range(0, table.shape[1], size)
        )


def reproduction_numbers(
    network: Network,
    table: np.ndarray,
    pathogen: str,
    time: Numbers = 0.0,
    among: Sequence[int] | None = None,
) -> np.ndarray:
    """Return how many cases each case causes, at the state in each column of ``table``.

    With no case present, that comes from the rates' slopes. With some, it comes from the rates for
    each case, so that what the cases add to a total such as N is not taken for their own effect.
    """
    carriers = len(network.parameters) + np.array(network.carriers[pathogen])
    present = table[carriers].sum(axis=0) > 0
    timed = _timed(network, table, time)
    if (slopeless := lacks_slope(network, table, pathogen, time)).any():
        timed[np.ix_(carriers, slopeless)] = 1  # what one case causes is well defined
        present |= slopeless
    radii = np.empty(table.shape[1])
    for per_case in np.unique(present).tolist():
        which = slice(None) if present.all() or not present.any() else present == per_case
        radii[which] = _radii(network, pathogen, timed[:, which], per_case, among)
    radii[np.isnan(table).any(axis=0)] = np.nan
    return np.where(radii > _ENDLESS, np.inf, radii)  # someone stays infectious for ever


def _timed(network: Network, table: np.ndarray, time: Numbers) -> np.ndarray:
    return np.vstack([nudged(network, table), np.broadcast_to(time, table.shape[1])])


def lacks_slope(
    network: Network, table: np.ndarray, pathogen: str, time: Numbers = 0.0
) -> np.ndarray:
    """Return where no case is present and, as with I^0.97, the slope depends on the nudge alone."""
    if not network.remember(("powers", pathogen), lambda: has_power_of_cases(network, pathogen)):
        return np.zeros(table.shape[1], bool)
    timed = _timed(network, table, time)
    further = np.where(timed == JUST_ABOVE_ZERO, 1e-30, timed)
    near, far = (_radii(network, pathogen, each, per_case=False) for each in (timed, further))
    carriers = len(network.parameters) + np.array(network.carriers[pathogen])
    return ~np.isclose(near, far, rtol=1e-3, atol=0, equal_nan=True) & ~table[carriers].any(axis=0)


def nudged(network: Network, table: np.ndarray) -> np.ndarray:
    table = table.copy()
    rows = len(network.parameters) + np.array(network.infected, int)
    table[rows] = np.maximum(table[rows], JUST_ABOVE_ZERO)
    return table
