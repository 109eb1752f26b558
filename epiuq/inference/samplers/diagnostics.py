"""Rank-normalised split R-hat and effective sample size (Vehtari and others 2021).

Draws are (chain, draw, parameter).
"""

from __future__ import annotations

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


@dataclass(frozen=True)
class Convergence:
    """The one rule by which a sampler stops, and by which its result is called converged."""

    r_hat: np.ndarray  # for each parameter
    ess: np.ndarray
    wanted: int  # effective draws

    @property
    def r_hat_limit(self) -> float:
        has_spare_draws = self.ess.min() >= SETTINGS.spare_draws * self.wanted
        limit = SETTINGS.r_hat_with_spare_draws if has_spare_draws else SETTINGS.r_hat
        return max(limit, 1 + SETTINGS.r_hat_by_chance / self.wanted)

    @property
    def is_reached(self) -> bool:
        return bool(self.r_hat.max() <= self.r_hat_limit and self.ess.min() >= self.wanted)
