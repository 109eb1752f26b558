"""Priors that are given as distributions of scipy.stats or chaospy.

A result records such a prior as a table from which it can be made again. A distribution of the
user's own making has no such table, and is held as it is.
"""

from __future__ import annotations

import ast
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiuq.aliases import Keys, Numbers
from epiuq.errors import EpiuqError, is_number, listing, shorten
from epiuq.libraries import load_chaospy

CORRELATED = (
    "joint or posterior draws may be correlated, and cannot stand as priors. Pass such draws to "
    "shapley() or evaluate() as samples, or give each parameter a prior and add [correlations]."
)
_MAX_CHAOSPY_TEXT = 1000
_COMPARED_LEVELS = np.array([0.01, 0.3, 0.5, 0.7, 0.99])


@dataclass(frozen=True)
class _Chaospy:
    """A chaospy distribution of one variable, with the methods of a frozen scipy.stats one."""

    distribution: Any

    def support(self) -> tuple[float, float]:
        low, high = self.ppf(np.array([0.0, 1.0]))
        return low, high

    def ppf(self, levels: Numbers) -> np.ndarray:
        if not self.distribution.interpret_as_integer:
            return self.distribution.inv(np.clip(levels, 0, 1))
        # chaospy's own inverse spreads each whole number over an interval, and is slow.
        counts = np.arange(np.ceil(self._ends[0]), np.floor(self._ends[1]) + 1)
        return counts[np.searchsorted(self.cdf(counts[:-1]), levels)]

    def isf(self, levels: Numbers) -> np.ndarray:
        return self.ppf(1 - levels)

    def cdf(self, values: Numbers) -> np.ndarray:
        if self.distribution.interpret_as_integer:
            values = np.floor(values) + 0.5
        return self.distribution.fwd(np.clip(values, *self._ends))

    def sf(self, values: Numbers) -> np.ndarray:
        return 1 - self.cdf(values)

    @property
    def _ends(self) -> tuple[float, float]:
        return self.distribution.lower.item(), self.distribution.upper.item()


def _is_chaospy(value: object) -> bool:
    return "chaospy" in sys.modules and isinstance(value, sys.modules["chaospy"].Distribution)


def _chaospy_value(tree: ast.expr) -> Any:
    """Build what chaospy prints, as Add(Gamma(3), 1). Only its distributions can be called."""
    if not isinstance(tree, ast.Call):
        return np.array(ast.literal_eval(tree), float).tolist()
    chaospy = load_chaospy()
    family = getattr(chaospy, getattr(tree.func, "id", ""), None)
    if not (isinstance(family, type) and issubclass(family, chaospy.Distribution)):
        raise ValueError
    named = {str(each.arg): _chaospy_value(each.value) for each in tree.keywords}
    return family(*map(_chaospy_value, tree.args), **named)


def _from_chaospy_entry(entry: Keys) -> _Chaospy:
    text = entry["chaospy"]
    if len(entry) == 1 and isinstance(text, str) and len(text) <= _MAX_CHAOSPY_TEXT:
        with suppress(Exception):  # chaospy refuses arguments with errors of every class
            distribution = _chaospy_value(ast.parse(text, mode="eval").body)
            if _is_chaospy(distribution) and len(distribution) == 1:
                return _Chaospy(distribution)
    raise EpiuqError(f"{shorten(entry)} is not a chaospy distribution with its arguments.")


def _chaospy_entry(distribution: Any) -> Any:
    if len(distribution) > 1 or distribution.stochastic_dependent:
        raise EpiuqError(CORRELATED)
    try:
        quantiles = _Chaospy(distribution).ppf(_COMPARED_LEVELS)
    except Exception as error:  # as for some sums of products
        raise EpiuqError(
            f"chaospy cannot give the quantiles of {shorten(distribution)} ({shorten(error)}). "
            "Give its shift and scale as arguments instead."
        ) from None
    entry = {"chaospy": repr(distribution)}
    with suppress(EpiuqError):
        again = _from_chaospy_entry(entry).ppf(_COMPARED_LEVELS)
        if np.array_equal(again, quantiles):
            return entry
    return distribution


def _from_scipy_entry(entry: Keys) -> Any:
    from scipy import stats

    named = dict(entry)
    family = getattr(stats, str(named.pop("scipy")), None)
    args = named.pop("args", [])
    with suppress(TypeError):
        is_family = isinstance(family, stats.rv_continuous | stats.rv_discrete)
        if family and is_family and all(map(is_number, [*args, *named.values()])):
            return family(*args, **named)
    raise EpiuqError(f"{shorten(entry)} is not a scipy.stats distribution with its arguments.")


def _scipy_entry(distribution: Any) -> Any:
    from scipy import stats

    median = distribution.ppf(0.5)
    if np.ndim(median) or not np.isfinite(median):
        raise EpiuqError("the scipy.stats distribution needs single, valid arguments.")
    name = distribution.dist.name
    if type(getattr(stats, name, None)) is not type(distribution.dist):
        return distribution
    named = {key: float(each) for key, each in distribution.kwds.items()}
    return {"scipy": name, "args": [float(each) for each in distribution.args], **named}


def library_entry(value: Any) -> Any:
    """Check a distribution, or the table that records one, and give that table if there is one."""
    if isinstance(value, Mapping) and value.keys() & {"scipy", "chaospy"}:
        frozen(value)
        return dict(value)
    if _is_chaospy(value):
        return _chaospy_entry(value)
    if hasattr(value, "ppf") and hasattr(value, "dist"):
        return _scipy_entry(value)
    if hasattr(value, "rvs") and not hasattr(value, "ppf"):
        raise EpiuqError(CORRELATED)
    raise EpiuqError(
        'needs text such as "uniform(0.1, 0.5)", or a distribution of one variable from chaospy '
        f"or, frozen, from scipy.stats; got {shorten(value)}."
    )


def frozen(entry: Any) -> Any:
    """Return the distribution of an entry, with the methods of a frozen scipy.stats one."""
    if isinstance(entry, Mapping):
        return _from_scipy_entry(entry) if "scipy" in entry else _from_chaospy_entry(entry)
    return _Chaospy(entry) if _is_chaospy(entry) else entry


def described(distribution: Any) -> str:
    """Return how a reader is told of what ``frozen`` gave."""
    if isinstance(distribution, _Chaospy):
        return f"chaospy.{shorten(distribution.distribution)}"
    named = (f"{key}={each}" for key, each in distribution.kwds.items())
    return f"scipy.stats.{distribution.dist.name}({listing([*distribution.args, *named])})"
