"""A study as it was read: its analyses, and what became of each."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import xarray as xr

from epiuq.files.toml_source import Source
from epiuq.model.model import Model
from epiuq.model.schema.validate import Spec
from epiuq.simulation.samples import record_of


@dataclass(frozen=True)
class Analysis:
    name: str
    kind: str
    model: Model
    keys: Spec
    title: str | None = None
    data: xr.Dataset | None = None
    saved_samples: xr.Dataset | None = None  # where ``samples`` names a file

    @property
    def links(self) -> dict[str, str]:
        """Return the earlier analyses whose results it takes, by key."""
        keys = ("priors",) if self.saved_samples is not None else ("samples", "priors")
        return {key: self.keys[key] for key in keys if isinstance(self.keys.get(key), str)}

    @property
    def rests_on_fit(self) -> bool:
        saved = self.saved_samples
        return "samples" in self.links if saved is None else "origin" in record_of(saved)


@dataclass
class Study:
    title: str
    about: str
    seed: int
    source: Source
    scenario: str | None = None
    data: xr.Dataset | None = None
    analyses: list[Analysis] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    data_warnings: list[str] = field(default_factory=list)  # which each fit will give again

    def name_of(self, model: Model) -> str:
        """Return a model's name, with that of its file if another file gives the same name."""
        files = {each.model.inner.path for each in self.analyses if each.model.name == model.name}
        own = Path(model.inner.path or "").name
        return f"{model.name} ({own})" if len(files) > 1 else model.name


@dataclass(frozen=True)
class Outcome:
    analysis: Analysis
    result: xr.Dataset | None
    warnings: list[str]
    failure: str = ""
