"""The ODE: Dormand and Prince's 5(4) pair, with a step size for each run."""

from __future__ import annotations

from collections.abc import Sequence

from epiuq.compiler.tape import Guarded, Redirected, Routine
from epiuq.engine.solver import Solver, Step, StepPart
from epiuq.engine.tracing.dynamics import END, Dynamics
from epiuq.expressions import graph
from epiuq.expressions.graph import Node, T, fma, greatest, select
from epiuq.model.network import Network
from epiuq.solvers.ode.adaptive import BEGAN, STEP_LENGTH, AdaptiveStep, OdeSolver, combined
from epiuq.solvers.ode.rodas5 import Rodas5

_NODES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0)
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_TRIAL_STEPS = 1000  # before slowness alone can show that a run is stiff
_STABILITY_LIMIT = 2.8  # the step times the fastest decay; the method is unstable beyond 3.3
_LIMITED_STEPS = 12
# A run may take about a tenth of a second here, at a cost per step that grows with its flows.
_WORK = 6e6
_STEP_LIMITS = (2e4, 3e5)
_MOST_COPIED = 150  # compartments
_STEP_COUNT, _LIMITED, _IS_SUSPECT = _EFFORT = graph.symbols("ode effort", 3)


class _DormandPrince(AdaptiveStep):
    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__(dynamics)
        count = len(self.states)
        self.stages = [self.first, *(graph.symbols(f"slope {k} of", count) for k in range(1, 6))]
        self.mean_flux = graph.symbols("mean flux", len(self.flux))
        self.total_errors = graph.symbols("error of total", len(dynamics.totals.rows))
        # A large model waits on memory, so its slopes go straight to their stage, without a copy.
        self.copies_slopes = count <= _MOST_COPIED

    def stage(self, stage: int) -> Routine:
        newest = self.latest if self.copies_slopes else self.stages[stage]
        states = [
            fma(STEP_LENGTH, combined(_STAGES[stage], slopes), state)
            for state, *slopes in zip(self.states, *self.stages[:stage], newest)
        ]
        routine = self.move_probe(stage, states, _NODES[stage])
        for mean, flux in zip(self.mean_flux, self.flux):
            routine[mean] = fma(_STAGES[-1][stage], flux, mean if stage else 0)
        for error, flux in zip(self.total_errors, self.flux[self.counts :]):
            routine[error] = fma(_ERROR[stage], flux, error if stage else 0)
        return routine | dict(zip(self.stages[stage], newest)) if self.copies_slopes else routine

    def _into_stage(self, stage: int, routines: Sequence[Routine]) -> Sequence[StepPart]:
        """The last of the routines finds the slopes of this stage."""
        if self.copies_slopes or stage == len(self.stages):
            return routines
        rows = dict(zip(self.latest, self.stages[stage]))
        return [*routines[:-1], Redirected(routines[-1], rows)]

    def _test_stability(self) -> Guarded:
        """This is Hairer's test: the last two stages share a time, and so measure the fastest
        decay. It is made only while a run has so far to go that stiffness would matter.
        """
        apart = [a - b for a, b in zip(_STAGES[-1], (*_STAGES[-2], 0.0))]
        rises = [new - old for new, old in zip(self.latest, self.stages[-1])]
        runs = [combined(apart, slopes) for slopes in zip(*self.stages)]  # over the step's length
        scales = self.scales()
        rise, run = (
            graph.total((gap * scale) ** 2 for gap, scale in zip(gaps, scales))
            for gaps in (rises, runs)
        )
        change = select(rise > _STABILITY_LIMIT**2 * run, 1, -0.5)
        limited = select(_IS_SUSPECT, greatest(0, _LIMITED + change), _LIMITED)
        return Guarded({_LIMITED: limited, _IS_SUSPECT: 0}, _IS_SUSPECT)

    def is_stiff(self, error_limited: Node, next_step: Node) -> tuple[Node, dict[Node, Node]]:
        """An implicit step costs more, the larger the model, so more steps must be at stake."""
        most = min(max(_WORK / (len(self.dynamics.rates) + 10), _STEP_LIMITS[0]), _STEP_LIMITS[1])
        slow = most * (T - BEGAN) < _STEP_COUNT * (END - BEGAN)
        too_many_steps = (_STEP_COUNT > _TRIAL_STEPS) & slow & (most * next_step < END - T)
        # Rodas5 must factorise a matrix, so it pays only if this many explicit steps remain.
        worthwhile = min(400 + 8 * len(self.states) ** 2, most) * next_step < END - T
        notes = {_STEP_COUNT: _STEP_COUNT + error_limited, _IS_SUSPECT: error_limited & worthwhile}
        return too_many_steps | ((_LIMITED > _LIMITED_STEPS) & worthwhile), notes

    def step(self) -> Step:
        routines = [*self._into_stage(0, self.begin())]
        for stage in range(len(_STAGES)):
            routines += [self.stage(stage), *self._into_stage(stage + 1, self.evaluate)]
        errors = [STEP_LENGTH * combined(_ERROR, each) for each in zip(*self.stages, self.latest)]
        for error, flux in zip(self.total_errors, self.flux[self.counts :]):
            errors.append(STEP_LENGTH * fma(_ERROR[-1], flux, error))
        finish = self.finish(errors, [STEP_LENGTH * mean for mean in self.mean_flux])
        return Step([*routines, finish, self._test_stability()], [*self.memory, *_EFFORT])


class Ode(OdeSolver):
    """Every run begins here. A stiff one goes to Rodas5, and what that cannot take to LSODA."""

    def trace(self, dynamics: Dynamics) -> Step:
        return _DormandPrince(dynamics).step()

    def stiff_solver(self, network: Network) -> Solver | None:
        return Rodas5(self.given) if Rodas5.suits(network) else None
