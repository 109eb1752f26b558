"""R0: the spectral radius of the next-generation matrix (van den Driessche and Watmough 2002)."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import At, Keys, Time
from epiuq.compiler.linear import LARGEST_DENSE, Pattern
from epiuq.compiler.program import Function
from epiuq.deterministic.linearisation import Linearisation, joined, nudged
from epiuq.errors import EpiuqError
from epiuq.expressions import graph
from epiuq.expressions.calculus import jacobian
from epiuq.expressions.graph import Node
from epiuq.model.draws import TABLE_ENTRIES, Draws, Samples
from epiuq.model.model import Model
from epiuq.model.network import Network

Entries = dict[tuple[int, int], Node]
SECOND_ORDER = 1e-40  # entries below this come from the nudge that lifts the infected off zero
_ENDLESS = 1e14


def next_generation(network: Network, pathogen: str) -> tuple[Entries, Entries]:
    """F, the new infections, and V, the transitions, over the pathogen's carriers."""
    carriers = network.carriers[pathogen]
    infections = {flow for flow, _ in network.infections[pathogen]}
    new = []
    moved = []
    for index in carriers:
        effects = [(n, flow, n > 0 and flow in infections) for flow, n in network.effects[index]]
        new.append(graph.weighted((n, network.rates[f]) for n, f, is_new in effects if is_new))
        moved.append(
            graph.weighted((-n, network.rates[f]) for n, f, is_new in effects if not is_new)
        )
    variables = [network.states[index] for index in carriers]
    return jacobian(new, variables), jacobian(moved, variables)


def spectral_radii(matrices: np.ndarray) -> np.ndarray:
    """For (row, column, draw) matrices with no negative entry."""
    if len(matrices) == 1:
        return np.abs(matrices[0, 0])
    if len(matrices) == 2:
        (a, b), (c, d) = matrices
        return (a + d + np.sqrt(np.abs((a - d) ** 2 + 4 * b * c))) / 2
    finite = np.isfinite(matrices).all(axis=(0, 1))
    eigenvalues = np.linalg.eigvals(np.where(finite, matrices, 0).transpose(2, 0, 1))
    return np.where(finite, np.abs(eigenvalues).max(axis=1, initial=0), np.nan)


class _NextGeneration:
    def __init__(self, network: Network, pathogen: str) -> None:
        with graph.uncollected():
            new, moved = next_generation(network, pathogen)
            size = len(network.carriers[pathogen])
            self.new = Pattern.of(new, size)
            self.moved = Pattern.of(moved, size)
            entries = [*new.values(), *moved.values()]
            entries = [graph.select(graph.apply("abs", e) < SECOND_ORDER, 0, e) for e in entries]
            self.entries = Function((*network.parameters, *network.states), entries)

    def radii(self, table: np.ndarray) -> np.ndarray:
        values = self.entries(table)
        new = values[: len(self.new.rows)]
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
        return spectral_radii(matrices)

    def _radius(self, new: np.ndarray, moved: np.ndarray) -> float:
        from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

        if not (np.isfinite(new).all() and np.isfinite(moved).all()):
            return np.nan
        matrix = self.new.sparse(new)
        solve = self.moved.factorised(moved)
        operator = LinearOperator(matrix.shape, lambda x: matrix @ solve(x), dtype=float)
        try:
            return float(np.abs(eigs(operator, 1, v0=np.ones(self.new.size), maxiter=300)[0][0]))
        except ArpackError:  # such as a matrix of zeros, or many eigenvalues of one size
            return float(spectral_radii((matrix @ solve(np.eye(self.new.size)))[..., None])[0])


def reproduction_numbers(network: Network, table: np.ndarray, pathogen: str) -> np.ndarray:
    """The pathogen's reproduction number at the state in each column of ``table``."""
    generation = network.remember(("R0", pathogen), lambda: _NextGeneration(network, pathogen))
    table = nudged(network, table)
    size = max(
        1,
        8
        * TABLE_ENTRIES
        // (len(generation.new.rows) + min(generation.new.size, LARGEST_DENSE) ** 2),
    )
    with np.errstate(all="ignore"):
        radii = joined(
            generation.radii(table[:, at : at + size]) for at in range(0, table.shape[1], size)
        )
    radii[np.isnan(table).any(axis=0)] = np.nan
    return np.where(radii > _ENDLESS, np.inf, radii)  # someone stays infectious for ever


def r0_values(draws: Draws, where: Linearisation, pathogen: str) -> np.ndarray:
    tables = (where.table(draws[part]) for part in draws.parts())
    return joined(reproduction_numbers(where.network, table, pathogen) for table in tables)


def r0(
    model: Model,
    *,
    samples: Samples | None = None,
    at: At = "disease-free",
    time: Time | None = None,
) -> xr.DataArray:
    """The basic reproduction number of each pathogen, from the next-generation matrix.

    Parameters
    ----------
    model : Model
        The model.
    samples : Dataset, DataFrame or dict of arrays, default None
        Draws of parameters or initial values, such as a posterior. None means the model's own
        values.
    at : str or dict, default "disease-free"
        ``"disease-free"``, the steady state that is reached once the infected are made susceptible
        again; ``"initial"``; or a dict of compartments, in which those left out are empty.
    time : number or date, default None
        The instant at which rates that vary are held. None means the model's start.

    Returns
    -------
    DataArray
        R0 over ``sample`` and ``pathogen``. The state used is in the attribute ``state``, or in
        coordinates such as ``S*`` where it differs between samples.

    References
    ----------
    van den Driessche and Watmough (2002), Mathematical Biosciences 180, 29-48.

    Examples
    --------
    >>> round(epiuq.r0(epiuq.load("sir")).item(), 6)
    3.0
    """
    draws = Draws.read(model, samples)
    pathogens = model.inner.network.pathogens()
    where = Linearisation(model, at, time)
    numbers = []
    states = []
    for part in draws.parts():
        table = where.table(draws[part])
        numbers.append(np.array([reproduction_numbers(where.network, table, p) for p in pathogens]))
        states.append(table[len(where.network.parameters) :].copy())
    where.undefined.report("R0", draws)
    attrs, coords = where.report(draws, joined(states))
    return xr.DataArray(
        joined(numbers).T.reshape(*draws.shape, -1),
        {**draws.coords(), "pathogen": pathogens, **coords},
        (*draws.dims, "pathogen"),
        name="R0",
        attrs=results.attributes(model, "r0", where.options()) | attrs,
    )


def r0_grid(
    model: Model, values: Keys, *, at: At = "disease-free", time: Time | None = None
) -> xr.DataArray:
    """R0 at every combination of some parameters' values.

    Parameters
    ----------
    model : Model
        The model.
    values : dict
        The values to try for each parameter.
    at : str or dict, default "disease-free"
        The state to linearise at: ``"disease-free"``, ``"initial"``, or the values of compartments.
    time : number or date, default None
        The instant at which rates that vary are held. None means the model's start.

    Returns
    -------
    DataArray
        R0 over each of those parameters and ``pathogen``.

    References
    ----------
    van den Driessche and Watmough (2002), Mathematical Biosciences 180, 29-48.

    Examples
    --------
    >>> epiuq.r0_grid(epiuq.load("sir"), {"beta": [0.1, 0.2]}).values.ravel()
    array([1., 2.])
    """
    if not isinstance(values, Mapping) or not values:
        raise EpiuqError('r0_grid needs the values to try, as {"beta": [...], "gamma": [...]}.')
    axes: dict[str, np.ndarray] = {}
    for name, each in values.items():
        axes |= Draws.read(model, {name: each}).columns
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    draws = Draws(model).varied({label: each.ravel() for label, each in zip(axes, mesh)})
    model.inner.values.check(draws.table(), draws.ids)
    pathogens = model.inner.network.pathogens()
    where = Linearisation(model, at, time)
    numbers = np.stack([r0_values(draws, where, pathogen) for pathogen in pathogens], axis=-1)
    where.undefined.note(draws, np.isnan(numbers).any(axis=1), "a rate is negative or not finite.")
    where.undefined.count = int(np.isnan(numbers).any(axis=1).sum())
    where.undefined.report("R0", draws)
    return xr.DataArray(
        numbers.reshape(*mesh[0].shape, -1),
        {**axes, "pathogen": pathogens},
        (*axes, "pathogen"),
        name="R0",
        attrs=results.attributes(model, "r0_grid", where.options()),
    )
