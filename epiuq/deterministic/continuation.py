"""Follow equilibria along one parameter, through folds, by pseudo-arclength continuation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from epiuq import results
from epiuq.aliases import Time
from epiuq.deterministic.equilibria import SEARCH_LIMIT, Face, describe, find_equilibria, kind_of
from epiuq.deterministic.linearisation import Linearisation, disease_free
from epiuq.errors import EpiuqError, is_number, shorten, warn
from epiuq.model.model import Model, require_model
from epiuq.simulation.draws import Draws
from epiuq.steady.long_run import long_run

_LONGEST_STEP = 0.02
_SHORTEST_STEP = 1e-7
_MAX_POINTS = 2000
_SEARCHES = 9  # parameter values at which branches are looked for


@dataclass(frozen=True)
class _Sweep:
    """The parameter's span, as positions from 0 to 1."""

    linearisation: Linearisation
    label: str
    low: float
    high: float

    def values(self, positions: ArrayLike) -> np.ndarray:
        return self.low + (self.high - self.low) * np.atleast_1d(positions)

    def tables(self, positions: ArrayLike) -> np.ndarray:
        return self.linearisation.values(
            Draws(self.linearisation.model)
            .in_declared_compartments()
            .varied({self.label: self.values(positions)})
        )


class _Branch:
    """A point is the free compartments over ``scale``, and then the position."""

    def __init__(self, sweep: _Sweep, face: Face, state: np.ndarray, position: float) -> None:
        self.sweep = sweep
        self.face = face
        self.scale = state.sum()
        self.folds: list[np.ndarray] = []
        first = np.append(state / self.scale, position)
        tangent = np.linalg.svd(self._linearised(first)[1])[2][-1]
        tangent *= np.sign(tangent[-1]) or 1
        backward, forward = (list(self._follow(first, way * tangent)) for way in (-1, 1))
        self.points = np.array([*backward[::-1], first, *forward])

    def _linearised(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nudge = 1e-7 if point[-1] < 0.5 else -1e-7
        starts = self.face.start(self.sweep.tables([point[-1], point[-1] + nudge]))
        states = point[None, :-1] * self.scale
        (residual,), (matrix,) = self.face.equations(starts[:, :1], states)
        slope = (self.face.equations(starts[:, 1:], states)[0][0] - residual) / nudge
        return residual / self.scale, np.column_stack([matrix, slope / self.scale])

    def _step(
        self, point: np.ndarray, tangent: np.ndarray, length: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the point that far along, with its tangent; None if it cannot be reached."""
        point = point + length * tangent
        for _ in range(8):
            if not 0 <= point[-1] <= 1:
                return None
            residual, matrix = self._linearised(point)
            sides = np.column_stack([np.append(-residual, 0), np.eye(len(point))[-1]])
            try:
                change, ahead = np.linalg.solve(np.vstack([matrix, tangent]), sides).T
            except np.linalg.LinAlgError:
                return None
            point = point + change
            if np.abs(change).max() < 1e-10 * np.abs(point).max():
                ahead /= np.linalg.norm(ahead)
                inside = (
                    point[:-1].min() > -1e-12 and (self.face.carrying @ point[:-1] > 1e-11).all()
                )
                return (point, ahead) if inside and ahead @ tangent > 0.97 else None
        return None

    def _follow(self, first: np.ndarray, tangent: np.ndarray) -> Iterator[np.ndarray]:
        point = first
        length = _LONGEST_STEP / 4
        for count in range(_MAX_POINTS):
            while (reached := self._step(point, tangent, length)) is None:
                length /= 2
                if length < _SHORTEST_STEP:
                    return
            if reached[1][-1] * tangent[-1] < 0:
                self.folds.append(self._fold(point, tangent, length))
                yield self.folds[-1]
            point, tangent = reached
            yield point
            size = max(1, point[:-1].sum())
            if size > 1e4 or (count > 20 and np.linalg.norm(point - first) < length / 2):
                return  # off to infinity, or round a loop
            length = min(1.5 * length, _LONGEST_STEP * size)

    def _fold(self, point: np.ndarray, tangent: np.ndarray, length: float) -> np.ndarray:
        low = 0.0
        high = length
        fold = point
        for _ in range(25):
            middle = (low + high) / 2
            fold, ahead = self._step(point, tangent, middle) or (fold, -tangent)
            low, high = (middle, high) if ahead[-1] * tangent[-1] > 0 else (low, middle)
        return fold

    def passes_through(self, state: np.ndarray, position: float) -> bool:
        point = np.append(state / self.scale, position)
        starts = self.points[:-1]
        along = np.diff(self.points, axis=0)
        lengths = np.linalg.norm(along, axis=1)
        share = np.clip(
            ((point - starts) * along).sum(axis=1) / np.maximum(lengths, 1e-30) ** 2, 0, 1
        )
        distances = np.linalg.norm(starts + share[:, None] * along - point, axis=1)
        return bool((distances < 0.05 * lengths + 1e-5).any())

    def table(self) -> np.ndarray:
        table = self.face.start(self.sweep.tables(self.points[:, -1]))
        table[self.face.system.rows] = np.maximum(self.points[:, :-1].T * self.scale, 0)
        return table


def _endemic_branches(sweep: _Sweep, positions: np.ndarray) -> list[_Branch]:
    network = sweep.linearisation.network
    tables = sweep.tables(positions)
    reached, _ = long_run(network, tables)
    branches: list[_Branch] = []
    for column, position in enumerate(positions):
        for found in find_equilibria(network, tables[:, [column]], reached[:, [column]]):
            if found.present or not network.carriers:
                face = Face(network, found.present, tables)
                state = found.table[face.system.rows, 0]
                known = (b for b in branches if b.face.present == found.present)
                if state.any() and not any(
                    branch.passes_through(state, position) for branch in known
                ):
                    branches.append(_Branch(sweep, face, state, position))
    return branches


def bifurcation(
    model: Model, parameter: str, span: tuple[float, float], *, time: Time | None = None
) -> xr.Dataset:
    """Follow the equilibria along one parameter, by pseudo-arclength continuation.

    Parameters
    ----------
    model : Model
        The model.
    parameter : str
        The parameter to vary.
    span : (float, float)
        The parameter's lowest and highest value.
    time : number or date, default None
        The instant at which rates that vary are held. None means the model's start.

    Returns
    -------
    Dataset
        The variables of ``equilibria`` over ``point``, with the coordinates ``value``, ``branch``,
        ``kind`` and ``fold``, which is true where a branch turns back.

    References
    ----------
    Allgower and Georg (1990), Numerical Continuation Methods, Springer.

    Examples
    --------
    >>> model = epiuq.Model(
    ...     flows=["S -> I : beta * S * I / 20", "I -> S : I"],
    ...     compartments={"S": 19, "I": 1},
    ...     parameters={"beta": 2},
    ...     pathogens={"flu": ["I"]},
    ... )
    >>> branches = epiuq.bifurcation(model, "beta", (0.5, 3))
    >>> bool(branches["fold"].any())
    False
    """
    label = require_model(model).inner.label(parameter)
    limits = model.inner.limits(label)
    ends = list(span) if np.ndim(span) == 1 else []
    if (
        len(ends) != 2
        or not all(map(is_number, ends))
        or not limits[0] <= ends[0] < ends[1] <= min(limits[1], 1e300)
    ):
        raise EpiuqError(
            f"span needs (low, high), within {label}'s range {list(limits)}; got {shorten(span)}."
        )
    sweep = _Sweep(Linearisation(model, time=time), label, *ends)
    network = sweep.linearisation.network
    positions = np.linspace(0, 1, 201)
    table, exists = disease_free(network, sweep.tables(positions))
    exists &= bool(network.carriers)
    parts: list[tuple[np.ndarray, np.ndarray, tuple[str, ...], np.ndarray]] = [
        (table[:, exists], positions[exists], (), np.zeros(exists.sum(), bool))
    ]
    with np.errstate(all="ignore"):
        for branch in _endemic_branches(sweep, np.linspace(0.001, 0.999, _SEARCHES)):
            folds = np.isin(branch.points[:, -1], [fold[-1] for fold in branch.folds])
            parts.append((branch.table(), branch.points[:, -1], branch.face.present, folds))
    tables, places, kinds, turns = zip(*parts)
    counts = [len(each) for each in places]
    if not sum(counts):
        warn(f"no equilibrium was found for {label} in {ends}.")
    dataset = describe(model, network, np.hstack(tables), "point")
    extras = {
        "value": sweep.values(np.concatenate(places)),
        "branch": np.repeat(np.arange(len(parts)), counts),
        "kind": np.repeat([kind_of(kind) for kind in kinds], counts),
        "fold": np.concatenate(turns),
    }
    if clash := extras.keys() & set(dataset.data_vars):
        raise EpiuqError(f"the result needs the name '{clash.pop()}'. Rename that compartment.")
    attrs = results.attributes(
        model, "bifurcation", {"parameter": label, "span": ends, "time": time}
    )
    dataset = dataset.assign_coords({name: ("point", values) for name, values in extras.items()})
    return dataset.assign_attrs(attrs, parameter=label, caveat=SEARCH_LIMIT)
