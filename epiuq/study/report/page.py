"""The report: one self-contained page, with its figures and tables saved beside it."""

from __future__ import annotations

import base64
import io
import platform
import shlex
import warnings
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from epiuq.files.cells import as_text
from epiuq.files.text import write_text
from epiuq.model.model import Model, facts_about
from epiuq.model.spec import Spec
from epiuq.plots.style import text
from epiuq.study.analysis import Analysis, Outcome, Study
from epiuq.study.kinds import KINDS
from epiuq.study.report.sections import MOST_PANELS, Panel, Section, Subject, figure
from epiuq.version import __version__

ROWS_SHOWN = 10
MODEL_ROWS_SHOWN = 150
_OPENING_WORDS = ("A", "An", "Extinction", "In", "No", "Scenario", "The")
_STYLE: Any = {"font.size": 9, "svg.hashsalt": "epiuq", "axes.formatter.limits": (-4, 6)}


def _drawn(panels: Sequence[Panel]) -> str:
    columns = 1 if len(panels) == 1 else 2 if len(panels) in (2, 4) else 3
    rows = -(-len(panels) // columns)
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of glyphs that the font lacks, or of axes with no data
        canvas = Figure(
            figsize=(5.5 if columns == 1 else 9, (3.1 if columns < 3 else 2.6) * rows),
            layout="constrained",
        )
        for index, (title, draw) in enumerate(panels, 1):
            draw(ax := canvas.add_subplot(rows, columns, index))
            ax.set_title(text(title), loc="left", fontweight="bold", fontsize=9)
        canvas.savefig(svg := io.StringIO(), format="svg", metadata={"Date": None})
    return svg.getvalue()


def _cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, pd.Timestamp):
        return str(value.date())
    if isinstance(value, float):
        return (
            "–"
            if np.isnan(value)
            else f"{value:,.0f}"
            if value % 1 == 0 and abs(value) < 1e4
            else figure(value)
        )
    return str(value)


def _shown(table: pd.DataFrame) -> Spec:
    """The first rows of a ranking; of a time course, rows from start to end."""
    rows = table.head(ROWS_SHOWN)
    if "parameter" in table and (
        groups := list(table.columns[: table.columns.get_loc("parameter")])
    ):
        by_group = table.groupby(groups)
        rows = by_group.head(max(3, ROWS_SHOWN // by_group.ngroups)).head(2 * ROWS_SHOWN)
    if "time" in table and "parameter" not in table and len(table) > ROWS_SHOWN:
        times = table["time"].unique()
        count = max(2, ROWS_SHOWN * len(times) // len(table))
        rows = table[
            table["time"].isin(times[np.linspace(0, len(times) - 1, count).astype(int)])
        ].head(2 * ROWS_SHOWN)
    return {
        "columns": [(name, pd.api.types.is_numeric_dtype(table[name])) for name in table.columns],
        "rows": [list(map(_cell, row)) for row in rows.itertuples(index=False)],
        "total": len(table),
    }


def _saved(section: Section, name: str, folder: Path) -> Spec:
    parts: Spec = {"name": name, **vars(section), "table": None}
    if section.panels:
        write_text(
            folder / "figures" / f"{name}.svg", svg := _drawn(section.panels[: 2 * MOST_PANELS])
        )
        parts["image"] = base64.b64encode(svg.encode()).decode()
    if section.table is not None:
        write_text(
            folder / "tables" / f"{name}.csv",
            section.table.map(as_text)
            .rename(columns=as_text)
            .to_csv(index=False, lineterminator="\n"),
        )
        parts["table"] = _shown(section.table)
    return parts


def _context(analysis: Analysis, study: Study) -> str:
    """What sets an analysis apart, when the study has several models or scenarios."""
    several = len({each.model.name for each in study.analyses}) > 1
    scenario = analysis.model.scenario and f"scenario {analysis.model.scenario}"
    return ", ".join(filter(None, [analysis.model.name if several else "", scenario]))


def _placed(finding: str, analysis: Analysis, study: Study) -> str:
    """A finding with what tells it from the others: its title, or its model and scenario."""
    if analysis.title and sum(each.kind == analysis.kind for each in study.analyses) > 1:
        return f"{analysis.title}. {finding}"
    if not (context := _context(analysis, study)):
        return finding
    first, _, rest = finding.partition(" ")
    return f"In {context}, {first.lower() if first in _OPENING_WORDS else first} {rest}"


def _described(model: Model) -> Spec:
    spec = model.inner.spec
    priors = model.inner.values.priors
    about = {
        key.partition("[")[0]: entry.get("about", "")
        for s in ("compartments", "parameters")
        for key, entry in spec.get(s, {}).items()
    }

    def rows(values: dict[str, float]) -> list[tuple[str, ...]]:
        ordered = sorted(values, key=lambda label: label not in priors)[:MODEL_ROWS_SHOWN]
        return [
            (
                label,
                f"{values[label]:,.10g}",
                str(priors.get(label, "")),
                about.get(label.partition("[")[0], ""),
            )
            for label in ordered
        ]

    formulas = [f"{key} = {value}" for key, value in spec.get("expressions", {}).items()]
    return {
        "name": model.name,
        "scenario": model.scenario,
        "about": spec["scenarios"][model.scenario].get("about", "")
        if model.scenario
        else spec.get("about", ""),
        "citation": spec.get("citation"),
        "size": repr(model).rpartition(": ")[2][:-1],
        "facts": {
            name: fact
            for name, fact in facts_about(model).items()
            if name in ("times", "strata", "pathogens", "events")
        },
        "lines": [*model.flows, *formulas][: 2 * MODEL_ROWS_SHOWN],
        "tables": {"Parameter": rows(model.parameters), "Compartment": rows(model.compartments)},
    }


def write_report(
    study: Study,
    outcomes: Sequence[Outcome],
    messages: list[str],
    failures: list[str],
    command: list[str],
    folder: Path,
) -> list[str]:
    """Write the page, and return its opening findings."""
    sections = []
    findings = []
    for each in outcomes:
        if each.result is not None:
            section = KINDS[each.analysis.kind].section(
                Subject(each.analysis, each.result, outcomes)
            )
            context = _context(each.analysis, study)
            section.title = each.analysis.title or section.title + (
                f" ({context})" if context else ""
            )
            findings += [
                (each.analysis.name, _placed(line, each.analysis, study))
                for line in section.findings
            ]
            sections.append(
                {**_saved(section, each.analysis.name, folder), "warnings": each.warnings}
            )
    models = {each.model.inner.json: each.model for each in study.analyses}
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
        sections=sections,
        models=[_described(model) for model in models.values()],
        methods=list(dict.fromkeys(section["method"] for section in sections if section["method"])),
        command=shlex.join(command),
        version=__version__,
        software=", ".join(
            [
                f"Python {platform.python_version()}",
                *(
                    f"{name} {metadata.version(name)}"
                    for name in ("numpy", "scipy", "numba", "SALib")
                ),
            ]
        ),
        machine=platform.machine(),
    )
    write_text(folder / "report.html", page)
    return [line for _, line in findings]
