"""The distributions of reported data, given what the model says happened."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from epiuq.compiler.random.discrete import BINOMIAL, POISSON

_POISSON_K = 1e14  # from here on, a negative binomial is a Poisson to within round-off
_SMALLEST_K = 1e-300


@dataclass(frozen=True)
class Family:
    """Each function takes the distribution's arguments last, as arrays that broadcast."""

    rule: str
    valid: Callable[..., np.ndarray]
    mean: Callable[..., np.ndarray]
    log_density: Callable[..., np.ndarray]
    draw: Callable[..., np.ndarray]  # from a pair of uniform numbers, by inversion


def _times_log(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return y log(x), and 0 where y is. SciPy's xlogy is several times slower."""
    return y * np.log(x + (y == 0))


def _log_choose(n: np.ndarray, k: np.ndarray) -> np.ndarray:
    return -special.betaln(n - k + 1, k + 1) - np.log(n + 1)


def _log_negbin(y: np.ndarray, mean: np.ndarray, k: np.ndarray) -> np.ndarray:
    k = np.clip(k, _SMALLEST_K, _POISSON_K)
    ways = -special.betaln(k, y + 1) - np.log(k + y)
    return ways - k * np.log1p(mean / k) + _times_log(y, mean / (mean + k))


def _draw_negbin(u: Sequence[np.ndarray], mean: np.ndarray, k: np.ndarray) -> np.ndarray:
    """It is a Poisson count whose mean has a gamma factor."""
    is_plain = (k >= _POISSON_K) | (mean == 0)
    k = np.where(is_plain, 1, k)
    return POISSON(u[0], np.where(is_plain, mean, mean * special.gammaincinv(k, u[1]) / k))


def _log_whole_binomial(y: np.ndarray, n: np.ndarray, p: np.ndarray) -> np.ndarray:
    density = _log_choose(n, y) + _times_log(y, p) + special.xlog1py(n - y, -p)
    return np.where(y <= n, density, -np.inf)


def _log_binomial(y: np.ndarray, n: np.ndarray, p: np.ndarray) -> np.ndarray:
    """A fractional size is rounded up or down at random, which keeps the mean at n p."""
    whole = np.floor(n)
    fraction = n - whole
    down = _log_whole_binomial(y, whole, p)
    if not np.any(fraction):
        return down
    up = _log_whole_binomial(y, whole + 1, p)
    return np.logaddexp(down + np.log1p(-fraction), up + np.log(fraction))


def _draw_binomial(u: Sequence[np.ndarray], n: np.ndarray, p: np.ndarray) -> np.ndarray:
    return BINOMIAL(u[0], np.floor(n) + (u[1] < n % 1), p)


def _is_amount(x: np.ndarray) -> np.ndarray:
    return (x >= 0) & (x < np.inf)


def _log_normal(y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    return -0.5 * ((y - mean) / sd) ** 2 - np.log(sd) - 0.5 * np.log(2 * np.pi)


def _log_rounded_normal(y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """It is reflected into the lower tail, where the distribution function keeps its digits."""
    y = np.round(y)
    sd = np.maximum(sd, 1e-100)
    high = (y + 0.5 - mean) / sd
    low = np.where(y > 0, (y - 0.5 - mean) / sd, -np.inf)
    nearer = np.minimum(high, -low)
    further = np.minimum(low, -high)
    density = np.array(np.log(np.maximum(special.ndtr(nearer) - special.ndtr(further), 1e-300)))
    if (far := nearer < -30).any():  # where only its logarithm can be held
        upper, lower = (special.log_ndtr(each[far]) for each in (nearer, further))
        with np.errstate(all="ignore"):
            logs = upper + np.log(-np.expm1(lower - upper))
        density[far] = np.where(upper > -1e150, logs, -np.inf)
    return density


def _rounded_normal_mean(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Return the sum of P(Y >= k).

    Where that has many terms, its Euler-Maclaurin formula is as good.
    """
    sd = np.maximum(sd, 1e-100)
    score = mean / sd
    density = np.exp(-0.5 * score.clip(-40, 40) ** 2) / np.sqrt(2 * np.pi)
    wide = mean * special.ndtr(score) + density * (sd - 1 / (24 * sd))
    first = np.maximum(np.floor(mean) - 16, 0)
    narrow = first + sum(special.ndtr((mean - first - k - 0.5) / sd) for k in range(33))
    return np.where(sd > 2.5, wide, narrow)


FAMILIES = {
    "poisson": Family(
        "a finite mean >= 0",
        _is_amount,
        lambda mean: mean,
        lambda y, mean: _times_log(y, mean) - mean - special.gammaln(y + 1),
        lambda u, mean: POISSON(u[0], mean),
    ),
    "negbin": Family(
        "a finite mean >= 0 and k > 0",
        lambda mean, k: _is_amount(mean) & ((k > 0) | ((k == 0) & (mean == 0))),
        lambda mean, k: mean,
        _log_negbin,
        _draw_negbin,
    ),
    "binomial": Family(
        "a finite n >= 0 and 0 <= p <= 1",
        lambda n, p: _is_amount(n) & (p >= 0) & (p <= 1),
        lambda n, p: n * p,
        _log_binomial,
        _draw_binomial,
    ),
    "normal": Family(
        "a finite mean and sd > 0",
        lambda mean, sd: np.isfinite(mean) & _is_amount(sd) & (sd > 0),
        lambda mean, sd: mean,
        _log_normal,
        lambda u, mean, sd: mean + sd * special.ndtri(u[0]),
    ),
    "lognormal": Family(
        "a finite median >= 0 and sigma > 0",
        lambda median, sigma: _is_amount(median) & _is_amount(sigma) & (sigma > 0),
        lambda median, sigma: median * np.exp(sigma**2 / 2),
        lambda y, median, sigma: _log_normal(np.log(y), np.log(median), sigma) - np.log(y),
        lambda u, median, sigma: median * np.exp(sigma * special.ndtri(u[0])),
    ),
    "rounded_normal": Family(
        "a finite mean and sd >= 0",
        lambda mean, sd: np.isfinite(mean) & _is_amount(sd),
        _rounded_normal_mean,
        _log_rounded_normal,
        lambda u, mean, sd: np.maximum(np.round(mean + sd * special.ndtri(u[0])), 0),
    ),
}
