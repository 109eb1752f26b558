"""The [observations] table: how each series of data depends on a run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from epiuq.errors import EpiuqError
from epiuq.expressions.graph import POSTPROCESSED
from epiuq.expressions.syntax import names_in
from epiuq.model.expansion.structure import Structure
from epiuq.model.outputs import Output, output_of, refuse_analyses
from epiuq.model.priors.prior import distribution_call

OBSERVATION_FAMILIES = {
    "poisson": ("mean",),
    "negbin": ("mean", "k"),
    "binomial": ("n", "p"),
    "normal": ("mean", "sd"),
    "lognormal": ("median", "sigma"),
    "rounded_normal": ("mean", "sd"),
}


@dataclass(frozen=True)
class Observation:
    name: str
    column: str
    family: str
    arguments: tuple[Output, ...]


def read_observation(structure: Structure, name: str, entry: Mapping[str, str]) -> Observation:
    call = distribution_call(entry["distribution"], OBSERVATION_FAMILIES)
    arguments = tuple(refuse_analyses(output_of(structure, name, arg)) for arg in call.args)
    for argument in arguments:
        if argument.kinds & POSTPROCESSED:
            raise EpiuqError("an observation cannot use Rt. Write it as an expression of its own.")
        for dim, labels in argument.coords.items():
            if len(labels) > 1:
                raise EpiuqError(
                    f"an observation is one series, but this has a value for each {dim}. Pick one, "
                    f"as in {names_in(call.args[0])[-1]}[{labels[0]}], or take a sum()."
                )
    return Observation(name, entry.get("column", name), call.function, arguments)
