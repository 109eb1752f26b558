"""The Model: a checked declaration, from which everything else is derived."""

from __future__ import annotations

import copy
import html
import json
import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from epiuq.errors import EpiuqError, listing, located, one_of, shorten, warn
from epiuq.expressions.syntax import NAME, parse_name
from epiuq.files.source import Source
from epiuq.model.calendar import Calendar, Timeline, grid
from epiuq.model.declarations import RESERVED
from epiuq.model.outputs import Observation, read_observation
from epiuq.model.spec import Spec, bare, changed, normalised, without
from epiuq.model.structure import settable, structure_of
from epiuq.model.values import Values


class Model:
    """A compartmental model, declared as flows. The keywords are the keys of a model file.

    Rates are totals, not per head::

        Model(
            flows=["S -> I : beta * S * I / 1000", "I -> R : gamma * I"],  # not "I -> R : gamma"
            compartments={"S": 999, "I": 1, "R": 0},
            parameters={"beta": 0.3, "gamma": 0.1},
            pathogens={"flu": ["I"]},
        )

    A model never changes; ``replace`` returns another.
    """

    def __init__(self, *, scenario: str | None = None, **keys: Any) -> None:
        self._declare(keys, scenario, Source())
        self._review()

    def _declare(self, keys: Mapping[str, Any], scenario: str | None, source: Source) -> None:
        self._spec = spec = normalised(keys, source)
        self._source = source
        self._scenario = scenario
        chosen: Spec = {}
        if scenario is not None:
            with source.at(""):
                chosen = spec["scenarios"][one_of("scenario", scenario, self.scenarios)]
        self._calendar = Calendar(self.start, spec.get("time_unit"), spec.get("start_date"))
        if "start_date" in spec:
            with source.at("start_date"):
                self._calendar.to_dates(self.start)
        events = [*spec.get("events", []), *chosen.get("events", [])]
        self._structure = structure_of({**spec, "events": events}, source, self._calendar)
        self._values = Values(self._structure, spec, chosen, source)
        self._network = self._values.network
        self._observations = list(self._read_observations())

    def _read_observations(self) -> Iterator[Observation]:
        taken = {*self._structure.names.sections, *self._structure.names.scope.arrays, *RESERVED}
        for name, entry in self._spec.get("observations", {}).items():
            with self._source.at("observations", name):
                if name in taken or "/" in name:
                    raise EpiuqError(
                        "an observation needs a name of its own, without '/'. Write, say, "
                        f'reported = {{ distribution = "...", column = "{name}" }}.'
                    )
                yield read_observation(self._structure, name, entry)

    def _warnings(self) -> Iterator[tuple[str, str, str]]:
        yield from dict.fromkeys(self._structure.warnings)
        set_by_events = [
            bare(key) for event in self._spec.get("events", []) for key in event["set"]
        ]
        used = names_used([self._spec, set_by_events])
        for name in self._structure.names.named("parameters"):
            if name not in used:
                yield "parameters", name, "nothing uses it. Check the spelling, or remove it."

    def _review(self, known: Model | None = None) -> None:
        """Try every scenario, and warn of likely slips that ``known`` did not have already."""
        if known is None:
            for scenario in self.scenarios:
                with located(f"scenario '{scenario}'"):
                    restore(self._spec, scenario, self._source)
        old = set(known._warnings()) if known else set()
        for section, key, message in [
            message for message in self._warnings() if message not in old
        ][:20]:
            warn(f"{self._source.place(section, key)}: {message}")

    def replace(self, **changes: Any) -> Model:
        """A copy with some keys changed. New values need no new compilation.

        Tables such as ``parameters`` are merged entry by entry, and ``None`` removes an entry.
        Lists such as ``flows`` are replaced whole. ``scenario`` switches to another scenario.
        A value given here is final: it also overrides the current scenario's.
        """
        scenario = changes.pop("scenario", self._scenario)
        spec = changed(self._spec, changes)
        if scenario in list(spec.get("scenarios") or {}) and "scenarios" not in changes:
            spec["scenarios"][scenario] = _yielding(spec["scenarios"][scenario], changes)
        if changes.keys() <= {"parameters", "compartments", "priors"}:
            self._refuse_new_names(changes)
        model = restore(spec, scenario, Source(self._source.path))
        if changes.keys() - {"parameters", "compartments", "priors"}:
            model._review(known=self)
        return model

    def _refuse_new_names(self, changes: Mapping[str, Any]) -> None:
        """With nothing new to use it, a new name can only be a misspelt one."""
        mentioned = names_used(changes)
        for section in changes.keys() - {"priors"}:
            for key in changes[section] or {}:
                if bare(key) not in (*self._structure.names.named(section), *mentioned):
                    settable(self._structure.names, key, (section,))

    @property
    def name(self) -> str:
        return self._spec.get("name", "model")

    @property
    def time_unit(self) -> str | None:
        return self._spec.get("time_unit")

    @property
    def start(self) -> float:
        """The time at which the initial state holds."""
        return float(self._spec.get("times", {}).get("start", 0))

    @property
    def times(self) -> np.ndarray:
        """The default output times."""
        return grid(self._spec.get("times", {}))

    @property
    def flows(self) -> list[str]:
        return list(self._spec["flows"])

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter under the current scenario; arrays element by element."""
        return dict(
            zip(self._values.row, self._values.point[: len(self._network.parameters)].tolist())
        )

    @property
    def compartments(self) -> dict[str, float]:
        """The initial state under the current scenario; strata element by element."""
        point = dict(zip(self._values.row, self._values.point.tolist()))
        return {state.value: point[state.value] for state in self._network.states}

    @property
    def pathogens(self) -> dict[str, list[str]]:
        states = self._network.states
        carriers = self._network.carriers
        return {name: [states[index].value for index in carriers[name]] for name in carriers}

    @property
    def priors(self) -> dict[str, Any]:
        """The prior of each uncertain scalar, in a form that ``priors=`` takes."""
        return {label: prior.entry for label, prior in self._values.priors.items()}

    @property
    def scenario(self) -> str | None:
        return self._scenario

    @property
    def scenarios(self) -> list[str]:
        return list(self._spec.get("scenarios", {}))

    def to_dict(self) -> dict[str, Any]:
        """The keywords that rebuild this model: ``Model(**model.to_dict())``."""
        chosen = {} if self._scenario is None else {"scenario": self._scenario}
        return {**copy.deepcopy(self._spec), **chosen}

    @cached_property
    def _json(self) -> str:
        return json.dumps(self.to_dict(), ensure_ascii=False, default=repr)

    def _timeline(self, times: Any, opens: float | None = None) -> Timeline:
        asked = self.times if times is None else times
        return Timeline.read(asked, self._calendar, self.start if opens is None else opens)

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (self._spec, self._scenario, self._source)

    def _facts(self) -> dict[str, str]:
        def pairs(values: Mapping[str, float]) -> str:
            return listing((f"{name} = {value:.6g}" for name, value in values.items()), 60)

        priors = self._values.priors
        times = f"{self.start:g} to {self.times[-1]:g}" + (
            f" {self.time_unit.removesuffix('s')}s" if self.time_unit else ""
        )
        facts = {
            "times": times
            + (
                f", from the end of {self._spec['start_date']}"
                if "start_date" in self._spec
                else ""
            ),
            "strata": listing(f"{d} ({len(v)})" for d, v in self._spec.get("strata", {}).items()),
            "compartments": pairs(self.compartments),
            "parameters": pairs(self.parameters),
            "pathogens": "; ".join(f"{p} in {listing(c)}" for p, c in self.pathogens.items()),
            "priors": listing((f"{label} ~ {prior}" for label, prior in priors.items()), 60),
            "events": listing(dict.fromkeys(event.label for event in self._network.events)),
            "observations": listing(observation.name for observation in self._observations),
            "scenarios": listing(self.scenarios),
        }
        return {name: fact for name, fact in facts.items() if fact}

    def __repr__(self) -> str:
        scenario = f", scenario {self._scenario}" if self._scenario else ""
        return (
            f"<Model {self.name}{scenario}: {len(self._network.states):,} compartments, "
            f"{len(self._network.flows):,} flows, {len(self._network.parameters):,} parameters>"
        )

    def __str__(self) -> str:
        facts = [f"{name}: {fact}" for name, fact in self._facts().items()]
        flows = [f"  {shorten(flow, 200)}" for flow in self.flows]
        return "\n".join([repr(self)[1:-1], *facts, "flows:", *flows])

    def _repr_html_(self) -> str:
        cell = 'style="text-align:left;vertical-align:top"'
        cells = {name: html.escape(fact) for name, fact in self._facts().items()}
        cells["flows"] = "<br>".join(f"<code>{html.escape(flow)}</code>" for flow in self.flows)
        rows = "".join(f"<tr><th {cell}>{k}</th><td {cell}>{v}</td></tr>" for k, v in cells.items())
        return f"<p><strong>{html.escape(repr(self)[1:-1])}</strong></p><table>{rows}</table>"


def restore(keys: Mapping[str, Any], scenario: str | None, source: Source) -> Model:
    """A model from keys that have been reviewed before, so without its warnings."""
    model = Model.__new__(Model)
    model._declare(keys, scenario, source)
    return model


def require_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise EpiuqError(f"expected a Model, got {shorten(repr(model))}. Call epiuq.load() first.")
    return model


def names_used(value: Any) -> set[str]:
    """The names in every text of a spec that could put a parameter to use."""
    if isinstance(value, str):
        return set(re.findall(NAME, value))
    if isinstance(value, Mapping):
        value = [each for key, each in value.items() if key not in ("about", "citation", "priors")]
    return set().union(*map(names_used, value)) if isinstance(value, list) else set()


def _yielding(scenario: Spec, changes: Mapping[str, Any]) -> Spec:
    """The scenario, giving way to the values and priors in ``changes``."""
    scenario = dict(scenario)
    for section in ("parameters", "compartments", "priors"):
        entries = dict(scenario.get(section, {}))
        for key, value in (changes.get(section) or {}).items():
            overlaps = any(bare(known) == bare(key) for known in entries)
            if overlaps and value is not None and (section == "priors" or parse_name(key).indices):
                entries.pop(key, None)
                entries[key] = (
                    value["value"] if section != "priors" and isinstance(value, Mapping) else value
                )
            else:
                entries = without(entries, bare(key))
        for key in [*(changes.get("tables") or {}), *(changes.get("expressions") or {})]:
            entries = without(entries, bare(key))
        if section in scenario:
            scenario[section] = entries
    return scenario
