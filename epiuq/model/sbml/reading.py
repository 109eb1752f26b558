"""Read SBML, Levels 2 and 3, into the keys of a model. Species become amounts."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from xml.parsers import expat

from epiuq.errors import EpiuqError, located, shorten

try:
    import libsbml
except ImportError:
    raise EpiuqError(
        "reading SBML needs an extra. Install it: pip install 'epiuq[sbml]'."
    ) from None

from collections.abc import Callable

from epiuq.expressions.printing import written
from epiuq.expressions.syntax import KEYWORDS, Name, Operation, Tree
from epiuq.model.declarations import RESERVED
from epiuq.model.sbml.mathml import MAX_NESTING, TIME, Translator, combined, number
from epiuq.model.spec import Spec


def _check_xml(text: str) -> None:
    """libsbml crashes on deep nesting, and expands entities without limit."""
    parser = expat.ParserCreate()
    depth = 0

    def enter(*_: object) -> None:
        nonlocal depth
        if (depth := depth + 1) > MAX_NESTING:
            raise EpiuqError(f"is nested more than {MAX_NESTING} deep.")

    def leave(*_: object) -> None:
        nonlocal depth
        depth -= 1

    def refuse(*_: object) -> None:
        raise EpiuqError("has a DOCTYPE, which SBML does not use. Remove it.")

    parser.StartElementHandler = enter
    parser.EndElementHandler = leave
    parser.StartDoctypeDeclHandler = refuse
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise EpiuqError(f"not well-formed XML: {error}.") from None


def _unsupported(document: libsbml.SBMLDocument, model: libsbml.Model) -> Iterator[str]:
    if document.getLevel() < 2:
        yield "SBML Level 1"
    for at in range(document.getNumPlugins()):
        package = document.getPlugin(at).getPackageName()
        if (
            document.getLevel() > 2
            and package != "l3v2extendedmath"
            and document.getPackageRequired(package)
        ):
            yield f"the package '{package}'"
    for rule in model.getListOfRules():
        if not rule.isAssignment():
            yield (
                f"the rate rule for '{rule.getVariable()}' (write it as reactions)"
                if rule.isRate()
                else "an algebraic rule"
            )
    if model.getNumConstraints():
        yield "a constraint"
    if any(each.isSetConversionFactor() for each in (model, *model.getListOfSpecies())):
        yield "a conversion factor"
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            yield f"the fast reaction '{reaction.getId()}'"
        for part in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
            name = part.getId()
            count = part.getStoichiometry()
            computed = name and (model.getInitialAssignment(name) or model.getRule(name))
            if part.isSetStoichiometryMath() or computed or not (count >= 0 and count % 1 == 0):
                yield (
                    "the variable, unset or fractional stoichiometry in reaction "
                    f"'{reaction.getId()}'"
                )
    for event in model.getListOfEvents():
        delay = event.getDelay().getMath() if event.isSetDelay() else None
        if delay is not None and not (delay.isNumber() and delay.getValue() == 0):
            yield f"the delay of event '{event.getId()}'"
        if event.isSetPriority():
            yield f"the priority of event '{event.getId()}'"


def _directions(rate: Tree) -> tuple[Tree, Tree] | None:
    """The two halves of a reversible law such as volume * (forward - backward)."""
    if isinstance(rate, Operation) and rate.operators == ("-",):
        return rate.args[0], rate.args[1]
    if isinstance(rate, Operation) and rate.operators == ("*",):
        for factor, other in (rate.args, rate.args[::-1]):
            if isinstance(factor, Name) and (halves := _directions(other)):
                return combined("*", factor, halves[0]), combined("*", factor, halves[1])
    return None


class _Reader:
    def __init__(self, model: libsbml.Model) -> None:
        self.model = model
        self.translator = Translator(model)
        self.taken = {
            each.getId()
            for each in model.getListOfAllElements()
            if each.getTypeCode() != libsbml.SBML_UNIT_DEFINITION
        }
        self.assigned = {
            a.getVariable() for e in model.getListOfEvents() for a in e.getListOfEventAssignments()
        }
        self.names: dict[tuple[str, ...], str] = {}
        self.spec: Spec = {
            "compartments": {},
            "parameters": {},
            "expressions": {},
            "flows": [],
            "events": [],
        }

    def name(self, *ids: str) -> str:
        """Our name for an id, or for a reaction's id with a local one."""
        if ids not in self.names:
            name = "_".join(ids)
            while name in RESERVED | KEYWORDS or ((name,) != ids and name in self.taken):
                name += "_"
            self.taken.add(self.names.setdefault(ids, name))
        return self.names[ids]

    def volume(self, symbol: str) -> str | None:
        """The compartment that a species is a concentration in, if it is one."""
        species = self.model.getSpecies(symbol)
        if species is None or species.getHasOnlySubstanceUnits():
            return None
        compartment = self.model.getCompartment(species.getCompartment())
        return (
            compartment.getId()
            if compartment and compartment.getSpatialDimensionsAsDouble() != 0
            else None
        )

    def running(self, symbol: str) -> Tree:
        """What an id stands for during a run."""
        if symbol == TIME:
            return Name("t")
        if reaction := self.model.getReaction(symbol):
            return self.rate(reaction)
        volume = self.volume(symbol)
        return (
            combined("/", Name(self.name(symbol)), self.running(volume))
            if volume
            else Name(self.name(symbol))
        )

    def initial(self, symbol: str) -> Tree:
        """What an id stands for at the start, in terms of parameters that never change."""
        if symbol == TIME:
            return 0.0
        if rule := self.model.getRule(symbol):
            return self.translator.tree(rule.getMath(), self.initial)
        if self.model.getSpecies(symbol) is None and symbol not in self.assigned:
            return Name(self.name(symbol))
        volume = self.volume(symbol)
        return (
            combined("/", self.value(symbol), self.initial(volume))
            if volume
            else self.value(symbol)
        )

    def amount(self, symbol: str, formula: libsbml.ASTNode, lookup: Callable[[str], Tree]) -> Tree:
        tree = self.translator.tree(formula, lookup)
        volume = self.volume(symbol)
        return combined("*", tree, lookup(volume)) if volume else tree

    def value(self, symbol: str) -> Tree:
        if assignment := self.model.getInitialAssignment(symbol):
            return self.amount(symbol, assignment.getMath(), self.initial)
        if compartment := self.model.getCompartment(symbol):
            return number(compartment.getSize()) if compartment.isSetSize() else 1.0
        species = self.model.getSpecies(symbol)
        parameter = self.model.getParameter(symbol)
        if species and species.isSetInitialAmount():
            return number(species.getInitialAmount())
        if species and species.isSetInitialConcentration():
            return combined(
                "*",
                number(species.getInitialConcentration()),
                self.initial(species.getCompartment()),
            )
        if parameter and parameter.isSetValue():
            return number(parameter.getValue())
        raise EpiuqError(f"'{symbol}' has no value. Give it one.")

    def rate(self, reaction: libsbml.Reaction) -> Tree:
        law = reaction.getKineticLaw()
        local = {each.getId(): each for each in law.getListOfParameters()} if law else {}
        for symbol, each in local.items():
            self.spec["parameters"][self.name(reaction.getId(), symbol)] = _entry(
                number(each.getValue())
            )

        def lookup(symbol: str) -> Tree:
            return (
                Name(self.name(reaction.getId(), symbol))
                if symbol in local
                else self.running(symbol)
            )

        return self.translator.tree(law.getMath() if law else None, lookup)

    def side(self, parts: libsbml.ListOfSpeciesReferences) -> str:
        terms = []
        for part in parts:
            species = self.model.getSpecies(part.getSpecies())
            count = int(part.getStoichiometry())
            if count and not (
                species and (species.getBoundaryCondition() or species.getConstant())
            ):
                terms.append(f"{count} " * (count > 1) + self.name(part.getSpecies()))
        return " + ".join(terms)

    def add_reaction(self, reaction: libsbml.Reaction) -> None:
        left = self.side(reaction.getListOfReactants())
        right = self.side(reaction.getListOfProducts())
        rate = self.rate(reaction)
        name = reaction.getId()
        halves = _directions(rate) if reaction.getReversible() else None
        if left or right:
            self.spec["flows"].append(
                f"{self.name(name)} = {left} -> {right} : {written(halves[0] if halves else rate)}"
            )
            if halves:
                self.spec["flows"].append(
                    f"{self.name(name, 'reverse')} = {right} -> {left} : {written(halves[1])}"
                )

    def add_event(self, event: libsbml.Event) -> None:
        trigger = event.getTrigger()
        parts = event.getListOfEventAssignments()
        self.spec["events"].append(
            {
                "when": written(
                    self.translator.tree(trigger.getMath() if trigger else None, self.running)
                ),
                "set": {
                    self.name(a.getVariable()): _entry(
                        self.amount(a.getVariable(), a.getMath(), self.running)
                    )
                    for a in parts
                },
                "at_start": not trigger.getInitialValue(),
            }
        )

    def read(self) -> Spec:
        model = self.model
        for each in (
            *model.getListOfSpecies(),
            *model.getListOfParameters(),
            *model.getListOfCompartments(),
        ):
            symbol = each.getId()
            with located(f"{each.getElementName()} '{symbol}'"):
                if rule := model.getRule(symbol):
                    self.spec["expressions"][self.name(symbol)] = written(
                        self.amount(symbol, rule.getMath(), self.running)
                    )
                else:
                    section = "compartments" if model.getSpecies(symbol) else "parameters"
                    self.spec[section][self.name(symbol)] = _entry(self.value(symbol))
        for add, items in (
            (self.add_reaction, model.getListOfReactions()),
            (self.add_event, model.getListOfEvents()),
        ):
            for each in items:
                with located(f"{each.getElementName()} '{each.getId()}'"):
                    add(each)
        return self.spec


def _entry(tree: Tree) -> float | str:
    return tree if isinstance(tree, float) else written(tree)


def read_sbml(text: str, path: Path) -> Spec:
    # The text is decoded already, whatever its declaration says.
    text = re.sub(r"^\s*<\?xml[^>]*\?>", "", text)
    with located(path):
        _check_xml(text)
        document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
        for error in map(document.getError, range(document.getNumErrors())):
            if error.isError() or error.isFatal():
                raise EpiuqError(
                    f"line {error.getLine()}: not valid SBML: {shorten(error.getMessage(), 300)}"
                )
        if (model := document.getModel()) is None:
            raise EpiuqError("holds no SBML model.")
        for feature in _unsupported(document, model):
            raise EpiuqError(f"{feature} is not supported. Remove it, or write the model as TOML.")
        return {"name": model.getName() or model.getId() or path.stem, **_Reader(model).read()}
