"""Poisson counts. numba's own sampler has no stream for each run, and hangs on NaN."""

from __future__ import annotations

import math

import numpy as np

from epiuq.engine import streams
from epiuq.engine.cache import helper

REJECTION_FROM = 10.0
_GOLDEN = np.uint64(streams.GOLDEN)
_mix = helper(streams.mix)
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
def poisson(mean: float, key: np.uint64) -> float:
    """By inversion for a small mean, else by transformed rejection (Hörmann 1993)."""
    if not 0 < mean < math.inf:
        return 0.0
    if mean < REJECTION_FROM:
        u = _uniform(key)
        if u < 1 - mean:
            return 0.0
        k, term = 0.0, math.exp(-mean)
        while u > term and term > 1e-18:
            u -= term
            k += 1
            term *= mean / k
        return k
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = _uniform(key) - 0.5, _uniform(key + _GOLDEN)
        edge = 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return k
        if k >= 0 and (edge >= 0.013 or v <= edge):
            envelope = (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
            if math.log(v * envelope) <= _log_probability(k, mean):
                return k
        key += _GOLDEN + _GOLDEN
