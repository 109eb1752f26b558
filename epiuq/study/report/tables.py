"""A result as a table, and the part of a table that the page shows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from epiuq.model.glossary import Glossary
from epiuq.model.schema.validate import Spec
from epiuq.study.report.wording import figure, fine_percent

ROWS_SHOWN = 10
_MAX_COLUMNS = 12  # side by side, so that a printed page holds them
_HEADINGS = {
    "ST": "total index",
    "S1": "first-order index",
    "first_order": "first-order share",
    "effect": "Shapley effect",
    "mu_star": "μ*",
    "mu": "μ",
    "sigma": "σ",
    "prcc": "PRCC",
    "p_value": "p-value",
    "wis": "WIS",
    "wis_log": "WIS, log scale",
    "crps": "CRPS",
}


def tabulated(result: xr.Dataset, names: Sequence[Hashable] | None = None) -> pd.DataFrame:
    """Return the variables as columns, beside their labels."""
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


def _cell(value: object, is_share: bool) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, pd.Timestamp):
        return str(value.date())
    if not isinstance(value, float):
        return f"{value:,}" if isinstance(value, int) else str(value)
    if np.isnan(value):
        return "–"
    if is_share:
        return fine_percent(value)
    return f"{value:,.0f}" if value % 1 == 0 and abs(value) < 1e4 else figure(value)


def _heading(column: str, glossary: Glossary) -> str:
    if column.endswith("_conf"):
        return "±"
    name, _, rest = column.removesuffix("_overall").partition(" ")
    if name in glossary.declared and column.startswith(glossary.label(name)):
        return column  # it has been given its label already
    label = glossary.label(name) if name in glossary.declared else _HEADINGS.get(name)
    return f"{label or glossary.label(name)} {rest}".strip()


def _some_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Return the first rows of a ranking; of a time course, rows from start to end."""
    if "parameter" in table:
        groups = list(table.columns[: table.columns.get_loc("parameter")])
        if groups:
            by_group = table.groupby(groups)
            return by_group.head(max(3, ROWS_SHOWN // by_group.ngroups)).head(2 * ROWS_SHOWN)
    elif "time" in table and len(table) > ROWS_SHOWN:
        times = table["time"].unique()
        count = max(2, ROWS_SHOWN * len(times) // len(table))
        chosen = times[np.linspace(0, len(times) - 1, count).astype(int)]
        return table[table["time"].isin(chosen)].head(2 * ROWS_SHOWN)
    return table.head(ROWS_SHOWN)


def _column_blocks(table: pd.DataFrame) -> list[list[int]]:
    """Return a wide table's columns in several blocks, each of which repeats the rows' labels."""
    places = list(range(table.shape[1]))
    labels = list(itertools.takewhile(lambda at: table.dtypes.iloc[at].kind != "f", places))
    if len(places) <= _MAX_COLUMNS or len(labels) > _MAX_COLUMNS // 2:
        return [places]
    values = places[len(labels) :]
    count = math.ceil(len(values) / (_MAX_COLUMNS - len(labels)))
    return [labels + each.tolist() for each in np.array_split(values, count)]


def shown(table: pd.DataFrame, shares: Sequence[str], glossary: Glossary) -> Spec:
    """Return some rows as text, in the model's own words.

    The columns in ``shares`` are percentages.
    """
    rows = _some_rows(table).copy()
    for column in {"pathogen", "resident", "series", "location"}.intersection(rows):
        rows[column] = rows[column].map(glossary.label)
    if "kind" in rows:
        rows["kind"] = rows["kind"].map(glossary.in_text)
    if "parameter" in rows:
        rows["parameter"] = rows["parameter"].map(glossary.explained)
    return {
        "columns": [
            (_heading(str(name), glossary), pd.api.types.is_numeric_dtype(table[name]))
            for name in table.columns
        ],
        "rows": [
            [_cell(value, name in shares) for name, value in zip(rows.columns, row)]
            for row in rows.itertuples(index=False)
        ],
        "blocks": _column_blocks(table),
        "total": len(table),
    }
