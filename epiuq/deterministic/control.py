"""Optimal control: piecewise-linear schedules, improved along the exact discrete gradient."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import Times, Variables
from epiuq.compiler.program import Function
from epiuq.engine.ensemble import Ensemble, Settings
from epiuq.errors import EpiuqError, is_number, located, shorten, warn
from epiuq.expressions import graph
from epiuq.expressions.calculus import jacobian
from epiuq.expressions.graph import POSTPROCESSED, ZERO, Node, T
from epiuq.model.expansion.structure import settable
from epiuq.model.model import Model, require_model
from epiuq.model.outputs import read_output, read_outputs, refuse_analyses
from epiuq.simulation.draws import Draws, initial_states
from epiuq.solvers.ode.dopri5 import Ode

DEFAULT_NODES = 101
MAX_STEPS = 20_000
_ACCURACY = 1e-6
# Classical Runge-Kutta: how far into the step each stage lies, and its weight.
_STAGES = ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))


def _gradient(root: Node, variables: Sequence[Node]) -> list[Node]:
    slopes = jacobian([root], variables)
    return [slopes.get((0, column), ZERO) for column in range(len(variables))]


class _Problem:
    """The cost so far is one more state. One call takes a whole step, forwards or backwards."""

    def __init__(
        self, model: Model, controls: Sequence[Node], cost: Node, final_cost: Node
    ) -> None:
        network = model.inner.network
        self.states = [*network.states, graph.symbol("cost so far")]
        self.controls = list(controls)
        count = len(controls)
        self.slopes = [*network.drift(network.continuous_rates), cost]
        self.length = graph.symbol("control step")
        self.ends = graph.symbols("control before", count), graph.symbols("control after", count)
        costates = graph.symbols("costate", len(self.states))
        inputs = [
            *self.states,
            *costates,
            T,
            self.length,
            *self.ends[0],
            *self.ends[1],
            *network.parameters,
        ]
        stages, moved = self._forward()
        self.step = Function(inputs, moved)
        self.step_back = Function(inputs, self._backward(stages, costates))
        total = graph.substitute([final_cost + self.states[-1]], dict(zip(controls, self.ends[0])))[
            0
        ]
        self.finish = Function(inputs, [total, *_gradient(total, [*self.states, *self.ends[0]])])
        self.parameters = model.inner.parameter_values
        self.initial = np.append(Draws(model).table()[len(self.parameters) :, 0], 0)

    def _forward(self) -> tuple[list[dict[Node, Node]], list[Node]]:
        stages = []
        moved = self.states
        slopes = [ZERO] * len(self.states)
        for share, weight in _STAGES:
            stage = {x: x + share * self.length * slope for x, slope in zip(self.states, slopes)}
            stage |= {u: a + share * (b - a) for u, a, b in zip(self.controls, *self.ends)}
            stages.append({**stage, T: T + share * self.length})
            slopes = graph.substitute(self.slopes, stages[-1])
            moved = [x + weight * self.length * slope for x, slope in zip(moved, slopes)]
        return stages, moved

    def _backward(self, stages: list[dict[Node, Node]], costates: list[Node]) -> list[Node]:
        """Return the costates before a step, then the gradient by the controls at its two ends."""
        size = len(costates)
        hamiltonian = graph.total(costate * slope for costate, slope in zip(costates, self.slopes))
        gradient = _gradient(hamiltonian, [*self.states, *self.controls])
        earlier = costates
        carried = [ZERO] * size
        before = after = [ZERO] * len(self.controls)
        for stage, (share, weight) in zip(stages[::-1], _STAGES[::-1]):
            pull = {c: self.length * (weight * c + extra) for c, extra in zip(costates, carried)}
            slopes = graph.substitute(gradient, stage | pull)
            earlier = [c + s for c, s in zip(earlier, slopes)]
            carried = [share * s for s in slopes[:size]]
            before = [g + (1 - share) * s for g, s in zip(before, slopes[size:])]
            after = [g + share * s for g, s in zip(after, slopes[size:])]
        return [*earlier, *before, *after]

    def run(
        self, times: np.ndarray, schedule: np.ndarray, splits: int
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the cost, its gradient and the states, for controls given as (time, control)."""
        size = len(self.states)
        count = len(self.controls)
        node, share = np.divmod(np.arange((len(times) - 1) * splits + 1) / splits, 1)
        following = np.minimum(node.astype(int) + 1, len(times) - 1)
        node = node.astype(int)
        fine = times[node] + share * (times[following] - times[node])
        levels = schedule[node] + share[:, None] * (schedule[following] - schedule[node])
        rest = [fine, np.diff(fine, append=fine[-1]), levels, np.roll(levels, -1, axis=0)]
        rows = np.column_stack(
            [np.zeros((len(fine), 2 * size)), *rest, np.tile(self.parameters, (len(fine), 1))]
        )[..., None]
        rows[0, :size, 0] = self.initial
        for at in range(len(fine) - 1):
            rows[at + 1, :size] = self.step(rows[at])
        final = self.finish(rows[-1])[:, 0]
        by_level = np.zeros_like(levels)
        costates = final[1 : 1 + size]
        by_level[-1] = final[1 + size :]
        for at in reversed(range(len(fine) - 1)):
            rows[at, size : 2 * size, 0] = costates
            back = self.step_back(rows[at])[:, 0]
            costates = back[:size]
            by_level[at : at + 2] += back[size:].reshape(2, count)
        gradient = np.zeros_like(schedule)
        np.add.at(gradient, node, (1 - share[:, None]) * by_level)
        np.add.at(gradient, following, share[:, None] * by_level)
        return float(final[0]), gradient, rows[::splits, : size - 1, 0]

    def enough_splits(self, times: np.ndarray, schedule: np.ndarray, splits: int) -> int:
        """Return steps between nodes such that twice as many leave the cost as it is."""
        cost = self.run(times, schedule, splits)[0]
        while splits * len(times) <= MAX_STEPS:
            finer = self.run(times, schedule, 2 * splits)[0]
            if abs(finer - cost) <= _ACCURACY * abs(finer) < np.inf:
                return splits
            cost = finer
            splits = 2 * splits
        raise EpiuqError(
            f"the cost does not settle within {MAX_STEPS:,} steps: the model is stiff, explodes, "
            "or has a rate that jumps. Shorten the horizon, narrow the bounds, or make the jump "
            "a ramp."
        )

    def improved(
        self, times: np.ndarray, schedule: np.ndarray, bounds: np.ndarray, splits: int
    ) -> tuple[np.ndarray, bool]:
        from scipy.optimize import Bounds, minimize

        # Scaled so that a step in the optimiser's space is one in the mean square of the controls.
        widths = np.where(np.isfinite(np.ptp(bounds, axis=1)), np.ptp(bounds, axis=1), 1)
        scale = widths / np.sqrt(np.gradient(times) / np.ptp(times))[:, None]
        first, gradient, _ = self.run(times, schedule, splits)
        unit = np.linalg.norm(gradient * scale) or 1.0

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            cost, gradient, _ = self.run(times, point.reshape(scale.shape) * scale, splits)
            if not np.isfinite(cost + gradient.sum()):
                return 1e6, np.zeros_like(point)
            return (cost - first) / unit, (gradient * scale).ravel() / unit

        limits = Bounds((bounds[:, 0] / scale).ravel(), (bounds[:, 1] / scale).ravel())
        options = {"maxiter": 1000, "ftol": 1e-12, "gtol": 1e-8, "maxcor": 20}
        found = minimize(
            objective,
            (schedule / scale).ravel(),
            jac=True,
            bounds=limits,
            method="L-BFGS-B",
            options=options,
        )
        slack = np.clip(found.x - found.jac, limits.lb, limits.ub) - found.x
        return np.clip(found.x.reshape(scale.shape) * scale, *bounds.T), bool(
            np.linalg.norm(slack) < 1e-2
        )


def read_controls(model: Model, controls: Mapping[str, tuple[float, float]]) -> np.ndarray:
    if not isinstance(controls, Mapping) or not controls:
        raise EpiuqError('controls needs each parameter with its bounds, as {"u": (0, 1)}.')
    for name, ends in controls.items():
        with located(f"control '{name}'"):
            settable(model.inner.names, name, ("parameters",))
            if name not in model.inner.rows or "[" in name:
                raise EpiuqError(
                    "a control is a parameter without strata. Declare one for each stratum."
                )
            low, high = model.inner.limits(name)
            if (
                np.shape(ends) != (2,)
                or not all(map(is_number, ends))
                or not low <= ends[0] < ends[1] <= high
            ):
                raise EpiuqError(
                    f"needs bounds (low, high) within [{low:g}, {high:g}]; got {shorten(ends)}."
                )
    return np.array(list(controls.values()), float)


def read_cost(model: Model, text: str) -> Node:
    output = refuse_analyses(read_output(model.inner.structure, text))
    network = model.inner.network
    if output.kinds & POSTPROCESSED:
        raise EpiuqError("a cost cannot use Rt. Write it as an expression of its own.")
    if len(output.nodes) > 1:
        raise EpiuqError(
            f"the cost '{text}' has a value for each {next(iter(output.coords))}. Take a sum(), "
            "or pick one."
        )
    return network.per_unit_time(output.nodes, output.accumulators)[0]


def _scheduled(model: Model, times: np.ndarray, schedules: Mapping[str, np.ndarray]) -> Model:
    tables = {
        name: {"times": times, "values": values, "interpolation": "linear"}
        for name, values in schedules.items()
    }
    return model.replace(tables=tables)


def apply_schedule(model: Model, plan: xr.Dataset) -> Model:
    """The model with its controls following a schedule.

    Parameters
    ----------
    model : Model
        The model.
    plan : Dataset
        The result of ``optimal_control``.

    Returns
    -------
    Model
        The model with a table over time in place of each control.

    Examples
    --------
    >>> model = epiuq.Model(flows=["X -> : u * X"], compartments={"X": 1}, parameters={"u": 0})
    >>> plan = epiuq.optimal_control(model, {"u": (0, 1)}, "X + u^2", [0, 1, 2])
    >>> epiuq.apply_schedule(model, plan).parameters
    {}
    """
    if not isinstance(plan, xr.Dataset) or "controls" not in plan.attrs:
        raise EpiuqError("apply_schedule takes a model, then the result of optimal_control().")
    times = plan["t" if "t" in plan.coords else "time"].values
    return _scheduled(
        require_model(model),
        times,
        {name: plan[name].values for name in plan.attrs["controls"].split()},
    )


def optimal_control(
    model: Model,
    controls: Mapping[str, tuple[float, float]],
    cost: str,
    times: Times | None = None,
    *,
    final_cost: str = "0",
) -> xr.Dataset:
    """The schedule of some parameters that minimises a cost. The optimum is a local one.

    Parameters
    ----------
    model : Model
        The model.
    controls : dict
        Parameters with their bounds, as ``{"u": (0, 0.9)}``.
    cost : str
        What is integrated over time, such as ``"I + 50 * u^2"``. A named flow or ``incidence``
        means its rate.
    times : numbers, dates or dict, default None
        The nodes of the schedule, which is linear between them. None means 101, evenly spaced.
    final_cost : str, default "0"
        What is added at the last time.

    Returns
    -------
    Dataset
        Each control and compartment over ``time``, the ``cost``, and the ``baseline_cost`` with the
        parameters left as they are.

    References
    ----------
    Hager (2000), Numerische Mathematik 87, 247-282.

    Examples
    --------
    >>> model = epiuq.Model(flows=["X -> : u * X"], compartments={"X": 1}, parameters={"u": 0})
    >>> plan = epiuq.optimal_control(model, {"u": (0, 1)}, "X + u^2", [0, 1, 2])
    >>> bool(plan["cost"] < plan["baseline_cost"])
    True
    """
    bounds = read_controls(require_model(model), controls)
    if model.inner.events:
        raise EpiuqError("optimal control takes no events. Write a scheduled change as a table.")
    timeline = model.inner.timeline(
        np.linspace(model.start, model.times[-1], DEFAULT_NODES) if times is None else times
    )
    if timeline.times[0] != model.start or len(timeline.times) < 2:
        raise EpiuqError(
            f"times needs two or more nodes, the first at the model's start, {model.start:g}."
        )
    nodes = timeline.times
    rows = [model.inner.rows[name] for name in controls]
    baseline = np.tile(model.inner.parameter_values[rows], (len(nodes), 1))
    _scheduled(
        model, nodes, dict(zip(controls, baseline.T))
    )  # refuses values computed from a control
    problem = _Problem(
        model,
        [model.inner.inputs[row] for row in rows],
        read_cost(model, cost),
        read_cost(model, final_cost),
    )
    schedule = np.clip(baseline, *bounds.T)
    splits = 0
    enough = 1
    with np.errstate(all="ignore"):
        baseline_cost = problem.run(nodes, baseline, problem.enough_splits(nodes, baseline, 1))[0]
        enough = problem.enough_splits(nodes, schedule, 1)
        while enough > splits:
            schedule, converged = problem.improved(nodes, schedule, bounds, splits := enough)
            enough = problem.enough_splits(nodes, schedule, splits)
    if not converged:
        warn(
            "the search for the optimal schedule stopped before it converged. Try fewer nodes or "
            "narrower bounds."
        )
    total, _, states = problem.run(nodes, schedule, splits)
    _cross_check(_scheduled(model, nodes, dict(zip(controls, schedule.T))), nodes, states)
    variables: Variables = {name: ("time", values) for name, values in zip(controls, schedule.T)}
    coords = timeline.coords()
    first = 0
    for output in read_outputs(model.inner.structure, model.inner.names_under("compartments")):
        values = states[:, first : first + len(output.nodes)].reshape(-1, *output.shape)
        variables[output.name] = (("time", *output.coords), values)
        first = first + len(output.nodes)
        coords |= results.labels(output.coords)
    if "cost" in variables:
        raise EpiuqError("the result needs the name 'cost'. Rename that compartment or control.")
    attrs = results.attributes(
        model, "optimal_control", {"controls": controls, "cost": cost, "final_cost": final_cost}
    )
    variables |= {"cost": total, "baseline_cost": baseline_cost}
    return xr.Dataset(variables, coords, {**attrs, "controls": " ".join(controls)})


def _cross_check(planned: Model, times: np.ndarray, states: np.ndarray) -> None:
    """Fixed steps can miss a brief switch, which the adaptive solver cannot."""
    network = planned.inner.network
    ensemble = Ensemble(initial_states(Draws(planned), network), Settings(Ode()), strict=False)
    batch = ensemble.run(times, network.states)
    if batch.reason:
        warn(f"the schedule cannot be simulated as it stands. {batch.reason}")
    elif np.abs(batch.values[:, 0].T - states).max() > 1e-3 * np.abs(states).max():
        warn(
            "the plan's trajectories differ from a full solution of the ODE. Put nodes at the "
            "model's switches."
        )
