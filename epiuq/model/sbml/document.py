"""Open an SBML document, and refuse what no model of ours can hold."""

from __future__ import annotations

import re
from collections.abc import Iterator
from xml.parsers import expat

from epiuq.errors import EpiuqError, shorten
from epiuq.model.sbml.library import libsbml
from epiuq.model.sbml.mathml import MAX_NESTING

_DRAWING_PACKAGES = ("layout", "render")


def _check_xml(text: str) -> None:
    """libsbml crashes on deep nesting, and expands entities without limit."""
    parser = expat.ParserCreate()
    depth = 0

    def enter(*_: object) -> None:
        nonlocal depth
        if (depth := depth + 1) > MAX_NESTING:
            raise EpiuqError(f"is nested more than {MAX_NESTING} deep.")

    def leave(*_: object) -> None:
        nonlocal depth
        depth -= 1

    def refuse(*_: object) -> None:
        raise EpiuqError("has a DOCTYPE, which SBML does not use. Remove it.")

    parser.StartElementHandler = enter
    parser.EndElementHandler = leave
    parser.StartDoctypeDeclHandler = refuse
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise EpiuqError(f"not well-formed XML: {error}.") from None


def _unsupported(document: libsbml.SBMLDocument, model: libsbml.Model) -> Iterator[str]:
    if document.getLevel() < 2:
        yield "SBML Level 1"
    for at in range(document.getNumPlugins()):
        package = document.getPlugin(at).getPackageName()
        if (
            document.getLevel() > 2
            and package not in ("l3v2extendedmath", *_DRAWING_PACKAGES)
            and document.getPackageRequired(package)
        ):
            yield f"the package '{package}'"
    for rule in model.getListOfRules():
        if rule.isAlgebraic():
            yield "an algebraic rule"
    if model.getNumConstraints():
        yield "a constraint"
    if any(each.isSetConversionFactor() for each in (model, *model.getListOfSpecies())):
        yield "a conversion factor"
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            yield f"the fast reaction '{reaction.getId()}'"
    for event in model.getListOfEvents():
        delay = event.getDelay().getMath() if event.isSetDelay() else None
        if delay is not None and not (delay.isNumber() and delay.getValue() == 0):
            yield f"the delay of event '{event.getId()}'"
        priority = event.getPriority().getMath() if event.isSetPriority() else None
        if priority is not None and not priority.isNumber():
            yield f"the changing priority of event '{event.getId()}'"


def _without_drawings(text: str) -> str:
    """Layouts, annotations and notes change no number, and editors often get them wrong."""
    parser = expat.ParserCreate(namespace_separator=" ")
    data = text.encode()
    skipped: list[list[int]] = []
    depth = 0

    def enter(tag: str, _: object) -> None:
        nonlocal depth
        space, _, name = tag.rpartition(" ")
        if depth:
            depth += 1
        elif name in ("annotation", "notes") or re.search("/(?:layout|render)/", space):
            skipped.append([parser.CurrentByteIndex])
            depth = 1

    def leave(_: str) -> None:
        nonlocal depth
        if depth == 1:
            at = parser.CurrentByteIndex
            is_empty = data[at - 2 : at] == b"/>" and data.count(b"<", skipped[-1][0], at) == 1
            skipped[-1].append(at if is_empty else data.index(b">", at) + 1)
        depth = max(0, depth - 1)

    parser.StartElementHandler = enter
    parser.EndElementHandler = leave
    parser.Parse(data, True)
    parts = []
    position = 0
    for first, last in skipped:  # their line ends stay, so that messages name the right lines
        parts += [data[position:first], b"\n" * data.count(b"\n", first, last)]
        position = last
    return b"".join([*parts, data[position:]]).decode()


def opened(text: str) -> libsbml.SBMLDocument:
    # The text is decoded already, whatever its declaration says.
    text = re.sub(r"^\s*<\?xml[^>]*\?>", "", text)
    _check_xml(text)
    declaration = '<?xml version="1.0" encoding="UTF-8"?>'
    document = libsbml.readSBMLFromString(declaration + _without_drawings(text))
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and error.getPackage() not in _DRAWING_PACKAGES:
            message = shorten(error.getMessage(), 300)
            raise EpiuqError(f"line {error.getLine()}: not valid SBML: {message}")
    if (model := document.getModel()) is None:
        raise EpiuqError("holds no SBML model.")
    for feature in _unsupported(document, model):
        raise EpiuqError(f"{feature} is not supported. Remove it, or write the model as TOML.")
    return document
