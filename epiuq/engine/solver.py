"""The record that describes a solver. Each file of ``solvers`` fills one in."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from epiuq.aliases import Attributes
from epiuq.compiler.tape import Layout, NumbaRoutine, Routine, SubroutineCall
from epiuq.engine.running.blocks import FailedRun
from epiuq.engine.tracing.dynamics import Dynamics, Form
from epiuq.errors import between
from epiuq.expressions.graph import Node
from epiuq.model.network import Network


class Placeable(Protocol):
    """A part of a step that is no plain routine, and lays out its own rows."""

    def placed(self, layout: Layout) -> SubroutineCall | NumbaRoutine: ...


@dataclass(frozen=True)
class Step:
    """The routines of one step, in order. ``memory`` lists the rows carried between steps."""

    routines: Sequence[Routine | Placeable]
    memory: Sequence[Node] = ()


Trace = Callable[[Dynamics], Step]


@dataclass(frozen=True)
class Option:
    """A number that the user may give, strictly between the limits. Steps read it in ``row``."""

    row: Node
    default: float | None = None
    limits: tuple[float, float] = (0.0, math.inf)
    trace: Trace | None = None  # in place of the solver's own, when the option is given
    example: str = ""  # if there is one, the option is required


@dataclass(frozen=True)
class Review:
    """Rows that a solver keeps from each run, and what judges them when the runs have ended."""

    rows: Callable[[Network], list[Node]]
    # From those rows as (row, run), it warns if need be, and gives the result's attributes.
    judge: Callable[[Network, np.ndarray], Attributes]


@dataclass(frozen=True)
class Solver:
    name: str  # what ``method=`` calls it
    title: str  # what a report calls it
    trace: Trace
    options: Mapping[str, Option] = field(default_factory=dict)
    form: Form = "continuous"
    random: bool = True
    reversible: bool = False  # whether noise can run a flow backwards
    review: Review | None = None
    # Runs that are flagged as stiff go to the solver that `stiff` gives, or else to `rescue`.
    stiff: Callable[[Network], Solver | None] | None = None
    rescue: Callable[..., FailedRun | None] | None = None
    given: Mapping[str, float] = field(default_factory=dict)

    @property
    def is_discrete(self) -> bool:
        """Whether it counts whole persons."""
        return self.form in ("discrete", "stepped")

    def is_random_for(self, network: Network) -> bool:
        """With noise, even the ODE is."""
        return self.random or bool(network.noises)

    def using(self, **given: float) -> Solver:
        """The same solver with these values for its options."""
        solver = self
        for name, value in given.items():
            option = self.options[name]
            checked = {name: between(name, value, *option.limits)}
            solver = replace(
                solver, trace=option.trace or solver.trace, given={**solver.given, **checked}
            )
        return solver

    @property
    def values(self) -> dict[Node, float]:
        """What the row of each option holds."""
        found = {
            each.row: self.given.get(name, each.default) for name, each in self.options.items()
        }
        return {row: value for row, value in found.items() if value is not None}
