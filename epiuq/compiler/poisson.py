"""Poisson counts. numba's own sampler has no stream for each run, and hangs on NaN."""

from __future__ import annotations

import math

import numpy as np

from epiuq.compiler.cache import helper
from epiuq.compiler.hashing import GOLDEN, mix

REJECTION_FROM = 10.0
_GOLDEN = np.uint64(GOLDEN)
_mix = helper(mix)
_LOG_FACTORIALS = np.array([math.lgamma(k + 1) for k in range(16)])


@helper
def _uniform(key: np.uint64) -> float:
    return (np.int64(_mix(key) >> np.uint64(12)) + 0.5) * 2.0**-52


@helper
def _log_probability(k: float, mean: float) -> float:
    if k < len(_LOG_FACTORIALS):
        return k * math.log(mean) - mean - _LOG_FACTORIALS[int(k)]
    # Stirling's series, arranged so that nothing large cancels when the mean is huge.
    correction = (1 / 12 - (1 / 360 - 1 / (1260 * k * k)) / (k * k)) / k
    deviance = k * math.log1p((k - mean) / mean) - (k - mean)
    return -deviance - 0.5 * math.log(2 * math.pi * k) - correction


@helper
def _proposal(mean: float, key: np.uint64) -> tuple[float, float, float, float]:
    """A candidate of the transformed rejection method (Hörmann 1993), and what judges it."""
    b = 0.931 + 2.53 * np.sqrt(mean)
    u = _uniform(key) - 0.5
    v = _uniform(key + _GOLDEN)
    edge = 0.5 - abs(u)
    return np.floor((2 * (0.02483 * b - 0.059) / edge + b) * u + mean + 0.43), b, edge, v


@helper
def _is_sure(b: float, edge: float, v: float) -> bool:
    return (edge >= 0.07) & (v * (b - 2) <= 0.9277 * (b - 2) - 3.6224)


@helper
def quick_poisson(mean: float, key: np.uint64) -> float:
    """What ``poisson`` gives in the common cases, else -1. Having no branch, it vectorises."""
    k, b, edge, v = _proposal(mean, key)
    large = k if _is_sure(b, edge, v) else -1.0
    return large if mean >= REJECTION_FROM else -1.0 if _uniform(key) >= 1 - mean else 0.0


@helper
def poisson(mean: float, key: np.uint64) -> float:
    if not 0 < mean < math.inf:
        return 0.0
    if mean < REJECTION_FROM:
        u = _uniform(key)
        k = 0.0
        term = math.exp(-mean)
        while u > term and term > 1e-18:
            u -= term
            k += 1
            term *= mean / k
        return k
    while True:
        k, b, edge, v = _proposal(mean, key)
        if _is_sure(b, edge, v):
            return k
        if k >= 0 and (edge >= 0.013 or v <= edge):
            envelope = (1.1239 + 1.1328 / (b - 3.4)) / ((0.02483 * b - 0.059) / (edge * edge) + b)
            if math.log(v * envelope) <= _log_probability(k, mean):
                return k
        key += _GOLDEN + _GOLDEN
