"""Stiff runs: the Rosenbrock method Rodas5 (Di Marzo 1993), with the exact, sparse Jacobian.

The matrix is factorised with no pivoting. Where that is inaccurate the step is rejected, and a
shorter one makes the diagonal dominate.
"""

from __future__ import annotations

from collections.abc import Sequence

from epiuq.compiler.tape import Routine
from epiuq.engine.solver import Step
from epiuq.engine.tracing.dynamics import END, Dynamics
from epiuq.engine.tracing.kernel import dynamics_of
from epiuq.expressions import graph
from epiuq.expressions.calculus import jacobian
from epiuq.expressions.graph import ZERO, Node, T, fma
from epiuq.expressions.sparse_lu import Pivot, factorised, pivots_for, solved
from epiuq.model.network import Network
from epiuq.solvers.ode.adaptive import BEGAN, STEP_LENGTH, AdaptiveStep, OdeSolver, combined

MAX_OPERATIONS = 150_000  # of one factorisation; beyond this, tracing takes longer than LSODA
_MAX_STEPS = 100_000
_GAMMA = 0.19
_NODES = (0.38, 0.3878509998321533, 0.483971893787384, 0.457047700881958, 1.0, 1.0, 1.0, 1.0)
_TIME_WEIGHTS = (
    0.19, -0.18230792253337146, -0.3192318321868749, 0.3449828624725343, -0.3774175643920898,
    0.0, 0.0, 0.0,
)  # fmt: skip
_LAST = (
    -14.09640773051259, 6.925207756232704, -41.47510893210728, 2.343771018586405, 24.13215229196062,
)  # fmt: skip
# How each stage moves the probe, and how it builds on the stages before it.
_MOVES = (
    (2.0,),
    (3.040894194418781, 1.041747909077569),
    (2.576417536461461, 1.62208306077664, -0.9089668560264532),
    (2.760842080225597, 1.446624659844071, -0.3036980084553738, 0.2877498600325443),
    *((*_LAST, *[1.0] * ones) for ones in range(4)),
)
_COUPLINGS = (
    (),
    (-10.31323885133993,),
    (-21.04823117650003, -7.234992135176716),
    (32.22751541853323, -4.943732386540191, 19.44922031041879),
    (-20.69865579590063, -8.816374604402768, 1.260436877740897, -0.7495647613787146),
    (-46.22004352711257, -17.49534862857472, -289.6389582892057, 93.60855400400906,
     318.3822534212147),
    (34.20013733472935, -14.1553540271769, 57.823356409884, 25.83362985412365,
     1.408950972071624, -6.551835421242162),
    (42.57076742291101, -13.80770672017997, 93.98938432427124, 18.77919633714503,
     -31.5835918722337, -6.685968952921985, -5.810979938412932),
)  # fmt: skip
# The nodes and weights on [0, 1] of the three-point Gauss rule, less those of the two-point one.
_GAUSS_GAP = (
    (0.5 - 0.15**0.5, 5 / 18),
    (0.5, 8 / 18),
    (0.5 + 0.15**0.5, 5 / 18),
    (0.5 - 12**-0.5, -0.5),
    (0.5 + 12**-0.5, -0.5),
)
_PER_STEP, _STEP_COUNT = graph.symbols("rosenbrock", 2)


class _Rodas(AdaptiveStep):
    """The accumulators and totals are integrated as further states, on which nothing depends."""

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__(dynamics)
        size = len(self.slopes)
        self.side = graph.symbols("side", size)
        self.solution = graph.symbols("solution", size)
        self.time_slopes = graph.symbols("time slope", size)
        self.stages = [graph.symbols(f"stage {k} of", size) for k in range(len(_MOVES))]
        slopes = graph.substitute(self.slopes, self.sliding.weights(STEP_LENGTH, begins=False))
        entries = jacobian(slopes, [*self.states, T])
        self.by_time = [entries.pop((row, len(self.states)), ZERO) for row in range(size)]
        self.jacobian = entries
        self.pivots = pivots_for(entries, size, MAX_OPERATIONS)

    def linearise(self, pivots: Sequence[Pivot]) -> tuple[Routine, Routine]:
        """Return the routine that factorises the step's matrix, and the one that solves with it."""
        # Just inside the boundary, where the guard on an empty source has its slope.
        inside = [self.dynamics.network.bounded(state, state, 1e-100) for state in self.states]
        slopes = self.dynamics.at(list(self.jacobian.values()), inside, T)
        matrix = {place: -slope for place, slope in zip(self.jacobian, slopes)}
        for k in range(len(self.slopes)):
            matrix[k, k] = matrix.get((k, k), ZERO) + 1 / (_GAMMA * STEP_LENGTH)
        factors = factorised(matrix, pivots)
        rows = dict(zip(factors, graph.symbols("factor", len(factors))))
        routine = {rows[place]: factor for place, factor in factors.items()}
        for row, slope in zip(self.time_slopes, self.by_time):
            routine |= {} if slope is ZERO else {row: STEP_LENGTH * slope}
        routine[_PER_STEP] = 1 / STEP_LENGTH
        return routine, dict(zip(self.solution, solved(rows, pivots, self.side)))

    def right_side(self, stage: int) -> Routine:
        routine = {}
        for k, slope in enumerate([*self.latest, *self.flux]):
            earlier = combined(_COUPLINGS[stage], [each[k] for each in self.stages])
            forcing = ZERO if self.by_time[k] is ZERO else self.time_slopes[k]
            routine[self.side[k]] = fma(
                _PER_STEP, earlier, fma(_TIME_WEIGHTS[stage], forcing, slope)
            )
        return routine

    def stage(self, stage: int) -> Routine:
        states = [
            state + combined(_MOVES[stage], moves)
            for state, *moves in zip(self.states, *self.stages[:stage], self.solution)
        ]
        routine = self.move_probe(stage, states, _NODES[stage])
        if not stage:
            routine |= dict(zip(self.first, self.latest))
        return routine | dict(zip(self.stages[stage], self.solution))

    def inside(self, share: float) -> list[Node]:
        """Interpolate along the chord, since a stiff slope times a long step says nothing of the
        path.
        """
        return [fma(share, new - old, old) for old, new in zip(self.states, self.probe)]

    def is_stiff(self, error_limited: Node, next_step: Node) -> tuple[Node, dict[Node, Node]]:
        stuck = (_STEP_COUNT > _MAX_STEPS) & (
            _MAX_STEPS * 100 * (T - BEGAN) < _STEP_COUNT * (END - BEGAN)
        )
        return stuck, {_STEP_COUNT: _STEP_COUNT + error_limited}

    def error(self, row: int) -> Node:
        """Return the embedded estimate, which is blind to a slope that depends on time alone.

        So where nothing damps the row, the gap between two Gauss rules in time is added.
        """
        embedded = self.stages[-1][row]
        if self.by_time[row] is ZERO or (row, row) in self.jacobian:
            return embedded
        gap = graph.total(
            weight * graph.substitute([self.slopes[row]], {T: T + node * STEP_LENGTH})[0]
            for node, weight in _GAUSS_GAP
        )
        return graph.apply("abs", embedded) + graph.apply("abs", STEP_LENGTH * gap)

    def step(self) -> Step:
        assert self.pivots is not None
        factorise, solve = self.linearise(self.pivots)
        routines = [*self.begin(), factorise]
        for stage in range(len(_MOVES)):
            routines += [self.right_side(stage), solve, self.stage(stage), *self.evaluate]
        count = len(self.states)
        changes = [combined(_MOVES[-1], moves) for moves in zip(*self.stages)]
        rows = [*range(count), *range(count + self.counts, len(self.slopes))]
        finish = self.finish([self.error(row) for row in rows], changes[count:])
        return Step([*routines, finish], [*self.memory, _STEP_COUNT])


def _method(network: Network) -> _Rodas:
    return network.remember("rodas", lambda: _Rodas(dynamics_of(network, "switched")))


class Rodas5(OdeSolver):
    def trace(self, dynamics: Dynamics) -> Step:
        return _method(dynamics.network).step()

    @staticmethod
    def suits(network: Network) -> bool:
        """Return False if the Jacobian is so large and dense that LSODA is the better choice."""
        return _method(network).pivots is not None
