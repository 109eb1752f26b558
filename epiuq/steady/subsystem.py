"""Steady states of some of the compartments, for many draws at once.

Tables here have a row for each parameter and then each compartment, and a column for each draw.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from epiuq.compiler.jacobians import jacobian_function
from epiuq.compiler.math.linear_solve import Pattern
from epiuq.compiler.program import Function
from epiuq.expressions.graph import STATE, ZERO
from epiuq.generations.matrix import JUST_ABOVE_ZERO
from epiuq.model.network import Network, combine

_MAX_STEPS = 600
_NEGLIGIBLE = 1e-14


class Subsystem:
    """The ODE of the influential compartments, while those ``absent`` are held at zero."""

    def __init__(self, network: Network, absent: tuple[int, ...]) -> None:
        self.network = network
        gone = set(absent)
        self.free = [index for index in network.dynamic_states if index not in gone]
        self.rows = len(network.parameters) + np.array(self.free, int)
        self.inputs = (*network.parameters, *network.states)
        rates = network.emptied(network.continuous_rates, absent)
        rates = [
            ZERO if any(index in gone for index, _ in flow.stoichiometry) else rate
            for flow, rate in zip(network.flows, rates)
        ]
        effects = [network.effects[index] for index in self.free]
        self.slopes = [combine(each, rates) for each in effects]
        traffic = [combine([(flow, abs(n)) for flow, n in each], rates) for each in effects]
        sums = [[(n, rates[flow]) for flow, n in each] for each in effects]
        self._jacobian = jacobian_function(
            self.inputs, sums, [network.states[i] for i in self.free]
        )
        self.pattern = self._jacobian.pattern(len(self.free))
        self.is_linear = not self._jacobian.kinds & STATE
        self._balance = Function(self.inputs, [*self.slopes, *traffic])

    @classmethod
    def of(cls, network: Network, absent: Sequence[int] = ()) -> Subsystem:
        return network.remember(("subsystem", tuple(absent)), lambda: cls(network, tuple(absent)))

    def balance(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the net flow into each free compartment, and its inflow plus outflow."""
        values = self._balance(table)
        return values[: len(self.free)], values[len(self.free) :]

    def jacobian(self, table: np.ndarray) -> np.ndarray:
        if not self.is_linear:
            table = table.copy()
            table[self.rows] = np.where(table[self.rows] == 0, JUST_ABOVE_ZERO, table[self.rows])
        return self._jacobian(table)

    def matrices(self, table: np.ndarray) -> np.ndarray:
        return self.pattern.dense(self.jacobian(table))

    @cached_property
    def _substances(self) -> np.ndarray:
        """Label the free compartments so that those between which anything moves share a label."""
        from scipy.cluster.hierarchy import DisjointSet

        linked = DisjointSet(range(len(self.network.states)))
        for flow in self.network.flows:
            for (first, _), (second, _) in itertools.pairwise(flow.stoichiometry):
                linked.merge(first, second)
        return np.array([linked[index] for index in self.free], int)

    def units(self, table: np.ndarray) -> np.ndarray:
        """Return how much of each free compartment is as much as one person, by the first draw.

        It is 1 unless something is counted on quite another scale, as bacteria in water are. Their
        scale is what the people would sustain: inflow for each person, over the rate of loss.
        """
        units = np.ones(len(self.free))
        labels = self._substances
        if len(set(labels)) < 2 or not table.shape[1]:
            return units
        people = labels == np.bincount(labels).argmax()
        entries = np.abs(self.jacobian(table[:, :1])[:, 0])
        rows, columns = self.pattern.rows, self.pattern.columns
        for label in set(labels[~people]):
            inflow = entries[(labels[rows] == label) & people[columns]].max(initial=0)
            loss = entries[(labels[rows] == label) & (rows == columns)].max(initial=0)
            if loss > 0 and inflow > 1e-60 and not 1e-4 < inflow / loss < 1e4:
                units[labels == label] = inflow / loss
        return units

    def conserved(self, table: np.ndarray) -> np.ndarray:
        """Return orthonormal rows of weights whose totals never change, under any draw of
        ``table``.

        Found from the slopes at scattered states, since births can balance deaths by value alone.
        """
        count = 2 * len(self.free) + 10
        scattered = table[:, np.arange(count) % table.shape[1]]
        scales = self.units(table)[:, None]
        size = (scattered[self.rows] / scales).sum(axis=0) / len(self.free)
        scattered[self.rows] = (
            scales * size * np.random.default_rng(0).uniform(0.1, 2, (len(self.free), count))
        )
        slopes, traffic = self.balance(scattered)
        usable = np.isfinite(traffic).all(axis=0) & traffic.any(axis=0)
        # Each compartment is judged in its own unit, be that a person or a bacterium.
        units = np.abs(traffic[:, usable]).max(axis=1, initial=0, keepdims=True)
        units[units == 0] = 1
        slopes, traffic = (each[:, usable] / units for each in (slopes, traffic))
        basis, sizes, _ = np.linalg.svd(slopes / np.abs(traffic).max(axis=0))
        basis = np.where(np.abs(basis) < 1e-13, 0, basis)  # round-off, which a unit would magnify
        return np.linalg.qr(basis[:, (sizes > 1e-11).sum() :] / units)[0].T

    @cached_property
    def _shifted(self) -> Pattern:
        return self.pattern.with_diagonal()

    def relax(self, table: np.ndarray, careful: bool) -> tuple[np.ndarray, np.ndarray]:
        """Follow the ODE to rest by implicit Euler steps, which keep conserved totals.

        ``careful`` steps change no compartment by much, so they cannot jump to an unstable state.
        Returns the new table, and which draws came to rest.
        """
        result = table.copy()
        rested = np.zeros(table.shape[1], bool)
        active = np.arange(table.shape[1])
        table = table.copy()
        entries = self.jacobian(table)
        units = self.units(table)[:, None]
        rescaled = entries * units[self.pattern.columns] / units[self.pattern.rows]
        fastest = np.abs(rescaled).max(axis=0, initial=1e-30)
        # Longer steps than these would turn round-off into a change of the conserved totals.
        step = (0.1 if careful else 1e5) / fastest
        last_change = np.inf * fastest
        ceiling = 1e15 * (1 + (table[self.rows] / units).sum(axis=0))
        for _ in range(_MAX_STEPS if careful else 40):
            states = table[self.rows]
            total = np.abs(states / units).sum(axis=0)
            slopes, traffic = self.balance(table)
            # What is too small to tell from zero was set to it, and may have a trickle coming in.
            trickle = (states == 0) * 2 * _NEGLIGIBLE * total * units * fastest[active]
            at_rest = (np.abs(slopes) <= 1e-13 * np.abs(traffic) + trickle).all(axis=0)
            ended = at_rest | ~(total < ceiling)
            if ended.all() or ended.mean() > 0.25:
                result[:, active[ended]] = table[:, ended]
                rested[active[ended]] = at_rest[ended]
                if ended.all():
                    return result, rested
                active, table, entries, step, last_change, ceiling, states, total, slopes, ended = (
                    np.compress(~ended, each, axis=-1)
                    for each in (
                        active,
                        table,
                        entries,
                        step,
                        last_change,
                        ceiling,
                        states,
                        total,
                        slopes,
                        ended,
                    )
                )
            entries = entries if self.is_linear else self.jacobian(table)
            shifted = np.vstack([-entries, np.broadcast_to(1 / step, states.shape)])
            change = self._shifted.solve(shifted, slopes[:, None])[:, 0]
            change[:, ended] = 0
            size = np.abs(change / units).max(axis=0)
            if careful:
                strain = (np.abs(change) / (0.3 * states + 1e-7 * units * (total + 1e-9))).max(
                    axis=0
                )
                change[:, ~(strain <= 1)] = 0
                step = step * np.fmin(0.8 / np.nan_to_num(strain, nan=1e3).clip(1e-9), 4)
            else:
                step = np.where(30 * size > last_change, 100 * step, step)
            last_change = size
            states = states + change
            table[self.rows] = np.where(np.abs(states) < _NEGLIGIBLE * units * total, 0, states)
        slopes, traffic = self.balance(table)
        result[:, active] = table
        rested[active] = (np.abs(slopes) <= 1e-11 * np.abs(traffic)).all(axis=0)
        return result, rested

    def settle(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the steady state that each draw reaches, and whether it reaches one."""
        if not self.is_linear:
            return self.relax(table, careful=True)
        result, rested = self.relax(table, careful=False)
        # A long step lands on a steady state even if it repels. Growth that ends at zero shows it.
        before = table[self.rows]
        after = result[self.rows]
        growing = self.balance(table)[0] > 0
        doubtful = ~rested | ((after < 0) | (growing & (after == 0) & (before > 0))).any(axis=0)
        if doubtful.any():
            result[:, doubtful], rested[doubtful] = self.relax(table[:, doubtful], careful=True)
        return result, rested
