"""Late reports as a linear map from the counts in cells, and its transpose."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from epiuq.compiler.math.linear_solve import adding
from epiuq.inference.observation.delays import DelayDistribution

_DIFFERENCE = 1e-5  # of a delay's argument


class _Band(NamedTuple):
    """The pairs of a period and a cell that may report to it. On a regular grid, most pairs have
    the same lags as others, and are of one kind.
    """

    periods: np.ndarray
    cells: np.ndarray
    kinds: np.ndarray
    lags: np.ndarray  # (4, kind)
    sums: list[Any]  # over the pairs of each period, cell and kind


class LateReports:
    """Counts are (count, cell, draw), and the delay's arguments are (argument, draw)."""

    def __init__(
        self,
        family: str,
        is_uncertain: Sequence[bool],
        edges: np.ndarray,
        starts: np.ndarray,
        ends: np.ndarray,
    ) -> None:
        self._family = family
        self._uncertain = np.flatnonzero(is_uncertain).tolist()
        self._edges = edges
        self._spans = np.array([ends, starts])
        self._bands: dict[int, _Band] = {}

    def _distribution(self, arguments: np.ndarray) -> DelayDistribution:
        return DelayDistribution(self._family, list(arguments[..., None]))

    def _band(self, arguments: np.ndarray) -> _Band:
        """The reach is rounded up, so that a few bands serve all draws."""
        ends, starts = self._spans
        reach = np.clip(self._distribution(arguments).reach, 1e-9, ends[-1] - self._edges[0])
        size = math.ceil(math.log(reach, 1.3))
        if size not in self._bands:
            opens, closes = self._edges[:-1], self._edges[1:]
            is_near = (opens < ends[:, None]) & (closes > starts[:, None] - 1.3**size)
            periods, cells = np.nonzero(is_near)
            lags = self._spans[:, None, periods] - np.array([opens[cells], closes[cells]])
            lags, kinds = np.unique(lags.reshape(4, -1).round(11), axis=1, return_inverse=True)
            places = periods, cells, kinds.ravel()
            sums = list(map(adding, places, (len(ends), len(opens), lags.shape[1])))
            self._bands[size] = _Band(*places, lags, sums)
        return self._bands[size]

    def __call__(self, counts: np.ndarray, arguments: np.ndarray) -> np.ndarray:
        """Return the reports, as (count, period, draw)."""
        band = self._band(arguments)
        shares = self._distribution(arguments).shares(band.lags)[band.kinds]
        return np.array([band.sums[0] @ (shares * each[band.cells]) for each in counts])

    def pulled_back(
        self, counts: np.ndarray, arguments: np.ndarray, by_reports: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return derivatives by the counts and by the arguments."""
        band = self._band(arguments)
        shares = self._distribution(arguments).shares(band.lags)[band.kinds]
        by_counts = np.empty(counts.shape)
        by_shares = np.zeros((band.lags.shape[1], counts.shape[2]))
        for row, (own, by_own) in enumerate(zip(counts, by_reports)):
            by_pairs = by_own[band.periods]
            by_counts[row] = band.sums[1] @ (shares * by_pairs)
            if self._uncertain:
                by_shares += band.sums[2] @ (own[band.cells] * by_pairs)
        by_arguments = np.zeros(arguments.shape)
        for row in self._uncertain:
            step = np.zeros(arguments.shape)
            step[row] = _DIFFERENCE * arguments[row]
            above, below = (
                self._distribution(arguments + x).shares(band.lags) for x in (step, -step)
            )
            by_arguments[row] = ((above - below) * by_shares).sum(axis=0) / (2 * step[row])
        return by_counts, by_arguments
