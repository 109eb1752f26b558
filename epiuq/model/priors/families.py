"""The families of priors. Their functions take arrays of arguments, for many priors at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

Formula = Callable[..., Any]  # of a value or a probability, and then the arguments

ARGUMENTS = {
    "uniform": ("low", "high"),
    "loguniform": ("low", "high"),
    "normal": ("mean", "sd"),
    "halfnormal": ("sd",),
    "lognormal": ("median", "sigma"),
    "logitnormal": ("median", "sigma"),
    "gamma": ("shape", "scale"),
    "exponential": ("mean",),
    "beta": ("a", "b"),
    "triangular": ("low", "mode", "high"),
    "pert": ("low", "mode", "high"),
}


@dataclass(frozen=True)
class PriorFamily:
    """Each tail has its own functions, so that neither loses its digits. They are named as in
    scipy.stats, which takes far longer to call.
    """

    rule: str
    valid: Formula
    support: Formula
    cdf: Formula
    sf: Formula
    ppf: Formula
    isf: Formula
    # If some function of the value is normal, with the second argument as its sd: that function,
    # and its inverse.
    normal_in: tuple[Formula, Formula] | None = None


def _are_positive(*arguments: Any) -> Any:
    return np.all(np.broadcast_arrays(*(each > 0 for each in arguments)), axis=0)


def _are_in_order(low: Any, mode: Any, high: Any) -> Any:
    return (low <= mode) & (mode <= high) & (low < high)


def _flat_in(forward: Formula, back: Formula, rule: str, valid: Formula) -> PriorFamily:
    def share(x: Any, start: Any, end: Any) -> Any:
        return (forward(x) - forward(start)) / (forward(end) - forward(start))

    def value(p: Any, start: Any, end: Any) -> Any:
        return back(forward(start) + p * (forward(end) - forward(start)))

    return PriorFamily(
        rule,
        valid,
        lambda low, high: (low, high),
        share,
        lambda x, low, high: share(x, high, low),
        value,
        lambda q, low, high: value(q, high, low),
    )


def _normal_in(
    forward: Formula, back: Formula, support: tuple[float, float], rule: str
) -> PriorFamily:
    from scipy.special import ndtr, ndtri

    return PriorFamily(
        rule,
        lambda centre, sd: (support[0] < centre) & (centre < support[1]) & (sd > 0),
        lambda *_: support,
        lambda x, centre, sd: ndtr((forward(x) - forward(centre)) / sd),
        lambda x, centre, sd: ndtr((forward(centre) - forward(x)) / sd),
        lambda p, centre, sd: back(forward(centre) + sd * ndtri(p)),
        lambda q, centre, sd: back(forward(centre) - sd * ndtri(q)),
        (forward, back),
    )


def _peaked(cdf: Formula, ppf: Formula) -> PriorFamily:
    """``cdf`` and ``ppf`` are those on (0, 1), given the mode. The upper tail is their mirror."""

    def share(x: Any, start: Any, mode: Any, end: Any) -> Any:
        return cdf((x - start) / (end - start), (mode - start) / (end - start))

    def value(p: Any, start: Any, mode: Any, end: Any) -> Any:
        return start + (end - start) * ppf(p, (mode - start) / (end - start))

    return PriorFamily(
        "low <= mode <= high and low < high",
        _are_in_order,
        lambda low, _, high: (low, high),
        share,
        lambda x, low, mode, high: share(x, high, mode, low),
        value,
        lambda q, low, mode, high: value(q, high, mode, low),
    )


def _triangle_cdf(x: Any, mode: Any) -> Any:
    rising = np.divide(x * x, np.maximum(mode, 1e-300))
    return np.where(x <= mode, rising, 1 - (1 - x) ** 2 / np.maximum(1 - mode, 1e-300))


def _triangle_ppf(p: Any, mode: Any) -> Any:
    return np.where(p < mode, np.sqrt(p * mode), 1 - np.sqrt((1 - p) * (1 - mode)))


@cache
def prior_families() -> dict[str, PriorFamily]:
    """They are made on first use, since SciPy is slow to import."""
    from scipy import special

    return {
        "uniform": _flat_in(np.positive, np.positive, "low < high", np.less),
        "loguniform": _flat_in(np.log, np.exp, "0 < low < high", lambda a, b: (a > 0) & (a < b)),
        "normal": _normal_in(np.positive, np.positive, (-np.inf, np.inf), "sd > 0"),
        "lognormal": _normal_in(np.log, np.exp, (0, np.inf), "median > 0 and sigma > 0"),
        "logitnormal": _normal_in(
            special.logit, special.expit, (0, 1), "0 < median < 1 and sigma > 0"
        ),
        "halfnormal": PriorFamily(
            "sd > 0",
            _are_positive,
            lambda _: (0, np.inf),
            lambda x, sd: special.erf(x / (sd * np.sqrt(2))),
            lambda x, sd: special.erfc(x / (sd * np.sqrt(2))),
            lambda p, sd: sd * np.sqrt(2) * special.erfinv(p),
            lambda q, sd: sd * np.sqrt(2) * special.erfcinv(q),
        ),
        "gamma": PriorFamily(
            "shape > 0 and scale > 0",
            _are_positive,
            lambda *_: (0, np.inf),
            lambda x, shape, scale: special.gammainc(shape, x / scale),
            lambda x, shape, scale: special.gammaincc(shape, x / scale),
            lambda p, shape, scale: scale * special.gammaincinv(shape, p),
            lambda q, shape, scale: scale * special.gammainccinv(shape, q),
        ),
        "exponential": PriorFamily(
            "mean > 0",
            _are_positive,
            lambda _: (0, np.inf),
            lambda x, mean: -np.expm1(-x / mean),
            lambda x, mean: np.exp(-x / mean),
            lambda p, mean: -mean * np.log1p(-p),
            lambda q, mean: -mean * np.log(q),
        ),
        "beta": PriorFamily(
            "a > 0 and b > 0",
            _are_positive,
            lambda *_: (0, 1),
            lambda x, a, b: special.betainc(a, b, x),
            lambda x, a, b: special.betainc(b, a, 1 - x),
            lambda p, a, b: special.betaincinv(a, b, p),
            lambda q, a, b: special.betainccinv(a, b, q),
        ),
        "triangular": _peaked(_triangle_cdf, _triangle_ppf),
        "pert": _peaked(
            lambda x, mode: special.betainc(1 + 4 * mode, 5 - 4 * mode, x),
            lambda p, mode: special.betaincinv(1 + 4 * mode, 5 - 4 * mode, p),
        ),
    }
