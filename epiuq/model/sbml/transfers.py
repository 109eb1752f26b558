"""Flows from equations: what one variable loses and another gains is a movement between them.

The ODE is the same however its terms are paired. The pairing follows Fages, Gay and Soliman (2015),
and is what lets R0 tell new infections from progression.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from epiuq.expressions.syntax import Operation, Tree
from epiuq.model.sbml.mathml import combined
from epiuq.model.sbml.signs import factors_of, product_of

_MAX_TERMS = 200  # a product that would have more is left whole
Factors = tuple[tuple[str, Tree], ...]
Polynomial = dict[Factors, float]


@dataclass(frozen=True)
class Transfer:
    """A flow whose rate may still turn negative."""

    sources: Mapping[str, int]
    targets: Mapping[str, int]
    rate: Tree
    name: str = ""


def _sum(parts: Sequence[tuple[float, Polynomial]]) -> Polynomial:
    """Terms that cancel, but for round-off, are dropped."""
    total: Polynomial = defaultdict(float)
    largest: Polynomial = defaultdict(float)
    for weight, part in parts:
        for factors, size in part.items():
            total[factors] += weight * size
            largest[factors] = max(largest[factors], abs(weight * size))
    return {
        factors: size for factors, size in total.items() if abs(size) > 1e-14 * largest[factors]
    }


def _expanded(tree: Tree) -> Polynomial:
    if isinstance(tree, float):
        return {(): tree} if tree else {}
    if isinstance(tree, Operation) and tree.operators[0] in ("+", "-"):
        signs = [-1.0 if operator == "-" else 1.0 for operator in ("+", *tree.operators)]
        return _sum(list(zip(signs, map(_expanded, tree.args))))
    factors = factors_of(tree)
    if len(factors) == 1:
        return {tuple(factors): 1.0}
    product: Polynomial = {(): 1.0}
    for operator, factor in factors:
        terms = _expanded(factor) if operator == "*" else {}
        if operator == "/" or len(terms) * len(product) > _MAX_TERMS:
            terms = {((operator, factor),): 1.0}
        product = _sum(
            [
                (x * y, {tuple(sorted(a + b, key=repr)): 1.0})
                for (a, x), (b, y) in itertools.product(product.items(), terms.items())
            ]
        )
    return product


def _written_out(polynomial: Polynomial) -> Tree:
    total: Tree | None = None
    for factors, size in sorted(polynomial.items(), key=lambda term: term[1] < 0):
        term = product_of([("*", abs(size)), *factors])
        if total is None and size > 0:
            total = term
        else:
            total = combined("+" if size > 0 else "-", 0.0 if total is None else total, term)
    return 0.0 if total is None else total


def _paired(changes: Mapping[str, Polynomial]) -> Iterator[tuple[str, str, Polynomial]]:
    """Return sources, targets and coefficients, for the terms that share their varying part."""
    losses = {x: _sum([(-1, p)]) for x, p in changes.items() if max(p.values()) < 0}
    gains = {x: p for x, p in changes.items() if x not in losses}
    for source, loss in losses.items():
        for targets in (list(gains), *([each] for each in gains)):
            if not targets or not all(each in gains for each in targets):
                continue
            rest = _sum([(1, loss), *((-1, gains[each]) for each in targets)])
            if all(size > 0 for size in rest.values()):
                yield from ((source, each, gains.pop(each)) for each in targets)
                loss = rest
        if loss:
            yield source, "", loss
    yield from (("", target, gain) for target, gain in gains.items())


def transfers_of(slopes: Mapping[str, Tree], varies: Callable[[Tree], bool]) -> Iterator[Transfer]:
    """``varies`` says whether a factor changes with the state."""
    groups: dict[Factors, dict[str, Polynomial]] = defaultdict(lambda: defaultdict(dict))
    for name, slope in slopes.items():
        for factors, size in _expanded(slope).items():
            varying = tuple(each for each in factors if varies(each[1]))
            groups[varying][name][tuple(each for each in factors if each not in varying)] = size
    for varying, changes in groups.items():
        for source, target, coefficient in _paired(changes):
            rate = product_of([*factors_of(_written_out(coefficient)), *varying])
            yield Transfer({source: 1} if source else {}, {target: 1} if target else {}, rate)
