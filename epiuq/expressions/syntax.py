"""Parse expressions and flows into trees. Only this grammar is accepted; nothing is evaluated.

Python's own parser will not do: it refuses `lambda`, and folds distinct Unicode names into one.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NoReturn

from epiuq.errors import EpiuqError, shorten

MAX_DEPTH = 40
MAX_LENGTH = 100_000
KEYWORDS = frozenset({"and", "or", "not", "if", "else", "for", "in"})
NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})
    |(?P<label>'[^']*'|"[^"]*")|(?P<mark>->|\*\*|[<>=!]=|\S))""",
    re.VERBOSE,
)
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "→": "->", "≤": "<=", "≥": ">="}
)
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺−–", "0123456789-+--")
_LABEL = "'[^']*'|\"[^\"]*\""
_DATE = re.compile(r"(?<![\w.])[12]\d{3}-[01]\d-[0-3]\d(?![\w.])")
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


@dataclass(frozen=True)
class Index:
    """A label, a dimension or a loop variable; ``age + 1`` has an offset."""

    name: str
    offset: int = 0


@dataclass(frozen=True)
class Name:
    name: str
    indices: tuple[Index, ...] | None = None


@dataclass(frozen=True)
class Call:
    function: str
    args: tuple[Tree, ...]


@dataclass(frozen=True)
class Operation:
    """Operands with an operator between each pair, or the operands of `-x`, `not` or `if`."""

    operators: tuple[str, ...]
    args: tuple[Tree, ...]


@dataclass(frozen=True)
class Loop:
    """``body for variable in dimension ... if condition``"""

    body: Tree
    over: tuple[tuple[str, str], ...] = ()
    condition: Tree = 1.0


Tree = float | Name | Call | Operation | Loop
Side = tuple[tuple[int, Name], ...]


@dataclass(frozen=True)
class Stated:
    """A distribution as it was typed. A named argument has one value, or an interval's two."""

    family: str
    args: tuple[Tree, ...]
    named: tuple[tuple[str, tuple[Tree, ...]], ...] = ()


@dataclass(frozen=True)
class FlowTree:
    name: str | None
    sources: Side
    targets: Side
    rate: Loop


def _as_typed(text: str) -> str:
    """Undo what print does to a formula, such as 1·5 for 1.5, and 2×10−3 for 2e-3."""

    def power(found: re.Match[str]) -> str:
        return f"^({found[1].translate(_RAISED)})"

    if not text.isascii():
        text = re.sub(r"(?:(?<=\b10)|(?<=\)))([⁻⁺]?[⁰¹²³⁴-⁹]+)", power, text)
        lowered = r"(?<=[0-9])\s*[×·]\s*10([-−–][0-9]+)(?![\w.])"
        text = re.sub(lowered, lambda found: "e" + found[1].translate(_RAISED), text)
        text = re.sub(r"(?<![\w.^])([0-9]+)·(?!10\s*(?:\^|\*\*))([0-9]+)(?![0-9.])", r"\1.\2", text)
    return text.translate(_TYPOGRAPHY)


class _Parser:
    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise EpiuqError(f"longer than {MAX_LENGTH:,} characters. Split it into expressions.")
        self.text = _as_typed(text).strip()
        if date := _DATE.search(re.sub(_LABEL, "", self.text)):
            raise EpiuqError(
                f"{date[0]} looks like a date, but would be read as a subtraction. Give the date "
                "to an event's 'at' or a table's 'times', or write it as a time."
            )
        self.tokens = [
            (str(m.lastgroup), m[0].strip(), m.start()) for m in _TOKEN.finditer(self.text)
        ]
        self.tokens += [("end", "", len(self.text))] * 2
        self.at = self.depth = 0

    def peek(self, ahead: int = 0) -> str:
        return self.tokens[self.at + ahead][1]

    def kind(self) -> str:
        return self.tokens[self.at][0]

    def take(self) -> str:
        self.at += 1
        return self.peek(-1)

    def accept(self, token: str) -> bool:
        found = self.peek() == token
        self.at += found
        return found

    def fail(self, wanted: str) -> NoReturn:
        rest = self.text[self.tokens[self.at][2] :].strip()
        raise EpiuqError(
            f"expected {wanted} at " + (f"'{shorten(rest, 30)}'." if rest else "the end.")
        )

    def expect(self, token: str, wanted: str = "") -> None:
        if not self.accept(token):
            self.fail(wanted or f"'{token}'")

    def finish(self) -> None:
        if self.kind() != "end":
            self.fail("an operator such as * or +")

    def word(self, wanted: str) -> str:
        if self.kind() != "name" or self.peek() in KEYWORDS:
            self.fail(wanted)
        return self.take()

    def nested(self, rule: Callable[[], Tree]) -> Tree:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise EpiuqError(f"nested more than {MAX_DEPTH} deep. Name parts in [expressions].")
        tree = rule()
        self.depth -= 1
        return tree

    def chain(self, operators: tuple[str, ...], operand: Callable[[], Tree]) -> Tree:
        args = [operand()]
        between = []
        while self.peek() in operators:
            between.append(self.take())
            args.append(operand())
        return Operation(tuple(between), tuple(args)) if between else args[0]

    def expression(self) -> Tree:
        value = self.disjunction()
        if not self.accept("if"):
            return value
        condition = self.disjunction()
        self.expect("else")
        return Operation(("if",), (condition, value, self.nested(self.expression)))

    def disjunction(self) -> Tree:
        return self.chain(("or",), lambda: self.chain(("and",), self.negation))

    def negation(self) -> Tree:
        if self.accept("not"):
            return Operation(("not",), (self.nested(self.negation),))
        return self.chain(_COMPARISONS, lambda: self.chain(("+", "-"), self.product))

    def product(self) -> Tree:
        return self.chain(("*", "/"), self.signed)

    def signed(self) -> Tree:
        if self.peek() in ("+", "-"):
            return Operation((self.take(),), (0.0, self.nested(self.signed)))
        base = self.atom()
        if self.accept("^") or self.accept("**"):
            return Operation(("^",), (base, self.nested(self.signed)))
        return base

    def atom(self) -> Tree:
        if self.kind() == "number":
            return float(self.take())
        if self.accept("("):
            inner = self.nested(self.expression)
            self.expect(")", "an operator or ')'")
            return inner
        if self.kind() != "name" or self.peek(1) != "(":
            return self.name("a number, a name or '('")
        function = self.word("a function")
        args = list[Tree]()
        self.take()
        while not self.accept(")"):
            if args:
                self.expect(",", "an operator, ',' or ')'")
            loop = self.loop(self.nested(self.expression))
            args.append(loop if loop.over else loop.body)
        return Call(function, tuple(args))

    def named_values(self) -> tuple[Tree, ...]:
        """Read ``= value`` or ``= [low, high]``."""
        self.take()
        if not self.accept("["):
            return (self.expression(),)
        low = self.expression()
        self.expect(",", "',' between the two ends")
        high = self.expression()
        self.expect("]")
        return low, high

    def loop(self, body: Tree) -> Loop:
        over = []
        while self.accept("for"):
            variable = self.word("a loop variable")
            self.expect("in")
            over.append((variable, self.word("a dimension from [strata]")))
        condition = self.nested(self.disjunction) if over and self.accept("if") else 1.0
        return Loop(body, tuple(over), condition)

    def name(self, wanted: str) -> Name:
        name = self.word(wanted)
        if not self.accept("["):
            return Name(name)
        indices = [self.index()]
        while self.accept(","):
            indices.append(self.index())
        self.expect("]", "']' (put a label such as '0-4' in quotes)")
        return Name(name, tuple(indices))

    def index(self) -> Index:
        if self.kind() in ("label", "number"):
            return Index(self.take().strip("'\""))
        name = self.word("a dimension or a label")
        if self.peek() in ("+", "-") and re.fullmatch("[0-9]{1,9}", self.peek(1)):
            return Index(name, int(self.take() + self.take()))
        return Index(name)

    def side(self, closer: str) -> Side:
        terms: list[tuple[int, Name]] = []
        while not self.accept(closer):
            if terms:
                self.expect("+", f"'{closer}', as in \"S -> I : beta * S * I\",")
            count = 1
            if self.kind() == "number":
                if not re.fullmatch("[1-9][0-9]{0,8}", self.peek()):
                    self.fail("a positive whole count")
                count = int(self.take())
                self.accept("*")
            terms.append((count, self.name(f"a compartment or '{closer}'")))
        return tuple(terms)


@lru_cache(maxsize=4096)
def parse(text: str) -> Tree:
    parser = _Parser(text)
    tree = parser.expression()
    parser.finish()
    return tree


def parse_name(text: str) -> Name:
    parser = _Parser(text)
    name = parser.name("a name (letters, digits and _, and not one of: and or not if else for in)")
    if parser.kind() != "end":
        parser.fail("only letters, digits and _ in a name")
    return name


def split_names(text: str) -> list[str]:
    """Return each name of a key such as ``mild[age], severe[age]``."""
    parser = _Parser(text)
    cuts = [-1]
    while parser.name("a name") and parser.peek() == ",":
        cuts.append(parser.text.index(",", parser.tokens[parser.at][2]))
        parser.take()
    if parser.kind() != "end":
        parser.fail("only letters, digits and _ in a name")
    return [parser.text[a + 1 : b].strip() for a, b in zip(cuts, [*cuts[1:], len(parser.text)])]


@lru_cache(maxsize=4096)
def parse_distribution(text: str) -> Stated | None:
    """Parse ``family(1, name=2, interval=[3, 4])``. Any other expression gives None."""
    parser = _Parser(text)
    if not any(token == "=" for _, token, _ in parser.tokens):
        call = parse(text)
        return Stated(call.function, call.args) if isinstance(call, Call) else None
    function = parser.word("a distribution")
    parser.expect("(")
    args = list[Tree]()
    named = list[tuple[str, tuple[Tree, ...]]]()
    while not parser.accept(")"):
        if args or named:
            parser.expect(",", "an operator, ',' or ')'")
        if parser.peek(1) == "=":
            named.append((parser.take(), parser.named_values()))
        elif named:
            parser.fail("a name and '=', as the argument before has,")
        else:
            args.append(parser.expression())
    parser.finish()
    return Stated(function, tuple(args), tuple(named))


def parse_flow(text: str) -> FlowTree:
    """Parse ``[name =] sources -> targets : rate [for index in dimension [if condition]]``"""
    parser = _Parser(text)
    name = None
    if parser.peek(1) == "=":
        name = parser.word("the flow's name")
        parser.take()
    elif named := re.match(rf"\s*({NAME})\s*\[[^]]*\]\s*=(?!=)", text):
        raise EpiuqError(
            f"a flow's name takes its strata from the flow. Write {named[1]} = ..., with no "
            "brackets."
        )
    sources = parser.side("->")
    targets = parser.side(":")
    rate = parser.loop(parser.expression())
    parser.finish()
    return FlowTree(name, sources, targets, rate)


def walk(tree: Tree) -> Iterator[Tree]:
    yield tree
    if isinstance(tree, Loop):
        yield from walk(tree.body)
        yield from walk(tree.condition)
    elif isinstance(tree, Call | Operation):
        for arg in tree.args:
            yield from walk(arg)


def names_in(tree: Tree) -> list[str]:
    return [
        part.name if isinstance(part, Name) else part.function
        for part in walk(tree)
        if isinstance(part, Name | Call)
    ]
