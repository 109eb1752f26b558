"""The log density of the data given a run's records, and its derivatives.

Series that have the same family and delay are worked out together, over all their periods.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from epiuq.compiler.jacobians import Differentiable
from epiuq.expressions import graph
from epiuq.expressions.graph import ACCUMULATOR, DATUM, PARAMETER, STATE, Node, T
from epiuq.inference.data import Series
from epiuq.inference.gradient.delays import LateReports
from epiuq.inference.observation.history import intervals_of
from epiuq.inference.observation.model import Distribution


class Reports:
    """It takes ``recorded`` as (row, cell, draw), and the formulas ``steady`` as (row, draw).

    A count covers its cell, and any other record is at the cell's end.
    """

    def __init__(
        self,
        series: Sequence[Series],
        values: Mapping[Node, Node],
        changing: Collection[Node],
        edges: np.ndarray,
    ) -> None:
        observation = series[0].observation
        self._family = observation.family
        spans = np.hstack([[each.model.starts, each.model.ends] for each in series])
        (self._starts, self._ends), places = np.unique(spans, axis=1, return_inverse=True)
        first, self._last = intervals_of(edges[1:], self._starts, self._ends)
        cells = np.arange(len(edges) - 1)
        self._within = ((cells >= first[:, None]) & (cells <= self._last[:, None])).astype(float)

        self._data = np.full((len(series), len(self._ends), 1), np.nan)
        given = {T: self._ends}
        arguments = []
        owned = np.split(places.ravel(), np.cumsum([len(each.values) for each in series]))
        for row, (each, periods) in enumerate(zip(series, owned)):
            self._data[row, periods, 0] = each.values
            own = {k: graph.symbol(f"{k.value} of {row}", DATUM) for k in each.model.given}
            for node, column in each.model.given.items():
                given[own[node]] = np.interp(np.arange(len(self._ends)), periods, column)
            arguments.append(graph.substitute(each.model.as_reported.nodes, own))
        self._given = np.array(list(given.values()))
        self._is_missing = np.isnan(self._data)

        formulas = [node for by_series in zip(*arguments) for node in by_series]
        self._is_shared = [
            len(set(each)) == 1 and not each[0].kinds & ~PARAMETER and not changing
            for each in zip(*arguments)
        ]
        used = [node for node in graph.symbols_in(formulas) if node not in given]
        counts = [node for node in used if node.kinds & ACCUMULATOR]
        stocks = [node for node in used if node.kinds & STATE or node in changing]
        parameters = [node for node in used if node.kinds == PARAMETER and node not in changing]
        self._counts = len(counts)
        self._parameters = len(parameters)
        self.recorded = [*counts, *stocks]
        delay = observation.delay
        self.steady = graph.substitute([*parameters, *(delay.nodes if delay else ())], values)
        self._late = None
        if delay is not None:
            is_uncertain = [each.op != "number" for each in self.steady[len(parameters) :]]
            self._late = LateReports(delay.family, is_uncertain, edges, self._starts, self._ends)
        self._arguments = Differentiable([*self.recorded, *parameters], formulas, list(given))

    def __call__(
        self, records: np.ndarray, steady: np.ndarray, with_value: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the log density (0 if it is not wanted), and its derivatives by the two tables."""
        draws = records.shape[2]
        counts, stocks = np.split(records, [self._counts])
        parameters, delay = np.split(steady, [self._parameters])
        shape = (len(self._ends), draws)
        totals = self._late(counts, delay) if self._late else self._within @ counts
        spread = (parameters[:, None], self._given[..., None])
        table = np.concatenate(
            [totals, stocks[:, self._last], *(np.broadcast_to(x, (len(x), *shape)) for x in spread)]
        ).reshape(-1, shape[0] * draws)
        arguments = self._arguments(table).reshape(-1, len(self._data), *shape)
        distribution = Distribution(
            self._family, [x[:1, :1] if same else x for x, same in zip(arguments, self._is_shared)]
        )
        value = np.zeros(draws)
        if with_value:
            densities = distribution.log_density(self._data)
            value = np.where(self._is_missing, 0, densities).sum(axis=(0, 1))

        slopes = np.array(
            [np.where(self._is_missing, 0, x) for x in distribution.slopes(self._data)]
        )
        pulled = self._arguments.pulled_back(table, slopes.reshape(-1, table.shape[1]))
        pulled = np.where(np.isfinite(pulled), pulled, 0).reshape(-1, *shape)
        by_totals, by_stocks, by_parameters = np.split(pulled, [self._counts, len(records)])
        by_records = np.zeros(records.shape)
        np.add.at(by_records[self._counts :].swapaxes(0, 1), self._last, by_stocks.swapaxes(0, 1))
        if self._late:
            by_records[: self._counts], delay = self._late.pulled_back(counts, delay, by_totals)
        else:
            by_records[: self._counts] = self._within.T @ by_totals
        return value, by_records, np.vstack([by_parameters.sum(axis=1), delay])


def alike(series: Sequence[Series]) -> list[list[Series]]:
    groups: dict[object, list[Series]] = defaultdict(list)
    for each in series:
        groups[each.observation.family, each.observation.delay].append(each)
    return list(groups.values())
