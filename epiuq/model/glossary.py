"""A model's names as a reader should see them: their labels, meanings and units."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping

from epiuq.aliases import Keys
from epiuq.expressions.syntax import NAME

_BY_PATHOGEN = re.compile(rf"(R0|Rt|prevalence|incidence|extinction)\[({NAME})\]")
_DESCRIBED = ("compartments", "parameters", "noise", "tables")


class Glossary:
    def __init__(self, spec: Keys) -> None:
        self.labels: Mapping[str, str] = spec.get("labels", {})
        self.entries = {
            _without_strata(key): entry
            for section in _DESCRIBED
            for key, entry in reversed(spec.get(section, {}).items())
        }
        self.declared = {*self.entries, *map(_without_strata, spec.get("expressions", {}))}
        self.observations = {
            _without_strata(key): entry for key, entry in spec.get("observations", {}).items()
        }
        self.pathogens = list(spec.get("pathogens", {}))

    @classmethod
    def of(cls, result: object) -> Glossary:
        """Return that of the model which a result records, if it records one."""
        return cls(json.loads(getattr(result, "attrs", {}).get("model", "{}")))

    def label(self, name: object) -> str:
        """Return ``hiv`` as "HIV", and ``R0[hiv]`` as "R0 of HIV"."""
        name = str(name)
        if name in self.labels:
            return self.labels[name]
        if inner := re.fullmatch(r"endemic\(([^()]+)\)", name):
            return f"{self.label(inner[1])} at the endemic equilibrium"
        parts = _BY_PATHOGEN.fullmatch(name)
        if parts and parts[2] in self.pathogens:
            return f"{self.label(parts[1])} of {self.label(parts[2])}"
        return "extinction probability" if name == "extinction" and self.is_share(name) else name

    def noun(self, name: object) -> str:
        """Return its label, as it stands in a sentence."""
        label = self.label(name)
        return f"the {label}" if re.match(r"(prevalence|incidence|extinction)\b", label) else label

    def in_text(self, text: object) -> str:
        """Return a text such as "hiv + hbv", with each pathogen's label."""
        return re.sub(
            NAME,
            lambda name: self.label(name[0]) if name[0] in self.pathogens else name[0],
            str(text),
        )

    def meaning(self, name: object) -> str:
        return self.entries.get(_without_strata(name), {}).get("about", "")

    def unit(self, name: object) -> str:
        return self.entries.get(_without_strata(name), {}).get("unit", "")

    def column(self, observation: str) -> str:
        name = _without_strata(observation)
        return self.observations.get(name, {}).get("column", name) + observation.removeprefix(name)

    def explained(self, name: object) -> str:
        """Return a name with its meaning, as "recovery rate (gamma)"."""
        meaning = self.meaning(name)
        return f"{meaning} ({self.label(name)})" if meaning else self.label(name)

    def is_share(self, output: object) -> bool:
        """Return whether it is a built-in output that people expect as a percentage."""
        name = re.fullmatch(r"(?:endemic\()?(prevalence|extinction)(?:\[[^]]*\])?\)?", str(output))
        return name is not None and name[1] not in self.declared


def _without_strata(name: object) -> str:
    return str(name).partition("[")[0].strip()
