"""What a section of the report is made of, and the analysis that it is about."""

from __future__ import annotations

import itertools
import json
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from epiuq.aliases import Keys
from epiuq.model.glossary import Glossary
from epiuq.study.analysis import Analysis, Outcome
from epiuq.study.report.tables import over_samples, tabulated
from epiuq.study.report.wording import Wording, at, estimate, figure, fine_percent, percent
from epiuq.uq.bands import ENSEMBLE_DIMS

MAX_PANELS = 6
_NOT_SERIES = (
    "parameter",
    "partner",
    "time",
    "sample",
    "replicate",
    "chain",
    "draw",
    "level",
    "bound",
    "point",
    "infections",
)


@dataclass(frozen=True)
class Panel:
    title: str
    draw: Callable[[Axes], object]
    inches: tuple[float, float] = (4.4, 3.2)


@dataclass(frozen=True)
class Picture:
    panels: Sequence[Panel]
    caption: str = ""


@dataclass
class Section:
    title: str
    method: str = ""
    findings: list[str] = field(default_factory=list)
    details: list[str] = field(default_factory=list)  # findings that need not open the report
    picture: Picture | None = None
    table: pd.DataFrame | None = None
    shares: Sequence[str] = ()  # the table's columns that read best as percentages
    more: dict[str, Picture] = field(default_factory=dict)  # folded away, by name
    folds_picture: bool = False
    shows_table: bool = False  # above its picture, and not folded away
    is_aside: bool = False  # it is folded whole, since another section says much the same


@dataclass(frozen=True)
class Subject:
    """One finished analysis, with the rest of the study to compare it with."""

    analysis: Analysis
    result: xr.Dataset
    others: Sequence[Outcome]

    @cached_property
    def glossary(self) -> Glossary:
        return self.analysis.model.inner.glossary

    def of_kind(self, kind: str) -> Iterator[tuple[Analysis, xr.Dataset]]:
        for each in self.others:
            if each.result is not None and each.analysis.kind == kind:
                yield each.analysis, each.result

    def related(self, kind: str) -> xr.Dataset | None:
        """Return the study's analysis of this kind on the same model and output, if it has one."""
        for _, result in self.of_kind(kind):
            if all(result.attrs.get(k) == self.result.attrs.get(k) for k in ("model", "output")):
                return result
        return None

    @property
    def follows_stochastic_fit(self) -> bool:
        """Return whether each of its draws has a state of its own at the origin."""
        if self.analysis.saved_samples is not None:
            return "particles" in self.analysis.saved_samples.attrs
        return any(
            analysis.name == self.analysis.keys.get("samples") and "particles" in result.attrs
            for analysis, result in (*self.of_kind("calibrate"), *self.of_kind("best_fit"))
        )

    def word_for(self, output: object) -> Wording:
        return fine_percent if self.glossary.is_share(output) else figure

    def series(
        self, array: xr.DataArray, keeps: Sequence[Hashable] = ()
    ) -> Iterator[tuple[str, Keys]]:
        """Return a name and a selection for each of the first few pathogens, strata and
        locations.
        """
        dims = [str(dim) for dim in array.dims if dim not in (*_NOT_SERIES, *keeps)]
        every = itertools.product(*(array[dim].values.tolist() for dim in dims))
        for labels in itertools.islice(every, MAX_PANELS):
            where = dict(zip(dims, labels))
            # Beside strata, a model's only pathogen goes without saying.
            named = [x for dim, x in where.items() if dim != "pathogen" or array.sizes[dim] > 1]
            yield ", ".join(map(self.glossary.label, named or labels)), where

    def panels(
        self,
        plot: Callable[..., Axes],
        array: xr.DataArray,
        keeps: Sequence[Hashable] = (),
        **arguments: object,
    ) -> list[Panel]:
        """Return ``plot`` of the result, for each series of ``array``."""
        return [
            Panel(label, partial(_drawn_on, plot, self.result, {**arguments, **where}))
            for label, where in self.series(array, keeps)
        ]


def _drawn_on(plot: Callable[..., Axes], result: xr.Dataset, arguments: Keys, ax: Axes) -> Axes:
    return plot(result, ax=ax, **arguments)


def method_of(result: xr.Dataset) -> str:
    """Return the method that made a result, or the runs that it sums up."""
    options = json.loads(result.attrs["options"])
    return options.get("of", {}).get("options", options).get("method", "ode")


def quantity(
    subject: Subject, what: str, word: Wording = figure, unit: str = "", joint: str = ", "
) -> Section:
    """Make the section for a result whose first variable is a number for each pathogen, stratum or
    sample.
    """
    result = subject.result
    name = next(iter(result.data_vars))
    section = Section(what, table=over_samples(result, [name]))
    last = result.isel(time=-1) if "time" in result.dims else result
    moment = f" {at(result)}" if "time" in result.dims else ""
    for label, where in subject.series(last[name]):
        if (values := last[name].sel(where)).notnull().any():
            series = f" for {label.replace(', ', joint)}" if label else ""
            if values.attrs.get("is_condition"):
                finding = f"The probability that {what}{moment} is {percent(values.mean())}"
                section.table = tabulated(
                    result[[name]].mean(set(ENSEMBLE_DIMS) & set(result.dims))
                )
                section.shares = [str(name)]
                section.title = f"The probability that {what}"
            else:
                finding = f"{what}{moment} is {estimate(values, word, unit)}"
            section.findings.append(f"{finding}{series}.")
    return section
