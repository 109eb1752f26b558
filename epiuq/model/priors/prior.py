"""Prior distributions: read from text or a library, and cut to a parameter's range."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from epiuq.aliases import Numbers, PriorEntry
from epiuq.errors import EpiuqError, listing, unknown
from epiuq.expressions.syntax import Call, parse
from epiuq.model.priors.libraries import described, frozen, library_entry

_FAR_Z = 5


@dataclass(frozen=True)
class Family:
    arguments: tuple[str, ...]
    rule: str
    valid: Callable[..., bool]
    freeze: Callable[..., Any]  # takes scipy.stats, which is slow to import, then the arguments


PRIOR_FAMILIES = {
    "uniform": Family(
        ("low", "high"), "low < high", lambda a, b: a < b, lambda s, a, b: s.uniform(a, b - a)
    ),
    "loguniform": Family(
        ("low", "high"), "0 < low < high", lambda a, b: 0 < a < b, lambda s, *a: s.loguniform(*a)
    ),
    "normal": Family(("mean", "sd"), "sd > 0", lambda _, sd: sd > 0, lambda s, *a: s.norm(*a)),
    "lognormal": Family(
        ("median", "sigma"),
        "median > 0 and sigma > 0",
        lambda *a: min(a) > 0,
        lambda s, median, sigma: s.lognorm(sigma, scale=median),
    ),
    "gamma": Family(
        ("shape", "scale"),
        "shape > 0 and scale > 0",
        lambda *a: min(a) > 0,
        lambda s, shape, scale: s.gamma(shape, scale=scale),
    ),
    "exponential": Family(("mean",), "mean > 0", lambda m: m > 0, lambda s, m: s.expon(scale=m)),
    "beta": Family(("a", "b"), "a > 0 and b > 0", lambda *a: min(a) > 0, lambda s, *a: s.beta(*a)),
    "triangular": Family(
        ("low", "mode", "high"),
        "low <= mode <= high and low < high",
        lambda a, m, b: a <= m <= b and a < b,
        lambda s, a, m, b: s.triang((m - a) / (b - a), a, b - a),
    ),
}


def distribution_call(text: str, families: Mapping[str, Sequence[str]]) -> Call:
    """Parse ``family(arguments)``, given each family's argument names."""
    call = parse(text)
    if not isinstance(call, Call):
        raise EpiuqError(f"needs a distribution, with its arguments: one of {listing(families)}.")
    spellings = {name.replace("_", ""): name for name in families}
    spelt = call.function.casefold().replace("_", "").replace("negativebinomial", "negbin")
    if spelt not in spellings:
        raise unknown("distribution", call.function, families)
    call = Call(spellings[spelt], call.args)
    if len(call.args) != len(families[call.function]):
        raise EpiuqError(f"write it as {call.function}({listing(families[call.function])}).")
    return call


def prior_call(text: str) -> Call:
    return distribution_call(
        text, {name: family.arguments for name, family in PRIOR_FAMILIES.items()}
    )


def plain_prior(value: Any) -> Any:
    """Text stays text. A library's distribution becomes a table, so that results can hold it."""
    if isinstance(value, str):
        prior_call(value)
        return value
    return library_entry(value)


@dataclass(frozen=True)
class Prior:
    """One scalar's prior: a family's name with its arguments, or a library's entry."""

    family: Any
    arguments: tuple[float, ...]
    limits: tuple[float, float]

    def __post_init__(self) -> None:
        if isinstance(self.family, str):
            family = PRIOR_FAMILIES[self.family]
            if not all(map(math.isfinite, self.arguments)) or not family.valid(*self.arguments):
                raise EpiuqError(f"{self} needs {family.rule}.")

    @classmethod
    def from_entry(cls, entry: PriorEntry, limits: tuple[float, float]) -> Prior:
        """This is the inverse of ``entry``."""
        if not isinstance(entry, str):
            return cls(entry, (), limits)
        family, _, arguments = entry.removesuffix(")").partition("(")
        return cls(family, tuple(map(float, arguments.split(","))), limits)

    def __str__(self) -> str:
        if isinstance(self.family, str):
            return f"{self.family}({listing(f'{each:.6g}' for each in self.arguments)})"
        return described(self._uncut)

    @property
    def entry(self) -> PriorEntry:
        """Return the prior as it would be written under [priors], to every digit."""
        if isinstance(self.family, str):
            return f"{self.family}({listing(map(repr, self.arguments))})"
        return self.family

    @cached_property
    def _uncut(self) -> Any:
        from scipy import stats

        if isinstance(self.family, str):
            return PRIOR_FAMILIES[self.family].freeze(stats, *self.arguments)
        return frozen(self.family)

    @cached_property
    def _cut(self) -> tuple[float, float, float]:
        """Return the probability below the range, inside it and above it."""
        low = np.nextafter(self.limits[0], -np.inf)
        high = self.limits[1]
        below = float(self._uncut.cdf(low))
        above = float(self._uncut.sf(high))
        inside = self._uncut.sf(low) - above if below > 0.5 else self._uncut.cdf(high) - below
        if not inside > 0:
            raise EpiuqError(f"{self} has no mass in the range {list(self.limits)}. Change one.")
        return below, float(inside), above

    @cached_property
    def support(self) -> tuple[float, float]:
        low, high = self._uncut.support()
        return max(float(low), self.limits[0]), min(float(high), self.limits[1])

    def quantile(self, levels: Numbers) -> np.ndarray:
        below, inside, above = self._cut
        levels = np.clip(levels, 1e-16, 1 - 1e-16)
        if self.family == "uniform":  # a sampler calls this at every step, and scipy is slow
            return self.support[0] + levels * (self.support[1] - self.support[0])
        if below > 0.5:
            values = self._uncut.isf(above + (1 - levels) * inside)
        else:
            values = self._uncut.ppf(np.minimum(below + levels * inside, 1 - 1e-16))
        return np.clip(values, *self.support)

    def from_normal(self, z: np.ndarray) -> np.ndarray:
        """Return the quantile at normal scores. It keeps its digits far out in either tail."""
        from scipy.special import ndtr

        values = self.quantile(ndtr(z))
        far = np.abs(z) > _FAR_Z
        if far.any() and self.family != "uniform":
            below, inside, above = self._cut
            tail = ndtr(-np.abs(z[far])).clip(1e-300) * inside
            ends = np.where(
                z[far] > 0, self._uncut.isf(above + tail), self._uncut.ppf(below + tail)
            )
            usable = np.where(z[far] > 0, above, below) < 0.5
            values[far] = np.where(usable, np.clip(ends, *self.support), values[far])
        return values

    def level(self, values: Numbers) -> np.ndarray:
        """This is the inverse of ``quantile``."""
        below, inside, above = self._cut
        if below > 0.5:
            return np.clip(1 - (self._uncut.sf(values) - above) / inside, 0, 1)
        return np.clip((self._uncut.cdf(values) - below) / inside, 0, 1)
