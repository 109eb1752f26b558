"""Stiff runs that the Rosenbrock method cannot take: SciPy steps, and the driver does the rest."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiuq.compiler.jacobians import Jacobian, each_alone, jacobian_function
from epiuq.compiler.program import Function
from epiuq.engine.running import driver
from epiuq.engine.running.blocks import FailedRun, Job, Kernel, Runner
from epiuq.engine.running.driver import Block, Results
from epiuq.engine.tracing.dynamics import FOUND_CHANGE, STOP, inputs_of
from epiuq.engine.tracing.kernel import dynamics_of
from epiuq.engine.tracing.switches import SINCE
from epiuq.errors import warn
from epiuq.expressions import graph
from epiuq.expressions.graph import T
from epiuq.model.network import Network
from epiuq.solvers.ode.switching_surfaces import surfaces_in
from epiuq.solvers.ode.tolerances import ATOL, NEGLIGIBLE, RTOL, skips_detail

MAX_STEPS = 50_000  # between one output or change and the next
_UNTIL = graph.symbol("end of stretch")


@dataclass(frozen=True)
class _System:
    """Functions of the run's inputs, followed by SINCE, FOUND_CHANGE, STOP and _UNTIL."""

    slopes: Function
    jacobian: Jacobian
    checks: Function  # lowest rate, triggered, next change, skips detail

    @classmethod
    def of(cls, network: Network) -> _System:
        dynamics = dynamics_of(network, "continuous")
        inputs = [*inputs_of(network), SINCE, FOUND_CHANGE, STOP, _UNTIL]
        slopes = [*network.drift(dynamics.rates), *dynamics.counted(dynamics.rates).values()]
        slopes += dynamics.totals.slopes(dynamics.rates)
        checks = [dynamics.lowest_rate, dynamics.is_triggered, dynamics.next_change]
        return cls(
            Function(inputs, slopes),
            jacobian_function(inputs, each_alone(slopes), network.states),
            Function(inputs, [*checks, skips_detail(dynamics, T, _UNTIL)]),
        )


class _Stretch:
    """One run from a change to the next, stopping on the way for outputs."""

    def __init__(self, network: Network, kernel: Kernel, lane: np.ndarray, end: float) -> None:
        self.system = network.remember("implicit", lambda: _System.of(network))
        self.lane = lane
        self.count = len(network.states)
        self.floors = np.array([-np.inf if x in network.signed else 0 for x in network.states])
        extra = [
            lane[kernel.row_of[n]] if n in kernel.row_of else 0.0
            for n in (SINCE, FOUND_CHANGE, STOP)
        ]
        inputs = lane[driver.INPUT_ROW :][: len(inputs_of(network))]
        self.inputs = np.concatenate([inputs, extra, [0.0]])[:, None]
        first = 1 + len(network.parameters)
        self.states = slice(first, first + self.count)
        integrated = (
            *network.states,
            *network.accumulators,
            *(each.node for each in network.totals),
        )
        self.rows = [kernel.row_of[node] for node in integrated]
        # A count never falls, but a total may.
        self.least_changes = [0] * len(network.accumulators) + [-np.inf] * len(network.totals)
        self.rtol = max(lane[kernel.row_of[RTOL]] / 30, 1e-13)  # its error adds up faster
        self.atol = np.full(len(self.rows), lane[kernel.row_of[ATOL]])
        self.atol[list(network.infected)] = max(self.atol[0] * 1e-18, NEGLIGIBLE)
        self.time = float(inputs[0])
        self.values = lane[self.rows]
        self.next_change = self.check(self.time, self.values)[2]
        self.end = min(self.next_change, end)
        self.solver: Any = None

    def at(self, time: float, values: np.ndarray) -> np.ndarray:
        self.inputs[0] = time
        self.inputs[self.states, 0] = np.maximum(values[: self.count], self.floors)
        return self.inputs

    def check(self, time: float, values: np.ndarray) -> np.ndarray:
        return self.system.checks(self.at(time, values))[:, 0]

    def slopes(self, time: float, values: np.ndarray) -> np.ndarray:
        return self.system.slopes(self.at(time, values))[:, 0]

    def jacobian(self, time: float, values: np.ndarray) -> np.ndarray:
        matrix = np.zeros((len(values), len(values)))
        # Just inside the boundary, where the guard on an empty source has its steep slope.
        inside = self.at(time, np.maximum(values[: self.count], self.floors + 1e-300))
        entries = self.system.jacobian
        matrix[entries.rows, entries.columns] = np.nan_to_num(entries(inside)[:, 0])
        return matrix

    def _step(self) -> bool:
        from scipy.integrate import LSODA

        if self.solver is None or self.solver.status == "finished":
            time, values = (
                (self.solver.t, self.solver.y) if self.solver else (self.time, self.values)
            )
            self.inputs[-1] = self.end
            while self.check(time, values)[3]:
                self.inputs[-1] = (time + self.inputs[-1]) / 2
            until = self.inputs[-1, 0]
            self.solver = LSODA(
                self.slopes, time, values, until, rtol=self.rtol, atol=self.atol, jac=self.jacobian
            )
        self.solver.step()
        return self.solver.status != "failed" and self.solver.t > self.solver.t_old

    def advance(self) -> int:
        """Go to the next output, change or failure, and return the flag for it."""
        horizon = min(self.end, self.lane[driver.STOP_ROW])
        self.inputs[-2] = self.lane[driver.STOP_ROW]
        self.next_change = self.check(self.time, self.values)[2]
        before = self.values
        flag = self._go_to(horizon)
        self.lane[driver.INPUT_ROW] = self.time
        self.lane[self.rows[: self.count]] = np.maximum(self.values[: self.count], self.floors)
        self.lane[self.rows[self.count :]] += np.maximum(
            (self.values - before)[self.count :], self.least_changes
        )
        return flag

    def _go_to(self, horizon: float) -> int:
        for _ in range(MAX_STEPS):
            lowest = self.check(self.time, self.values)[0]
            if self.values[: self.count].max() > 1e100:
                return driver.EXPLODED
            if not (lowest >= 0 and np.isfinite(self.slopes(self.time, self.values)).all()):
                return driver.BAD_RATE
            if horizon - self.time <= 1e-13 * abs(horizon) + 1e-30:
                self.time = horizon
                is_change = self.next_change <= self.lane[driver.STOP_ROW]
                return driver.CHANGED if is_change else driver.OUTPUT
            if (self.solver is None or self.solver.t <= self.time) and not self._step():
                break
            path = self.solver.dense_output()
            target = min(self.solver.t, horizon)
            turned = self.check(target, path(target))[1]
            clear = self.time
            while turned and clear < (middle := (clear + target) / 2) < target:
                clear, target = (
                    (clear, middle) if self.check(middle, path(middle))[1] else (middle, target)
                )
            self.time = target
            self.values = path(target)
            if turned:
                return driver.CHANGED
        return driver.STALLED


def finish_with_lsoda(
    network: Network, kernel: Kernel, job: Job, block: Block, results: Results
) -> FailedRun | None:
    """Run the block's one run again from its start."""
    if network.remember("has surfaces", lambda: bool(surfaces_in(network.rates, network.signed))):
        warn(
            "a stiff run was left to LSODA, which does not locate the thresholds on the state in "
            "its rates. Write them as steep, smooth functions."
        )
    runner = Runner(job, block, results)
    lane = runner.work[0, :, 0]
    flag = driver.CHANGED
    changes = 0
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda")  # its failures are reported as ours
        while not runner.advance(0):
            if flag == driver.CHANGED:
                stretch = _Stretch(network, kernel, lane, block.times[-1])
                changes = changes + 1
            flag = stretch.advance() if changes < MAX_STEPS // 5 else driver.STALLED
            lane[driver.FLAG_ROW] = flag
    return runner.failure()
