"""What a section of the report is made of, and the means to word and draw one."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import SupportsFloat

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from epiuq.aliases import Keys
from epiuq.study.analysis import Analysis, Outcome

MOST_PANELS = 6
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
class Subject:
    """One finished analysis, with the rest of the study to compare it with."""

    analysis: Analysis
    result: xr.Dataset
    others: Sequence[Outcome]

    def related(self, kind: str) -> xr.Dataset | None:
        """The study's analysis of this kind on the same model and output, if it has one."""
        for each in self.others:
            if each.result is not None and each.analysis.kind == kind:
                same = (
                    each.result.attrs.get(key) == self.result.attrs.get(key)
                    for key in ("model", "output")
                )
                if all(same):
                    return each.result
        return None


Panel = tuple[str, Callable[[Axes], object]]


@dataclass
class Section:
    title: str
    method: str = ""
    findings: list[str] = field(default_factory=list)
    details: list[str] = field(default_factory=list)  # findings that need not open the report
    panels: list[Panel] = field(default_factory=list)
    caption: str = ""
    table: pd.DataFrame | None = None


def figure(value: SupportsFloat, digits: int = 3) -> str:
    """A number as a reader wants it: a few digits, and no exponent unless it is extreme."""
    value = float(value)
    if math.isnan(value):
        return "undefined"
    if value % 1 == 0 and abs(value) < 10**digits:
        return str(int(value))
    if 10**digits <= abs(value) < 1e12:
        return f"{float(f'{value:.{digits + 1}g}'):,.0f}"
    return f"{value:#.{digits}g}".removesuffix(".")


def percent(share: SupportsFloat) -> str:
    share = float(share)
    if 0 < share < 0.005 or 0.995 < share < 1:
        return "under 0.5%" if share < 0.5 else "over 99.5%"
    return "undefined" if math.isnan(share) else f"{share:.0%}"


def interval(values: ArrayLike) -> str:
    low, middle, high = np.quantile(np.asarray(values, float), [0.025, 0.5, 0.975])
    return f"{figure(middle)} (95% interval {figure(low)} to {figure(high)})"


def estimate(values: xr.DataArray) -> str:
    """One number, or an interval if there are samples."""
    return interval(values) if "sample" in values.dims else figure(values)


def in_words(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def when(result: xr.Dataset, index: int = -1) -> str:
    time = result["date" if "date" in result.coords else "time"].values[index]
    if time.dtype.kind == "M":
        return str(time.astype("datetime64[D]"))
    return f"{result.attrs.get('time_unit', 'time').removesuffix('s')} {time:g}"


def each_series(array: xr.DataArray, keeps: Sequence[Hashable] = ()) -> Iterator[tuple[str, Keys]]:
    """A name and a selection for each of the first few pathogens and strata."""
    dims = [str(dim) for dim in array.dims if dim not in (*_NOT_SERIES, *keeps)]
    for labels in itertools.islice(
        itertools.product(*(array[dim].values.tolist() for dim in dims)), MOST_PANELS
    ):
        yield ", ".join(map(str, labels)), dict(zip(dims, labels))


def panels(
    plot: Callable[..., Axes],
    result: xr.Dataset | xr.DataArray,
    array: xr.DataArray,
    *args: str,
    keeps: Sequence[Hashable] = (),
) -> list[Panel]:
    def panel(where: Keys) -> Callable[[Axes], object]:
        return lambda ax: plot(result, *args, ax=ax, **where)

    return [(label, panel(where)) for label, where in each_series(array, keeps)]


def of(label: str) -> str:
    return f" of {label}" if label else ""


def method_of(result: xr.Dataset) -> str:
    """The method that made a result, or the runs that it sums up."""
    options = json.loads(result.attrs["options"])
    return options.get("of", {}).get("options", options).get("method", "ode")


def tabulated(result: xr.Dataset, names: Sequence[Hashable] | None = None) -> pd.DataFrame:
    """The variables as columns, beside their labels."""
    chosen = result[list(result.data_vars if names is None else names)]
    chosen = chosen.drop_vars(
        [name for name in chosen.coords if name not in (*chosen.dims, "kind", "value", "date")]
    )
    return (
        (chosen if chosen.dims else chosen.expand_dims("row"))
        .to_dataframe()
        .reset_index(drop=not chosen.dims)
    )


def over_samples(result: xr.Dataset, names: Sequence[Hashable]) -> pd.DataFrame:
    if "sample" not in result.dims:
        return tabulated(result, names)
    shares = {"median": 0.5, "2.5%": 0.025, "97.5%": 0.975}
    summary = {
        f"{n} {label}": result[n].quantile(q, "sample", skipna=False).drop_vars("quantile")
        for n in names
        for label, q in shares.items()
    }
    return tabulated(xr.Dataset(summary))


def quantity(subject: Subject, what: str, joint: str = ", ") -> Section:
    """For a result whose first variable is a number for each pathogen, stratum or sample."""
    result = subject.result
    name = next(iter(result.data_vars))
    section = Section(what, table=over_samples(result, [name]))
    last = result.isel(time=-1) if "time" in result.dims else result
    at = f" at {when(result)}" if "time" in result.dims else ""
    for label, where in each_series(last[name]):
        if (values := last[name].sel(where)).notnull().any():
            series = f" for {label.replace(', ', joint)}" if label else ""
            section.findings.append(f"{what}{at} is {estimate(values)}{series}.")
    return section
