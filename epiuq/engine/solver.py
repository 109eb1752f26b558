"""What the engine asks of a solver. Each method in ``solvers`` is a subclass."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Protocol, Self, TypeAlias

import numpy as np

from epiuq.aliases import Attributes
from epiuq.compiler.program import Part
from epiuq.compiler.tape import Layout, Redirected, Routine
from epiuq.engine.running.blocks import FailedRun, Job, Kernel
from epiuq.engine.running.driver import STALLED, Block, Results
from epiuq.engine.tracing.dynamics import Dynamics, Form
from epiuq.errors import between
from epiuq.expressions.graph import Node
from epiuq.model.network import Network


class Placeable(Protocol):
    """A part of a step that is no plain routine, and lays out its own rows."""

    def placed(self, layout: Layout) -> Part: ...


StepPart: TypeAlias = Routine | Redirected | Placeable


@dataclass(frozen=True)
class Step:
    """The routines of one step, in order. ``memory`` lists the rows carried between steps."""

    routines: Sequence[StepPart]
    memory: Sequence[Node] = ()


@dataclass(frozen=True)
class Option:
    """A number that the user may give, strictly between the limits. Steps read it in ``row``."""

    row: Node
    default: float | None = None
    limits: tuple[float, float] = (0.0, math.inf)
    example: str = ""  # if there is one, the option is required


@dataclass(frozen=True)
class Solver(ABC):
    """A method of simulation, with the values that the user gave for its options."""

    name: ClassVar[str]  # what ``method=`` calls it
    title: ClassVar[str]  # what a report calls it
    form: ClassVar[Form]
    options: ClassVar[Mapping[str, Option]] = {}
    is_stochastic: ClassVar[bool] = True
    is_reversible: ClassVar[bool] = False  # whether noise can run a flow backwards

    given: Mapping[str, float] = field(default_factory=dict)

    @abstractmethod
    def trace(self, dynamics: Dynamics) -> Step:
        """Build one step as a graph."""

    @property
    def kernel_key(self) -> Hashable:
        """Solvers with equal keys trace the same step, and so share their kernels."""
        return type(self)

    def diagnostic_rows(self, network: Network) -> list[Node]:
        """Return the rows that ``diagnose`` needs from the end of each run."""
        return []

    def diagnose(self, network: Network, rows: np.ndarray) -> Attributes:
        """Warn of runs that did not suit the method, and return the result's attributes."""
        return {}

    def stiff_solver(self, network: Network) -> Solver | None:
        """Return the solver that takes over the runs which this one flags as stiff, all
        together.
        """
        return None

    def fallback(
        self, network: Network, kernel: Kernel, job: Job, block: Block, results: Results
    ) -> FailedRun | None:
        """Finish one run that is flagged as stiff and has no ``stiff_solver``, or give it up."""
        return FailedRun(results.offset, STALLED, block.starts[:, block.columns[0]])

    @property
    def is_discrete(self) -> bool:
        """Return whether it counts whole persons."""
        return self.form in ("discrete", "stepped")

    def is_random_for(self, network: Network) -> bool:
        """Return whether its runs of this network differ. With noise, even the ODE's do."""
        return self.is_stochastic or bool(network.noises)

    def using(self, **given: float) -> Self:
        """Return the same solver with these values for its options."""
        checked = {
            name: between(name, value, *self.options[name].limits) for name, value in given.items()
        }
        return replace(self, given={**self.given, **checked})

    @property
    def values(self) -> dict[Node, float]:
        """Return what the row of each option holds."""
        found = {
            each.row: self.given.get(name, each.default) for name, each in self.options.items()
        }
        return {row: value for row, value in found.items() if value is not None}
