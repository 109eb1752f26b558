"""What a flow diagram shows: a box for each declared compartment, and the arrows between them."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

from epiuq.errors import EpiuqError, shorten
from epiuq.model.glossary import Glossary
from epiuq.model.internals import ModelInternals

MAX_BOXES = 100
MAX_ARROWS = 400
_LONGEST_LABEL = 40


@dataclass
class Box:
    label: str
    carries: tuple[str, ...] = ()  # the pathogens, by their labels
    has_inflow: bool = False
    has_outflow: bool = False
    has_loop: bool = False  # people move between its strata


@dataclass(frozen=True)
class Chart:
    boxes: list[Box]
    arrows: dict[tuple[int, int], bool]  # whether each (source, target) is an infection


def _boxes(model: ModelInternals) -> tuple[list[Box], list[int]]:
    """Return the boxes, and the one that holds each state. All strata of a compartment share
    one.
    """
    glossary = Glossary(model.spec)
    declared: dict[str, str] = {}
    for key in model.spec["compartments"]:
        name, bracket, strata = key.partition("[")
        stages = model.spec.get("stages", {}).get(name.strip(), {}).get("count", 1)
        note = f" {stages} stages" if stages > 1 else ""
        declared.setdefault(name.strip(), f"{bracket}{strata}{note}".strip())
    boxes = [
        Box(f"{shorten(glossary.label(name), _LONGEST_LABEL)}\n{strata}".strip())
        for name, strata in declared.items()
    ]
    positions = {name: at for at, name in enumerate(declared)}
    box_of = [positions[state.value.partition("[")[0]] for state in model.network.states]
    for pathogen, carriers in model.network.carriers.items():
        for at in {box_of[index] for index in carriers}:
            boxes[at].carries += (shorten(glossary.label(pathogen), _LONGEST_LABEL),)
    return boxes, box_of


def chart_of(model: ModelInternals) -> Chart:
    boxes, box_of = _boxes(model)
    network = model.network
    infections = {flow for flows in network.infections.values() for flow, _ in flows}
    arrows: dict[tuple[int, int], bool] = {}
    onward = {
        ((network.positions[stage], -1), (network.positions[following], 1))
        for chain in model.structure.stages.values()
        for stage, following in itertools.pairwise(chain)
    }
    for index, flow in enumerate(network.flows):
        if flow.stoichiometry in onward:
            continue
        sources = [box_of[state] for state, change in flow.stoichiometry if change < 0]
        targets = [box_of[state] for state, change in flow.stoichiometry if change > 0]
        for target in targets:
            boxes[target].has_inflow |= not sources
        for source in sources:
            boxes[source].has_outflow |= not targets
        for pair in itertools.product(sources, targets):
            if pair[0] == pair[1]:
                boxes[pair[0]].has_loop = True
            else:
                arrows[pair] = arrows.get(pair, False) or index in infections
    if len(boxes) > MAX_BOXES or len(arrows) > MAX_ARROWS:
        raise EpiuqError(
            f"a diagram holds {MAX_BOXES} compartments and {MAX_ARROWS} arrows, and this model "
            f"needs {len(boxes):,} and {len(arrows):,}. Declare repeated compartments with "
            "[strata]."
        )
    return Chart(boxes, arrows)
