"""A model's flow diagram, drawn by matplotlib. Lengths are in points."""

from __future__ import annotations

import io
import itertools
import warnings
from collections import defaultdict
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from epiuq.errors import EpiuqError
from epiuq.model.diagram.chart import chart_of
from epiuq.model.diagram.layout import Pair, in_layers, laid_out
from epiuq.model.internals import ModelInternals

_FONT = 10.0
_LETTER = 6.6  # a generous mean width
_BOX_GAP = 16.0
_LAYER_GAP = 38.0
_MARGIN = 18.0
_KEY_LINE = 15.0
_MAX_COLUMNS = 9  # a longer model runs down the page
_INK = "#555555"
_INFECTION = "#D55E00"
# Tints of Okabe and Ito's colours that differ in lightness too.
_FILLS = ("#FBE3A8", "#A9D6F2", "#D99BBD", "#8FD3BF", "#F7F2B0", "#C9C9C9")


def _extent(label: str) -> tuple[float, float]:
    lines = label.splitlines() or [""]
    widest = max(sum(1 if ord(letter) < 0x2E80 else 2 for letter in line) for line in lines)
    return max(30, _LETTER * widest + 12), 12.0 * len(lines) + 9


class Diagram:
    def __init__(self, model: ModelInternals) -> None:
        self.chart = chart = chart_of(model)
        box_layers = in_layers(len(chart.boxes), chart.arrows)
        self.onwards = int(max(box_layers) >= _MAX_COLUMNS)
        self.across = 1 - self.onwards
        sizes = np.array([_extent(box.label) for box in chart.boxes])
        layout = laid_out(box_layers, sizes[:, self.across] + _BOX_GAP, chart.arrows)
        self.routes = layout.routes
        layers = np.array(layout.layers)
        depths = np.zeros(layers.max() + 1)
        np.maximum.at(depths, layers[: len(sizes)], sizes[:, self.onwards])
        self.sizes = np.zeros((len(layers), 2))
        self.sizes[: len(sizes), self.across] = sizes[:, self.across]
        self.sizes[:, self.onwards] = depths[layers]
        # Arrows that fan out widely need a longer run.
        gap = _LAYER_GAP + np.ptp(layout.offsets) / 25
        self.centres = np.zeros((len(layers), 2))
        self.centres[:, self.onwards] = (np.cumsum(depths + gap) - depths / 2)[layers]
        self.centres[:, self.across] = layout.offsets
        self.centres -= (self.centres - self.sizes / 2).min(axis=0) - _MARGIN
        self.width, self.key_top = (self.centres + self.sizes / 2).max(axis=0) + _MARGIN
        carried = sorted({box.carries for box in chart.boxes} - {()}, key=lambda x: (len(x), x))
        self.fills = {each: _FILLS[min(at, len(_FILLS) - 1)] for at, each in enumerate(carried)}
        self.key = self._key()
        self.width = max([self.width, *(2 * _MARGIN + _extent(line)[0] for line, _ in self.key)])
        self.height = self.key_top + _KEY_LINE * len(self.key)

    @property
    def inches(self) -> tuple[float, float]:
        return self.width / 72, self.height / 72

    def _key(self) -> list[tuple[str, str]]:
        """Return each line, with the colour of its box or arrow."""
        lines = {fill: f"carries {' and '.join(each)}" for each, fill in self.fills.items()}
        if len(self.fills) > len(_FILLS):
            lines[_FILLS[-1]] = "carries other pathogens"
        if any(self.chart.arrows.values()):
            lines[_INFECTION] = "infection"
        if any(box.has_inflow or box.has_outflow for box in self.chart.boxes):
            lines[_INK] = "in or out, as by birth or death"
        return [(line, colour) for colour, line in lines.items()]

    def _ports(self) -> dict[tuple[Pair, int], float]:
        """Return how far from a box's middle each arrow meets it, so that no two heads coincide."""
        sides = defaultdict(list)
        for arrow, route in self.routes.items():
            for side, (box, neighbour) in enumerate([route[:2], route[:-3:-1]]):
                sides[box, side].append((self.centres[neighbour, self.across], arrow))
        ports = {}
        for (box, _), arrows in sides.items():
            spacing = min(7, (self.sizes[box, self.across] - 3) / len(arrows))
            for at, (_, arrow) in enumerate(sorted(arrows)):
                ports[arrow, box] = spacing * (at - (len(arrows) - 1) / 2)
        return ports

    def _path(self, arrow: Pair, ports: dict[tuple[Pair, int], float]) -> Path:
        """The path runs straight through each layer, and curved between them."""
        along, aside = np.eye(2)[[self.onwards, self.across]]
        route = self.routes[arrow]
        points = []
        for a, b in itertools.pairwise(route):
            start, end = (
                self.centres[node]
                + side * along * self.sizes[node] / 2
                + aside * ports.get((arrow, node), 0)
                for node, side in ((a, 1), (b, -1))
            )
            bend = along * (end - start) / 2
            points += [start, start + bend, end - bend, end]
        points = points if route[0] == arrow[0] else points[::-1]
        tip = points[-1]
        points[-1] = tip + 0.3 * (points[-2] - tip)  # room for a straight head
        codes = [Path.LINETO, *[Path.CURVE4] * 3] * (len(route) - 1)
        return Path([*points, tip], [Path.MOVETO, *codes[1:], Path.LINETO])

    def draw(self, ax: Axes) -> None:
        """It fills the axes, and its text shrinks with them."""
        ax.set(xlim=(0, self.width), ylim=(self.height, 0), aspect="equal")
        ax.set_axis_off()
        ax.apply_aspect()
        pen = _Pen(ax, ax.bbox.width * 72 / ax.figure.dpi / self.width)
        ports = self._ports()
        for arrow, infects in sorted(self.chart.arrows.items(), key=lambda each: each[1]):
            pen.arrow(self._path(arrow, ports), infects)
        for box, centre, size in zip(self.chart.boxes, self.centres, self.sizes):
            pen.box(centre, size, self.fills.get(box.carries, "white"))
            pen.text(centre, box.label, "center")
            corner = size / 2 - (4, 0)
            if box.has_inflow:
                pen.arrow(Path([centre - corner - (7, 10), centre - corner]))
            if box.has_outflow:
                pen.arrow(Path([centre + corner, centre + corner + (7, 10)]))
            if box.has_loop:
                loop = np.array([(-6, 0), (-12, -16), (12, -16), (6, 0)]) - (0, size[1] / 2)
                pen.arrow(Path(centre + loop, [Path.MOVETO, *[Path.CURVE4] * 3]))
        for at, (line, colour) in enumerate(self.key):
            mark = np.array([_MARGIN + 8, self.key_top + _KEY_LINE * (at + 0.4)])
            if colour in _FILLS:
                pen.box(mark, np.array([16, 10]), colour)
            else:
                reach = (8, 0) if colour == _INFECTION else (3.5, 5)
                pen.arrow(Path([mark - reach, mark + reach]), colour == _INFECTION)
            pen.text(mark + np.array([14, 0]), line, "left", 0.9)

    def svg(self) -> str:
        """Return an element to put in a page. Its labels stay text."""
        figure = Figure(self.inches)
        self.draw(figure.add_axes((0, 0, 1, 1)))
        style: Any = {"svg.fonttype": "none", "svg.hashsalt": "epiuq"}
        with matplotlib.rc_context(style), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of glyphs that a browser's fonts will supply
            blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
            figure.savefig(text := io.StringIO(), format="svg", metadata=blank)
        return text.getvalue()[text.getvalue().index("<svg") :]


class _Pen:
    def __init__(self, ax: Axes, scale: float) -> None:
        self.ax = ax
        self.scale = scale

    def arrow(self, path: Path, infects: bool = False) -> None:
        patch = FancyArrowPatch(
            path=path,
            arrowstyle="-|>",
            mutation_scale=8 * self.scale,
            color=_INFECTION if infects else _INK,
            linewidth=(1.3 if infects else 0.7) * self.scale,
        )
        self.ax.add_artist(patch)

    def box(self, centre: np.ndarray, size: np.ndarray, fill: str) -> None:
        patch = FancyBboxPatch(
            tuple(centre - size / 2),
            size[0],
            size[1],
            boxstyle="round, pad=0, rounding_size=3",
            facecolor=fill,
            edgecolor=_INK,
            linewidth=0.8 * self.scale,
        )
        self.ax.add_artist(patch)

    def text(self, place: np.ndarray, line: str, align: str, size: float = 1) -> None:
        fontsize = _FONT * size * self.scale
        x, y = place
        self.ax.text(x, y, line, fontsize=fontsize, ha=align, va="center", parse_math=False)


def diagram_svg(model: ModelInternals) -> str:
    """Return the diagram, or nothing if the model is too large for one."""
    try:
        return Diagram(model).svg()
    except EpiuqError:
        return ""
