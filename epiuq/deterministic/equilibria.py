"""Equilibria, stable or not: Newton's method from many starts, for each set of pathogens."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import Time, Variables
from epiuq.compiler.program import Function
from epiuq.deterministic.linearisation import Linearisation, disease_free
from epiuq.deterministic.validity import check_slopes, warn_of_seasons
from epiuq.errors import EpiuqError, warn
from epiuq.expressions.graph import T
from epiuq.model.model import Model, require_model
from epiuq.model.network import Network
from epiuq.simulation.draws import Draws
from epiuq.steady.long_run import carriers_of_others, dense_system, is_stable, long_run
from epiuq.steady.susceptibles import cured

SEARCH_LIMIT = "found by a numerical search, which can miss an equilibrium"
MAX_PATHOGENS = 6
MAX_OF_A_KIND = 12


class Face:
    """The states in which just the ``present`` pathogens circulate, with the model's totals."""

    def __init__(self, network: Network, present: Sequence[str], table: np.ndarray) -> None:
        self.network = network
        self.present = tuple(present)
        self.absent = carriers_of_others(network, present)
        self.system = dense_system(network, self.absent)
        self.conserved = self.system.conserved(self.start(table))
        self.units = self.system.units(self.start(table))
        free = self.system.free
        self.carrying = np.array(
            [np.isin(free, network.carriers[p]) for p in present], float
        ).reshape(-1, len(free))

    def start(self, table: np.ndarray) -> np.ndarray:
        return cured(self.network, table, self.absent)

    def equations(self, start: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return residuals (point, row) and Jacobians that also hold the conserved totals in
        place.
        """
        table = np.repeat(start, len(states), axis=1)
        table[self.system.rows] = states.T
        holding = self.conserved.T @ self.conserved
        residuals = self.system.balance(table)[0].T - (states - start[self.system.rows].T) @ holding
        return residuals, self.system.matrices(table) - holding

    def newton(self, start: np.ndarray, states: np.ndarray, deflated: np.ndarray) -> np.ndarray:
        """``deflated`` points solve slopes / prevalence = 0, which has no disease-free root.

        The states are in ``units``, so that their total means something.
        """
        units = self.units
        from_here = states
        roots = []
        for _ in range(80):
            residuals, matrices = self.equations(start, from_here * units)
            residuals /= units
            matrices *= units / units[:, None]
            matrices -= (
                1e-15 * np.abs(matrices).max(axis=(1, 2), keepdims=True) * np.eye(states.shape[1])
            )
            usable = np.isfinite(matrices).all(axis=(1, 2)) & (np.linalg.slogdet(matrices)[0] != 0)
            from_here = from_here[usable]
            deflated = deflated[usable]
            change = -np.linalg.solve(matrices[usable], residuals[usable, :, None])[..., 0]
            total = from_here.sum(axis=1)
            carried = from_here @ self.carrying.T
            done = (np.abs(change) <= 1e-9 * from_here + 1e-15 * total[:, None]).all(axis=1)
            roots.append((from_here + change)[done])
            repulsion = 1 + deflated * (change @ self.carrying.T / carried).sum(axis=1)
            moved = np.clip(
                from_here + change / repulsion[:, None], from_here / 20, 5 * total[:, None]
            )
            going = ~done & (carried > 1e-13 * total[:, None]).all(axis=1)
            from_here = moved[going]
            deflated = deflated[going]
            if not going.any():
                break
        return np.vstack(roots)

    def search(self, table: np.ndarray, hints: np.ndarray) -> Iterator[np.ndarray]:
        """Return tables of one column. ``hints`` are tables of states worth starting from."""
        start = self.start(table)
        rows = self.system.rows
        generator = np.random.default_rng(0)
        size = len(rows)
        known = np.hstack([start, cured(self.network, hints, self.absent)])[rows].T / self.units
        known = known[np.isfinite(known).all(axis=1)]
        count = int(np.clip(2e8 / size**3, 4, 300))
        bases = known[np.arange(count) % len(known)]
        infected = self.carrying.any(axis=0)
        scattered = generator.dirichlet(np.ones(size), count) * (
            bases.sum(axis=1, keepdims=True) + 1e-9
        )
        share = 10 ** generator.uniform(-4, 0, (count, 1))
        seeds = np.vstack([known, np.where(infected, 0, bases) * (1 - share) + scattered * share])
        with np.errstate(all="ignore"):
            roots = self.newton(
                start,
                seeds,
                (np.arange(len(seeds)) % 3 > 0) & (np.arange(len(seeds)) >= len(known)),
            )
        found: list[np.ndarray] = []
        for root in roots:
            total = root.sum()
            root = np.where(np.abs(root) < 1e-13 * total, 0, root)
            is_new = not any(
                np.allclose(root, other, rtol=1e-5, atol=1e-11 * total) for other in found
            )
            if is_new and root.min() >= 0 and (self.carrying @ root > 1e-11 * total).all():
                found.append(root)
        if len(found) > MAX_OF_A_KIND:
            warn(f"the {kind_of(self.present)} equilibria seem to form a continuum; one is shown.")
        for root in sorted(
            found[: 1 if len(found) > MAX_OF_A_KIND else None], key=lambda x: x @ infected
        ):
            state = start.copy()
            state[rows, 0] = root * self.units
            yield state


def kind_of(present: Sequence[str]) -> str:
    return " + ".join(present) or "disease-free"


@dataclass(frozen=True)
class Equilibrium:
    present: tuple[str, ...]
    table: np.ndarray  # one column


def _is_at_rest(network: Network, table: np.ndarray) -> bool:
    """A state found with some pathogens held at zero is no equilibrium if they are imported."""
    slopes, traffic = dense_system(network).balance(table)
    return bool((np.abs(slopes) <= 1e-6 * traffic + 1e-12 * traffic.max(initial=0)).all())


def find_equilibria(network: Network, table: np.ndarray, reached: np.ndarray) -> list[Equilibrium]:
    """``reached`` is where the ODE ends up, which is the best of starts."""
    if len(network.carriers) > MAX_PATHOGENS:
        raise EpiuqError(
            f"equilibria are searched for up to {MAX_PATHOGENS} pathogens. Use submodel()."
        )
    free, exists = disease_free(network, table)
    found = [Equilibrium((), free)] if exists[0] else []
    hints = np.hstack([free, reached]) if exists[0] else reached
    for count in range(bool(network.carriers), len(network.carriers) + 1):
        for present in itertools.combinations(network.carriers, count):
            face = Face(network, present, table)
            if face.carrying.any(axis=1).all() and face.system.free:
                states = list(face.search(table, hints))
                states = [
                    s for s in states if not any(np.allclose(s, e.table, 1e-6) for e in found)
                ]
                found += [Equilibrium(present, state) for state in states]
                hints = np.hstack([hints, *states])
    return [each for each in found if _is_at_rest(network, each.table)]


def describe(model: Model, network: Network, table: np.ndarray, dim: str) -> xr.Dataset:
    """Return each compartment, the prevalence and the stability, for the equilibria in
    ``table``.
    """
    system = dense_system(network)
    names = model.inner.names
    inputs = (*network.parameters, *network.states)
    shares = model.inner.structure.as_run([names.prevalence(p) for p in network.carriers])
    prevalence = Function((*inputs, T), shares)(
        np.vstack([table, np.full(table.shape[1], model.start)])
    )
    units = system.units(table)
    matrices = system.matrices(table) * units / units[:, None]
    if table.shape[1] and len(conserved := system.conserved(table)):
        # Totals cannot change, so their zero eigenvalues say nothing about stability.
        within = np.linalg.svd(conserved * units)[2][len(conserved) :]
        matrices = within @ matrices @ within.T
    eigenvalues = np.sort(np.linalg.eigvals(matrices).astype(complex), axis=1)[:, ::-1]
    # A running total, such as the dead, has no equilibrium of its own.
    states = np.full((len(network.states), table.shape[1]), np.nan)
    states[system.free] = table[system.rows]
    for state, stages in model.inner.structure.stages.items():
        states[network.positions[state]] = states[[network.positions[k] for k in stages]].sum(
            axis=0
        )
    variables: Variables = {}
    first = 0
    for name in names.named("compartments"):
        array = names.scope.arrays[name]
        shape = [len(names.scope.strata[d]) for d in array.dims]
        variables[name] = (
            (dim, *array.dims),
            states[first : first + len(array.nodes)].T.reshape(-1, *shape),
        )
        first += len(array.nodes)
    extras = {
        "stable": (dim, is_stable(matrices)),
        "eigenvalue_real": ((dim, "mode"), eigenvalues.real),
        "eigenvalue_imag": ((dim, "mode"), eigenvalues.imag),
        **({"prevalence": ((dim, "pathogen"), prevalence.T)} if shares else {}),
    }
    used = {
        d
        for dims, _ in (*variables.values(), *extras.values())
        for d in dims
        if d in names.scope.strata
    }
    coords = results.labels({d: labels for d, labels in names.scope.strata.items() if d in used})
    return xr.Dataset(
        {**variables, **{k: v for k, v in extras.items() if k not in variables}}, coords
    )


def equilibria(model: Model, *, time: Time | None = None) -> xr.Dataset:
    """The disease-free, single-pathogen and co-endemic states, stable and unstable.

    Conserved totals keep their initial values. The search is by Newton's method from many starts,
    and can miss an equilibrium.

    Parameters
    ----------
    model : Model
        The model.
    time : number or date, default None
        The instant at which rates that vary are held. None means the model's start.

    Returns
    -------
    Dataset
        Each compartment, ``prevalence``, ``stable`` and the eigenvalues, over ``equilibrium``. The
        coordinate ``kind`` names the pathogens present.

    Examples
    --------
    >>> model = epiuq.Model(
    ...     flows=["S -> I : beta * S * I / 20", "I -> S : I"],
    ...     compartments={"S": 19, "I": 1},
    ...     parameters={"beta": 2},
    ...     pathogens={"flu": ["I"]},
    ... )
    >>> epiuq.equilibria(model)["I"].values.round(6)
    array([ 0., 10.])
    """
    linearisation = Linearisation(require_model(model), "initial", time)
    network = linearisation.network
    table = linearisation.table(Draws(model).in_declared_compartments())
    reached, unbounded = long_run(network, table)
    found = find_equilibria(network, table, reached)
    if unbounded[0]:
        warn(
            "from its initial state the population grows without bound, and reaches no equilibrium."
        )
    elif not found:
        warn("no equilibrium was found. The population may drift or cycle for ever.")
    states = np.hstack([table[:, :0], *(each.table for each in found)])
    check_slopes(network, states, "the stability of a state without it")
    warn_of_seasons(linearisation)
    dataset = describe(model, network, states, "equilibrium")
    kinds = np.array(
        [kind_of(each.present) if network.carriers else "steady" for each in found], str
    )
    dataset = dataset.assign_coords(equilibrium=np.arange(len(found)))
    if "kind" not in dataset:
        dataset = dataset.assign_coords(kind=("equilibrium", kinds))
    attrs = results.attributes(model, "equilibria", {"time": time})
    return dataset.assign_attrs(
        attrs, caveat=SEARCH_LIMIT, unbounded=int(unbounded[0]), time=linearisation.instant
    )
