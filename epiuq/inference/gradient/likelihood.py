"""The log-likelihood of the ODE on a fixed grid, with its gradient by the uncertain values."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epiuq.compiler.jacobians import Differentiable
from epiuq.compiler.tape import LANES
from epiuq.expressions import graph
from epiuq.inference.fit import Fit
from epiuq.inference.gradient.beginning import beginning_of
from epiuq.inference.gradient.grid import Knots
from epiuq.inference.gradient.reports import Reports, alike
from epiuq.inference.samplers.density import NoGradient
from epiuq.simulation.runs import network_for
from epiuq.solvers.ode.adjoint import AdjointOde

_FEWEST_STEPS = 8
_MOST_STEPS = 4000  # beyond those that the data and the tables ask for
_REFINEMENT = 1.3
_DRAWS_AT_ONCE = 64
_MOST_ENTRIES = 2**27  # of the steps that are kept for the way back, which is a gigabyte


class GridLikelihood:
    """It comes as near to the exact likelihood as ``refine`` is called often."""

    def __init__(self, fit: Fit, labels: Sequence[str]) -> None:
        model = fit.model
        network = network_for(model, [fit.arguments])
        stops = fit.observation_times
        self._beginning = beginning = beginning_of(model, labels)
        values = beginning.values
        self._knots = Knots.of(network, values, model.start, stops)
        self._longest = max(stops[-1] - model.start, 1e-9) / _FEWEST_STEPS
        self._spaced = self._knots.spaced(self._longest)

        opens, past = beginning.counts_before(fit.delayed_counts)
        self._cells_before = len(opens)
        edges = np.concatenate([opens, [model.start], stops])
        self._reports = [
            Reports(each, values, network.changing_parameters, edges) for each in alike(fit.series)
        ]
        recorded = list(dict.fromkeys(node for each in self._reports for node in each.recorded))
        self._rows = [[recorded.index(node) for node in each.recorded] for each in self._reports]
        self._ode = AdjointOde(network, values, recorded)
        needs = [
            [beginning.is_valid],
            self._ode.inputs,
            [knot.time for knot in self._knots.knots],
            [past.get(node, graph.ZERO) for node in recorded] * self._cells_before,
            *(each.steady for each in self._reports),
        ]
        self._sections = np.cumsum([len(each) for each in needs])[:-1]
        self._needs = Differentiable(beginning.variables, [x for each in needs for x in each])

    @property
    def steps(self) -> int:
        return len(self._spaced) - 1

    @property
    def _ledger_entries(self) -> int:
        return (self.steps + len(self._knots.knots)) * len(self._ode.inputs)

    def refine(self) -> None:
        before = self.steps
        while self.steps == before:
            self._longest /= _REFINEMENT
            self._spaced = self._knots.spaced(self._longest)
        if self.steps > _MOST_STEPS + 2 * len(self._knots.fixed):
            raise NoGradient("the ODE is too stiff, or too rough, for steps of a fixed length")
        if LANES * self._ledger_entries > _MOST_ENTRIES:
            raise NoGradient("keeping every step of a run would take too much memory")

    def __call__(self, drawn: np.ndarray, with_value: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """``drawn`` and the gradient are (parameter, draw)."""
        most = _DRAWS_AT_ONCE if self._ledger_entries < _MOST_ENTRIES / _DRAWS_AT_ONCE else LANES
        parts = range(0, drawn.shape[1], most)
        with np.errstate(all="ignore"):
            found = [self._of(drawn[:, at : at + most], with_value) for at in parts]
        return np.hstack([each[0] for each in found]), np.hstack([each[1] for each in found])

    def _of(self, drawn: np.ndarray, with_value: bool) -> tuple[np.ndarray, np.ndarray]:
        count = drawn.shape[1]
        table = self._beginning.table(drawn)
        is_valid, inputs, times, past, *steady = np.split(self._needs(table), self._sections)
        grid, positions = self._knots.grid(self._spaced, times)
        records, ledger = self._ode.run(inputs, grid)
        before = past.reshape(len(records), self._cells_before, count)
        records = np.concatenate([before, records], axis=1)

        value = np.where(is_valid[0], 0, -np.inf)
        by_records = np.zeros(records.shape)
        by_steady = []
        for reports, rows, own in zip(self._reports, self._rows, steady):
            density, by_rows, by_own = reports(records[rows], own, with_value)
            value += density
            by_records[rows] += by_rows
            by_steady.append(by_own)

        by_past, by_run = np.split(by_records, [self._cells_before], axis=1)
        by_inputs, by_grid = self._ode.pulled_back(inputs, grid, ledger, by_run)
        by_times = self._knots.pulled_back(times, positions, by_grid)
        by_needs = [0 * is_valid, by_inputs, by_times, by_past.reshape(past.shape), *by_steady]
        by_table = self._needs.pulled_back(table, np.vstack(by_needs))
        return value, self._beginning.pulled_back(table, by_table)
