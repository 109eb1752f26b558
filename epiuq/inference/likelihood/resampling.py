"""Resampling of weighted particles, and what their genealogy says about a filter's variance."""

from __future__ import annotations

import numpy as np

LAG = 6  # observations; families are followed for between one and two such stretches
_MAX_FAMILIES = 128


class Resampling:
    """Systematic resampling of (population, particle) weights. Each has an offset in (0, 1)."""

    def __init__(self, weights: np.ndarray, offsets: np.ndarray) -> None:
        populations, size = weights.shape
        self.running = np.cumsum(weights, axis=1)
        self.totals = self.running[:, -1]
        reach = self.running * (size / self.totals[:, None])
        reach += offsets.clip(1e-6, 1 - 1e-6)[:, None] + size * np.arange(populations)[:, None]
        # Where each particle's children end, and each child's parent, counting all populations.
        self.ends = reach.astype(np.intp).ravel()
        self.ancestors = np.cumsum(np.bincount(self.ends)[:-1])


class Genealogy:
    """The variance of a filter's log-likelihood, from that one filter.

    Weighing makes two particles less likely to come from different families, by a factor whose
    logarithm adds up to the variance (Chan and Lai 2013; Lee and Whiteley 2018). Families are
    founded anew from time to time, since old ones die out (Olsson and Douc 2019). Children keep
    their parents' order, so a family is a stretch of particles, and is known by where it ends.
    """

    def __init__(self, populations: int, size: int) -> None:
        self.size = size
        self.founders = np.linspace(0, size, min(size, _MAX_FAMILIES) + 1).astype(int)
        self.edges = np.tile(self.founders, (3, populations, 1))  # the newest families first
        self.generation = 0

    def keep(self, populations: np.ndarray) -> None:
        self.edges = self.edges[:, populations]

    def added_variance(self, resampling: Resampling) -> np.ndarray:
        """Return the variance that one weighing adds, after which the families follow the
        resampling.
        """
        firsts = self.size * np.arange(self.edges.shape[1])[:, None]
        lasts = self.edges + firsts - 1
        is_inside = self.edges > 0
        weights = resampling.running.ravel()[lasts] * is_inside
        before, after = (_diversity(each) for each in (self.edges, weights))
        losses = np.log(before.clip(1e-3) / after.clip(1e-3))
        loss = losses[0]
        for age in (1, 2):
            loss = np.where(before[age] > 0.5, losses[age], loss)
        self.edges[1:] = ((resampling.ends[lasts] - firsts) * is_inside)[1:]
        self.generation += 1
        if self.generation % LAG == 0:
            self.edges[2] = self.edges[1]
            self.edges[1] = self.founders
        return loss


def _diversity(running: np.ndarray) -> np.ndarray:
    """From running totals of the families' weights, return how often two draws are of different
    ones.
    """
    weights = running[..., 1:] - running[..., :-1]
    return 1 - (weights * weights).sum(axis=-1) / running[..., -1] ** 2
