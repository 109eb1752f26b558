"""The distributions of reported data, given what the model says happened."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from epiuq.compiler.random.discrete import BINOMIAL, POISSON

_POISSON_K = 1e14  # from here on, a negative binomial is a Poisson to within round-off
_BINOMIAL_K = 1e9  # and from here a beta-binomial loses more digits than it differs by
_SMALLEST_K = 1e-300


@dataclass(frozen=True)
class Family:
    """Each function takes the distribution's arguments last, as arrays that broadcast."""

    rule: str
    valid: Callable[..., np.ndarray]
    mean: Callable[..., np.ndarray]
    log_density: Callable[..., np.ndarray]
    draw: Callable[..., np.ndarray]  # from a pair of uniform numbers, by inversion
    slopes: Callable[..., Sequence[np.ndarray]] | None = None  # of the log density, by argument


def _times_log(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return y log(x), and 0 where y is. SciPy's xlogy is several times slower."""
    return y * np.log(x + (y == 0))


def _log_choose(n: np.ndarray, k: np.ndarray) -> np.ndarray:
    return -special.betaln(n - k + 1, k + 1) - np.log(n + 1)


def _log_negbin(y: np.ndarray, mean: np.ndarray, k: np.ndarray) -> np.ndarray:
    k = np.clip(k, _SMALLEST_K, _POISSON_K)
    ways = -special.betaln(k, y + 1) - np.log(k + y)
    return ways - k * np.log1p(mean / k) + _times_log(y, mean / (mean + k))


def _over(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return y / x, and 0 where y is."""
    return y / (x + (y == 0))


def _negbin_slopes(y: np.ndarray, mean: np.ndarray, k: np.ndarray) -> list[np.ndarray]:
    k = np.clip(k, _SMALLEST_K, _POISSON_K)
    excess = (y + k) / (mean + k)
    by_k = special.digamma(y + k) - special.digamma(k) - np.log1p(mean / k) + (1 - excess)
    return [_over(y, mean) - excess, by_k]


def _draw_negbin(u: Sequence[np.ndarray], mean: np.ndarray, k: np.ndarray) -> np.ndarray:
    """It is a Poisson count whose mean has a gamma factor."""
    is_plain = (k >= _POISSON_K) | (mean == 0)
    k = np.where(is_plain, 1, k)
    return POISSON(u[0], np.where(is_plain, mean, mean * special.gammaincinv(k, u[1]) / k))


def _log_whole_binomial(y: np.ndarray, n: np.ndarray, p: np.ndarray) -> np.ndarray:
    density = _log_choose(n, y) + _times_log(y, p) + special.xlog1py(n - y, -p)
    return np.where(y <= n, density, -np.inf)


def _log_whole_betabinomial(
    y: np.ndarray, n: np.ndarray, p: np.ndarray, k: np.ndarray
) -> np.ndarray:
    a, b = p * k, (1 - p) * k
    density = _log_choose(n, y) + special.betaln(y + a, n - y + b) - special.betaln(a, b)
    is_plain = (k >= _BINOMIAL_K) | (p == 0) | (p == 1)
    return np.where(is_plain | (y > n), _log_whole_binomial(y, n, p), density)


def _of_any_size(log_density: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    """A fractional size is rounded up or down at random, which keeps the mean at n p."""

    def mixed(y: np.ndarray, n: np.ndarray, *others: np.ndarray) -> np.ndarray:
        whole = np.floor(n)
        fraction = n - whole
        down = log_density(y, whole, *others)
        if not np.any(fraction):
            return down
        up = log_density(y, whole + 1, *others)
        return np.logaddexp(down + np.log1p(-fraction), up + np.log(fraction))

    return mixed


def _draw_binomial(u: Sequence[np.ndarray], n: np.ndarray, p: np.ndarray) -> np.ndarray:
    return BINOMIAL(u[0], np.floor(n) + (u[1] < n % 1), p)


def _draw_betabinomial(
    u: Sequence[np.ndarray], n: np.ndarray, p: np.ndarray, k: np.ndarray
) -> np.ndarray:
    """The later digits of the second number, which are as good as a third, round the size."""
    is_plain = (k >= _BINOMIAL_K) | (p == 0) | (p == 1)
    k = np.where(is_plain, 1, k)
    share = np.where(is_plain, p, special.betaincinv(p * k, (1 - p) * k, u[1]))
    return _draw_binomial([u[0], u[1] * 2**24 % 1], n, share)


def _log_beta(y: np.ndarray, mean: np.ndarray, k: np.ndarray) -> np.ndarray:
    a, b = mean * k, (1 - mean) * k
    return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - special.betaln(a, b)


def _is_amount(x: np.ndarray) -> np.ndarray:
    return (x >= 0) & (x < np.inf)


def _log_normal(y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    return -0.5 * ((y - mean) / sd) ** 2 - np.log(sd) - 0.5 * np.log(2 * np.pi)


def _normal_slopes(y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> list[np.ndarray]:
    score = (y - mean) / sd
    return [score / sd, (score**2 - 1) / sd]


def _lognormal_slopes(y: np.ndarray, median: np.ndarray, sigma: np.ndarray) -> list[np.ndarray]:
    by_log, by_sigma = _normal_slopes(np.log(y), np.log(median), sigma)
    return [by_log / median, by_sigma]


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
        lambda y, mean: [_over(y, mean) - 1],
    ),
    "negbin": Family(
        "a finite mean >= 0 and k > 0",
        lambda mean, k: _is_amount(mean) & ((k > 0) | ((k == 0) & (mean == 0))),
        lambda mean, k: mean,
        _log_negbin,
        _draw_negbin,
        _negbin_slopes,
    ),
    "binomial": Family(
        "a finite n >= 0 and 0 <= p <= 1",
        lambda n, p: _is_amount(n) & (p >= 0) & (p <= 1),
        lambda n, p: n * p,
        _of_any_size(_log_whole_binomial),
        _draw_binomial,
    ),
    "betabinomial": Family(
        "a finite n >= 0, 0 <= p <= 1 and k > 0",
        lambda n, p, k: _is_amount(n) & (p >= 0) & (p <= 1) & (k > 0),
        lambda n, p, k: n * p,
        _of_any_size(_log_whole_betabinomial),
        _draw_betabinomial,
    ),
    "beta": Family(
        "0 < mean < 1 and a finite k > 0",
        lambda mean, k: (mean > 0) & (mean < 1) & _is_amount(k) & (k > 0),
        lambda mean, k: mean,
        _log_beta,
        lambda u, mean, k: special.betaincinv(mean * k, (1 - mean) * k, u[0]),
    ),
    "normal": Family(
        "a finite mean and sd > 0",
        lambda mean, sd: np.isfinite(mean) & _is_amount(sd) & (sd > 0),
        lambda mean, sd: mean,
        _log_normal,
        lambda u, mean, sd: mean + sd * special.ndtri(u[0]),
        _normal_slopes,
    ),
    "lognormal": Family(
        "a finite median >= 0 and sigma > 0",
        lambda median, sigma: _is_amount(median) & _is_amount(sigma) & (sigma > 0),
        lambda median, sigma: median * np.exp(sigma**2 / 2),
        lambda y, median, sigma: _log_normal(np.log(y), np.log(median), sigma) - np.log(y),
        lambda u, median, sigma: median * np.exp(sigma * special.ndtri(u[0])),
        _lognormal_slopes,
    ),
    "rounded_normal": Family(
        "a finite mean and sd >= 0",
        lambda mean, sd: np.isfinite(mean) & _is_amount(sd),
        _rounded_normal_mean,
        _log_rounded_normal,
        lambda u, mean, sd: np.maximum(np.round(mean + sd * special.ndtri(u[0])), 0),
    ),
}
