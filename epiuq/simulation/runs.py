"""One door to the solvers: it checks what is asked, and labels the arrays they return."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.engine.ensemble import Batch, Ensemble, Intervals, Settings
from epiuq.engine.state import ONE_RUN, InitialStates
from epiuq.engine.streams import open_streams
from epiuq.errors import EpiuqError, listing
from epiuq.expressions.graph import ACCUMULATOR, Node
from epiuq.generations.recording import Recording
from epiuq.memory import require_memory
from epiuq.model.calendar import Timeline
from epiuq.model.model import Model
from epiuq.model.network import Network
from epiuq.model.outputs import Output
from epiuq.simulation.draws import Draws, initial_states
from epiuq.simulation.workload import require_few_enough_steps

PART_BYTES = 64 * 2**20


def network_for(model: Model, outputs: Sequence[Output]) -> Network:
    """Return the model's network, counting also what these outputs need counted."""
    network = model.inner.network
    extra = {
        accumulator: flows
        for output in outputs
        for accumulator, flows in output.accumulators.items()
    }
    totals = {total.node: total for output in outputs for total in output.totals}
    if not extra and not totals:
        return network

    def extended() -> Network:
        accumulators = network.accumulators | extra
        return replace(network, accumulators=accumulators, totals=tuple(totals.values()))

    return network.remember((*extra, *totals), extended)


@dataclass(frozen=True)
class Simulation:
    """Runs that have been asked for. With no ``replicates``, they draw no random numbers."""

    draws: Draws
    timeline: Timeline
    outputs: Sequence[Output]
    settings: Settings
    replicates: np.ndarray | None = None
    seed: int = 0
    # For runs that go on from an earlier state: the rows of that state, over the draws.
    resumed: Mapping[Node, np.ndarray] = field(default_factory=dict)
    streams: np.ndarray | None = None  # in place of the samples' labels, to pick random streams
    intervals: Intervals | None = None

    @property
    def _replicates(self) -> np.ndarray:
        return ONE_RUN if self.replicates is None else self.replicates

    @cached_property
    def _nodes(self) -> list[Node]:
        return [node for output in self.outputs for node in output.nodes]

    @property
    def run_bytes(self) -> int:
        return 8 * len(self._nodes) * len(self.timeline.times)

    def starts(self, checked: bool = True) -> InitialStates:
        network = network_for(self.draws.model, self.outputs)
        starts = initial_states(self.draws, network, checked).setting(self.resumed)
        if self.streams is not None:
            starts = replace(starts, ids=self.streams)
        has_streams = self.replicates is not None or self.intervals is not None
        is_random = has_streams and self.settings.solver.is_random_for(network)
        return starts.replicated(self._replicates, self.seed if is_random else None)

    def run(self, strict: bool = True) -> Batch:
        require_few_enough_steps(self.draws, self.settings, self.timeline.times[-1])
        starts = self.starts(strict)
        network = starts.network
        times = self.timeline.times
        solver = self.settings.solver
        recording = Recording(network, self._nodes, solver.is_reversible)
        diagnostics = solver.diagnostic_rows(network)
        ensemble = Ensemble(starts, self.settings, strict)
        run = ensemble.run if self.intervals is None else partial(ensemble.along, self.intervals)
        batch = run(times, recording.recorded, [*diagnostics, *recording.kept])
        values = recording.outputs(times, batch.values, batch.finals[len(diagnostics) :])
        attrs = solver.diagnose(network, batch.finals[: len(diagnostics)])
        if times[0] == self.timeline.opens:
            values[[bool(node.kinds & ACCUMULATOR) for node in self._nodes], :, 0] = np.nan
        return replace(batch, values=values, attributes=attrs)

    def run_streams(self, seed: int) -> np.ndarray:
        """Return a stream for each run, under another seed than that of the runs themselves."""
        samples = ONE_RUN if self.draws.ids is None else self.draws.ids
        replicates = self._replicates
        return open_streams(
            seed, samples.repeat(len(replicates)), np.tile(replicates, len(samples))
        )

    def require_memory(self, more_nodes: int = 0) -> None:
        """Refuse runs whose outputs, with so many more, would not fit."""
        size = self.run_bytes + 8 * more_nodes * len(self.timeline.times)
        require_memory(len(self.draws) * len(self._replicates) * size)

    def arrays(self, recorded: np.ndarray) -> Iterator[tuple[Output, np.ndarray]]:
        """Return each output as (run, time, its own dimensions), without copying."""
        first = 0
        for output in self.outputs:
            values = recorded[first : first + len(output.nodes)]
            first += len(output.nodes)
            yield output, values.transpose(1, 2, 0).reshape(*values.shape[1:], *output.shape)

    def labelled(self, recorded: np.ndarray) -> xr.Dataset:
        """Label the outputs, which are given as (node, run, time)."""
        dims = self.draws.dims
        shape = self.draws.shape
        coords = self.draws.coords()
        if self.replicates is not None:
            dims = (*dims, "replicate")
            shape = (*shape, len(self.replicates))
            coords["replicate"] = self.replicates
        coords |= self.timeline.coords()
        variables = {}
        for output, values in self.arrays(recorded):
            data = values.reshape(shape + values.shape[1:])
            variables[output.name] = xr.Variable(
                (*dims, "time", *output.coords),
                data,
                output.kind.attributes(),
                fastpath=True,
            )
            coords |= results.labels(output.coords)
        if clash := [
            name
            for name in variables
            if name in coords and isinstance(coords[name], np.ndarray | list)
        ]:
            raise EpiuqError(f"'{listing(clash)}' names a dimension. Give the output another name.")
        return xr.Dataset(
            variables, {name: c for name, c in coords.items() if name not in variables}
        )

    def parts(self) -> Iterator[tuple[dict[str, slice], Simulation]]:
        """Return the same runs in pieces of bounded size, each with the region that it fills."""
        most = max(1, PART_BYTES // max(8, self.run_bytes))
        count = len(self._replicates)
        for samples in self.draws.parts(max(1, most // count)):
            for first in range(0, count, most):
                region = {"sample": samples} if self.draws.dims else {}
                replicates = None
                if self.replicates is not None:
                    region["replicate"] = slice(first, min(first + most, count))
                    replicates = self.replicates[region["replicate"]]
                yield region, self._part(samples, region.get("replicate", slice(None)), replicates)

    def _part(self, samples: slice, among: slice, replicates: np.ndarray | None) -> Simulation:
        resumed = {
            row: values[samples, among] if values.ndim == 2 else values[samples]
            for row, values in self.resumed.items()
        }
        intervals = self.intervals
        if intervals is not None:
            by_draw = intervals.streams.reshape(*intervals.streams.shape[:2], len(self.draws), -1)
            streams = by_draw[:, :, samples, among].reshape(*by_draw.shape[:2], -1)
            intervals = replace(intervals, streams=streams)
        return replace(
            self,
            draws=self.draws[samples],
            replicates=replicates,
            resumed=resumed,
            streams=None if self.streams is None else self.streams[samples],
            intervals=intervals,
        )

    def dataset(self) -> xr.Dataset:
        self.require_memory()
        batch = self.run()
        runs = self.labelled(batch.values)
        runs.attrs.update(batch.attributes)
        return runs
