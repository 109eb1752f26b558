"""The Model: a checked declaration, from which everything else is derived."""

from __future__ import annotations

import html
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from epiuq.aliases import Keys
from epiuq.errors import EpiuqError, listing, located, shorten, warn
from epiuq.files.toml_source import Source
from epiuq.model.expansion.structure import settable
from epiuq.model.internals import DISPERSIONS, ModelInternals, names_used
from epiuq.model.schema.csv_entries import with_csv_entries
from epiuq.model.schema.merge import changed, yielding
from epiuq.model.schema.validate import Spec, bare


class Model:
    """A compartmental model, declared as flows.

    Rates are totals, not per head: write ``gamma * I``, not ``gamma``. A model never changes;
    ``replace`` returns another.

    Parameters
    ----------
    scenario : str, default None
        The scenario to apply, among those under ``scenarios``.
    **keys
        The keys of a model file. ``flows`` and ``compartments`` are required.

    Examples
    --------
    >>> epiuq.Model(
    ...     flows=["S -> I : beta * S * I / 1000", "I -> R : gamma * I"],
    ...     compartments={"S": 999, "I": 1, "R": 0},
    ...     parameters={"beta": 0.3, "gamma": 0.1},
    ...     pathogens={"flu": ["I"]},
    ... )
    <Model model: 3 compartments, 2 flows, 2 parameters>
    """

    def __init__(self, *, scenario: str | None = None, **keys: Any) -> None:
        self.inner = ModelInternals(with_csv_entries(keys, Path(), Source()), scenario, Source())
        self._check()

    def _check(self, known: Model | None = None) -> None:
        """Try every scenario, and warn of likely slips that ``known`` did not have already."""
        if known is None:
            for scenario in self.scenarios:
                with located(f"scenario '{scenario}'"):
                    restore(self.inner.spec, scenario, self.inner.source)
        old = set(known.inner.warnings()) if known else set()
        for section, key, message in [
            each for each in dict.fromkeys(self.inner.warnings()) if each not in old
        ][:20]:
            warn(f"{self.inner.source.place(section, key)}: {message}")

    def replace(self, **changes: Any) -> Model:
        """A copy with some keys changed. New values need no new compilation.

        Parameters
        ----------
        **changes
            Keys of a model file, or ``scenario``. Tables such as ``parameters`` are merged entry by
            entry, and None removes an entry. Lists such as ``flows`` are replaced whole. A value
            given here also overrides the current scenario's.

        Returns
        -------
        Model
            The changed copy.

        Examples
        --------
        >>> epiuq.load("sir").replace(parameters={"beta": 0.5}).parameters
        {'beta': 0.5, 'gamma': 0.1}
        """
        scenario = changes.pop("scenario", self.inner.scenario)
        changes = with_csv_entries(changes, Path(), Source(), self.inner.spec)
        spec = changed(self.inner.spec, changes)
        if scenario in list(spec.get("scenarios") or {}) and "scenarios" not in changes:
            spec["scenarios"][scenario] = yielding(spec["scenarios"][scenario], changes)
        if changes.keys() <= {"parameters", "compartments", "priors"}:
            self._refuse_new_names(changes)
        model = restore(spec, scenario, Source(self.inner.source.path))
        if changes.keys() - {"parameters", "compartments", "priors"}:
            model._check(known=self)
        return model

    def _refuse_new_names(self, changes: Keys) -> None:
        """With nothing new to use it, a new name can only be a misspelt one."""
        in_priors = names_used(list((changes.get("priors") or {}).values()))
        mentioned = {*names_used(changes), *in_priors, *DISPERSIONS}
        for section in changes.keys() - {"priors"}:
            for key in changes[section] or {}:
                if bare(key) not in (*self.inner.names.named(section), *mentioned):
                    settable(self.inner.names, key, (section,))

    @property
    def name(self) -> str:
        return self.inner.spec.get("name", "model")

    @property
    def time_unit(self) -> str | None:
        return self.inner.spec.get("time_unit")

    @property
    def start(self) -> float:
        """Return the time at which the initial state holds."""
        return self.inner.start

    @property
    def times(self) -> np.ndarray:
        """Return the default output times."""
        return self.inner.times

    @property
    def flows(self) -> list[str]:
        return list(self.inner.spec["flows"])

    @property
    def parameters(self) -> dict[str, float]:
        """Return the value of each parameter under the current scenario; arrays element by
        element.
        """
        network = self.inner.network
        values = zip(network.parameters, self.inner.values.point.tolist())
        return {node.value: value for node, value in values if node not in network.noise_centres}

    @property
    def compartments(self) -> dict[str, float]:
        """Return the initial state under the current scenario; strata element by element."""
        point = dict(zip(self.inner.values.row, self.inner.values.point.tolist()))
        return {state.value: point[state.value] for state in self.inner.names.states}

    @property
    def pathogens(self) -> dict[str, list[str]]:
        states = self.inner.network.states
        carriers = self.inner.names.carriers
        return {name: [states[index].value for index in carriers[name]] for name in carriers}

    @property
    def priors(self) -> Spec:
        """Return the prior of each uncertain scalar, in a form that ``priors=`` takes."""
        return self.inner.values.priors.entries()

    @property
    def scenario(self) -> str | None:
        return self.inner.scenario

    @property
    def scenarios(self) -> list[str]:
        return list(self.inner.spec.get("scenarios", {}))

    def to_dict(self) -> Spec:
        """Return the keywords that rebuild this model: ``Model(**model.to_dict())``."""
        return self.inner.keywords()

    def __reduce__(self) -> tuple[object, ...]:
        return restore, (self.inner.spec, self.inner.scenario, self.inner.source)

    def __repr__(self) -> str:
        scenario = f", scenario {self.inner.scenario}" if self.inner.scenario else ""
        return (
            f"<Model {self.name}{scenario}: {len(self.inner.network.states):,} compartments, "
            f"{len(self.inner.network.flows):,} flows, {len(self.parameters):,} parameters>"
        )

    def __str__(self) -> str:
        facts = [f"{name}: {fact}" for name, fact in facts_about(self).items()]
        flows = [f"  {shorten(flow, 200)}" for flow in self.flows]
        return "\n".join([repr(self)[1:-1], *facts, "flows:", *flows])

    def _repr_html_(self) -> str:
        from epiuq.model.diagram.drawing import diagram_svg

        cell = 'style="text-align:left;vertical-align:top"'
        cells = {name: html.escape(fact) for name, fact in facts_about(self).items()}
        cells["flows"] = "<br>".join(f"<code>{html.escape(flow)}</code>" for flow in self.flows)
        rows = "".join(f"<tr><th {cell}>{k}</th><td {cell}>{v}</td></tr>" for k, v in cells.items())
        heading = f"<p><strong>{html.escape(repr(self)[1:-1])}</strong></p>"
        return f"{heading}{diagram_svg(self.inner)}<table>{rows}</table>"


def restore(keys: Keys, scenario: str | None, source: Source) -> Model:
    """Return a model from keys that have been reviewed before, so without its warnings."""
    model = Model.__new__(Model)
    model.inner = ModelInternals(keys, scenario, source)
    return model


def require_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise EpiuqError(f"expected a Model, got {shorten(repr(model))}. Call epiuq.load() first.")
    return model


def facts_about(model: Model) -> dict[str, str]:
    """Return a line of text on each part of the model that it has."""

    def pairs(values: Mapping[str, float]) -> str:
        return listing((f"{name} = {value:.6g}" for name, value in values.items()), 60)

    priors = model.inner.values.priors
    times = f"{model.start:g} to {model.times[-1]:g}" + (
        f" {model.time_unit.removesuffix('s')}s" if model.time_unit else ""
    )
    facts = {
        "times": times
        + (
            f", from the end of {model.inner.spec['start_date']}"
            if "start_date" in model.inner.spec
            else ""
        ),
        "strata": listing(f"{d} ({len(v)})" for d, v in model.inner.spec.get("strata", {}).items()),
        "compartments": pairs(model.compartments),
        "parameters": pairs(model.parameters),
        "pathogens": "; ".join(f"{p} in {listing(c)}" for p, c in model.pathogens.items()),
        "priors": "; ".join(
            [f"{label} ~ {priors.described(label)}" for label in list(priors)[:60]]
            + ["..."] * (len(priors) > 60)
        ),
        "correlations": "; ".join(
            f"{key}: {each:g}" for key, each in model.inner.spec.get("correlations", {}).items()
        ),
        "stages": listing(
            f"{k} ({v['count']})" for k, v in model.inner.spec.get("stages", {}).items()
        ),
        "noise": listing(
            f"{key} ~ {entry['process']}"
            for key, entry in model.inner.spec.get("noise", {}).items()
        ),
        "events": listing(dict.fromkeys(event.label for event in model.inner.network.events)),
        "observations": listing(model.inner.spec.get("observations", {})),
        "scenarios": listing(model.scenarios),
    }
    return {name: fact for name, fact in facts.items() if fact}
