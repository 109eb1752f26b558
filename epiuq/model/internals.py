"""The inner interface of a Model: what the other parts of epiuq may know about it."""

from __future__ import annotations

import copy
import difflib
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Literal

import numpy as np

from epiuq.aliases import Times
from epiuq.errors import EpiuqError, warn
from epiuq.expressions.graph import Node
from epiuq.expressions.syntax import NAME, parse_name
from epiuq.files.toml_source import Source
from epiuq.model.calendar import Calendar, Timeline, grid
from epiuq.model.expansion.structure import structure_of
from epiuq.model.expansion.symbols import RESERVED
from epiuq.model.glossary import Glossary
from epiuq.model.lint.flows import ModelWarning, carriers_left_out
from epiuq.model.lint.population import population_warnings
from epiuq.model.network import Event, Flow, Network
from epiuq.model.observations import (
    Observation,
    read_observations,
    reporting_priors,
    with_reporting_parameters,
)
from epiuq.model.outputs import Output, read_outputs
from epiuq.model.priors.statements import DIRICHLET, read_statement
from epiuq.model.scenarios import layers_of
from epiuq.model.schema.validate import Spec, bare, normalised
from epiuq.model.values import Values

# No flow need use the parameter that `extinction` takes as its dispersion.
DISPERSIONS = ("k", "dispersion")
_PROSE_AND_PRIORS = ("about", "citation", "labels", "unit", "priors", "correlations", "stages")


class ModelInternals:
    """A model's keys, checked and expanded. Unlike ``Model``, it may change between releases."""

    def __init__(self, keys: Mapping[str, object], scenario: str | None, source: Source) -> None:
        self.spec = spec = normalised(keys, source)
        self.source = source
        self.scenario = scenario
        self.start = float(spec.get("times", {}).get("start", 0))
        with source.at(""):
            layers = [] if scenario is None else layers_of(spec.get("scenarios", {}), scenario)
        self.calendar = Calendar(self.start, spec.get("time_unit"), spec.get("start_date"))
        if "start_date" in spec:
            with source.at("start_date"):
                self.calendar.to_dates(self.start)
        self._events = events = [
            event for each in (spec, *layers) for event in each.get("events", [])
        ]
        with source.at("observations"):
            spec = with_reporting_parameters(spec)
        structure = structure_of({**spec, "events": events}, source, self.calendar)
        self.network_without_ramps = structure.network
        self.names = structure.names
        self.values = Values(structure, spec, layers, source)
        self.structure = self.values.structure
        self.network = self.values.network
        self.observations = list(self._read_observations())

    def _read_observations(self) -> Iterator[Observation]:
        taken = {*self.names.sections, *self.names.scope.arrays, *RESERVED}
        for key, entry in self.spec.get("observations", {}).items():
            name = key.partition("[")[0].strip()
            with self.source.at("observations", key):
                if name in taken or "/" in name:
                    raise EpiuqError(
                        "an observation needs a name of its own, without '/'. Write, say, "
                        f'reported = {{ distribution = "...", column = "{name}" }}.'
                    )
                taken.add(name)
                yield from read_observations(self.structure, key, entry)

    def warnings(self) -> Iterator[ModelWarning]:
        yield from dict.fromkeys(self.structure.warnings)
        set_by_events = [bare(key) for event in self.spec.get("events", []) for key in event["set"]]
        used = names_used([self.spec, set_by_events]) | self._used_by_priors()
        used |= {name for each in self.observations for name in reporting_priors(each)}
        for name in (*self.names.named("parameters"), *self.names.named("noise")):
            if name not in used and name not in DISPERSIONS:
                yield (
                    self.names.sections[name],
                    name,
                    "nothing uses it. Check the spelling, or remove it.",
                )
        uncertain = {
            n.value for each in self._all_priors() for k in each for n in self.values.targets(k)
        }
        for key in self.spec.get("correlations", {}):
            if certain := {node.value for node in self.values.targets(key)} - uncertain:
                yield "correlations", key, f"{min(certain)} has no prior, so this has no effect."
        known = [name for names in self._all_names() for name in names]
        for name in self.spec.get("labels", {}):
            # A location is named by the data, so only a near miss of a model's name is a sure slip.
            if name not in known and difflib.get_close_matches(name, known, cutoff=0.75):
                yield "labels", name, "nothing has this name. Check the spelling, or remove it."
        for message in self._population_warnings(a for o in self.observations for a in o.arguments):
            yield "observations", "", message
        yield from carriers_left_out(self.structure.network, self.values.point)

    def _all_priors(self) -> list[Spec]:
        holders = [self.spec, *self.spec.get("scenarios", {}).values()]
        return [each.get("priors", {}) for each in holders]

    def _used_by_priors(self) -> set[str]:
        """Return the names in the priors of others, and shares that only make up the rest of 1."""
        used: set[str] = set()
        for key, entry in (item for each in self._all_priors() for item in each.items()):
            if isinstance(entry, str):
                arguments = re.sub(rf"{NAME}\s*=(?!=)", "", entry.partition("(")[2])
                own = {name.partition("[")[0] for name in self.values.names_in(key)}
                used |= names_used(arguments) - own
                used |= own if read_statement(entry)[0] == DIRICHLET else set()
        return used

    def _all_names(self) -> Iterator[Iterable[str]]:
        yield self.names.sections
        yield self.names.scope.arrays
        yield (*RESERVED, "prevalence", "incidence", "R0", "Rt")
        yield self.glossary.observations
        for section in ("pathogens", "scenarios"):
            yield self.spec.get(section, {})
        yield from self.spec.get("strata", {}).values()

    def _population_warnings(self, outputs: Iterable[Output]) -> list[str]:
        shares = frozenset().union(*(output.shares for output in outputs))
        if not shares:
            return []
        by_stratum = ("prevalence", True) in shares
        used = {name for name, _ in shares}
        initial = dict(zip(self.values.inputs, self.values.point))
        return list(population_warnings(self.structure, self.spec, initial, used, by_stratum))

    def outputs(self, asked: object) -> list[Output]:
        """Read one output or several, and warn of any that would count the wrong people."""
        observations = self.glossary.observations
        for name in asked if isinstance(asked, list | tuple) else [asked]:
            if isinstance(name, str) and name in observations:
                raise EpiuqError(
                    f"'{name}' is an observation, which only a forecast or a reconstruction "
                    "reports. Ask for the quantity that it observes, in "
                    f"{observations[name]['distribution']}."
                )
        outputs = read_outputs(self.structure, asked)
        for message in self._population_warnings(outputs):
            warn(message)
        return outputs

    # What the model is made of.

    @property
    def states(self) -> tuple[Node, ...]:
        return self.network.states

    @property
    def parameters(self) -> tuple[Node, ...]:
        return self.network.parameters

    @property
    def flows(self) -> tuple[Flow, ...]:
        return self.network.flows

    @property
    def events(self) -> tuple[Event, ...]:
        """Return the events as they run: each also sets the parameters that depend on those it
        names.
        """
        return self.network.events

    @property
    def declared_network(self) -> Network:
        """Return the network whose events set only what the user wrote."""
        return self.structure.network

    @property
    def extinction_sets(self) -> dict[str, tuple[int, ...]]:
        return self.network.extinction_sets

    def require_pathogens(self) -> list[str]:
        """Return their names, for an analysis that needs at least one."""
        return self.network.pathogens()

    def names_under(self, section: str) -> list[str]:
        return self.names.named(section)

    def section_of(self, key: str) -> str | None:
        """Return where the name in a key such as ``I[child]`` is declared."""
        return self.names.sections.get(bare(key))

    def elements_of(self, key: str) -> list[str]:
        """Return the labels of the scalars that a key such as ``I[age]`` stands for."""
        return [node.value for node, _ in self.names.scope.elements(parse_name(key))]

    # Its values. A table has a row for each of ``inputs``, and a column for each draw.

    @property
    def inputs(self) -> tuple[Node, ...]:
        """Return the parameters, and then the compartments."""
        return self.values.inputs

    @property
    def rows(self) -> dict[str, int]:
        """Return the row of each input, by its label."""
        return self.values.row

    @property
    def parameter_values(self) -> np.ndarray:
        return self.values.point[: len(self.parameters)]

    @property
    def initial_values(self) -> np.ndarray:
        return self.values.point[len(self.parameters) :]

    def label(self, name: str) -> str:
        """Return the label of one parameter or initial value, however the user spaced it."""
        return self.values.label(name)

    def limits(self, label: str) -> tuple[float, float]:
        return self.values.limits(label)

    def is_computed(self, label: str) -> bool:
        """Return whether this input follows from others."""
        return self.values.is_computed(label)

    def formula(self, node: Node) -> Node:
        """Return an input under the scenario, in terms of parameters alone."""
        return self.values.formula(node)

    @property
    def scenario_priors(self) -> list[str]:
        """Return what the scenario draws afresh."""
        return self.values.scenario_priors

    # Its clock and its words.

    @property
    def start_date(self) -> str | None:
        return self.calendar.start_date

    def time_of(self, time: object) -> float:
        """Return a date or a number, in the model's time."""
        return self.calendar.time_of(time)

    @property
    def path(self) -> str | None:
        """Return the file that it was read from."""
        return self.source.path

    @cached_property
    def glossary(self) -> Glossary:
        return Glossary(self.spec)

    def text(self, key: Literal["about", "citation", "ode_only"]) -> str:
        return self.spec.get(key, "")

    def about_scenario(self, scenario: str) -> str:
        return self.spec["scenarios"][scenario].get("about", "")

    def equations(self) -> list[list[str]]:
        """Return the flows and all that acts on them or observes them, as lines of text by kind."""
        spec = self.spec
        observations = spec.get("observations", {})
        groups = [
            spec["flows"],
            [f"{name} has {each['count']} stages" for name, each in spec.get("stages", {}).items()],
            [f"{name} = {value}" for name, value in spec.get("expressions", {}).items()],
            [f"{name} ~ {each['process']}" for name, each in spec.get("noise", {}).items()],
            [_event_line(each) for each in self._events],
            [_observation_line(name, each) for name, each in observations.items()],
        ]
        return [group for group in groups if group]

    def keywords(self) -> Spec:
        """Return the keywords that rebuild it."""
        chosen = {} if self.scenario is None else {"scenario": self.scenario}
        return {**copy.deepcopy(self.spec), **chosen}

    @cached_property
    def json(self) -> str:
        return json.dumps(self.keywords(), ensure_ascii=False, default=repr)

    @property
    def times(self) -> np.ndarray:
        return grid(self.spec.get("times", {}))

    def timeline(self, times: Times | None, opens: float | None = None) -> Timeline:
        """Return output times, by default the model's own, for runs that begin at ``opens``."""
        opens = self.start if opens is None else opens
        if times is None:
            times = self.times[self.times > opens] if opens > self.start else self.times
            if not len(times):
                raise EpiuqError(
                    f"the model's times end by the origin, t = {opens:g}. Give later times, or "
                    "raise its stop."
                )
        return Timeline.read(times, self.calendar, opens)

    @property
    def is_endemic(self) -> bool:
        """Return whether runs begin at the steady state that the declared compartments reach."""
        return self.spec.get("initial") == "endemic"


def _observation_line(name: str, entry: Spec) -> str:
    notes = [
        f"delayed by {entry['delay']}" if "delay" in entry else "",
        "with weekday factors" if entry.get("weekday") else "",
        "with recent counts incomplete" if entry.get("incomplete") else "",
    ]
    return ", ".join([f"{name} ~ {entry['distribution']}", *filter(None, notes)])


def _event_line(event: Spec) -> str:
    key = "at" if "at" in event else "when"
    changes = ", ".join(f"{name} = {value}" for name, value in event["set"].items())
    return f"{key} {event[key]}: {changes}"


def names_used(value: object) -> set[str]:
    """Return the names in every text of a spec that could put a parameter to use."""
    if isinstance(value, str):
        return set(re.findall(NAME, value))
    if isinstance(value, Mapping):
        value = [each for key, each in value.items() if key not in _PROSE_AND_PRIORS]
    return set().union(*map(names_used, value)) if isinstance(value, list) else set()
