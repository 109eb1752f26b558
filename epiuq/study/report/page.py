"""The report: one self-contained page, with its figures and tables saved beside it."""

from __future__ import annotations

import platform
import shlex
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

import jinja2

from epiuq.engine.running import workers
from epiuq.files.tabular.cells import as_text
from epiuq.files.text import write_text
from epiuq.model.diagram.drawing import diagram_svg
from epiuq.model.model import Model, facts_about
from epiuq.model.schema.validate import Spec
from epiuq.study.analysis import Outcome, Study
from epiuq.study.report import figures
from epiuq.study.report.outline import Entry, entries_of, opening, topics_of
from epiuq.study.report.tables import shown
from epiuq.version import __version__

MODEL_ROWS_SHOWN = 150
_FACTS = ("times", "strata", "pathogens")


def _saved(entry: Entry, folder: Path) -> Spec:
    """Write an analysis's figures and table, and return them for the page."""
    section = entry.section
    parts: Spec = {"picture": None, "table": None}
    if section.picture and section.picture.panels:
        parts["picture"] = figures.saved(section.picture, folder / "figures" / f"{entry.name}.svg")
    parts["more"] = [
        figures.saved(picture, folder / "figures" / f"{entry.name}.{name}.svg")
        for name, picture in section.more.items()
        if picture.panels
    ]
    if section.table is not None:
        table = section.table.map(as_text).rename(columns=as_text)
        text = table.to_csv(index=False, lineterminator="\n")
        write_text(folder / "tables" / f"{entry.name}.csv", text)
        parts["table"] = shown(section.table, section.shares, entry.subject.glossary)
    return parts


def _value_rows(model: Model, values: dict[str, float]) -> list[tuple[str, ...]]:
    glossary = model.inner.glossary
    priors = model.inner.values.priors
    uncertain_first = sorted(values, key=lambda name: name not in priors)
    return [
        (
            name,
            glossary.meaning(name),
            f"{values[name]:,.0f}" if 1e5 <= values[name] < 1e15 else f"{values[name]:,.6g}",
            glossary.unit(name),
            priors.described(name) if name in priors else "",
        )
        for name in uncertain_first[:MODEL_ROWS_SHOWN]
    ]


def _equations(model: Model) -> list[str]:
    """Return the flows and all that acts on them or observes them, with a blank line between
    kinds.
    """
    groups = model.inner.equations()
    return [line for group in groups for line in (*group[:MODEL_ROWS_SHOWN], "")][:-1]


def _described(model: Model, name: str, is_variant: bool) -> Spec:
    """``is_variant`` means that the model has been described already, under another scenario."""
    facts = facts_about(model)
    return {
        "name": name,
        "is_variant": is_variant,
        "scenario": model.scenario and model.inner.glossary.label(model.scenario),
        "scenario_about": model.scenario and model.inner.about_scenario(model.scenario),
        "about": model.inner.text("about"),
        "citation": model.inner.text("citation"),
        "size": repr(model).rpartition(": ")[2][:-1],
        "diagram": "" if is_variant else diagram_svg(model.inner),
        "facts": {key: facts[key] for key in _FACTS if key in facts},
        "lines": _equations(model),
        "tables": {
            "Compartment": _value_rows(model, model.compartments),
            "Parameter": _value_rows(model, model.parameters),
        },
    }


def _models(study: Study) -> list[Spec]:
    models = list({each.model.inner.json: each.model for each in study.analyses}.values())
    models.sort(key=lambda model: model.scenario is not None)
    first = {study.name_of(model): model for model in reversed(models)}
    return [
        _described(model, name, model is not first[name])
        for name in dict.fromkeys(map(study.name_of, models))
        for model in models
        if study.name_of(model) == name
    ]


def _software() -> str:
    versions = [f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "numba", "SALib")]
    return ", ".join([f"Python {platform.python_version()}", *versions])


def write_report(
    study: Study,
    outcomes: Sequence[Outcome],
    messages: list[str],
    failures: list[str],
    command: list[str],
    folder: Path,
) -> list[str]:
    """Write the page, and return its opening findings."""
    entries = entries_of(study, outcomes)
    topics = topics_of(entries)
    findings = opening(topics)
    parts = {}
    with workers.progress(len(entries), "sections of the report") as advance:
        for entry in entries:
            parts[entry.name] = _saved(entry, folder)
            advance(1)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("epiuq.study.report", ""),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("report.html").render(
        study=study,
        findings=findings,
        warnings=messages,
        failures=failures,
        topics=topics,
        parts=parts,
        models=_models(study),
        command=shlex.join(command),
        version=__version__,
        software=_software(),
        machine=platform.machine(),
    )
    write_text(folder / "report.html", page)
    return [entry.finding for entry in findings]
