"""A model as mathematics: its equations in LaTeX, and R0 as a sympy formula."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components

from epiuq.aliases import Time
from epiuq.deterministic.linearisation import Linearisation
from epiuq.deterministic.reproduction import r0_values
from epiuq.errors import EpiuqError, one_of
from epiuq.expressions import graph
from epiuq.expressions.calculus import jacobian
from epiuq.expressions.graph import ONE, ZERO, Node
from epiuq.generations.matrix import next_generation
from epiuq.model.expansion.structure import zero_over_zero
from epiuq.model.model import Model, require_model
from epiuq.model.network import Network
from epiuq.simulation.draws import Draws
from epiuq.steady.subsystem import Subsystem
from epiuq.steady.susceptibles import origins

MAX_COMPARTMENTS = 40
MAX_FLOWS = 2000
MAX_TERMS = 20_000
_WORTH_FACTORING = 150
_SYMPY: dict[str, Callable[..., sympy.Basic]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "pow")},
    **{name: getattr(sympy, name) for name in ("exp", "log", "sqrt", "sin", "cos", "floor")},
    **{
        name: getattr(sympy, name.title())
        for name in ("min", "max", "abs", "lt", "le", "eq", "and", "or", "not")
    },
    "div": operator.truediv,
    "ratio": operator.truediv,
    "select": lambda condition, a, b: sympy.Piecewise((a, condition), (b, True)),
}


def _symbolic(
    roots: Sequence[Node], known: Mapping[Node, sympy.Basic], **assumptions: bool
) -> list[sympy.Basic]:
    made = dict(known)
    for node in graph.ordered(roots, lambda node: node not in known):
        if node in known or node.op in ("column", "rank"):
            continue
        if node.op == "lookup":
            values, (times, time) = node.args[0].value, node.args[1].args
            pieces = [(value, made[time] < until) for value, until in zip(values, times.value)]
            made[node] = sympy.Piecewise(*pieces, (values[-1], True), evaluate=False)
        elif node.op == "symbol":
            made[node] = sympy.Symbol(node.value, **assumptions)
        elif node.op == "number":
            made[node] = (
                sympy.Integer(int(node.value)) if node.value % 1 == 0 else sympy.Float(node.value)
            )
        else:
            takes_truth = len(node.args) if node.op in ("and", "or", "not") else node.op == "select"
            args = [
                sympy.Piecewise((1, made[arg]), (0, True))
                if arg.op in graph.LOGICAL and at >= takes_truth
                else made[arg]
                for at, arg in enumerate(node.args)
            ]
            made[node] = _SYMPY[node.op](*args)
            if node.op == "add" and node.kinds == graph.STATE and assumptions:
                made[node] = sympy.factor(made[node])  # a total at rest is simpler than its parts
    return [made[root] for root in roots]


def _typeset(name: str) -> str:
    """Return a name in LaTeX. Labels are the user's text, so only their plain characters are
    kept.
    """
    stem, _, labels = name.partition("[")
    head = sympy.latex(sympy.Symbol(stem))
    head = re.sub(r"^([A-Za-z]{2,})", r"\\mathit{\1}", head)
    plain = re.sub(r"[^\w,+\- ]", "", labels).replace("_", r"\_")
    return rf"{{{head}}}[\text{{{plain}}}]" if labels else head


def equations(model: Model) -> str:
    """The model's differential equations and expressions, in LaTeX.

    Parameters
    ----------
    model : Model
        The model.

    Returns
    -------
    str
        An ``aligned`` block.

    Examples
    --------
    >>> "frac{dS}{dt}" in epiuq.equations(epiuq.load("sir"))
    True
    """
    network = require_model(model).inner.network
    names = model.inner.names
    if len(network.flows) > MAX_FLOWS:
        raise EpiuqError(
            f"equations are written for up to {MAX_FLOWS:,} flows; print the model instead."
        )
    named: dict[Node, sympy.Basic] = {}
    for name in names.named("expressions"):
        array = names.scope.arrays[name]
        for node, label in zip(
            zero_over_zero(model.inner.structure.as_run(array.nodes)),
            names.scope.element_names(name, array.dims),
        ):
            if node.args:
                named.setdefault(node, sympy.Symbol(label))
    _refuse_if_long(network.rates, named, "the equations")
    rates = _symbolic(network.rates, named)

    def latex(expression: sympy.Basic) -> str:
        symbols = {symbol: _typeset(symbol.name) for symbol in expression.free_symbols}
        return sympy.latex(expression, symbol_names=symbols, order="none")

    lines = []
    for state, effects in zip(network.states, network.effects):
        terms = [n * rates[flow] for flow, n in sorted(effects, key=lambda effect: effect[1] < 0)]
        change = latex(sympy.Add(*terms, evaluate=False))
        lines.append(rf"\frac{{d{_typeset(state.value)}}}{{dt}} &= {change}")
    for node, symbol in named.items():
        (definition,) = _symbolic(
            [node], {other: s for other, s in named.items() if other is not node}
        )
        lines.append(f"{_typeset(symbol.name)} &= {latex(definition)}")
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"


def _refuse_if_long(roots: Sequence[Node], named: Mapping[Node, sympy.Basic], what: str) -> None:
    """A graph shares its parts, and a formula repeats them: count before writing it out."""
    sizes: dict[Node, int] = {}
    for node in graph.ordered(roots, lambda node: node not in named):
        sizes[node] = 1 if node in named else 1 + sum(sizes[arg] for arg in node.args)
    if max((sizes[root] for root in roots), default=0) > MAX_TERMS:
        raise EpiuqError(f"{what} would run to over {MAX_TERMS:,} terms. Use the numbers instead.")


def _solved(
    matrix: Mapping[tuple[int, int], Node], sides: Sequence[Sequence[Node]]
) -> list[list[Node]]:
    """This is Gauss-Jordan elimination on graphs. Compartmental matrices need no pivoting."""
    size = len(sides)
    rows = [[matrix.get((i, j), ZERO) for j in range(size)] + list(sides[i]) for i in range(size)]
    for k in range(size):
        rows[k] = [graph.ratio(entry, rows[k][k]) for entry in rows[k]]
        for i in range(size):
            if i != k and rows[i][k] is not ZERO:
                rows[i] = [
                    ZERO if j <= k else a - rows[i][k] * b
                    for j, (a, b) in enumerate(zip(rows[i], rows[k]))
                ]
    return [row[size:] for row in rows]


def _disease_free(model: Model, network: Network) -> dict[Node, sympy.Basic]:
    """Return the disease-free state in symbols, if its equations are linear; else it stays
    unsolved.
    """
    system = Subsystem.of(network, network.infected)
    states = [network.states[index] for index in system.free]
    if not system.is_linear or not states:
        return {}
    slopes = graph.substitute(system.slopes, network.noise_centres)
    entries = jacobian(slopes, states)
    matrix = sympy.SparseMatrix(
        len(states),
        len(states),
        dict(zip(entries, _symbolic(list(entries.values()), {}, positive=True))),
    )
    inflows = _symbolic(graph.substitute(slopes, dict.fromkeys(states, 0.0)), {}, positive=True)
    initial = dict(enumerate(model.inner.formula(state) for state in network.states))
    for carrier, (origin,) in origins(
        network, Draws(model).declared_table(), network.infected
    ).items():
        initial[origin] += initial[carrier]
    start = sympy.Matrix(_symbolic([initial[index] for index in system.free], {}, positive=True))
    unknowns = sympy.Matrix([sympy.Dummy() for _ in states])
    conserved = [(weights.T * (unknowns - start))[0] for weights in matrix.T.nullspace()]
    solutions = sympy.linsolve(
        [*(matrix * unknowns + sympy.Matrix(inflows)), *conserved], list(unknowns)
    )
    return {
        state: sympy.factor(value)
        for solution in solutions
        for state, value in zip(states, solution)
    }


def _tidy(expression: sympy.Basic) -> sympy.Basic:
    if sympy.count_ops(expression) > _WORTH_FACTORING or len(expression.free_symbols) > 12:
        return sympy.factor_terms(expression)
    return min(sympy.factor(expression), sympy.factor_terms(expression), key=sympy.count_ops)


def _radius(
    block: list[list[Node]], state: Mapping[Node, sympy.Basic], pathogen: str
) -> sympy.Basic:
    nodes = [entry for row in block for entry in row]
    _refuse_if_long(nodes, {}, f"the formula for {pathogen}")
    generator = np.random.default_rng(0)
    values = {symbol: generator.uniform(0.1, 0.4) for symbol in graph.symbols_in(nodes)}
    numbers = np.nan_to_num(np.reshape(graph.evaluate(nodes, values), (len(block), -1)))
    matrix = sympy.Matrix(len(block), len(block), _symbolic(nodes, state, positive=True))
    if np.linalg.matrix_rank(numbers, rtol=1e-12) <= 1:
        return _tidy(matrix.trace())
    if len(block) > 2:
        raise EpiuqError(
            f"R0 of {pathogen} is the largest root of a polynomial of degree {len(block)}, so it "
            "has no readable formula. Use r0()."
        )
    a, b, c, d = map(_tidy, matrix)
    return sympy.sqrt(b * c) if a == d == 0 else (a + d + sympy.sqrt((a - d) ** 2 + 4 * b * c)) / 2


def r0_formula(
    model: Model, pathogen: str | None = None, *, time: Time | None = None
) -> sympy.Basic:
    """R0 as a formula of the parameters.

    If the disease-free state has no closed form, its compartments stay in the formula as symbols.

    Parameters
    ----------
    model : Model
        The model.
    pathogen : str, default None
        The pathogen. It may be left out if there is only one.
    time : number or date, default None
        The instant at which rates that vary are held. None means the model's start.

    Returns
    -------
    sympy expression
        ``sympy.latex`` typesets it.

    References
    ----------
    van den Driessche and Watmough (2002), Mathematical Biosciences 180, 29-48.

    Examples
    --------
    >>> epiuq.r0_formula(epiuq.load("sir"))
    beta/gamma
    """
    pathogens = require_model(model).inner.require_pathogens()
    linearisation = Linearisation(model, time=time)
    pathogen = one_of(
        "pathogen",
        pathogens[0] if pathogen is None and len(pathogens) == 1 else pathogen,
        pathogens,
    )
    network = linearisation.network
    if len(network.states) > MAX_COMPARTMENTS:
        raise EpiuqError(
            f"formulas are derived for up to {MAX_COMPARTMENTS} compartments. Use r0()."
        )
    empty = {network.states[index]: 0.0 for index in network.infected} | network.noise_centres
    new, moved = (
        dict(zip(m, graph.substitute(list(m.values()), empty)))
        for m in next_generation(network, pathogen)
    )
    starts = sorted({row for (row, _), entry in new.items() if entry is not ZERO})
    size = len(network.carriers[pathogen])
    durations = _solved(
        moved, [[ONE if i == start else ZERO for start in starts] for i in range(size)]
    )
    matrix = [
        [
            graph.total(new.get((row, k), ZERO) * durations[k][j] for k in range(size))
            for j in range(len(starts))
        ]
        for row in starts
    ]
    links = np.reshape(
        [entry is not ZERO for row in matrix for entry in row], (len(starts), len(starts))
    )
    count, group = connected_components(links, connection="strong")
    state = _disease_free(model, network)
    radii = []
    for members in (np.flatnonzero(group == each) for each in range(count)):
        radii.append(_radius([[matrix[i][j] for j in members] for i in members], state, pathogen))
    plain = {s: sympy.Symbol(s.name) for radius in radii for s in radius.free_symbols}
    radii = [radius.xreplace(plain) for radius in radii if radius != 0] or [sympy.Integer(0)]
    _check(radii, linearisation, pathogen)
    return radii[0] if len(radii) == 1 else sympy.Max(*radii, evaluate=False)


def _check(radii: Sequence[sympy.Basic], linearisation: Linearisation, pathogen: str) -> None:
    """Symbols are assumed positive and rates smooth, so hold the formula to the number."""
    draws = Draws(linearisation.model).in_declared_compartments()
    point = linearisation.table(draws)[:, 0]
    linearisation.undefined(draws, point).report("R0", draws)
    values = {
        sympy.Symbol(node.value): sympy.Float(v)
        for node, v in zip(linearisation.model.inner.inputs, point)
    }
    found = max(abs(complex(radius.xreplace(values))) for radius in radii)
    if not np.isclose(found, r0_values(draws, linearisation, pathogen)[0], rtol=1e-6):
        raise EpiuqError(
            f"R0 of {pathogen} has no formula that holds at the model's values. Use r0()."
        )
