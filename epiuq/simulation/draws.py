"""Sets of parameter draws, and the values that each gives a model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from epiuq.aliases import Coordinates, Numbers, Priors
from epiuq.engine.state import ONE_RUN, InitialStates
from epiuq.engine.tracing.dynamics import input_rows, was_true
from epiuq.engine.tracing.totals import TOTALS_BEGAN
from epiuq.errors import EpiuqError, listing, located, warn
from epiuq.expressions.graph import Node, T
from epiuq.files.stores import drawn_name
from epiuq.memory import TABLE_ENTRIES
from epiuq.model.model import Model, require_model
from epiuq.model.network import Network
from epiuq.model.priors.joint import JointPrior
from epiuq.model.priors.libraries import CORRELATED
from epiuq.simulation.initial_conditions import Declared, Endemic, InitialCondition
from epiuq.simulation.samples import (
    AT_ORIGIN,
    GIVEN,
    Samples,
    as_column,
    unpack,
    warn_of_changed_values,
    warn_of_scenario_priors,
)


@dataclass(frozen=True, eq=False)
class Draws:
    """A model with some of its values drawn. With no ``ids`` it is the model's one point."""

    model: Model
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    ids: np.ndarray | None = None  # label each sample, and pick its random streams
    forced: dict[str, np.ndarray] = field(default_factory=dict)  # set after the scenario
    at_origin: dict[str, np.ndarray] = field(default_factory=dict)  # a stochastic fit's states
    condition: InitialCondition | None = None  # in place of the model's own

    @classmethod
    def of(cls, model: Model, columns: Mapping[str, np.ndarray]) -> Draws:
        model.inner.values.refuse_drawn_dependents(columns)
        return cls(model, dict(columns), np.arange(len(next(iter(columns.values())))))

    @classmethod
    def read(cls, model: Model, samples: Samples | None, reviewed: bool = True) -> Draws:
        require_model(model)
        if samples is None:
            return cls(model)
        with located("samples"):
            named, labels = unpack(samples)
            arrays = {name: as_column(name, named[name]) for name in named}
            at_origin = {k: arrays.pop(k) for k in named if str(k).endswith(AT_ORIGIN)}
            given = {k[: -len(GIVEN)]: arrays.pop(k) for k in named if str(k).endswith(GIVEN)}
            label = model.inner.values.label
            columns = {label(name): each for name, each in arrays.items()}
            lengths = {len(values) for values in columns.values()}
            if len(lengths) != 1 or 0 in lengths:
                sizes = listing(f"{name} has {len(values)}" for name, values in columns.items())
                raise EpiuqError(f"needs arrays of one length, and not empty ({sizes or 'none'}).")
        at_origin = {name: each for name, each in at_origin.items() if len(each) in lengths}
        local = {label(name): np.resize(each, min(lengths)) for name, each in given.items()}
        draws = replace(cls.of(model, local | columns), at_origin=at_origin)
        if reviewed:
            warn_of_scenario_priors(model, columns, samples)
        warn_of_changed_values(model, columns, samples)
        usable = labels is not None and labels.dtype.kind in "iu" and labels.min() >= 0
        if labels is not None and usable and len(np.unique(labels)) == len(labels):
            return replace(draws, ids=labels.astype(np.int64))
        return draws

    def __len__(self) -> int:
        return 1 if self.ids is None else len(self.ids)

    @cached_property
    def initial(self) -> InitialCondition:
        """Return where each draw's run begins."""
        if self.condition is not None:
            return self.condition
        return Endemic.of(self) if self.model.inner.is_endemic else Declared()

    @property
    def start(self) -> float:
        """Return when the runs begin."""
        time = None if self.condition is None else self.condition.time
        return self.model.start if time is None else time

    def in_declared_compartments(self) -> Draws:
        """Return the same draws, with the parameters that they begin with."""
        return replace(self, condition=(self.condition or Declared()).in_declared_compartments())

    def __getitem__(self, which: slice | np.ndarray) -> Draws:
        if self.ids is None:
            return self
        columns = {label: values[which] for label, values in self.columns.items()}
        forced = {label: values[which] for label, values in self.forced.items()}
        at_origin = {name: values[which] for name, values in self.at_origin.items()}
        return self._part(which, Draws(self.model, columns, self.ids[which], forced, at_origin))

    def _part(self, which: slice | np.ndarray, part: Draws) -> Draws:
        """Give ``part`` the beginnings at ``which``, so that none is worked out twice."""
        initial = self.initial.take(which)
        if self.condition is not None:
            return replace(part, condition=initial)
        vars(part)["initial"] = initial
        return part

    def repeated(self, ids: np.ndarray) -> Draws:
        """Return copies of the first draw, with these labels."""
        return replace(self[np.zeros(len(ids), int)], ids=ids)

    def varied(self, forced: Mapping[str, np.ndarray], which: np.ndarray | None = None) -> Draws:
        """Return the draws at ``which`` (by default, copies of the first), with some values
        forced.
        """
        count = len(next(iter(forced.values())))
        which = np.zeros(count, int) if which is None else which
        picked = self[which]
        ids = np.arange(count) if picked.ids is None else picked.ids
        return self._part(
            which, Draws(self.model, picked.columns, ids, picked.forced | dict(forced))
        )

    def parts(self, most: int | None = None) -> list[slice]:
        size = max(1, TABLE_ENTRIES // max(1, len(self.model.inner.values.inputs)))
        size = max(1, min(size, most or size))
        return [slice(at, min(at + size, len(self))) for at in range(0, len(self), size)]

    def declared_table(self) -> np.ndarray:
        """Return every parameter and declared initial value, as (input, draw)."""
        values = self.model.inner.values
        if self.ids is None:
            return values.point[:, None].copy()
        return values.table(self.columns, len(self), forced=self.forced)

    def table(self, checked: bool = True) -> np.ndarray:
        """Return every parameter and compartment where the runs begin, as (input, draw)."""
        table = self.initial.table(self)
        if checked and not self.forced:
            is_declared = isinstance(self.initial, Declared)
            self.model.inner.values.check(table if is_declared else self.declared_table(), self.ids)
            self.initial.require_known(self)
        return table

    def are_valid(self) -> np.ndarray:
        """Return whether all of each draw's values are finite and within their ranges."""
        return np.asarray(self.model.inner.values.valid(self.declared_table()).all(axis=0))

    def require_valid(self) -> None:
        """Refuse a value that is outside its range, whether it was drawn or forced."""
        declared = replace(self, condition=Declared())
        for part in self.parts():
            self.model.inner.values.check(declared[part].declared_table(), declared[part].ids)

    def values_of(self, formula: Node) -> Numbers:
        """Return a formula of parameters and initial values, for each draw."""
        return self.model.inner.values.compute(formula, self.table())

    def typed_fractions(self) -> list[str]:
        """Return the compartments that the user, and no draw, set to a fraction of a person."""
        if self.start > self.model.start or self.model.inner.is_endemic:
            return []
        return self.model.inner.values.typed_fractions(self.columns)

    @property
    def dims(self) -> tuple[str, ...]:
        return () if self.ids is None else ("sample",)

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.ids is None else (len(self.ids),)

    def coords(self, *taken: str) -> Coordinates:
        """Return the sample labels, with the draws beside them, under names that are not ``taken``.

        A drawn state ``I`` is ``I(0)``.
        """
        if self.ids is None:
            return {}
        states = {state.value for state in self.model.inner.network.states}
        coords: Coordinates = {"sample": self.ids}
        for label, values in self.columns.items():
            name = f"{label}(0)" if label in states else label
            coords[drawn_name(name) if name in taken else name] = ("sample", values)
        return coords

    def describe(self, position: int) -> str:
        if self.ids is None:
            return "the model's own values"
        columns = self.columns | self.forced
        values = listing((f"{label} = {each[position]:.6g}" for label, each in columns.items()), 16)
        return f"sample {self.ids[position]} ({values})"


def priors_of(model: Model, priors: Priors | None) -> JointPrior:
    """Return the priors in force: those given, else the model's."""
    values = require_model(model).inner.values
    if hasattr(priors, "data_vars") or hasattr(priors, "columns"):
        raise EpiuqError(CORRELATED)
    found = values.priors if priors is None else values.read_priors(priors)
    if not found:
        raise EpiuqError(
            'nothing is uncertain. Add [priors] to the model, or pass priors={"beta": '
            '"uniform(...)"}.'
        )
    if pinned := [label for label in found if values.is_pinned(label)]:
        warn(
            f"scenario '{model.scenario}' sets {listing(pinned)} after any draw, so a prior has no "
            "effect there. Put the prior in the scenario."
        )
    parents = {parent for prior in found.values() for parent in prior.parents}
    if late := [
        node.value
        for node in values.changes
        if node.value in parents and not values.is_redrawn(node)
    ]:
        warn(
            f"scenario '{model.scenario}' changes {listing(late)} after any draw, so the priors "
            "that use it do not follow. Give it a prior in the scenario, or change them instead."
        )
    return found


def initial_states(draws: Draws, network: Network, checked: bool = True) -> InitialStates:
    """Return the initial states. What ``network`` has beyond the model's own starts at 0."""
    rows = input_rows(network)
    own = network.remember(
        "own rows", lambda: np.array([rows[n] for n in draws.model.inner.inputs], int)
    )
    events = zip(network.events, was_true(network))
    disarmed = [rows[was] for event, was in events if not event.fires_at_start]

    def table(part: slice) -> np.ndarray:
        some = draws[part]
        values = some.table(checked)
        starts = np.zeros((len(rows), values.shape[1]))
        starts[rows[T]] = draws.start
        starts[own] = values
        if network.totals:
            starts[rows[TOTALS_BEGAN]] = draws.start
        starts[disarmed] = 1
        for row, kept in some.initial.memory(some).items():
            if row in rows:
                starts[rows[row]] = kept
        return starts

    if draws.ids is None:
        return InitialStates(network, ONE_RUN, table)
    return InitialStates(network, draws.ids, table, draws.describe)
