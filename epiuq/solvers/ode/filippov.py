"""The ODE at thresholds on the state, in the sense of Filippov (1988).

A step keeps to the side of each surface that it began on, and is cut where it would cross one. If
both sides push the state towards a surface, it slides along it: the two sides' rates are mixed in
the proportion that keeps it there. So a full ward admits as many as leave it.
"""

from __future__ import annotations

import graphlib

from epiuq.engine.tracing.dynamics import END, Dynamics
from epiuq.expressions import graph
from epiuq.expressions.calculus import jacobian
from epiuq.expressions.graph import INFINITY, ONE, SCRATCH, STATE, TIME, Node, T, apply, select
from epiuq.solvers.ode.switching_surfaces import Surface, blended, surfaces_in
from epiuq.solvers.ode.tolerances import RTOL

_SWEEPS = 8  # over surfaces whose weights depend on each other


def _sign(node: Node) -> Node:
    return (node > 0) - (node < 0)


class Sliding:
    def __init__(self, dynamics: Dynamics) -> None:
        network = dynamics.network
        formulas = [*dynamics.rates, *dynamics.totals.slopes(dynamics.rates)]
        self.surfaces = surfaces_in(formulas, network.signed)
        # Just past its surface, the formula of a side may have no value.
        means = [
            rate if mean is rate else select(apply("abs", mean) < INFINITY, mean, rate)
            for rate, mean in zip(formulas, blended(formulas, self.surfaces))
        ]
        self.rates = means[: len(dynamics.rates)]
        self.total_slopes = means[len(dynamics.rates) :]
        self._drift = dict(zip(network.states, network.drift(self.rates)))
        self._speeds: dict[Surface, Node] = {}
        self._sizes: dict[Surface, Node] = {}
        for surface in self.surfaces:
            self._differentiate(surface)
        self._order, self.sweeps = self._ordered()

    def _differentiate(self, surface: Surface) -> None:
        variables = graph.symbols_in([surface.gap], STATE | TIME)
        slopes = [(variables[at], s) for (_, at), s in jacobian([surface.gap], variables).items()]
        self._speeds[surface] = graph.total(s * self._drift.get(x, ONE) for x, s in slopes)
        self._sizes[surface] = graph.total(apply("abs", s * x) for x, s in slopes)

    def _ordered(self) -> tuple[list[Surface], int]:
        """Return each surface after those whose weights move the state across it, if that can
        be.
        """
        by_weight = {surface.weight: surface for surface in self.surfaces}
        needs = {
            surface: [
                by_weight[row]
                for row in graph.symbols_in([speed], SCRATCH)
                if row in by_weight and row is not surface.weight
            ]
            for surface, speed in self._speeds.items()
        }
        try:
            return list(graphlib.TopologicalSorter(needs).static_order()), 1
        except graphlib.CycleError:
            return self.surfaces, _SWEEPS

    @property
    def rows(self) -> list[Node]:
        return [row for surface in self.surfaces for row in surface.rows]

    @property
    def slopes(self) -> list[Node]:
        """A compartment that is held empty stays so exactly."""
        slopes = dict(self._drift)
        for surface in self.surfaces:
            if (state := surface.compartment) is not None:
                held = surface.sliding & (surface.weight < 1) & (state <= 0)
                slopes[state] = select(held, 0, slopes[state])
        return list(slopes.values())

    @property
    def crossed(self) -> Node:
        return graph.any_of(
            ~each.sliding & ~_sign(each.gap).equals(each.side) for each in self.surfaces
        )

    def weights(self, step: Node, begins: bool) -> dict[Node, Node]:
        """Make one sweep. Drift off a surface is taken back over about one ``step``.

        When a step ``begins``, this also settles the side of each surface, and whether to slide.
        """
        routine: dict[Node, Node] = {}
        for surface in self._order:
            speed = self._speeds[surface]
            known = {n: routine[n] for n in graph.symbols_in([speed], SCRATCH) if n in routine}
            below, above = (
                graph.substitute([speed], {**known, surface.weight: side, surface.tie: 0.0})[0]
                for side in (0.0, 1.0)
            )
            sliding = self._slides(surface, below, above) if begins else surface.sliding
            side = _sign(surface.gap) if begins else surface.side
            pull = graph.ratio(surface.gap, step)
            share = select(above + pull >= 0, 1, (below + pull) / (below - above))
            routine[surface.weight] = select(sliding, select(below + pull <= 0, 0, share), side > 0)
            if begins:
                routine[surface.sliding] = sliding
                routine[surface.side] = side
                routine[surface.tie] = side.equals(0) & ~sliding
        return routine

    def _slides(self, surface: Surface, below: Node, above: Node) -> Node:
        if surface.compartment is not None:
            return surface.compartment <= 0
        # The layer holds the solver's own error, and how far a located crossing can overshoot.
        instant = 1e-9 * (apply("abs", T) + apply("abs", END))
        layer = 30 * RTOL * self._sizes[surface] + instant * (below - above)
        return (below > 0) & (above < 0) & (apply("abs", surface.gap) <= layer)


def sliding_of(dynamics: Dynamics) -> Sliding:
    return dynamics.network.remember("sliding", lambda: Sliding(dynamics))
