"""A study as it was read: its analyses, and what became of each."""

from __future__ import annotations

from dataclasses import dataclass, field

import xarray as xr

from epiuq.files.source import Source
from epiuq.model.model import Model
from epiuq.model.spec import Spec


@dataclass(frozen=True)
class Analysis:
    name: str
    kind: str
    model: Model
    keys: Spec
    title: str | None = None
    data: xr.Dataset | None = None


@dataclass
class Study:
    title: str
    about: str
    seed: int
    source: Source
    data: xr.Dataset | None = None
    analyses: list[Analysis] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Outcome:
    analysis: Analysis
    result: xr.Dataset | None
    warnings: list[str]
    failure: str = ""
