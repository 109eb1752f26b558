"""The state of an ensemble: all that its runs need in order to go on."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from epiuq.aliases import Numbers
from epiuq.engine.streams import branched, open_streams
from epiuq.engine.tracing.dynamics import input_rows
from epiuq.engine.tracing.time_grids import noise_clocks
from epiuq.expressions.graph import Node
from epiuq.model.network import Network

ONE_RUN = np.zeros(1, np.int64)


def _undescribed(_: int) -> str:
    return ""


@dataclass(frozen=True, eq=False)
class State:
    """Runs at an instant. They can be read, changed, copied or dropped, and then sent on.

    The table has a row for each of ``inputs_of(network)``: the clock, the parameters as events
    have left them, the compartments, each event's condition when last seen, the counts, and the
    clocks of the noise, whose values are among the parameters.
    """

    network: Network
    table: np.ndarray
    columns: np.ndarray  # each run's column of the table; copies share one
    streams: np.ndarray  # (2, run)
    describe: Callable[[int], str] = _undescribed  # names a run in a message

    def __len__(self) -> int:
        return len(self.columns)

    def __getitem__(self, row: Node) -> np.ndarray:
        return self.table[input_rows(self.network)[row], self.columns]

    def setting(self, values: Mapping[Node, Numbers]) -> State:
        """Return the same runs with some rows changed, to one value or to one for each run."""
        table = self.table[:, self.columns]
        for row, value in values.items():
            table[input_rows(self.network)[row]] = value
        return replace(self, table=table, columns=np.arange(len(self)))

    def take(self, runs: np.ndarray, streams: np.ndarray | None = None) -> State:
        """Return these runs, each as often as it is listed. New streams make the copies part."""
        if streams is None:
            streams = branched(self.streams[:, runs], np.arange(len(runs)))
        return State(self.network, self.table, self.columns[runs], streams)

    def part(self, span: slice) -> State:
        """Return a stretch of the runs, with only the columns that it spans."""
        columns = self.columns[span]
        if len(columns) == len(self):
            return self
        first = columns.min()
        table = self.table[:, first : columns.max() + 1]
        return State(self.network, table, columns - first, self.streams[:, span])


@dataclass(frozen=True, eq=False)
class InitialStates:
    """The state of a new ensemble, which is made a few samples at a time to bound memory.

    Its runs are ordered by sample, then replicate. Without a seed they draw no random numbers, and
    hold each noise as it is.
    """

    network: Network
    ids: np.ndarray  # of the samples
    table: Callable[[slice], np.ndarray]  # a State's table, for some of the samples
    describe_sample: Callable[[int], str] = _undescribed
    replicates: np.ndarray = field(default_factory=lambda: ONE_RUN)
    seed: int | None = None
    by_run: Mapping[Node, np.ndarray] = field(default_factory=dict)  # as (sample, replicate)

    @classmethod
    def from_table(cls, network: Network, table: np.ndarray) -> InitialStates:
        return cls(network, np.arange(table.shape[1]), lambda part: table[:, part])

    def setting(self, values: Mapping[Node, np.ndarray]) -> InitialStates:
        """Return the same starts, with some rows given for each sample, or each (sample,
        replicate).
        """
        rows = input_rows(self.network)
        by_run = {row: each for row, each in values.items() if np.ndim(each) == 2}
        values = {row: each for row, each in values.items() if row not in by_run}

        def table(part: slice) -> np.ndarray:
            starts = self.table(part)
            for row, each in values.items():
                starts[rows[row]] = each[part]
            return starts

        return replace(self, table=table, by_run={**self.by_run, **by_run})

    def replicated(self, replicates: np.ndarray, seed: int | None) -> InitialStates:
        return replace(self, replicates=replicates, seed=seed)

    def __len__(self) -> int:
        return len(self.ids) * len(self.replicates)

    def part(self, span: slice = slice(None)) -> State:
        runs = np.arange(*span.indices(len(self)))
        samples, replicates = np.divmod(runs, len(self.replicates))
        table = self.table(slice(samples[0], samples[-1] + 1))
        if self.seed is None:
            streams = np.zeros((2, len(runs)), np.uint64)
            for clock in noise_clocks(self.network).values():
                table[input_rows(self.network)[clock]] = np.inf
        else:
            streams = open_streams(self.seed, self.ids[samples], self.replicates[replicates])
        state = State(self.network, table, samples - samples[0], streams)
        own = {row: each[samples, replicates] for row, each in self.by_run.items()}
        return state.setting(own) if own else state

    def describe(self, run: int) -> str:
        sample, replicate = divmod(run, len(self.replicates))
        which = "" if self.seed is None else f"replicate {self.replicates[replicate]}"
        return ", ".join(filter(None, [self.describe_sample(sample), which]))
