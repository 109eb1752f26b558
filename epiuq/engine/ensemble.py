"""Run a solver from the state of an ensemble. Plain arrays in, plain arrays out."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from epiuq.aliases import Attributes, Client
from epiuq.compiler.tape import LANES
from epiuq.engine.failures import explain
from epiuq.engine.running import driver, workers
from epiuq.engine.running.blocks import GROUPS, FailedRun, Job, Kernel
from epiuq.engine.running.driver import Block, Results
from epiuq.engine.solver import Solver
from epiuq.engine.state import InitialStates, State
from epiuq.engine.streams import moved_on, on_interval
from epiuq.engine.tracing.dynamics import END, inputs_of
from epiuq.engine.tracing.kernel import kernel_for
from epiuq.errors import EpiuqError
from epiuq.expressions import graph
from epiuq.expressions.graph import Node
from epiuq.memory import TABLE_ENTRIES
from epiuq.model.network import Flow, Network

LARGEST_BLOCK = 8192


@dataclass(frozen=True)
class Settings:
    solver: Solver
    threads: int = field(default_factory=workers.available_cores)
    client: Client | None = None
    max_steps: int | None = None

    def budget(self, network: Network) -> int:
        """By default, allow about as many steps as one run can take in a few seconds."""
        return self.max_steps or max(200_000, 250_000_000 // (len(network.flows) + 3))


@dataclass(frozen=True)
class Batch:
    """A failed run is NaN throughout."""

    values: np.ndarray  # (output, run, time)
    finals: np.ndarray  # (kept row, run)
    failed: np.ndarray
    reason: str  # why the first failed run failed
    attributes: Attributes = field(default_factory=dict)  # what the solver has to report


@dataclass(frozen=True)
class Patch:
    """Some rows and the flows between them, which can be run without the rest of a network."""

    rows: frozenset[Node]
    flows: frozenset[int]

    def within(self, network: Network) -> Network:
        """Return the network with every other flow stopped. Its rows stay where they are."""

        def stopped() -> Network:
            flows = [
                flow if at in self.flows else Flow(flow.label, graph.ZERO, (), ())
                for at, flow in enumerate(network.flows)
            ]
            return replace(network, flows=tuple(flows))

        return network.remember(self, stopped)


def from_patches(
    patches: Sequence[Patch], rows: Sequence[Node], runs: Sequence[np.ndarray]
) -> np.ndarray:
    """Take each of the rows from the runs of its own patch. Counts add up over the patches."""
    joined = runs[0].copy()
    is_count = np.array([bool(row.kinds & graph.ACCUMULATOR) for row in rows], bool)
    for patch, values in zip(patches[1:], runs[1:]):
        is_own = np.array([row in patch.rows for row in rows], bool)
        joined[is_own] = values[is_own]
        joined[is_count] += values[is_count]
    return joined


@dataclass(frozen=True)
class Intervals:
    """Paths in pieces: each interval starts afresh, with random streams of its own."""

    stops: np.ndarray
    streams: np.ndarray  # (interval, 2, run), with all of one patch's intervals before the next's
    patches: Sequence[Patch] = ()

    def followed_by(self, stops: np.ndarray, streams: np.ndarray) -> Intervals:
        """Return these with one more interval up to each stop, under fresh streams."""
        by_patch = np.split(self.streams, max(1, len(self.patches)))
        extended = [
            [*own, *(on_interval(streams, k * len(stops) + at) for at in range(len(stops)))]
            for k, own in enumerate(by_patch)
        ]
        return replace(self, stops=np.append(self.stops, stops), streams=np.concatenate(extended))


@dataclass(frozen=True)
class Ensemble:
    """When ``strict``, the first failed run raises an error."""

    starts: InitialStates | State
    settings: Settings
    strict: bool = True

    @property
    def network(self) -> Network:
        return self.starts.network

    def advance(self, until: float) -> State:
        """Return the state at ``until``; for a run that an event has halted, the state at that
        event.
        """
        starts = self.starts.part(slice(None))
        table = self.run(np.array([until]), (), inputs_of(self.network)).finals
        return State(self.network, table, np.arange(len(starts)), moved_on(starts.streams))

    def along(
        self, intervals: Intervals, times: np.ndarray, outputs: Sequence[Node], kept: Sequence[Node]
    ) -> Batch:
        """Run as ``run`` does, over these intervals. An output time inside one is a pause in it."""
        if intervals.patches:
            return self._patch_by_patch(intervals, times, outputs, kept)
        rows = inputs_of(self.network)
        accumulators = dict.fromkeys(self.network.accumulators, 0.0)
        state = self.starts.part(slice(None))
        values = []
        opens = -np.inf
        for stop, streams in zip(intervals.stops, intervals.streams):
            due = times[(times > opens) & (times <= stop)]
            is_last = stop >= times[-1]
            ensemble = replace(self, starts=replace(state, streams=streams))
            batch = ensemble.run(due if is_last else np.union1d(due, stop), outputs, [*rows, *kept])
            values.append(batch.values[:, :, : len(due)])
            if is_last:
                break
            state = State(self.network, batch.finals[: len(rows)], np.arange(len(state)), streams)
            state = state.setting(accumulators) if stop in due else state
            opens = stop
        return replace(
            batch, values=np.concatenate(values, axis=2), finals=batch.finals[len(rows) :]
        )

    def _patch_by_patch(
        self, intervals: Intervals, times: np.ndarray, outputs: Sequence[Node], kept: Sequence[Node]
    ) -> Batch:
        if self.network.totals:
            raise EpiuqError(
                "total() is not kept where strata were filtered apart. Sum the outputs."
            )
        rows = graph.symbols_in(outputs)
        start = self.starts.part(slice(None))
        batches = [
            replace(self, starts=replace(start, network=patch.within(self.network))).along(
                Intervals(intervals.stops, streams), times, rows, kept
            )
            for patch, streams in zip(
                intervals.patches, np.split(intervals.streams, len(intervals.patches))
            )
        ]
        recorded = from_patches(intervals.patches, rows, [each.values for each in batches])
        values = np.empty((len(outputs), len(start), len(times)))
        for place, found in zip(values, graph.evaluate(outputs, dict(zip(rows, recorded)))):
            place[:] = found
        finals = from_patches(intervals.patches, kept, [each.finals for each in batches])
        failed = np.any([each.failed for each in batches], axis=0)
        return Batch(values, finals, failed, max(each.reason for each in batches))

    def run(
        self, times: np.ndarray, outputs: Sequence[Node] = (), kept: Sequence[Node] = ()
    ) -> Batch:
        """``outputs`` are recorded at each of the times, and the rows ``kept`` at the end."""
        times = np.require(times, float, ("C", "W"))
        kernel = kernel_for(self.network, self.settings.solver, outputs, kept)
        options = {**self.settings.solver.values, END: times[-1]}
        rows = {
            kernel.row_of[node]: value for node, value in options.items() if node in kernel.row_of
        }
        job = Job(kernel.program, kernel.rows, rows)
        results = job.results(len(self.starts), len(times))
        first: FailedRun | None = None
        with closing(self._failures(kernel, job, times, results)) as failures:
            for failure in failures:
                if self.strict:
                    raise EpiuqError(self._reason(failure))
                first = failure if first is None or failure.run < first.run else first
        reason = self._reason(first) if first else ""
        failed = results.status != driver.DONE
        for runs, ensemble in self._stiff_parts(results.status):
            batch = ensemble.run(times, outputs, kept)
            results.values[:, runs] = batch.values
            results.finals[:, runs] = batch.finals
            failed[runs] = batch.failed
            reason = reason or batch.reason
        if reason:
            results.values[:, failed] = results.finals[:, failed] = np.nan
        return Batch(results.values, results.finals, failed, reason)

    def _stiff_parts(self, status: np.ndarray) -> Iterator[tuple[np.ndarray, Ensemble]]:
        """Return the runs that turned out to be stiff, from their starts, under the solver for
        them.
        """
        if not (status == driver.STIFF).any():
            return
        if (solver := self.settings.solver.stiff_solver(self.network)) is None:
            return
        for span in self._spans(1):
            within = np.flatnonzero(status[span] == driver.STIFF)
            if within.size:
                part = self.starts.part(span)
                runs = span.start + within
                state = part.take(within, part.streams[:, within])
                state = replace(state, describe=partial(self._describe_among, runs))
                yield runs, Ensemble(state, replace(self.settings, solver=solver), self.strict)

    def _describe_among(self, runs: np.ndarray, position: int) -> str:
        return self.starts.describe(int(runs[position]))

    def _failures(
        self, kernel: Kernel, job: Job, times: np.ndarray, results: Results
    ) -> Generator[FailedRun, None, None]:
        settings = self.settings
        budget = settings.budget(self.network) + len(times)

        def make(span: slice) -> Block:
            part = self.starts.part(span)
            table, columns, streams = (
                np.require(each, requirements=("C", "W"))
                for each in (part.table, part.columns, part.streams)
            )
            return Block(table, columns, streams, times, budget, self.strict)

        if settings.client is None:
            job.program.compiled  # noqa: B018 - once, before the threads start
            spans = self._spans(settings.threads)
            done = workers.on_threads(job, make, spans, results, settings.threads)
        else:
            spans = self._spans(workers.cluster_threads(settings.client))
            done = workers.on_cluster(job, make, spans, results, settings.client)
        with closing(done), workers.progress(len(self.starts), "runs") as advance:
            for span, failure in done:
                stiff = span.start + np.flatnonzero(results.status[span] == driver.STIFF)
                if stiff.size and settings.solver.stiff_solver(self.network):
                    stiff = stiff[:0]  # they are run together afterwards
                advance(span.stop - span.start - len(stiff))
                if failure:
                    yield failure
                for run in stiff.tolist():
                    block = make(slice(run, run + 1))
                    own = results._replace(offset=run)
                    if failure := settings.solver.fallback(self.network, kernel, job, block, own):
                        yield failure
                    advance(1)

    def _spans(self, threads: int) -> list[slice]:
        count = size = len(self.starts)
        if isinstance(self.starts, InitialStates):
            inputs = 1 + len(self.network.parameters) + len(self.network.states)
            size = min(LARGEST_BLOCK, TABLE_ENTRIES // inputs * len(self.starts.replicates))
        if threads > 1:
            # Many blocks even out the threads' loads; long ones keep their lanes full.
            size = min(size, max(count // (threads * 32), min(count // (threads * 2), 256)))
        if size < count:
            full = GROUPS * LANES
            size = max(full if count > full * threads else LANES, size // full * full)
        return [slice(first, min(first + size, count)) for first in range(0, count, size)]

    def _reason(self, failure: FailedRun) -> str:
        solver = self.settings.solver
        where = [f"{solver.name} run", self.starts.describe(failure.run)]
        cause = explain(
            self.network, solver.is_discrete, failure, self.settings.budget(self.network)
        )
        return ", ".join(filter(None, where)) + f": {cause}"
