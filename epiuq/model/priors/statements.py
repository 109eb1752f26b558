"""A distribution as a paper states it, by moments or an interval, in its family's own arguments."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import numpy as np

from epiuq.errors import EpiuqError, listing, unknown, warn
from epiuq.expressions import graph
from epiuq.expressions.graph import Node
from epiuq.expressions.syntax import Call, Stated, Tree, parse_distribution
from epiuq.model.priors.families import ARGUMENTS, prior_families

DIRICHLET = "dirichlet"
BY_MOMENTS = ("lognormal", "gamma", "beta")
BY_INTERVAL = ("normal", "lognormal", "logitnormal", "gamma", "beta")
_MISSED_END = 0.1  # of the interval's width


def _stated(text: str, families: Sequence[str]) -> Stated:
    stated = parse_distribution(text)
    if stated is None:
        raise EpiuqError(f"needs a distribution, with its arguments: one of {listing(families)}.")
    spellings = {name.replace("_", ""): name for name in families}
    spelt = stated.family.casefold().replace("_", "").replace("negativebinomial", "negbin")
    if spelt not in spellings:
        raise unknown("distribution", stated.family, families)
    return Stated(spellings[spelt], stated.args, stated.named)


def _by_name(stated: Stated, forms: Sequence[Sequence[str]]) -> dict[str, Tree]:
    """Match the arguments to one of the forms, of which the first also takes them in order.

    The ends of an interval become ``from`` and ``to``.
    """
    given = [*zip(forms[0], ((each,) for each in stated.args)), *stated.named]
    names = sorted(name for name, _ in given if name != "level" or "interval" not in dict(given))
    is_shaped = all(len(values) == 1 + (name == "interval") for name, values in given)
    if len(stated.args) > len(forms[0]) or not is_shaped or names not in map(sorted, forms):
        named = [listing(f"{name}=" for name in form) for form in forms[1:]]
        others = "".join(
            f", or with {each.replace('interval=', 'interval=[low, high]')}" for each in named
        )
        raise EpiuqError(f"write it as {stated.family}({listing(forms[0])}){others}.")
    trees = {name: values[0] for name, values in given if name != "interval"}
    return trees | dict(zip(("from", "to"), dict(given).get("interval", ())))


def distribution_call(text: str, families: Mapping[str, Sequence[str]]) -> Call:
    """Parse ``family(arguments)``, given each family's argument names."""
    stated = _stated(text, list(families))
    names = families[stated.family]
    trees = _by_name(stated, [names])
    return Call(stated.family, tuple(trees[name] for name in names))


def read_statement(text: str) -> tuple[str, dict[str, Tree]]:
    """Return a prior's family, and its arguments by name. Those of a Dirichlet are numbered."""
    stated = _stated(text, [*ARGUMENTS, DIRICHLET])
    family = stated.family
    if family == DIRICHLET:
        named = {name: values[0] for name, values in stated.named if len(values) == 1}
        if named.keys() - {"total"} or len(named) < len(stated.named) or not stated.args:
            raise EpiuqError("write it as dirichlet(80, 15, 5), with a weight for each share.")
        return family, {str(at): each for at, each in enumerate(stated.args)} | named
    forms: list[Sequence[str]] = [ARGUMENTS[family]]
    if family in BY_MOMENTS:
        forms += [("mean", "sd")]
    if family in BY_INTERVAL:
        forms += [("interval",), ("mean", "interval"), ("median", "interval")]
    return family, _by_name(stated, forms)


def _from_moments(family: str, mean: Node, sd: Node) -> tuple[Node, Node]:
    spread = (sd / mean) ** 2
    if family == "lognormal":
        sigma = graph.apply("sqrt", graph.apply("log", 1 + spread))
        return mean / graph.apply("sqrt", 1 + spread), sigma
    if family == "gamma":
        return 1 / spread, mean * spread
    concentration = mean * (1 - mean) / sd**2 - 1
    return mean * concentration, (1 - mean) * concentration


def _check_moments(family: str, mean: float, sd: float) -> None:
    highest = 1 if family == "beta" else math.inf
    if not (0 < mean < highest and sd > 0):
        raise EpiuqError(f"{family} needs a mean between 0 and {highest:g}, and an sd above 0.")
    if family == "beta" and sd >= (widest := math.sqrt(mean * (1 - mean))):
        raise EpiuqError(
            f"no beta distribution has a mean of {mean:g} and an sd of {sd:g}. With that mean, the "
            f"sd must be below {widest:.3g}."
        )


def _member(family: str, location: float, spread: float) -> tuple[float, float]:
    """Return the arguments of a member that rises with any ``location``, and widens with
    ``spread``.
    """
    from scipy.special import expit

    shape = spread**-2
    return {
        "normal": lambda: (location, spread),
        "lognormal": lambda: (np.exp(location), spread),
        "logitnormal": lambda: (expit(location), spread),
        "gamma": lambda: (shape, np.exp(location) / shape),
        "beta": lambda: (shape * expit(location), shape * expit(-location)),
    }[family]()


def _mean(family: str, a: float, b: float) -> float:
    from scipy.special import expit, logit

    if family == "logitnormal":  # which has no formula, so by Gauss-Hermite quadrature
        scores, weights = np.polynomial.hermite_e.hermegauss(100)
        return float(np.average(expit(logit(a) + b * scores), weights=weights))
    if family == "lognormal":
        return a * np.exp(b * b / 2)
    return {"normal": a, "gamma": a * b, "beta": a / (a + b) if family == "beta" else 0}[family]


def _root_of_rising(excess: Callable[[float], float], guess: float, step: float) -> float:
    from scipy.optimize import brentq

    for reach in step * 2.0 ** np.arange(50):
        if excess(guess - reach) <= 0 <= excess(guess + reach):
            return brentq(excess, guess - reach, guess + reach, xtol=1e-14 * step)
    return math.nan


@lru_cache(maxsize=1024)
def _from_interval(
    family: str, low: float, high: float, level: float, anchor: str, centre: float
) -> tuple[float, float]:
    """For any spread, one member has this mean, median or lower end. Of those, return the first
    whose interval is as wide as the one stated.
    """
    from scipy.optimize import brentq
    from scipy.special import logit

    functions = prior_families()[family]
    tail = (1 - level) / 2
    link = {"normal": float, "beta": logit, "logitnormal": logit}.get(family, math.log)
    scale = link(high) - link(low)

    def member(spread: float) -> tuple[float, float]:
        def excess(location: float) -> float:
            arguments = _member(family, location, spread)
            if anchor == "mean":
                return _mean(family, *arguments) - centre
            return functions.ppf(0.5 if anchor == "median" else tail, *arguments) - centre

        return _member(family, _root_of_rising(excess, link(centre), scale), spread)

    def width(spread: float) -> float:
        arguments = member(spread)
        return functions.isf(tail, *arguments) - functions.ppf(tail, *arguments)

    spreads = min(scale, high - low if family == "beta" else scale) * 1.3 ** np.arange(-25, 50)
    widest = 0.0
    with np.errstate(all="ignore"):
        for narrower, spread in itertools.pairwise(spreads):
            if (found := width(spread)) >= high - low:
                exact = brentq(lambda each: width(each) - high + low, narrower, spread, xtol=1e-300)
                first, second = member(exact)
                return float(first), float(second)
            widest = max(widest, found)
    raise EpiuqError(
        f"no {family} distribution with a {anchor} of {centre:g} has an interval {high - low:g} "
        f"wide; the widest is about {widest:.3g}. Give the interval alone."
    )


def _by_interval(family: str, given: Mapping[str, float]) -> tuple[float, float]:
    functions = prior_families()[family]
    low, high, level = given["from"], given["to"], given.get("level", 0.95)
    least, most = functions.support(1, 1)
    if not 0 < level < 1:
        raise EpiuqError(f"level must be between 0 and 1, as 0.95 is; got {level:g}.")
    if not least < low < high < most:
        raise EpiuqError(
            f"the interval of a {family} needs {least:g} < low < high < {most:g}; got "
            f"[{low:g}, {high:g}]."
        )
    anchor = next((name for name in ("mean", "median") if name in given), "lower end")
    centre = given.get(anchor, low)
    if anchor in given and not low < centre < high:
        raise EpiuqError(f"the {anchor}, {centre:g}, must be inside the interval.")
    arguments = _from_interval(family, low, high, level, anchor, centre)
    first = float(functions.ppf((1 - level) / 2, *arguments))
    if abs(first - low) > _MISSED_END * (high - low):
        warn(
            f"a {family} with a {anchor} of {centre:g} cannot match the interval [{low:g}, "
            f"{high:g}], and has [{first:.3g}, {first + high - low:.3g}] instead. Give the "
            "interval alone, or choose a family of another skew."
        )
    return arguments


def own_arguments(family: str, given: Mapping[str, Node]) -> tuple[Node, ...]:
    """Return the family's own arguments. Those given are numbers, or formulas of parameters."""
    numbers = {name: each.value for name, each in given.items() if each.op == "number"}
    if "from" in given:
        if len(numbers) < len(given):
            raise EpiuqError("an interval cannot itself be uncertain. Give a mean and an sd.")
        return tuple(map(graph.number, _by_interval(family, numbers)))
    if family in BY_MOMENTS and "sd" in given:
        if len(numbers) == 2:
            _check_moments(family, numbers["mean"], numbers["sd"])
        return _from_moments(family, given["mean"], given["sd"])
    return tuple(given[name] for name in ARGUMENTS[family])
