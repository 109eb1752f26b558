"""Panels as SVG. Each is drawn alone, so that a narrow screen can stack them at full size."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from epiuq.files.text import write_text
from epiuq.model.schema.validate import Spec
from epiuq.plots.style import text
from epiuq.study.report.sections import MAX_PANELS, Panel, Picture

_STYLE: Any = {"font.size": 9, "svg.hashsalt": "epiuq", "axes.formatter.limits": (-4, 6)}
_POINTS = 72  # in an inch


def drawn(panel: Panel) -> Figure:
    canvas = Figure(figsize=panel.inches, layout="constrained")
    panel.draw(canvas.add_subplot())
    if panel.title:
        canvas.suptitle(text(panel.title), x=0.01, ha="left", fontweight="bold", fontsize=9)
    return canvas


def _svg(panel: Panel) -> str:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of glyphs that the font lacks, or of axes with no data
        drawn(panel).savefig(svg := io.StringIO(), format="svg", dpi=150, metadata={"Date": None})
    return svg.getvalue()[svg.getvalue().index("<svg") :]


def _side_by_side(panels: Sequence[Panel], drawings: Sequence[str]) -> str:
    width, height = (_POINTS * max(each.inches[k] for each in panels) for k in (0, 1))
    columns = min(2, len(panels))
    rows = -(-len(panels) // columns)
    cells = [
        # A nested drawing takes its size in the units of the outer one.
        f'<g transform="translate({at % columns * width:g} {at // columns * height:g})">'
        f"{drawing.replace('pt', '', 2)}</g>"
        for at, drawing in enumerate(drawings)
    ]
    size = f'width="{columns * width:g}pt" height="{rows * height:g}pt"'
    frame = f'viewBox="0 0 {columns * width:g} {rows * height:g}"'
    return f'<svg xmlns="http://www.w3.org/2000/svg" {size} {frame}>{"".join(cells)}</svg>\n'


def saved(picture: Picture, path: Path) -> Spec:
    """Write the whole picture to a file, and return its panels for the page."""
    panels = picture.panels[: 2 * MAX_PANELS]
    drawings = [_svg(panel) for panel in panels]
    write_text(path, _side_by_side(panels, drawings))
    images = [
        {"title": panel.title, "data": base64.b64encode(drawing.encode()).decode()}
        for panel, drawing in zip(panels, drawings)
    ]
    return {"images": images, "caption": picture.caption}
