"""The ODE: Dormand and Prince's 5(4) pair, with a step size for each run."""

from __future__ import annotations

from collections.abc import Sequence

from epiuq.compiler.tape import Routine
from epiuq.engine import driver
from epiuq.engine.dynamics import END, FLAG, LARGEST_RATE, Dynamics, only_if
from epiuq.engine.solver import Option, Solver, Step
from epiuq.expressions import graph
from epiuq.expressions.graph import ZERO, Node, T, apply, fma, greatest, least, select, word
from epiuq.solvers.lsoda import finish_implicitly
from epiuq.solvers.tolerances import ATOL, RTOL, absolute_tolerances, skips_detail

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
_TRIAL_STEPS = 1000  # before a run can be judged stiff

_PROPOSED, _BEGAN, _EFFORT, _BRACKETED, _BRACKET = MEMORY = graph.symbols("ode memory", 5)
_STEP, _TARGET, _PROBE_TIME = graph.symbols("ode step", 3)
_LOWEST, _FIRST_LOWEST, _LOWEST_SO_FAR = graph.symbols("lowest rate", 3)


def _combined(weights: Sequence[float], terms: Sequence[Node]) -> Node:
    result = ZERO
    for weight, term in zip(weights, terms):
        result = fma(weight, term, result)
    return result


def _inverse_tenth_root(x: Node) -> Node:
    """x ** -0.1 to 5%, read from the bits of x. It only steers the step size."""
    scaled = apply("imul", apply("shr", x, word(32)), word(-(2**32 // 10)))
    return apply("iadd", scaled, word(int(1.1 * (1023 - 0.045) * 2**52)))


class _Tracer:
    """The slopes have one routine, run seven times a step, so a large model is traced once."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self.states = dynamics.states
        count = len(self.states)
        tallies = len(dynamics.network.tallies)
        self.probe = graph.symbols("probe", count)
        self.latest = graph.symbols("slope", count)
        self.slopes = [graph.symbols(f"slope {stage} of", count) for stage in range(6)]
        self.flux = graph.symbols("flux", tallies)
        self.mean_flux = graph.symbols("mean flux", tallies)
        self.watches = dynamics.is_triggered is not ZERO
        self.resolution = 1e-11 * (apply("abs", T) + _PROPOSED)  # of the time of an event

    def slope(self) -> Routine:
        dynamics = self.dynamics
        nodes = [
            *dynamics.network.drift(dynamics.rates),
            *dynamics.counted(dynamics.rates).values(),
        ]
        values = dynamics.at([*nodes, dynamics.lowest_rate], self.probe, _PROBE_TIME)
        return dict(zip([*self.latest, *self.flux, _LOWEST], values))

    def begin(self) -> Routine:
        fresh = _PROPOSED.equals(0)
        proposed = select(fresh, END - T, _PROPOSED)
        horizon = self.dynamics.horizon
        gap = horizon - T
        target = select(proposed >= gap, horizon, T + least(proposed, gap / 2))
        if self.watches:
            halfway = select(self.resolution >= _BRACKET - T, _BRACKET, (T + _BRACKET) / 2)
            target = select(_BRACKETED, least(target, halfway), target)
        return {
            **dict(zip(self.probe, self.states)),
            _PROBE_TIME: T,
            _TARGET: target,
            _STEP: target - T,
            _PROPOSED: proposed,
            _BEGAN: select(fresh, T, _BEGAN),
        }

    def stage(self, stage: int) -> Routine:
        routine = dict(zip(self.slopes[stage], self.latest))
        for probe, state, *slopes in zip(
            self.probe, self.states, *self.slopes[:stage], self.latest
        ):
            routine[probe] = greatest(0, fma(_STEP, _combined(_STAGES[stage], slopes), state))
        for mean, flux in zip(self.mean_flux, self.flux):
            routine[mean] = fma(_STAGES[-1][stage], flux, mean if stage else 0)
        routine[_PROBE_TIME] = _TARGET if _NODES[stage] == 1 else fma(_NODES[stage], _STEP, T)
        routine[_LOWEST_SO_FAR] = least(_LOWEST_SO_FAR, _LOWEST) if stage else _LOWEST
        return routine if stage else {**routine, _FIRST_LOWEST: _LOWEST}

    def squared_error(self) -> Node:
        floors = absolute_tolerances(self.dynamics.network, self.probe)
        errors = [
            _STEP * _combined(_ERROR, slopes) / fma(RTOL, greatest(old, new), floor)
            for old, new, floor, *slopes in zip(
                self.states, self.probe, floors, *self.slopes, self.latest
            )
        ]
        error = graph.total(each * each for each in errors)
        # Steps close in on a rate that turns negative, until one starts there and reports it.
        negative = (least(_LOWEST_SO_FAR, _LOWEST) < 0) & (_STEP > 1e-9 * (END - _BEGAN))
        usable = (error < 1e20) & ~negative & ~skips_detail(self.dynamics, T, _TARGET)
        return select(usable, error, 1e20)

    def turns_inside(self) -> Node:
        """Whether a condition turns within the step, judged on its cubic interpolant."""
        found = ZERO
        for s in (0.25, 0.5, 0.75):
            inside = [
                old
                + s * s * (3 - 2 * s) * (new - old)
                + _STEP * s * (1 - s) * ((1 - s) * first - s * last)
                for old, new, first, last in zip(
                    self.states, self.probe, self.slopes[0], self.latest
                )
            ]
            found |= self.dynamics.at([self.dynamics.is_triggered], inside, T + s * _STEP)[0]
        return found

    def finish(self) -> Routine:
        dynamics = self.dynamics
        error = self.squared_error()
        accurate = accepted = error <= 1
        (turned,) = dynamics.at([dynamics.is_triggered], self.probe, _TARGET)
        routine: dict[Node, Node] = {}
        cut_short = _TARGET.equals(dynamics.horizon)
        if self.watches:
            overshoots = accurate & (turned | self.turns_inside()) & (self.resolution < _STEP)
            accepted = accurate & ~overshoots
            still = _BRACKETED & ~(accepted & (turned | (_TARGET >= _BRACKET)))
            routine = {
                _BRACKETED: overshoots | still,
                _BRACKET: select(overshoots, _TARGET, _BRACKET),
            }
            cut_short |= _BRACKETED
        next_step = _STEP * greatest(0.1, least(0.87 * _inverse_tenth_root(error), 5))
        next_step = select(accurate & cut_short, greatest(next_step, _PROPOSED), next_step)
        tallies = {
            tally: fma(_STEP, greatest(0, mean), tally)
            for tally, mean in zip(dynamics.network.tallies, self.mean_flux)
        }
        routine |= only_if(accepted, {**dict(zip(self.states, self.probe)), **tallies, T: _TARGET})
        arrives = accepted & _TARGET.equals(dynamics.horizon)
        flag = self.checked(dynamics.flag_after(arrives, accepted & turned), next_step)
        invalid = ~(
            (_FIRST_LOWEST >= 0)
            & (graph.total(apply("abs", each) for each in self.slopes[0]) < LARGEST_RATE)
        )
        for row in (T, *self.states):  # a failed run stays where its rates can be inspected
            routine[row] = select(invalid, row, routine[row])
        return {
            **routine,
            _PROPOSED: next_step,
            _EFFORT: _EFFORT + ~(accurate & cut_short),
            FLAG: select(invalid, driver.BAD_RATE, flag),
        }

    def checked(self, flag: Node, next_step: Node) -> Node:
        """A run is stiff if both its mean and its current step point to more steps than would
        cost as much as the implicit solver. The larger the model, the sooner that is."""
        most = min(max(6e6 / (len(self.dynamics.rates) + 10), 2e4), 3e5)
        slow = most * (T - _BEGAN) < _EFFORT * (END - _BEGAN)
        stiff = (_EFFORT > _TRIAL_STEPS) & slow & (most * next_step < END - T)
        flag = select(stiff | (_STEP <= 0), driver.STIFF, flag)
        return select(graph.greatest(*self.states) > 1e100, driver.EXPLODED, flag)


def _trace(dynamics: Dynamics) -> Step:
    tracer = _Tracer(dynamics)
    slope = tracer.slope()
    stages = [routine for stage in range(6) for routine in (tracer.stage(stage), slope)]
    return Step([tracer.begin(), slope, *stages, tracer.finish()], MEMORY)


ODE = Solver(
    "ode",
    "the ODE",
    _trace,
    {"rtol": Option(RTOL, 1e-7, (1e-14, 0.1)), "atol": Option(ATOL, 1e-12)},
    random=False,
    rescue=finish_implicitly,
)
