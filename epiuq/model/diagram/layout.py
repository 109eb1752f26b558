"""Boxes in layers, with few crossings: the method of Sugiyama, Tagawa and Toda (1981).

Graphviz does the same, but it is a system program, which our users may be unable to install.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

Pair = tuple[int, int]
_SWEEPS = 12
_ARROW_ROOM = 7.0  # points, for an arrow that passes between the boxes of a layer


@dataclass(frozen=True)
class Layout:
    """Its nodes are the boxes, followed by the points at which arrows pass through a layer."""

    layers: list[int]
    offsets: np.ndarray  # along its layer
    routes: dict[Pair, list[int]]  # the nodes of each arrow, from the earlier layer to the later


def _depth_first(count: int, arrows: Collection[Pair]) -> list[int]:
    """Return an order in which only the arrows that close a cycle point back."""
    finished: list[int] = []
    seen: set[int] = set()

    def visit(box: int) -> None:
        if box not in seen:
            seen.add(box)
            for source, target in arrows:
                if source == box:
                    visit(target)
            finished.append(box)

    for box in range(count):
        visit(box)
    return finished[::-1]


def _breadth_first(count: int, arrows: Collection[Pair]) -> list[int]:
    """Return an order that turns more arrows back, but needs fewer layers."""
    distances: dict[int, int] = {}
    for root in range(count):
        reached = {root} - distances.keys()
        for distance in range(count):
            distances |= dict.fromkeys(reached, distance)
            reached = {b for a, b in arrows if a in reached and b not in distances}
    return sorted(range(count), key=distances.__getitem__)


def _onwards(order: list[int], arrows: Collection[Pair]) -> dict[Pair, Pair]:
    return {(a, b): (a, b) if order.index(a) < order.index(b) else (b, a) for a, b in arrows}


def _layers(order: Sequence[int], links: Collection[Pair]) -> list[int]:
    layers = [0] * len(order)
    for box in order:
        layers[box] = max((layers[a] + 1 for a, b in links if b == box), default=0)
    for box in reversed(order):  # a box with more exits than entries moves up to its targets
        targets = [layers[b] for a, b in links if a == box]
        if len(targets) > sum(b == box for _, b in links):
            layers[box] = min(targets) - 1
    return layers


class _Rows:
    """The order of the nodes within each layer."""

    def __init__(self, layers: Sequence[int], segments: Sequence[Pair]) -> None:
        self.rows = [
            [node for node, own in enumerate(layers) if own == layer]
            for layer in range(max(layers) + 1)
        ]
        self.before: list[list[int]] = [[] for _ in layers]
        self.after: list[list[int]] = [[] for _ in layers]
        for a, b in segments:
            self.before[b].append(a)
            self.after[a].append(b)
        self.segments = np.array(segments, int).reshape(-1, 2)
        self.gaps = np.array(layers)[self.segments[:, 0]]
        self.places = np.zeros(len(layers))
        for row in self.rows:
            self._renumber(row)

    def _renumber(self, row: list[int]) -> None:
        self.places[row] = np.arange(len(row))

    def _crossings(self) -> int:
        count = 0
        for gap in range(len(self.rows)):
            starts, ends = self.places[self.segments[self.gaps == gap]].T
            count += np.sum((starts[:, None] < starts) & (ends[:, None] > ends))
        return count

    def _gains_by_swap(self, first: int, second: int) -> bool:
        pairs = (
            pair
            for side in (self.before, self.after)
            for pair in itertools.product(side[first], side[second])
        )
        return sum(np.sign(self.places[a] - self.places[b]) for a, b in pairs) > 0

    def _sweep(self, onwards: bool) -> None:
        side = self.before if onwards else self.after
        for row in self.rows[:: 1 if onwards else -1]:
            row.sort(key=lambda node: self.places[side[node] or [node]].mean())
            self._renumber(row)
        for row in self.rows * 2:
            for at in range(len(row) - 1):
                if self._gains_by_swap(row[at], row[at + 1]):
                    row[at], row[at + 1] = row[at + 1], row[at]
                    self._renumber(row)

    def untangled(self) -> list[list[int]]:
        tried = []
        for sweep in range(_SWEEPS):
            self._sweep(onwards=sweep % 2 == 0)
            tried.append((self._crossings(), [list(row) for row in self.rows]))
        return min(tried)[1]

    def offsets(self, rooms: np.ndarray) -> np.ndarray:
        """Return each node as near to its neighbours as the order and the room of each allow."""
        offsets = np.zeros(len(rooms))
        rows = self.untangled()
        for row in (rows + rows[::-1]) * _SWEEPS:
            packed = np.cumsum(rooms[row]) - rooms[row] / 2
            wanted = [offsets[self.before[n] + self.after[n] or [n]].mean() for n in row]
            offsets[row] = isotonic_regression(wanted - packed).x + packed
        return offsets


def in_layers(count: int, arrows: Collection[Pair]) -> list[int]:
    """Return the layer of each box, with few layers and few arrows that point back."""

    def cost(layers: list[int]) -> float:
        return max(layers) + sum(layers[a] > layers[b] for a, b in arrows) / 2

    orders = (search(count, arrows) for search in (_depth_first, _breadth_first))
    return min((_layers(each, set(_onwards(each, arrows).values())) for each in orders), key=cost)


def laid_out(layers: Sequence[int], rooms: Sequence[float], arrows: Collection[Pair]) -> Layout:
    """``rooms`` is how much of its layer each box takes. Opposite arrows share a route."""
    layers = list(layers)
    forward = _onwards(sorted(range(len(layers)), key=layers.__getitem__), arrows)
    links = sorted(set(forward.values()))
    routes = {}
    for a, b in links:
        passed = range(layers[a] + 1, layers[b])
        routes[a, b] = [a, *range(len(layers), len(layers) + len(passed)), b]
        layers += passed
    segments = [pair for route in routes.values() for pair in itertools.pairwise(route)]
    all_rooms = np.append(rooms, np.full(len(layers) - len(rooms), _ARROW_ROOM))
    offsets = _Rows(layers, segments).offsets(all_rooms)
    return Layout(layers, offsets, {arrow: routes[link] for arrow, link in forward.items()})
