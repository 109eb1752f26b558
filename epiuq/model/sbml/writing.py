"""Write a model as SBML Level 3. Compartments become species, counted as amounts."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from epiuq.errors import EpiuqError, listing, warn
from epiuq.expressions import graph
from epiuq.expressions.graph import ACCUMULATOR, LOGICAL, STATE, TIME, Node, T
from epiuq.files.text import PathLike, write_text
from epiuq.model.expansion.structure import zero_over_zero
from epiuq.model.model import Model
from epiuq.model.network import Event, fading_with
from epiuq.model.sbml.library import libsbml

_PLACE = "population_place"  # SBML keeps every species in a compartment of its own kind
_SECONDS = {
    "day": 86_400,
    "week": 604_800,
    "month": 2_629_800,
    "quarter": 7_889_400,
    "year": 31_557_600,
}
_NOT_HELD = (
    "priors",
    "correlations",
    "observations",
    "pathogens",
    "infections",
    "scenarios",
    "start_date",
    "ode_only",
)
_MAX_NODES = 5_000_000
_OPERATORS = {
    "add": "plus",
    "sub": "minus",
    "mul": "times",
    "div": "divide",
    "ratio": "divide",
    "pow": "power",
    "log": "ln",
    "sqrt": "root",
    "le": "leq",
    **{name: name for name in ("abs", "exp", "sin", "cos", "floor", "min", "max")},
    **{name: name for name in ("lt", "eq", "and", "or", "not")},
}
_TIME = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'


def _applied(operator: str, *operands: str) -> str:
    return f"<apply><{operator}/>{''.join(operands)}</apply>"


def _number(value: float) -> str:
    return f"<cn>{float(value)!r}</cn>"


def _piecewise(pieces: Iterable[tuple[str, str]], otherwise: str) -> str:
    parts = "".join(f"<piece>{value}{condition}</piece>" for value, condition in pieces)
    return f"<piecewise>{parts}<otherwise>{otherwise}</otherwise></piecewise>"


def _ascii(character: str) -> str:
    words = unicodedata.name(character, "").split()
    if words[:1] == ["GREEK"]:
        return words[-1].lower().replace("lamda", "lambda")
    return unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()


class _Writer:
    def __init__(self, model: Model) -> None:
        self.source = model
        self.network = network = model.inner.network
        self.document = libsbml.SBMLDocument(3, 2)
        self.model = self.document.createModel()
        self.taken = {_PLACE}
        self.work = itertools.count()
        self.ids = {
            node: self.new_id(node.value) for node in (*network.states, *network.parameters)
        }
        self.start = {
            T: model.start,
            **dict(zip(model.inner.values.inputs, model.inner.values.point)),
        }

    def new_id(self, label: str) -> str:
        name = re.sub(r"\W+", "_", "".join(map(_ascii, label.removesuffix("]"))), flags=re.ASCII)
        name = name if re.match("[A-Za-z_]", name) else f"_{name}"
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name

    def real(self, node: Node, own: Node | None = None) -> str:
        """Return MathML for a number. ``own`` is written out even if it has a name."""
        if next(self.work) > _MAX_NODES:
            raise EpiuqError("the model's formulas are too long for SBML. Use fewer strata.")
        if node in self.ids and node is not own:
            return f"<ci>{self.ids[node]}</ci>"
        if node is T:
            return (
                _applied("plus", _TIME, _number(self.source.start)) if self.source.start else _TIME
            )
        if node.op == "number":
            return _number(node.value)
        if node.op in LOGICAL:
            return _piecewise([(_number(1), self.truth(node))], _number(0))
        if node.op == "select":
            condition, then, otherwise = node.args
            return _piecewise([(self.real(then), self.truth(condition))], self.real(otherwise))
        if node.op == "lookup":
            values, (times, time) = node.args[0].value, node.args[1].args
            tests = (_applied("lt", self.real(time), _number(each)) for each in times.value)
            return _piecewise(zip(map(_number, values), tests), _number(values[-1]))
        text = _applied(_OPERATORS[node.op], *map(self.real, node.args))
        if node.op == "ratio" and self.may_vanish(node.args[1]):  # 0/0 is 0
            return _piecewise([(text, self.truth(node.args[1]))], _number(0))
        return text

    def may_vanish(self, denominator: Node) -> bool:
        """A group is empty only from the start or after an event, since flows never drain it."""
        assigned = {target for event in self.network.events for target in event.assignments}
        is_set = not assigned.isdisjoint(graph.symbols_in([denominator]))
        return is_set or graph.evaluate([denominator], self.start)[0] == 0

    def trigger(self, event: Event) -> tuple[str, bool]:
        """Return the condition, and whether it counts as true before the start.

        Other simulators step over an equality, so t == 25 is written as t >= 25.
        """
        condition = event.condition
        if condition.op == "eq" and T in condition.args:
            time = condition.args[condition.args[0] is T]
            if not time.kinds & (STATE | TIME):
                is_past = graph.evaluate([time], self.start)[0] < self.source.start
                return self.truth(time <= T), bool(is_past) or not event.fires_at_start
        tests = graph.ordered([condition], lambda node: node.op in LOGICAL)
        if any(test.op == "eq" and test.kinds & TIME for test in tests):
            warn(f"other simulators will step over the equality in {event.label}. Use >= instead.")
        return self.truth(condition), not event.fires_at_start

    def truth(self, node: Node) -> str:
        if node.op not in LOGICAL:
            return _applied("neq", self.real(node), _number(0))
        written = self.truth if node.op in ("and", "or", "not") else self.real
        return _applied(_OPERATORS[node.op], *map(written, node.args))

    def add(self, create: Callable[[], Any], math: str = "", **attributes: object) -> Any:
        element = create()
        for name, value in attributes.items():
            getattr(element, "set" + name[0].upper() + name[1:])(value)
        if math:
            text = f'<math xmlns="http://www.w3.org/1998/Math/MathML">{math}</math>'
            element.setMath(libsbml.readMathMLFromString(text))
        return element

    def add_values(self) -> None:
        model = self.model
        values = self.source.inner.values
        changing = {target for event in self.network.events for target in event.assignments}
        for node in values.inputs:
            common = {"id": self.ids[node], "name": node.value}
            if node.kinds & STATE:
                self.add(
                    model.createSpecies,
                    compartment=_PLACE,
                    initialAmount=self.start[node],
                    hasOnlySubstanceUnits=True,
                    boundaryCondition=False,
                    constant=False,
                    **common,
                )
            else:
                self.add(
                    model.createParameter,
                    value=self.start[node],
                    constant=node not in changing,
                    **common,
                )
            if (formula := values.formula(node)).op != "number" and node not in values.changes:
                self.add(model.createInitialAssignment, self.real(formula), symbol=self.ids[node])

    def add_expressions(self) -> None:
        names = self.source.inner.names
        labelled = [
            (label, node)
            for name in names.named("expressions")
            for array in [names.scope.arrays[name]]
            for label, node in zip(
                names.scope.element_names(name, array.dims),
                zero_over_zero(self.source.inner.structure.as_run(array.nodes)),
            )
        ]
        labelled = [(label, node) for label, node in labelled if not node.kinds & ACCUMULATOR]
        ids = [self.new_id(label) for label, _ in labelled]
        firsts = {}
        for name, (_, node) in zip(ids, labelled):
            if node.args and node not in self.ids:
                self.ids[node] = firsts[node] = name
        for name, (label, node) in zip(ids, labelled):
            self.add(self.model.createParameter, id=name, name=label, constant=False)
            formula = self.real(node, own=node if firsts.get(node) == name else None)
            self.add(self.model.createAssignmentRule, formula, variable=name)

    def add_reactions(self) -> None:
        network = self.network
        accumulators = (
            accumulator
            for accumulator in network.accumulators
            if not accumulator.value.startswith("incidence of")
        )
        named = {
            flow: accumulator.value
            for accumulator in accumulators
            for flow, _ in network.accumulators[accumulator]
        }
        for index, (flow, fading) in enumerate(zip(network.flows, fading_with(network.rates))):
            name = self.new_id(named.get(index, f"flow_{index + 1}"))
            reaction = self.add(
                self.model.createReaction,
                id=name,
                name=flow.label[1:].replace("'", "", 1),
                reversible=False,
            )
            needs = Counter(dict(flow.reactants))
            gains = {
                at: needs[at] + dict(flow.stoichiometry).get(at, 0)
                for at, _ in flow.reactants + flow.stoichiometry
            }
            for create, side in ((reaction.createReactant, needs), (reaction.createProduct, gains)):
                for at, count in side.items():
                    if count:
                        species = self.ids[network.states[at]]
                        self.add(create, species=species, stoichiometry=float(count), constant=True)
            rate = flow.rate
            for source in (network.states[at] for at in needs):
                if source not in fading and source not in network.signed:
                    rate = graph.select(source > 0, rate, 0)  # SBML would take from an empty source
            for state in graph.symbols_in([rate], STATE):
                if network.positions[state] not in gains:
                    self.add(reaction.createModifier, species=self.ids[state])
            self.add(reaction.createKineticLaw, self.real(rate))

    def add_events(self) -> None:
        events = self.network.events
        for index, event in enumerate(events):
            name = self.new_id(f"event_{index + 1}")
            made = self.add(
                self.model.createEvent, id=name, name=event.label, useValuesFromTriggerTime=False
            )
            trigger, was_true = self.trigger(event)
            self.add(made.createTrigger, trigger, initialValue=was_true, persistent=False)
            if len(events) > 1:
                self.add(made.createPriority, _number(len(events) - index))
            for target, value in event.assignments.items():
                self.add(made.createEventAssignment, self.real(value), variable=self.ids[target])

    def text(self) -> str:
        model = self.model
        self.add(
            lambda: model,
            id=self.new_id(self.source.name),
            name=self.source.name,
            substanceUnits="item",
            extentUnits="item",
        )
        if seconds := _SECONDS.get(unit := (self.source.time_unit or "").lower().removesuffix("s")):
            definition = self.add(model.createUnitDefinition, id=unit)
            self.add(
                definition.createUnit,
                kind=libsbml.UNIT_KIND_SECOND,
                exponent=1.0,
                scale=0,
                multiplier=float(seconds),
            )
            model.setTimeUnits(unit)
        self.add(model.createCompartment, id=_PLACE, size=1.0, spatialDimensions=3.0, constant=True)
        self.add_values()
        self.add_expressions()
        self.add_reactions()
        self.add_events()
        return libsbml.writeSBMLToString(self.document)


def _left_out(model: Model) -> list[str]:
    spec = model.inner.spec
    parts = [f"its {key}" for key in _NOT_HELD if spec.get(key)]
    if spec.get("noise"):
        parts.append(f"its noise ({listing(spec['noise'])} is held at its centre)")
    if model.inner.is_endemic:
        parts.append("its endemic start (the file begins at the declared values)")
    if model.start:
        parts.append(f"its start (the file's time 0 is t = {model.start:g})")
    names = model.inner.names
    arrays = {name: names.scope.arrays[name].nodes for name in names.named("expressions")}
    if counted := [
        name for name, nodes in arrays.items() if any(n.kinds & ACCUMULATOR for n in nodes)
    ]:
        parts.append(f"its expressions of counts ({listing(counted)})")
    return parts


def write_sbml(model: Model, path: PathLike) -> None:
    write_text(path, _Writer(model).text())
    if parts := _left_out(model):
        warn(f"SBML cannot hold all of {model.name}, so the file lacks {listing(parts)}.")
