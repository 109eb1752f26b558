"""Resampling of weighted particles, and what their genealogy says about a filter's variance."""

from __future__ import annotations

import numpy as np

LAG = 6  # observations; families are followed for between one and two such stretches


def systematic(weights: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The parent of each particle, as positions in the flattened (population, particle) weights.

    Each population has one offset, in (0, 1). Parents come in order.
    """
    populations, size = weights.shape
    reach = np.cumsum(weights, axis=1)
    reach *= size / reach[:, -1:]
    reach += offsets.clip(1e-9, 1 - 1e-9)[:, None]
    ends = reach.astype(np.intp)
    ends += size * np.arange(populations)[:, None]
    return np.cumsum(np.bincount(ends.ravel())[:-1])


class Genealogy:
    """The variance of a filter's log-likelihood, from that one filter.

    Weighing makes two particles less likely to come from different families, by a factor whose
    logarithm adds up to the variance (Chan and Lai 2013; Lee and Whiteley 2018). Families are
    founded anew from time to time, since old ones die out (Olsson and Douc 2019).
    """

    def __init__(self, populations: int, size: int) -> None:
        self.founders = np.tile(np.arange(size), populations)
        self.older = self.younger = self.founders
        self.generation = 0

    def added_variance(self, weights: np.ndarray) -> np.ndarray:
        estimates = []
        for families in (self.older, self.younger):
            before = _diversity(families, np.ones_like(weights))
            with np.errstate(divide="ignore", invalid="ignore"):
                loss = np.log(before / _diversity(families, weights).clip(1e-3))
            estimates.append(np.where(before > 0.5, loss, np.nan))
        fresh = -np.log(_diversity(self.founders[: weights.size], weights).clip(1e-3))
        for estimate in estimates[::-1]:
            fresh = np.where(np.isnan(estimate), fresh, estimate)
        return fresh

    def keep(self, particles: np.ndarray) -> None:
        self.older = self.older[particles]
        self.younger = self.younger[particles]

    def descend(self, parents: np.ndarray) -> None:
        self.generation += 1
        self.keep(parents)
        if self.generation % LAG == 0:
            self.older = self.younger
            self.younger = self.founders[: len(parents)]


def _diversity(families: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The probability that two particles, drawn by weight, are of different families."""
    populations, size = weights.shape
    labels = families.reshape(weights.shape) + size * np.arange(populations)[:, None]
    shares = np.bincount(labels.ravel(), weights.ravel(), weights.size).reshape(weights.shape)
    return 1 - np.einsum("ij,ij->i", shares, shares) / shares.sum(axis=1) ** 2
