"""The model with one pathogen taken out."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

from epiuq.errors import EpiuqError, one_of
from epiuq.expressions.printing import written
from epiuq.expressions.syntax import Call, Loop, Name, Operation, Tree, parse, parse_flow
from epiuq.files.toml_source import Source
from epiuq.model.internals import names_used
from epiuq.model.model import Model, require_model, restore
from epiuq.model.schema.validate import Spec, bare

_NOT_FORMULAS = (
    "about",
    "unit",
    "column",
    "interpolation",
    "exits",
    "delay",
    "include",
    "scipy",
    "chaospy",
)


def _pruned(tree: Tree, gone: Collection[str]) -> Tree:
    """Return ``tree`` with these names at zero, and the terms that then vanish left out."""
    if isinstance(tree, Name):
        return 0.0 if tree.name in gone else tree
    if isinstance(tree, Loop):
        body = _pruned(tree.body, gone)
        return body and Loop(body, tree.over, tree.condition)
    if not isinstance(tree, Call | Operation):
        return tree
    args = tuple(_pruned(arg, gone) for arg in tree.args)
    if isinstance(tree, Call):
        return 0.0 if tree.function == "sum" and args == (0.0,) else Call(tree.function, args)
    if tree.operators[0] in ("*", "/") and (0.0, "*") in zip(args, ("*", *tree.operators)):
        return 0.0
    if tree.operators[0] in ("+", "-"):
        terms = [(sign, arg) for sign, arg in zip(("+", *tree.operators), args) if arg != 0.0]
        signs, kept = zip(*([("+", 0.0), *terms] if not terms or terms[0][0] == "-" else terms))
        return Operation(signs[1:], kept) if len(kept) > 1 else kept[0]
    return Operation(tree.operators, args)


def _names_in(key: str) -> list[str]:
    return re.sub(r"\[[^]]*\]", "", key).split(",")


def _cleaned(value: object, gone: Collection[str]) -> Any:
    """Return every formula in a part of a spec pruned, and every entry for a name that is gone
    dropped.
    """
    if isinstance(value, str):
        return written(_pruned(parse(value), gone)) if names_used(value) & set(gone) else value
    if isinstance(value, list):
        return [_cleaned(each, gone) for each in value]
    if not isinstance(value, dict):
        return value
    return {
        key: each if key in _NOT_FORMULAS else _cleaned(each, gone)
        for key, each in value.items()
        if not any(name.strip() in gone for name in _names_in(key))
    }


def _flows(texts: list[str], gone: Collection[str]) -> list[str]:
    kept = []
    for text in texts:
        flow = parse_flow(text)
        rate = _pruned(flow.rate, gone)
        if rate and not any(name.name in gone for _, name in flow.sources + flow.targets):
            ends = re.match(r"""(?:[^:'"]|'[^']*'|"[^"]*")*""", text)
            kept.append(text if rate == flow.rate or not ends else f"{ends[0]}: {written(rate)}")
    return kept


def _without(spec: Spec, gone: set[str]) -> Spec:
    sections = (
        "population",
        "compartments",
        "parameters",
        "expressions",
        "tables",
        "noise",
        "priors",
        "correlations",
        "stages",
        "events",
        "observations",
    )
    spec = {key: _cleaned(value, gone) if key in sections else value for key, value in spec.items()}
    spec["flows"] = _flows(spec["flows"], gone)
    spec["scenarios"] = {
        name: _cleaned(each, gone) for name, each in spec.get("scenarios", {}).items()
    }
    for section in ("pathogens", "infections"):
        spec[section] = {
            p: [n for n in names if bare(n) not in gone]
            for p, names in spec.get(section, {}).items()
        }
    return spec


def submodel(model: Model, without: str) -> Model:
    """The model without one pathogen.

    Parameters
    ----------
    model : Model
        The model.
    without : str
        The pathogen. Its carriers, their flows and what only they used are taken out.

    Returns
    -------
    Model
        The smaller model.

    Examples
    --------
    >>> list(epiuq.submodel(epiuq.load("yusuf2020"), without="hbv").pathogens)
    ['hiv']
    """
    pathogen = one_of("pathogen", without, require_model(model).pathogens)
    carriers = set(model.pathogens[pathogen])
    arrays = model.inner.names.scope.arrays
    gone = {bare(member) for member in model.inner.spec["pathogens"][pathogen]}
    for name in gone:
        if not carriers.issuperset(node.value for node in arrays[name].nodes):
            raise EpiuqError(
                f"only some strata of {name} carry {pathogen}. Set those to 0 with replace() "
                "instead."
            )
    spec = model.to_dict()
    scenario = spec.pop("scenario", None)
    spec["name"] = f"{model.name} without {pathogen}"
    observations = spec.get("observations", {})
    spec["observations"] = {
        k: v
        for k, v in observations.items()
        if not names_used(v["distribution"]) & {*gone, pathogen}
    }
    while gone:
        accumulators = {parse_flow(text).name for text in spec["flows"]}
        used = names_used(spec)
        spec = _without(spec, gone)
        gone = {bare(key) for key, text in spec.get("expressions", {}).items() if text == "0"}
        gone |= {
            name
            for name in accumulators - {parse_flow(text).name for text in spec["flows"]}
            if name
        }
        gone |= {bare(key) for key in spec.get("parameters", {})} & (used - names_used(spec))
    spec["pathogens"] = {p: members for p, members in spec["pathogens"].items() if members}
    spec["infections"] = {
        p: flows for p, flows in spec["infections"].items() if p in spec["pathogens"]
    }
    if "labels" in spec:
        removed = names_used([model.inner.spec, list(model.pathogens)]) - names_used(spec)
        kept = spec["labels"].keys() - (removed - spec["pathogens"].keys())
        spec["labels"] = {name: label for name, label in spec["labels"].items() if name in kept}
    return restore(spec, scenario, Source())
