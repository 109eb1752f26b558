"""One scalar's prior, cut to its parameter's range."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from epiuq.aliases import Numbers, PriorEntry
from epiuq.errors import EpiuqError, listing
from epiuq.expressions import graph
from epiuq.expressions.graph import Node
from epiuq.model.priors.families import PriorFamily, prior_families
from epiuq.model.priors.libraries import described, frozen, library_entry
from epiuq.model.priors.statements import read_statement

_SMALLEST_TAIL = 1e-300


def plain_prior(value: Any) -> Any:
    """Text stays text. A library's distribution becomes a table, so that results can hold it."""
    if isinstance(value, str):
        read_statement(value)
        return value
    return library_entry(value)


class Truncated:
    """A family cut to some limits. Its arguments and limits are arrays that broadcast."""

    def __init__(
        self, family: PriorFamily, arguments: Sequence[Numbers], limits: Sequence[Numbers]
    ) -> None:
        self.family = family
        self.arguments = arguments
        with np.errstate(all="ignore"):
            least, most = family.support(*arguments)
            self.low = np.maximum(least, limits[0])
            self.high = np.minimum(most, limits[1])
            # A discrete distribution has mass at the limit itself, which stays inside.
            edge = np.minimum(np.nextafter(self.low, -np.inf), most)
            top = np.maximum(self.high, least)
            self.below = np.where(limits[0] > least, family.cdf(edge, *arguments), 0)
            self.above = np.where(limits[1] < most, family.sf(top, *arguments), 0)
            inside = np.where(
                self.below > 0.5,
                family.sf(edge, *arguments) - self.above,
                family.cdf(top, *arguments) - self.below,
            )
            self.inside = np.where(family.valid(*arguments) & (inside > 0), inside, np.nan)

    def at(self, lower_tail: Numbers, upper_tail: Numbers) -> np.ndarray:
        """Return the quantile, from whichever tail is the smaller. It is NaN if there is none."""
        lower, upper, *arguments = np.broadcast_arrays(
            self.below + np.maximum(lower_tail, _SMALLEST_TAIL) * self.inside,
            self.above + np.maximum(upper_tail, _SMALLEST_TAIL) * self.inside,
            *self.arguments,
        )
        values = np.full(lower.shape, np.nan)
        for function, tail, chosen in (
            (self.family.ppf, lower, lower <= upper),
            (self.family.isf, upper, lower > upper),
        ):
            if chosen.any():
                values[chosen] = function(tail[chosen], *(each[chosen] for each in arguments))
        return np.clip(values, self.low, self.high)

    def quantile(self, levels: Numbers) -> np.ndarray:
        levels = np.clip(levels, 1e-16, 1 - 1e-16)
        return self.at(levels, 1 - levels)

    def level(self, values: Numbers) -> np.ndarray:
        """This is the inverse of ``quantile``."""
        values = np.clip(values, self.low, self.high)
        with np.errstate(all="ignore"):
            from_below = (self.family.cdf(values, *self.arguments) - self.below) / self.inside
            from_above = (self.family.sf(values, *self.arguments) - self.above) / self.inside
        return np.where(self.below > 0.5, 1 - from_above, from_below).clip(0, 1)


@dataclass(frozen=True)
class Prior:
    """A family's name with its arguments, or a library's entry. Arguments that are not numbers
    are formulas of other uncertain parameters.
    """

    family: Any
    formulas: tuple[Node, ...]
    limits: tuple[float, float]
    text: str = ""  # as it was typed

    @cached_property
    def parents(self) -> list[str]:
        return [node.value for node in graph.symbols_in(self.formulas)]

    @property
    def arguments(self) -> list[float]:
        return [each.value for each in self.formulas]

    @cached_property
    def functions(self) -> PriorFamily:
        if isinstance(self.family, str):
            return prior_families()[self.family]
        own = frozen(self.family)
        return PriorFamily("", lambda: True, own.support, own.cdf, own.sf, own.ppf, own.isf)

    def check_arguments(self) -> None:
        if isinstance(self.family, str) and not self.parents:
            arguments = self.arguments
            if not (np.isfinite(arguments).all() and self.functions.valid(*arguments)):
                raise EpiuqError(f"{self} needs {self.functions.rule}.")

    def __str__(self) -> str:
        if not isinstance(self.family, str):
            return described(frozen(self.family))
        if self.parents:
            return self.text
        return f"{self.family}({listing(f'{each:.6g}' for each in self.arguments)})"

    @property
    def entry(self) -> PriorEntry:
        """Return the prior as it would be written under [priors], to every digit."""
        if not isinstance(self.family, str):
            return self.family
        return self.text if self.parents else f"{self.family}({listing(map(repr, self.arguments))})"

    @cached_property
    def distribution(self) -> Truncated:
        """Return it as it stands, which needs every argument to be a number."""
        cut = Truncated(self.functions, self.arguments, self.limits)
        if np.isnan(cut.inside):
            raise EpiuqError(f"{self} has no mass in the range {list(self.limits)}. Change one.")
        return cut

    @property
    def support(self) -> tuple[float, float]:
        return float(self.distribution.low), float(self.distribution.high)
