"""A finished result's value over a longer period than its own, which depends on its kind."""

from __future__ import annotations

import itertools
import json
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from epiuq.errors import EpiuqError, collecting
from epiuq.expressions import graph
from epiuq.expressions.graph import Node
from epiuq.inference.fit import restored
from epiuq.model.model import Model
from epiuq.model.outputs import Output
from epiuq.model.quantities import Dependence, Kind, dependence_on_counts


@dataclass(frozen=True)
class Quantity:
    """One variable of some runs."""

    runs: xr.Dataset
    name: Hashable

    @cached_property
    def _model(self) -> Model | None:
        return restored(self.runs.attrs["model"]) if "model" in self.runs.attrs else None

    def _output(self, name: Hashable) -> Output | None:
        """Read a variable's formula again, from the model and the options that the runs record."""
        options = json.loads(self.runs.attrs.get("options", "{}"))
        while "of" in options:  # a summary, such as bands
            options = options["of"].get("options", {})
        asked = options.get("outputs")
        formula = asked.get(name, name) if isinstance(asked, Mapping) else name
        with suppress(EpiuqError), collecting([]):
            return self._model.inner.outputs([formula])[0] if self._model else None
        return None

    @cached_property
    def kind(self) -> Kind:
        attrs = self.runs[self.name].attrs
        if "kind" in attrs:
            return Kind(attrs["kind"])
        if not attrs.get("counts_events"):
            return Kind.STOCK
        # An earlier release recorded only that it covers a period.
        for each in self._model.inner.observations if self._model else ():
            if self.name in (each.variable, f"expected {each.variable}"):
                return each.kind
        output = self._output(self.name)
        return output.kind if output else Kind.COUNT

    def over(self, periods: np.ndarray) -> xr.DataArray:
        """Return the value over successive periods together, given by their positions."""
        array = self.runs[self.name]
        if self.kind is Kind.STOCK or len(periods) == 1:
            return array.isel(time=periods[-1], drop=True)
        if self.kind is Kind.COUNT:
            return array.isel(time=periods).sum("time", skipna=False)
        with suppress(KeyError):
            return self._worked_out(periods)
        raise EpiuqError(
            f"'{self.name}' is not a sum of counts, so its periods do not add up to a longer one. "
            "Run again with times at the ends of the longer periods. For a sum over time of stocks "
            "and counts, ask for the output total(...)."
        )

    def _worked_out(self, periods: np.ndarray) -> xr.DataArray:
        """Work a ratio out from the longer period's counts. It is a KeyError if one is absent."""
        output = self._output(self.name)
        if output is None or _is_stock_plus_count(output):
            raise KeyError(self.name)
        known = self._parameters()
        for name in self.runs.data_vars:
            other = self._output(name)
            if other is not None and other.kind is not Kind.RATIO:
                known |= _by_node(other, Quantity(self.runs, name).over(periods))
        parts = graph.ordered(output.nodes, lambda node: node not in known)
        needed = {node: known[node] for node in parts if node in known or node.op == "symbol"}
        arrays = xr.broadcast(*map(xr.DataArray, needed.values()))
        values = graph.evaluate(output.nodes, dict(zip(needed, (each.values for each in arrays))))
        found = xr.DataArray(
            np.reshape(values, (*output.shape, *arrays[0].shape)),
            {dim: list(labels) for dim, labels in output.coords.items()},
            (*output.coords, *arrays[0].dims),
        )
        template = self.runs[self.name].isel(time=-1, drop=True)
        picked = {dim: self.runs[dim].values for dim in output.coords}
        return template.copy(data=found.sel(picked).transpose(*template.dims).values)

    def _parameters(self) -> dict[Node, xr.DataArray | float]:
        """Return those that are sure to have kept the value that was declared or drawn."""
        model = self._model
        if model is None or model.scenario or "fitted_model" in self.runs.attrs:
            return {}
        network = model.inner.network
        values = model.parameters
        return {
            node: self.runs.coords.get(node.value, values[node.value])
            for node in network.parameters
            if node not in network.changing_parameters and not model.inner.is_computed(node.value)
        }


def _is_stock_plus_count(output: Output) -> bool:
    """Such a sum, as of a burden, would mean another thing for each choice of output times."""
    return dependence_on_counts(output.nodes) is Dependence.AFFINE


def _by_node(output: Output, array: xr.DataArray) -> dict[Node, xr.DataArray]:
    """Return each element of an output that the array still holds."""
    found = {}
    for node, labels in zip(output.nodes, itertools.product(*output.coords.values())):
        with suppress(KeyError, ValueError):
            found[node] = array.sel(dict(zip(output.coords, labels)), drop=True)
    return found


def kind_in(array: xr.DataArray) -> Kind:
    """Return the kind of a variable that holds the attributes of its runs too."""
    return Quantity(
        array.to_dataset(name=array.name or "").assign_attrs(array.attrs), array.name or ""
    ).kind
