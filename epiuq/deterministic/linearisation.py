"""The state and the instant at which R0 and the branching process look at a model."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from epiuq.aliases import At, Attributes, Coordinates, Time
from epiuq.compiler.program import Function
from epiuq.engine.ensemble import Ensemble, Settings
from epiuq.engine.failures import explain
from epiuq.engine.running import driver
from epiuq.engine.running.blocks import FailedRun
from epiuq.engine.tracing.kernel import dynamics_of
from epiuq.errors import EpiuqError, located, shorten, unknown, warn
from epiuq.expressions import graph
from epiuq.generations.matrix import JUST_ABOVE_ZERO, nudged
from epiuq.model.expansion.structure import settable
from epiuq.model.model import Model
from epiuq.model.network import Network
from epiuq.model.schema.validate import plain
from epiuq.simulation.draws import Draws, initial_states
from epiuq.solvers.ode.dopri5 import Ode
from epiuq.steady.subsystem import Subsystem
from epiuq.steady.susceptibles import cured

_NO_STEADY_STATE = (
    "without infection the population grows without bound, dies out or keeps cycling, so it has "
    'no steady state. Pass at="initial", or a dict of values.'
)


@dataclass(frozen=True)
class Undefined:
    """How many draws a quantity has no value for, and why the first has none. These add up."""

    count: int = 0
    reason: str = ""

    @classmethod
    def among(cls, draws: Draws, is_undefined: np.ndarray, reason: str) -> Undefined:
        if not is_undefined.any():
            return cls()
        if draws.ids is not None:
            reason += f" The first is {draws.describe(int(np.argmax(is_undefined)))}."
        return cls(int(is_undefined.sum()), reason)

    def __add__(self, other: Undefined) -> Undefined:
        return Undefined(self.count + other.count, self.reason or other.reason)

    def report(self, what: str, draws: Draws) -> None:
        """Refuse if the model's own values were asked about, and else warn."""
        if self.count and draws.ids is None:
            raise EpiuqError(f"{what} is undefined: {self.reason}")
        if self.count:
            warn(
                f"{what} is NaN for {min(self.count, len(draws))} of {len(draws)} samples: "
                f"{self.reason}"
            )


def disease_free(network: Network, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the disease-free state of each draw, and whether it has one with anybody in it."""
    system = Subsystem.of(network, network.infected)
    start = cured(network, table, network.infected)
    result, rested = system.settle(start)
    before = start[system.rows]
    after = result[system.rows]
    vanished = (after.sum(axis=0) <= 1e-9 * before.sum(axis=0)) & before.any(axis=0)
    return result, rested & ~vanished & (after >= 0).all(axis=0)


@dataclass(frozen=True)
class Linearisation:
    """``at`` is "disease-free", "initial" or a dict of values; rates are held at ``time``."""

    model: Model
    at: At = "disease-free"
    time: Time | None = None
    origin: float | None = None  # when the draws begin, if not at the model's start

    @classmethod
    def of(cls, draws: Draws, at: At = "disease-free", time: Time | None = None) -> Linearisation:
        return cls(draws.model, at, time, draws.start)

    def __post_init__(self) -> None:
        if not isinstance(self.at, Mapping) and self.at not in ("disease-free", "initial"):
            raise unknown("state", self.at, ["disease-free", "initial"])
        if self.instant < self.start:
            what = "the fit's origin" if self.is_resumed else "the model's start"
            raise EpiuqError(f"time = {self.instant:g} is before {what}.")

    @property
    def start(self) -> float:
        return self.model.start if self.origin is None else self.origin

    @property
    def is_resumed(self) -> bool:
        return self.start > self.model.start

    @property
    def instant(self) -> float:
        return self.start if self.time is None else self.model.inner.time_of(self.time)

    def for_outbreak(self) -> Linearisation:
        """After a fit, the next cases meet the susceptibles that the outbreak has left."""
        is_default = self.is_resumed and self.at == "disease-free"
        return replace(self, at="initial") if is_default else self

    @property
    def network(self) -> Network:
        network = self.model.inner.network
        return network.at_instant(self.instant)

    def without_white_noise(self, table: np.ndarray) -> np.ndarray:
        """Put white noise at its centre, since its last value says nothing of the next."""
        for noise in self.model.inner.network.noises if self.is_resumed else ():
            if noise.process == "gamma_white":
                table[self.model.inner.rows[noise.node.value]] = noise.centre
        return table

    def values(self, draws: Draws) -> np.ndarray:
        """Return the initial state, and the parameters at the instant, as events have left them."""
        table = draws.table()
        network = self.model.inner.network
        if network.events:
            ensemble = Ensemble(
                initial_states(draws, network), Settings(Ode()), strict=not draws.forced
            )
            rows = (*network.parameters, *(network.states if self.instant == self.start else ()))
            table[: len(rows)] = ensemble.run(np.array([self.instant]), (), rows).finals
        return self.without_white_noise(table)

    def table(self, draws: Draws) -> np.ndarray:
        """Return parameters and the chosen state, for each draw; NaN where there is none."""
        table = self.values(draws if self.at == "initial" else draws.in_declared_compartments())
        if self.at == "disease-free":
            start = table
            table, exists = disease_free(self.network, start)
            # Where there is no such state, an invalid rate is the likelier cause.
            table = np.where(exists, table, start)
            self.check_rates(draws, table)
            table[:, ~exists] = np.nan
            return table
        if isinstance(self.at, Mapping):
            self._set_state(table, self.at)
        self.check_rates(draws, table)
        return table

    def undefined(self, draws: Draws, values: np.ndarray) -> Undefined:
        """Say why some of the ``values`` found here are NaN. Their last axis is the draws."""
        is_undefined = np.isnan(values).reshape(-1, len(draws)).any(axis=0)
        reason = "a rate is negative or not finite."
        if is_undefined.any() and self.at == "disease-free":
            first = draws.in_declared_compartments()[np.flatnonzero(is_undefined)[:1]]
            if not disease_free(self.network, self.values(first))[1].all():
                reason = _NO_STEADY_STATE
        return Undefined.among(draws, is_undefined, reason)

    def _set_state(self, table: np.ndarray, state: Mapping[str, ArrayLike]) -> None:
        names = self.model.inner.names
        values = self.model.inner.values
        initial = table.copy()
        table[len(self.network.parameters) :] = 0
        for key, value in state.items():
            with located(f"at['{key}']"):
                settable(names, key, ("compartments",))
                for node, formula in names.scope.assigned(key, plain(value)).items():
                    table[values.row[node.value]] = values.compute(formula, initial)
                    if not (table[values.row[node.value]] >= 0).all():
                        raise EpiuqError(f"needs a value of at least 0; got {shorten(value)}.")

    def check_rates(self, draws: Draws, table: np.ndarray) -> None:
        network = self.network

        def validity() -> Function:
            dynamics = dynamics_of(network, "continuous")
            valid = dynamics.is_valid(graph.total(dict.fromkeys(dynamics.rates)))
            return Function((*network.parameters, *network.states), [valid])

        probe = nudged(network, table)
        invalid = network.remember("validity", validity)(probe)[0] == 0
        if invalid.any() and not draws.forced:
            first = int(np.argmax(invalid))
            # With a case in each class, the rate in the message is of a readable size.
            shown = np.where(probe[:, first] == JUST_ABOVE_ZERO, 1, probe[:, first])
            cause = explain(
                network, False, FailedRun(first, driver.BAD_RATE, np.append(self.instant, shown)), 0
            )
            raise EpiuqError(cause if draws.ids is None else f"{draws.describe(first)}: {cause}")
        table[:, invalid] = np.nan

    def rates(self, draws: Draws) -> np.ndarray:
        """Return each flow's rate with somebody in each compartment, to compare two origins."""
        network = self.network
        table = self.table(draws)
        table[len(network.parameters) :].clip(1, out=table[len(network.parameters) :])
        known = dict(zip((*network.parameters, *network.states), table))
        rates = np.broadcast_arrays(*graph.evaluate(network.rates, known), table[0])[:-1]
        return np.array(rates)

    def options(self) -> Attributes:
        return {"at": self.at, "time": self.time}

    def report(self, draws: Draws, states: np.ndarray) -> tuple[Attributes, Coordinates]:
        """Return attributes and coordinates that say where and when the model was looked at."""
        attrs: Attributes = {"time": self.instant}
        if self.network is not self.model.inner.network:
            attrs["meaning"] = f"as if every rate stayed as it is at t = {self.instant:g}"
        names = [state.value for state in self.network.states]
        varies = (states != states[:, :1]).any(axis=1) & (draws.ids is not None)
        attrs["state"] = json.dumps(
            {n: row[0] for n, row, v in zip(names, states, varies) if not v}
        )
        return attrs, {f"{n}*": ("sample", row) for n, row, v in zip(names, states, varies) if v}
