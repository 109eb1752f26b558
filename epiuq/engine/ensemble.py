"""Run a solver for every (sample, replicate) pair. Plain arrays in, plain arrays out."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epiuq.aliases import Attributes
from epiuq.compiler.tape import LANES
from epiuq.engine import driver, workers
from epiuq.engine.blocks import GROUPS, FailedRun, Job
from epiuq.engine.driver import Block, Results
from epiuq.engine.dynamics import END, input_rows
from epiuq.engine.failures import explain
from epiuq.engine.kernel import Kernel, kernel_for
from epiuq.engine.solver import Solver
from epiuq.engine.streams import open_streams
from epiuq.errors import EpiuqError
from epiuq.expressions.graph import Node
from epiuq.model.draws import TABLE_ENTRIES, Draws
from epiuq.model.network import Network

LARGEST_BLOCK = 8192
ONE_RUN = np.zeros(1, np.int64)


@dataclass(frozen=True)
class Settings:
    solver: Solver
    threads: int = field(default_factory=workers.available_cores)
    client: Any = None
    max_steps: int | None = None

    def budget(self, network: Network) -> int:
        """By default, about as many steps as one run can take in a few seconds."""
        return self.max_steps or max(200_000, 250_000_000 // (len(network.flows) + 3))


@dataclass(frozen=True)
class Starts:
    """Where each sample's runs start. Tables are made a few samples at a time, to bound memory."""

    ids: np.ndarray
    table: Callable[[slice], np.ndarray]  # as (input, sample), in the order of inputs_of()
    describe: Callable[[int], str] = lambda _: ""

    @classmethod
    def of(cls, draws: Draws, network: Network, checked: bool = True) -> Starts:
        """The initial states. What ``network`` has beyond the model's own starts at 0."""
        rows = input_rows(network)
        own = network.remember(
            "own rows", lambda: np.array([rows[n] for n in draws.model.inner.values.inputs], int)
        )
        armed = np.array([not event.fires_at_start for event in network.events], float)

        def table(part: slice) -> np.ndarray:
            values = draws[part].table(checked)
            starts = np.zeros((len(rows), values.shape[1]))
            starts[0] = draws.model.start
            starts[own] = values
            starts[len(rows) - len(armed) :] = armed[:, None]
            return starts

        if draws.ids is None:
            return cls(ONE_RUN, table)
        return cls(draws.ids, table, draws.describe)

    def setting(self, network: Network, values: Mapping[Node, np.ndarray]) -> Starts:
        """The same starts, with some inputs given for each sample."""

        def table(part: slice) -> np.ndarray:
            starts = self.table(part)
            for node, each in values.items():
                starts[input_rows(network)[node]] = each[part]
            return starts

        return Starts(self.ids, table, self.describe)

    @classmethod
    def from_table(cls, table: np.ndarray, like: Starts | None = None) -> Starts:
        like = like or cls(np.arange(table.shape[1]), table.__getitem__)
        return cls(like.ids, lambda part: table[:, part], like.describe)


@dataclass(frozen=True)
class Batch:
    """Runs are ordered by sample, then replicate. A failed run is NaN throughout."""

    values: np.ndarray  # (output, run, time)
    finals: np.ndarray  # (kept row, run)
    failed: np.ndarray
    reason: str  # why the first failed run failed
    attributes: Attributes = field(default_factory=dict)  # what the solver has to report


@dataclass(frozen=True)
class Ensemble:
    network: Network
    settings: Settings
    starts: Starts
    times: np.ndarray
    replicates: np.ndarray = field(default_factory=lambda: ONE_RUN)
    seed: int = 0

    def run(
        self, outputs: Sequence[Node] = (), kept: Sequence[Node] = (), strict: bool = True
    ) -> Batch:
        """When ``strict``, the first failed run raises an error."""
        kernel = kernel_for(self.network, self.settings.solver, outputs, kept)
        options = {**self.settings.solver.values, END: self.times[-1]}
        rows = {
            kernel.row_of[node]: value for node, value in options.items() if node in kernel.row_of
        }
        job = Job(kernel.program, kernel.rows, rows)
        results = job.results(len(self.starts.ids) * len(self.replicates), len(self.times))
        first: FailedRun | None = None
        with closing(self._failures(kernel, job, results, strict)) as failures:
            for failure in failures:
                if strict:
                    raise EpiuqError(self._reason(failure))
                first = failure if first is None or failure.run < first.run else first
        failed = results.status != driver.DONE
        if first:
            results.values[:, failed] = results.finals[:, failed] = np.nan
        return Batch(results.values, results.finals, failed, self._reason(first) if first else "")

    def _failures(self, kernel: Kernel, job: Job, results: Results, strict: bool) -> Any:
        settings = self.settings
        count = len(results.status)

        def make(span: slice) -> Block:
            return self._block(span, strict)

        if settings.client is None:
            job.program.compiled  # noqa: B018 - once, before the threads start
            spans = self._spans(count, settings.threads)
            done = workers.on_threads(job, make, spans, results, settings.threads)
        else:
            spans = self._spans(count, workers.cluster_threads(settings.client))
            done = workers.on_cluster(job, make, spans, results, settings.client)
        with closing(done), workers.progress(count, "runs") as advance:
            for span, failure in done:
                stiff = span.start + np.flatnonzero(results.status[span] == driver.STIFF)
                advance(span.stop - span.start - len(stiff))
                if failure:
                    yield failure
                for run in stiff.tolist():
                    assert settings.solver.rescue
                    block = make(slice(run, run + 1))
                    own = results._replace(offset=run)
                    if failure := settings.solver.rescue(self.network, kernel, job, block, own):
                        yield failure
                    advance(1)

    def _spans(self, count: int, threads: int) -> list[slice]:
        inputs = 1 + len(self.network.parameters) + len(self.network.states)
        size = min(LARGEST_BLOCK, TABLE_ENTRIES // inputs * len(self.replicates))
        if threads > 1:
            # Many blocks even out the threads' loads; long ones keep their lanes full.
            size = min(size, max(count // (threads * 32), min(count // (threads * 2), 256)))
        full = GROUPS * LANES
        size = max(full if count > full * threads else LANES, size // full * full)
        return [slice(first, min(first + size, count)) for first in range(0, count, size)]

    def _block(self, span: slice, strict: bool) -> Block:
        samples, replicates = np.divmod(np.arange(span.start, span.stop), len(self.replicates))
        table = self.starts.table(slice(samples[0], samples[-1] + 1))
        if self.settings.solver.random:
            streams = open_streams(self.seed, self.starts.ids[samples], self.replicates[replicates])
        else:
            streams = np.zeros((2, len(samples)), np.uint64)
        budget = self.settings.budget(self.network) + len(self.times)
        times = np.require(self.times, float, ("C", "W"))
        table = np.require(table, float, ("C", "W"))
        return Block(table, samples - samples[0], streams, times, budget, strict)

    def _reason(self, failure: FailedRun) -> str:
        sample, replicate = divmod(failure.run, len(self.replicates))
        solver = self.settings.solver
        where = [
            self.starts.describe(sample),
            f"replicate {self.replicates[replicate]}" if solver.random else "",
        ]
        cause = explain(self.network, solver.whole, failure, self.settings.budget(self.network))
        return ", ".join(filter(None, [f"{solver.name} run", *where])) + f": {cause}"
