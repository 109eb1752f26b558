"""Rank-normalised split R-hat and effective sample size (Vehtari and others 2021).

Draws are (chain, draw, parameter).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from epiuq.inference.samplers.settings import SETTINGS


def _split_scores(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    ranks = stats.rankdata(halves.reshape(-1, draws.shape[2]), axis=0)
    return special.ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(halves.shape)


def _variances(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the variances within the chains, and of all draws."""
    within = scores.var(axis=1, ddof=1).mean(axis=0)
    return within, within * (1 - 1 / scores.shape[1]) + scores.mean(axis=1).var(axis=0, ddof=1)


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Return the larger of that of the draws and that of their distances from the median."""
    folded = np.abs(draws - np.median(draws, axis=(0, 1)))
    with np.errstate(all="ignore"):
        ratios = [np.divide(*_variances(_split_scores(each))[::-1]) for each in (draws, folded)]
    return np.nan_to_num(np.sqrt(np.max(ratios, axis=0)), nan=np.inf, posinf=np.inf)


def effective_size(draws: np.ndarray) -> np.ndarray:
    """Return the effective size for the bulk of the distribution, by Geyer's initial monotone
    sequence.
    """
    scores = _split_scores(draws)
    chains, length, _ = scores.shape
    within, whole = _variances(scores)
    spectra = np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length, axis=1)
    covariances = np.fft.irfft(np.abs(spectra) ** 2, axis=1)[:, :length].mean(axis=0) / length
    with np.errstate(all="ignore"):
        correlations = np.nan_to_num(1 - (within - covariances) / whole, nan=1)
    correlations[0] = 1
    pairs = correlations[: length - 1 : 2] + correlations[1::2]
    memory = 2 * np.minimum.accumulate(pairs, axis=0).clip(0).sum(axis=0) - 1
    return chains * length / np.maximum(memory, 1)


def thinning(snapshots: int, walkers: int, ess: int) -> np.ndarray:
    """Return which snapshots to keep as the result."""
    draws = max(SETTINGS.kept_draws, SETTINGS.kept_per_effective_draw * ess)
    count = max(4, math.ceil(draws / walkers))
    return np.unique(np.linspace(0, snapshots - 1, count).round().astype(int))


@dataclass(frozen=True)
class Convergence:
    """The one rule by which a sampler stops, and by which its result is called converged."""

    r_hat: np.ndarray  # for each parameter
    ess: np.ndarray
    wanted: int  # effective draws

    @classmethod
    def of(cls, draws: np.ndarray, walkers: int, wanted: int) -> Convergence:
        """``draws`` are (draw, parameter), with one walker's after another's."""
        size = draws.shape[1]
        chains = draws.reshape(SETTINGS.chains, -1, size)
        # In order of time, the halves of a chain differ if all its walkers are still drifting.
        in_time = chains.reshape(SETTINGS.chains, walkers // SETTINGS.chains, -1, size)
        r_hats = np.maximum(r_hat(chains), r_hat(in_time.swapaxes(1, 2).reshape(chains.shape)))
        return cls(r_hats, effective_size(chains), wanted)

    @property
    def r_hat_limit(self) -> float:
        has_spare_draws = self.ess.min() >= SETTINGS.spare_draws * self.wanted
        limit = SETTINGS.r_hat_with_spare_draws if has_spare_draws else SETTINGS.r_hat
        return max(limit, 1 + SETTINGS.r_hat_by_chance / self.wanted)

    @property
    def is_reached(self) -> bool:
        return bool(self.r_hat.max() <= self.r_hat_limit and self.ess.min() >= self.wanted)
