"""Read SBML, Levels 2 and 3, into the keys of a model. Species become amounts."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from epiuq.errors import EpiuqError, located
from epiuq.expressions.printing import written
from epiuq.expressions.syntax import KEYWORDS, Name, Operation, Tree, names_in
from epiuq.model.expansion.scope import FUNCTIONS
from epiuq.model.expansion.symbols import RESERVED
from epiuq.model.sbml.document import opened
from epiuq.model.sbml.library import libsbml
from epiuq.model.sbml.mathml import TIME, Translator, combined, number
from epiuq.model.sbml.signs import Signs
from epiuq.model.sbml.transfers import Transfer, transfers_of
from epiuq.model.schema.validate import Spec


def _directions(rate: Tree) -> tuple[Tree, Tree] | None:
    """Return the two halves of a reversible law such as volume * (forward - backward)."""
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
        self.transfers: list[Transfer] = []
        self.slopes: dict[str, Tree] = {}  # what rate rules and fractions add to each derivative
        self.formulas: dict[str, Tree] = {}
        self.jumps: list[tuple[str, Tree]] = []  # what events set
        self.names: dict[tuple[str, ...], str] = {}
        self.spec: Spec = {
            "compartments": {},
            "parameters": {},
            "expressions": {},
            "flows": [],
            "events": [],
        }

    def name(self, *ids: str) -> str:
        """Return our name for an id, or for a reaction's id with a local one."""
        if ids not in self.names:
            name = "_".join(ids)
            while name in RESERVED | KEYWORDS or ((name,) != ids and name in self.taken):
                name += "_"
            self.taken.add(self.names.setdefault(ids, name))
        return self.names[ids]

    def is_state(self, symbol: str) -> bool:
        return bool(self.model.getSpecies(symbol) or self.model.getRateRuleByVariable(symbol))

    def volume(self, symbol: str) -> str | None:
        """Return the compartment that a species is a concentration in, if it is one."""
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
        """Return what an id stands for during a run."""
        if symbol == TIME:
            return Name("t")
        if reaction := self.model.getReaction(symbol):
            return self.rate(reaction, self.running)
        volume = self.volume(symbol)
        return (
            combined("/", Name(self.name(symbol)), self.running(volume))
            if volume
            else Name(self.name(symbol))
        )

    def initial(self, symbol: str) -> Tree:
        """Return what an id stands for at the start, in terms of parameters that never change."""
        if symbol == TIME:
            return 0.0
        if rule := self.model.getAssignmentRuleByVariable(symbol):
            return self.translator.tree(rule.getMath(), self.initial)
        if reaction := self.model.getReaction(symbol):
            return self.rate(reaction, self.initial)
        if not self.is_state(symbol) and symbol not in self.assigned:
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
        if (part := self.model.getSpeciesReference(symbol)) and part.isSetStoichiometry():
            return number(part.getStoichiometry())
        if parameter and parameter.isSetValue():
            return number(parameter.getValue())
        raise EpiuqError(f"'{symbol}' has no value. Give it one.")

    def rate(self, reaction: libsbml.Reaction, outer: Callable[[str], Tree]) -> Tree:
        law = reaction.getKineticLaw()
        local = {each.getId(): each for each in law.getListOfParameters()} if law else {}
        for symbol, each in local.items():
            self.spec["parameters"][self.name(reaction.getId(), symbol)] = _entry(
                number(each.getValue())
            )

        def lookup(symbol: str) -> Tree:
            return Name(self.name(reaction.getId(), symbol)) if symbol in local else outer(symbol)

        return self.translator.tree(law.getMath() if law else None, lookup)

    def side(self, parts: libsbml.ListOfSpeciesReferences) -> list[tuple[str, Tree]]:
        """Return the species that a reaction changes, each with its stoichiometry."""
        found = []
        for part in parts:
            species = self.model.getSpecies(part.getSpecies())
            if part.isSetStoichiometryMath():
                count = self.translator.tree(part.getStoichiometryMath().getMath(), self.running)
            elif part.getId() in self.variable_counts:
                count = self.running(part.getId())
            elif math.isnan(part.getStoichiometry()):
                raise EpiuqError(f"the stoichiometry of '{part.getSpecies()}' is not set. Set it.")
            else:
                count = number(part.getStoichiometry())
            if count and not (
                species and (species.getBoundaryCondition() or species.getConstant())
            ):
                found.append((self.name(part.getSpecies()), count))
        return found

    @cached_property
    def variable_counts(self) -> set[str]:
        """Return the ids of the stoichiometries that something sets."""
        model = self.model
        ids = {
            part.getId()
            for reaction in model.getListOfReactions()
            for part in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
        }
        set_ones = (
            each for each in ids - {""} if model.getInitialAssignment(each) or model.getRule(each)
        )
        return {*set_ones, *(ids & self.assigned)}

    def add_slope(self, name: str, slope: Tree, reason: str) -> None:
        self.slopes[name] = combined("+", self.slopes.get(name, 0.0), slope)
        self.spec.setdefault("ode_only", reason)

    def add_rate_rule(self, rule: libsbml.Rule) -> None:
        symbol = rule.getVariable()
        slope = self.amount(symbol, rule.getMath(), self.running)
        volume = self.volume(symbol)
        if volume and (growth := self.model.getRule(volume)):
            if not growth.isRate():
                raise EpiuqError(f"its compartment, {volume}, has an assignment rule. Use amounts.")
            spread = combined(
                "*", self.running(symbol), self.translator.tree(growth.getMath(), self.running)
            )
            slope = combined("+", slope, spread)
        reason = f"'{symbol}' follows a rate rule, which does not say what the events are"
        self.add_slope(self.name(symbol), slope, reason)

    def add_reaction(self, reaction: libsbml.Reaction) -> None:
        left = self.side(reaction.getListOfReactants())
        right = self.side(reaction.getListOfProducts())
        rate = self.rate(reaction, self.running)
        name = reaction.getId()
        if not all(isinstance(count, float) and count % 1 == 0 for _, count in left + right):
            reason = f"the stoichiometry of reaction '{name}' is not a fixed whole number"
            for sign, side in (("-", left), ("+", right)):
                for species, count in side:
                    self.add_slope(species, combined(sign, 0.0, combined("*", count, rate)), reason)
        elif left or right:
            sources, targets = (_counts(side) for side in (left, right))
            forward, backward = (reaction.getReversible() and _directions(rate)) or (rate, None)
            self.transfers.append(Transfer(sources, targets, forward, self.name(name)))
            if backward is not None:
                self.transfers.append(
                    Transfer(targets, sources, backward, self.name(name, "reverse"))
                )

    def add_event(self, event: libsbml.Event) -> None:
        trigger = event.getTrigger()
        changes = {
            self.name(each.getVariable()): self.amount(
                each.getVariable(), each.getMath(), self.running
            )
            for each in event.getListOfEventAssignments()
        }
        self.jumps += changes.items()
        self.spec["events"].append(
            {
                "when": written(
                    self.translator.tree(trigger.getMath() if trigger else None, self.running)
                ),
                "set": {name: _entry(value) for name, value in changes.items()},
                "at_start": not trigger.getInitialValue(),
            }
        )

    def add_symbol(self, symbol: str) -> None:
        name = self.name(symbol)
        if rule := self.model.getAssignmentRuleByVariable(symbol):
            self.formulas[name] = self.amount(symbol, rule.getMath(), self.running)
            self.spec["expressions"][name] = written(self.formulas[name])
        else:
            value = self.value(symbol)
            self.jumps.append((name, value))
            self.spec["compartments" if self.is_state(symbol) else "parameters"][name] = _entry(
                value
            )

    def varies(self, tree: Tree) -> bool:
        return not self.spec["parameters"].keys() >= set(names_in(tree)) - set(FUNCTIONS)

    def signs(self, transfers: Sequence[Transfer]) -> Signs:
        """SBML stops no reaction when a species runs out, so find what could fall below zero."""
        signed: set[str] = set()
        while True:
            signs = Signs(self.formulas, signed)
            found = {name for name, value in self.jumps if not signs.is_never_negative(value)}
            for each in transfers:
                forward, backward = signs.directions(each.rate)
                for sign, rate in ((1, forward), (-1, backward)):
                    found.update(
                        name
                        for name in (*each.sources, *each.targets)
                        if sign * (each.sources.get(name, 0) - each.targets.get(name, 0)) > 0
                        if rate is not None and not signs.vanishes(each.rate, name)
                    )
            if found <= signed:
                return signs
            signed |= found

    def add_flows(self) -> None:
        transfers = [*self.transfers, *transfers_of(self.slopes, self.varies)]
        signs = self.signs(transfers)
        for each in transfers:
            forward, backward = signs.directions(each.rate)
            left, right = (
                " + ".join(f"{count} " * (count > 1) + name for name, count in side.items())
                for side in (each.sources, each.targets)
            )
            label = each.name and f"{each.name} = "
            self.spec["flows"].append(f"{label}{left} -> {right} : {written(forward)}")
            if backward is not None:
                self.spec["flows"].append(f"{right} -> {left} : {written(backward)}")
        for name, value in self.spec["compartments"].items():
            if name in signs.signed:
                self.spec["compartments"][name] = {"value": value, "signed": True}

    def read(self) -> Spec:
        model = self.model
        declared = (
            *model.getListOfSpecies(),
            *model.getListOfParameters(),
            *model.getListOfCompartments(),
        )
        counts = map(model.getSpeciesReference, sorted(self.variable_counts))
        for each in (*declared, *counts):
            with located(f"{each.getElementName()} '{each.getId()}'"):
                self.add_symbol(each.getId())
        for add, items in (
            (self.add_rate_rule, [rule for rule in model.getListOfRules() if rule.isRate()]),
            (self.add_reaction, model.getListOfReactions()),
            (self.add_event, sorted(model.getListOfEvents(), key=_priority, reverse=True)),
        ):
            for each in items:
                with located(f"{each.getElementName()} '{each.getId()}'"):
                    add(each)
        self.add_flows()
        return self.spec


def _counts(side: Sequence[tuple[str, Any]]) -> Counter[str]:
    return sum((Counter({name: int(count)}) for name, count in side), Counter())


def _priority(event: libsbml.Event) -> float:
    priority = event.getPriority().getMath() if event.isSetPriority() else None
    return 0.0 if priority is None else priority.getValue()


def _entry(tree: Tree) -> float | str:
    return tree if isinstance(tree, float) else written(tree)


def read_sbml(text: str, path: Path) -> Spec:
    # The text is decoded already, whatever its declaration says.
    with located(path):
        document = opened(text)
        model = document.getModel()
        return {"name": model.getName() or model.getId() or path.stem, **_Reader(model).read()}
