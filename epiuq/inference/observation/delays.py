"""Reporting delays. An event at time s is reported at s + D, where D has the distribution F.

So a period (a, b] gets the integral of the flow times F(b - s) - F(a - s). Runs record the flow as
counts in short cells, and it is taken to be even within each. A cell (u, v] then contributes

    [G(b - u) - G(b - v) - G(a - u) + G(a - v)] / (v - u)

of its count, where G is the integral of F from 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from epiuq.model.priors.families import prior_families

_NEVER_REPORTED = 1e-4  # the tail of F that is cut off, so that a report needs only recent cells
_MOST_CELLS = 8  # in a usual period


@dataclass(frozen=True)
class DelayDistribution:
    """The arguments broadcast with counts, whose last axis is the cells."""

    family: str
    arguments: Sequence[np.ndarray]

    def quantile_above(self, tail: float) -> np.ndarray:
        functions = prior_families()[self.family]
        with np.errstate(all="ignore"):
            found = functions.isf(tail, *self.arguments)
        return np.where(functions.valid(*self.arguments) & np.isfinite(found), found, np.nan)

    @cached_property
    def _longest(self) -> np.ndarray:
        return self.quantile_above(_NEVER_REPORTED)

    @property
    def reach(self) -> float:
        """Return the longest delay under any draw."""
        return float(np.nanmax(self._longest, initial=0))

    def _partial_mean(self, x: np.ndarray) -> np.ndarray:
        """Return E[D; D < x]."""
        if self.family == "lognormal":
            median, sigma = self.arguments
            return median * np.exp(sigma**2 / 2) * special.ndtr(np.log(x / median) / sigma - sigma)
        shape = self.arguments[0] if self.family == "gamma" else np.ones(1)
        scale = self.arguments[-1]
        return shape * scale * special.gammainc(shape + 1, x / scale)

    def integral(self, lags: np.ndarray) -> np.ndarray:
        """Return G at these lags."""
        x = np.minimum(np.maximum(lags, 0), self._longest)
        with np.errstate(all="ignore"):
            below = x * prior_families()[self.family].cdf(x, *self.arguments) - self._partial_mean(
                x
            )
        return below / (1 - _NEVER_REPORTED) + np.maximum(lags - self._longest, 0)

    def reported(
        self, counts: np.ndarray, edges: np.ndarray, starts: np.ndarray, ends: np.ndarray
    ) -> np.ndarray:
        """Return what is reported in each period, of counts in the cells between ``edges``."""
        lengths = np.diff(edges)
        rates = np.where(lengths > 0, counts, 0) / np.where(lengths > 0, lengths, 1)
        firsts = np.maximum(np.searchsorted(edges, starts - self.reach, "right") - 1, 0)
        lasts = np.searchsorted(edges, ends)
        lags = [
            np.subtract.outer([a, b], edges[i : j + 1])
            for a, b, i, j in zip(starts, ends, firsts, lasts)
        ]
        # On a regular grid the same lags come again and again, and G is dear.
        distinct, back = np.unique(np.hstack(lags).round(11), return_inverse=True)
        integrals = self.integral(distinct)
        places = np.split(back.reshape(2, -1), np.cumsum(lasts - firsts + 1)[:-1], axis=1)
        reports = []
        for (at_start, at_end), first, last in zip(places, firsts, lasts):
            weights = np.maximum(-np.diff(integrals[..., at_end] - integrals[..., at_start]), 0)
            reports.append(np.einsum("...k,...k->...", rates[..., first:last], weights))
        return np.where(starts < ends, np.stack(reports, axis=-1), np.nan)

    def shares(self, lags: np.ndarray) -> np.ndarray:
        """Return the share of a cell that a period reports, given b - u, b - v, a - u and a - v."""
        distinct, back = np.unique(lags, return_inverse=True)
        first, second, third, fourth = self.integral(distinct).T[back.reshape(lags.shape)]
        lengths = (lags[0] - lags[1])[:, None]
        return np.maximum(first - second - third + fourth, 0) / np.where(lengths, lengths, np.inf)

    def cell_ends(self, edges: np.ndarray) -> np.ndarray:
        """Cut the periods between ``edges`` into cells that are short beside the delay's spread."""
        lengths = np.diff(edges)
        if not lengths.size:
            return edges[1:]
        sd = float(self.quantile_above(0.16) - self.quantile_above(0.84)) / 2
        cell = np.fmax(sd / 1.5, np.median(lengths) / _MOST_CELLS)
        pieces = np.ceil(lengths / cell - 1e-9).astype(int).clip(1, 1000)
        cut = [np.linspace(a, b, n + 1)[1:] for a, b, n in zip(edges, edges[1:], pieces)]
        return np.concatenate(cut)
