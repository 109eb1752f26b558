"""The report's section on bands over time: of a simulation, a forecast or a reconstruction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from epiuq import plots
from epiuq.aliases import Keys
from epiuq.errors import collecting
from epiuq.model.quantities import Kind
from epiuq.plots.fits import thinned
from epiuq.solvers.registry import SOLVERS
from epiuq.study.report.sections import (
    MAX_PANELS,
    Panel,
    Picture,
    Section,
    Subject,
    method_of,
)
from epiuq.study.report.tables import tabulated
from epiuq.study.report.wording import (
    at,
    between,
    during,
    in_words,
    percent,
)
from epiuq.uq.forecasting.reconstruction import reconstruct

_MAX_FINDINGS = 3
_TITLES = {
    "forecast": "The forecast",
    "simulate": "Trajectories",
    "reconstruct": "The epidemic behind the data",
}


def _meaning_of_rt(low: float, high: float) -> str:
    if low > 1 or high < 1:
        return f", so each case infects {'more' if low > 1 else 'fewer'} than one other"
    return (
        ", so it is not clear whether each case infects more than one other" if low < high else ""
    )


@dataclass(frozen=True, eq=False)
class _Curve:
    """One output for one pathogen, stratum or location."""

    subject: Subject
    name: str
    series: str
    where: Keys
    past: xr.Dataset | None = None

    @property
    def band(self) -> xr.DataArray:
        return self.subject.result[self.name].sel(self.where)

    @property
    def is_observed(self) -> bool:
        return "column" in self.band.attrs

    @property
    def label(self) -> str:
        joint = " of " if list(self.where) == ["pathogen"] else " in "
        return joint.join(filter(None, [self.subject.glossary.label(self.name), self.series]))

    @property
    def ends(self) -> np.ndarray:
        """Return the widest band, as (lower, median, upper) over time."""
        if "level" not in self.band.dims:
            return np.array([self.band.values] * 3)
        return self.band.sel(level=self.band["level"].max()).transpose("bound", "time").values

    def moment(self, index: int) -> str:
        is_count = self.band.attrs.get("counts_events")
        return (during if is_count else at)(self.subject.result, index)

    def value(self, index: int) -> str:
        return f"{self.amount(index)} {self.moment(index)}"

    def amount(self, index: int) -> str:
        low, middle, high = self.ends[:, index]
        level = float(self.band["level"].max()) if "level" in self.band.dims else 0
        if self.band.attrs.get("kind") == Kind.COUNT and high >= 10:
            # Larger counts lose their decimals anyway, and must not be rounded twice.
            low, middle, high = (np.round(x) if x < 100 else x for x in (low, middle, high))
        word = self.subject.word_for(self.name)
        return between(middle, low, high, word, kind=f"{100 * level:g}% band")

    def course(self) -> str:
        if self.name == "Rt":
            low, _, high = self.ends[:, -1]
            return f"{self.label} is {self.value(-1)}{_meaning_of_rt(low, high)}."
        what = "forecast" if self.subject.analysis.kind == "forecast" else "median"
        is_noun = self.subject.glossary.noun(self.name) != self.subject.glossary.label(self.name)
        what = f"The {what} {self.label}" if is_noun else f"The {what} of {self.label}"
        median = np.nan_to_num(self.ends[1], nan=-np.inf)
        top = int(median.argmax())
        if 1 < top < len(median) - 1 and median[top] > 1.05 * median[-1]:
            return f"{what} peaks at {self.value(top)}, and ends at {self.value(-1)}."
        if self.is_observed and len(median) > 1 and self.subject.analysis.kind == "forecast":
            first = int(np.isfinite(median).argmax())
            return f"{what} is {self.value(first)}, and {self.value(-1)}."
        return f"{what} is {self.value(-1)}."

    def sources(self) -> list[str]:
        sources = self.subject.result.get(f"sources of {self.name}")
        if sources is None or self.where:
            return []
        names = {"chance": "randomness"}
        if self.subject.follows_stochastic_fit:
            names["parameters"] = "parameters together with the state at the origin"
        shares = [
            f"{percent(share)} from {names.get(source, source)}"
            for source, share in zip(sources["source"].values, sources.isel(time=-1).values)
            if share
        ]
        return [f"The last variance of {self.label} comes {in_words(shares)}."] * bool(shares)

    def draw(self, ax: Axes) -> None:
        subject = self.subject
        if self.name == "Rt":
            plots.rt(subject.result, ax=ax, **self.where)
        else:
            data = subject.analysis.data if self.is_observed else None
            plots.fan(subject.result, self.name, data=data, past=self.past, ax=ax, **self.where)


def _across_locations(subject: Subject, curves: list[_Curve]) -> str:
    amounts = [f"{each.amount(-1)} in {each.series}" for each in curves]
    others = subject.result.sizes["location"] - len(curves)
    rest = f" The table has {others} more locations." if others else ""
    label = subject.glossary.noun(curves[0].name)
    return f"The median of {label} {curves[0].moment(-1)} is {in_words(amounts)}.{rest}"


def _shown(subject: Subject) -> list[str]:
    result = subject.result
    names = [str(name) for name in result.data_vars if "source" not in result[name].dims]
    observed = [name for name in names if "column" in result[name].attrs]
    others = [name for name in names if name not in observed and not name.startswith("expected ")]
    if "outputs" not in subject.analysis.keys:
        return [*observed, *(name for name in others if name == "prevalence")] or others
    # The fit's own section has the observations over the data, and so has an earlier forecast.
    first = next(each for each, _ in subject.of_kind(subject.analysis.kind))
    is_repeated = first is not subject.analysis and first.model is subject.analysis.model
    if others and (subject.analysis.kind == "reconstruct" or is_repeated):
        return others
    return [*observed, *others]


def _method(subject: Subject) -> str:
    analysis = subject.analysis
    samples = analysis.keys.get("samples")
    if isinstance(samples, str):
        drawn = "draws from the fit" if analysis.rests_on_fit else f"the draws in {samples}"
    elif samples:
        drawn = f"{samples:,} draws from the priors"
    elif analysis.kind == "forecast" and analysis.model.priors:
        drawn = "draws from the priors"
    else:
        drawn = "its own values"
    if analysis.kind == "reconstruct":
        return "The past was reconstructed from the paths that the fit kept, given all the data."
    return f"The model was run by {SOLVERS[method_of(subject.result)].title}, with {drawn}."


def _caption(subject: Subject) -> str:
    keys = subject.analysis.keys
    if "level" not in subject.result.dims:
        return ""
    caption = (
        f"The median, with {'simultaneous' if keys.get('simultaneous') else 'pointwise'} bands."
    )
    if not isinstance(keys.get("samples"), str):
        caption += " They show what the assumptions allow; no data were fitted."
    return caption


def _table(result: xr.Dataset, names: list[str]) -> pd.DataFrame:
    if "level" not in result.dims:
        return tabulated(result, names[:MAX_PANELS])
    widest = result.sel(level=result["level"].max(), drop=True)
    columns = {
        f"{name} {bound}": widest[name].sel(bound=bound, drop=True)
        for name in names[:_MAX_FINDINGS]
        for bound in ("median", "lower", "upper")
    }
    return tabulated(xr.Dataset(columns))


def _fitted_past(subject: Subject) -> xr.Dataset | None:
    """Return what the fit behind a forecast would have reported, to draw before it."""
    source = subject.analysis.keys.get("samples")
    if subject.analysis.kind != "forecast" or not subject.analysis.rests_on_fit:
        return None
    for analysis, result in subject.of_kind("reconstruct"):
        if analysis.keys["samples"] == source:
            return result
    fits = (each.result for each in subject.others if each.analysis.name == source)
    fit = next(fits, subject.analysis.saved_samples)
    with collecting([]):  # the fit has given its own warnings
        return None if fit is None else reconstruct(thinned(fit), [], seed=0)


def ensemble(subject: Subject) -> Section:
    names = _shown(subject)
    past = _fitted_past(subject)
    curves = [
        _Curve(subject, name, series, where, past if past is not None and name in past else None)
        for name in names
        for series, where in subject.series(subject.result[name])
    ]
    is_past = subject.analysis.kind == "reconstruct"
    leading = [each for each in curves if (each.name == "Rt" if is_past else each.is_observed)]
    leading = leading or [each for each in curves if each.name == names[0]]
    if list(leading[0].where) == ["location"]:
        leading = [each for each in leading if each.name == leading[0].name]
        findings = [_across_locations(subject, leading)]
    else:
        leading = leading[:_MAX_FINDINGS]
        findings = [each.course() for each in leading]
    details = [each.course() for each in curves if each not in leading]
    details += [line for each in curves for line in each.sources()]
    details = details[:MAX_PANELS]
    if "hub_file" in subject.result.attrs:
        details.append(f"The file for the hub is {subject.result.attrs['hub_file']}.")
    table = _table(subject.result, names)
    return Section(
        _TITLES[subject.analysis.kind],
        _method(subject),
        findings,
        details,
        Picture([Panel(each.series, each.draw) for each in curves], _caption(subject)),
        table,
        [name for name in table if subject.glossary.is_share(name.split()[0])],
    )
