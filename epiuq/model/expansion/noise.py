"""The [noise] table: random processes that a model uses as it uses parameters."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

from epiuq.errors import EpiuqError, listing
from epiuq.expressions import graph
from epiuq.expressions.graph import ACCUMULATOR, Node
from epiuq.model.expansion.symbols import SymbolTable
from epiuq.model.network import NOISE_RULE, Noise
from epiuq.model.priors.statements import distribution_call
from epiuq.model.schema.validate import Spec

PROCESSES = {
    "random_walk": ("sd",),
    "mean_reverting": ("sd", "timescale"),
    "gamma_white": ("sigma",),
}


def _interval(names: SymbolTable, value: str | float) -> float:
    every = names.scope.read(value, {})
    if every.op != "number" or not 0 < every.value < math.inf:
        raise EpiuqError(
            'every needs a number above 0, such as 7 or "1 / 365.25". It may use fixed '
            "parameters, but no others."
        )
    return every.value


def read_noises(names: SymbolTable, entries: Spec) -> Iterator[Noise]:
    """Give one for each stratum of each entry. ``names`` has declared them already."""
    for key, entry in entries.items():
        with names.source.at("noise", key):
            call = distribution_call(entry["process"], PROCESSES)
            every = _interval(names, entry.get("every", 1))
            arguments = [names.scope.assigned(key, argument) for argument in call.args]
            for node in arguments[0]:
                own = tuple(argument[node] for argument in arguments)
                if any(argument.kinds & ACCUMULATOR for argument in own):
                    raise EpiuqError("a count of events cannot drive a noise. Use parameters.")
                yield Noise(node, call.function, own, every)


def check_arguments(noise: Noise, known: Mapping[Node, float]) -> None:
    """Refuse what is invalid at the model's own values; a run checks those of each draw."""
    is_known = set(graph.symbols_in(noise.arguments)) <= known.keys()
    if is_known and not graph.evaluate([noise.is_valid], known)[0]:
        given = listing(f"{each:g}" for each in graph.evaluate(noise.arguments, known))
        raise EpiuqError(f"is {noise.process}({given}), but {NOISE_RULE}")
