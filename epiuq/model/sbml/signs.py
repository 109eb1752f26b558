"""What can be proved of a formula's sign, so that no flow's rate is ever negative."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence

from epiuq.expressions.syntax import Call, Name, Operation, Tree
from epiuq.model.sbml.mathml import combined

_NEVER_NEGATIVE = ("exp", "abs", "sqrt")
_LOGICAL = ("<", "<=", ">", ">=", "==", "!=", "and", "or", "not")


def factors_of(tree: Tree) -> list[tuple[str, Tree]]:
    """Return a product's factors, each with its * or /."""
    if not isinstance(tree, Operation) or tree.operators[0] not in ("*", "/"):
        return [("*", tree)]
    found = []
    for operator, arg in zip(("*", *tree.operators), tree.args):
        found += [("*" if inner == operator else "/", each) for inner, each in factors_of(arg)]
    return found


def product_of(factors: Sequence[tuple[str, Tree]]) -> Tree:
    above = [each for operator, each in factors if operator == "*" and each != 1.0]
    product = combined("*", *above or [1.0])
    return combined("/", product, *(each for operator, each in factors if operator == "/"))


class Signs:
    """``signed`` names may be negative; other compartments and parameters are not."""

    def __init__(self, formulas: Mapping[str, Tree], signed: Collection[str]) -> None:
        self.formulas = formulas
        self.signed = signed
        self._known: dict[object, bool] = {}

    def _of_formula(self, key: object, judge: Callable[[], bool]) -> bool:
        if key not in self._known:
            self._known[key] = False  # formulas that refer to each other are refused later
            self._known[key] = judge()
        return self._known[key]

    def is_never_negative(self, tree: Tree) -> bool:
        holds = self.is_never_negative
        if isinstance(tree, Name):
            if (formula := self.formulas.get(tree.name)) is not None:
                return self._of_formula(tree.name, lambda: holds(formula))
            return tree.name not in self.signed
        if isinstance(tree, Call):
            if tree.function == "max":
                return any(map(holds, tree.args))
            is_monotone = tree.function in ("min", "floor") and all(map(holds, tree.args))
            return tree.function in _NEVER_NEGATIVE or is_monotone
        if not isinstance(tree, Operation):
            return isinstance(tree, float) and tree >= 0
        if tree.operators == ("^",):
            return holds(tree.args[0]) or tree.args[1] in (2.0, 4.0)
        if tree.operators[0] in _LOGICAL:
            return True
        args = tree.args[1:] if tree.operators == ("if",) else tree.args
        return "-" not in tree.operators and all(map(holds, args))

    def vanishes(self, tree: Tree, name: str) -> bool:
        """Return whether it is zero when ``name`` is."""
        if isinstance(tree, Name):
            if (formula := self.formulas.get(tree.name)) is not None:
                return self._of_formula((tree.name, name), lambda: self.vanishes(formula, name))
            return tree.name == name
        if not isinstance(tree, Operation | Call):
            return tree == 0.0
        found = [self.vanishes(arg, name) for arg in tree.args]
        if isinstance(tree, Call):
            return tree.function in ("min", "max", "abs", "sqrt", "floor") and (
                any(found) if tree.function == "min" else all(found)
            )
        if tree.operators[0] in ("*", "/"):
            return any(x and operator == "*" for operator, x in zip(("*", *tree.operators), found))
        if tree.operators == ("if",):
            is_guarded = tree.args[0] == Operation((">",), (Name(name), 0.0))
            return (found[1] or is_guarded) and found[2]
        return found[0] if tree.operators == ("^",) else tree.operators[0] in "+-" and all(found)

    def directions(self, rate: Tree) -> tuple[Tree, Tree | None]:
        """Return the rate where it is positive, and its size where it is negative, if it can be.

        Only the doubtful factors are cut at zero, so the rest keep their slopes for R0.
        """
        factors = factors_of(rate)
        sure = [each for each in factors if self.is_never_negative(each[1])]
        if len(sure) == len(factors):
            return rate, None
        doubtful = product_of([each for each in factors if each not in sure])
        forward, backward = (
            product_of([*sure, ("*", Call("max", (0.0, part)))])
            for part in (doubtful, combined("-", 0.0, doubtful))
        )
        return forward, backward
