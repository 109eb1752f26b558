"""An output as a function of the draws: the one thing that every sensitivity method samples."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import At, Attributes, Coordinates, Keys, Labelled, Time, Times, Variables
from epiuq.deterministic.endemic import endemic_values
from epiuq.deterministic.linearisation import Linearisation, Undefined
from epiuq.deterministic.reproduction import r0_values
from epiuq.deterministic.thresholds import threshold_values
from epiuq.deterministic.validity import check_r0
from epiuq.engine.streams import read_seed
from epiuq.errors import (
    EpiuqError,
    collecting,
    listing,
    located,
    shorten,
    warn,
    warn_if_given,
    whole_number,
)
from epiuq.expressions import graph
from epiuq.expressions.graph import ACCUMULATOR, DERIVED, STATE, TIME, TOTAL, Node
from epiuq.memory import require_memory
from epiuq.model.outputs import Output, read_outputs
from epiuq.origins.choice import warn_of_rerunning, warn_of_starting_over
from epiuq.simulation.checks import require_counts
from epiuq.simulation.draws import Draws
from epiuq.simulation.runs import PART_BYTES, Simulation
from epiuq.simulation.samples import Samples
from epiuq.solvers.ode.tolerances import RTOL
from epiuq.solvers.options import CommonOptions, recorded, settings_for
from epiuq.stochastic.branching import extinction_values
from epiuq.stochastic.dispersion import Dispersion, read_dispersion
from epiuq.stochastic.validity import check_branching
from epiuq.uq.strategies.pairing import comparator, under

# A name, an expression, or a function of the Dataset that ``simulate`` gives.
OutputChoice: TypeAlias = str | Callable[[xr.Dataset], xr.DataArray]

_OF_A_RUN = STATE | TIME | ACCUMULATOR | TOTAL


class ReplicatedOptions(CommonOptions, total=False):
    threads: int | None
    replicates: int | None
    at: At
    time: Time | None
    dispersion: Dispersion | None
    versus: str | None


class ResponseOptions(ReplicatedOptions, total=False):
    tolerance: float | None


class Evaluated(NamedTuple):
    values: np.ndarray  # (draw, replicate, cell), and NaN where there is none
    failure: str  # why the first that is NaN is so, if that is known


class Response:
    """One output as a function of the draws. Its cells are its own dimensions, laid flat."""

    def __init__(
        self,
        base: Draws,
        output: OutputChoice,
        times: Times | None,
        method: str,
        seed: int | None,
        options: Keys,
        replicates: int = 1,
    ) -> None:
        """``base`` has the model, and says where the runs begin."""
        self.model = model = base.model
        self._beginning = {} if base.condition is None else base.condition.attributes()
        self._again = partial(Response, output=output, method=method, options=options)
        options = dict(options)
        self.asked = {"output": output, "method": method, **recorded(options)}
        self._comparator: Response | None = None
        if (versus := options.pop("versus", None)) is not None:
            other = replace(base, model=comparator(model, versus))
            with collecting([]):  # they would be this response's own warnings again
                self._comparator = Response(other, output, times, method, seed, options, replicates)
        at = options.pop("at", "disease-free")
        time = options.pop("time", None)
        count = options.pop("replicates", None)
        dispersion = options.pop("dispersion", None)
        self.settings = settings_for(method, options)
        self.seed = read_seed(seed)
        self.function = output if callable(output) else None
        structure = model.inner.structure
        if self.function:
            self.outputs = read_outputs(structure, None)
        else:
            self.outputs = model.inner.outputs([output])
        self.runs = self.function is not None or self._change_in_a_run(self.outputs[0].nodes)
        self.analyses = {each.kind for each in self.outputs[0].analyses.values()}
        fades = "extinction" in self.analyses
        if self.runs and not self.analyses and times is None and time is not None:
            times = [time]
            time = None
        self.linearisation = Linearisation.of(base, at, time)
        self.timeline = None
        if self.runs or (fades and times is not None):
            self.timeline = model.inner.timeline(
                times, base.start if self.runs else self.linearisation.instant
            )
        self.dispersion = read_dispersion(model, dispersion, self.timeline) if fades else None
        warn_if_given(
            'an output other than "extinction"', dispersion=dispersion is not None and not fades
        )
        if not self.analyses:
            warn_if_given("this output", at=at != "disease-free", time=time is not None)
        if not self.runs and not (fades and method != "ode"):
            unused = dict.fromkeys(recorded(options), True) | {"method": method != "ode"}
            warn_if_given(
                "an output that needs no run", times=times is not None and not fades, **unused
            )
        self.is_random = self.runs and self.settings.solver.is_random_for(model.inner.network)
        if fades and method != "ode":
            raise EpiuqError(
                'the output "extinction" comes from the branching process, so it takes no '
                'method. To simulate it, use an output such as "I == 0".'
            )
        self.replicates = (
            whole_number("replicates", replicates if count is None else count)
            if self.is_random
            else 1
        )
        self.coords: Coordinates = {
            **(self.timeline.coords() if self.timeline else {}),
            **results.labels(self.outputs[0].coords),
        }
        self.sizes: dict[str, int] = {"time": len(self.timeline.times)} if self.timeline else {}
        self.sizes |= dict(zip(self.outputs[0].coords, self.outputs[0].shape))
        self.evaluations = 0
        self._cells: xr.Dataset | None = None
        self._is_checked = False
        if not self.is_random:
            warn_if_given(
                "an output that is the same in every run", replicates=count not in (None, 1)
            )

    def _check(self, draws: Draws) -> None:
        """Give the warnings that the analyses would give if they were called by name."""
        self._is_checked = True
        linearisation = self.linearisation
        if self.runs or "extinction" in self.analyses:
            draws.initial.report(draws)
        if "extinction" in self.analyses:
            check_branching(
                draws,
                linearisation.for_outbreak(),
                self.timeline,
                from_start=True,
                is_dispersed=self.dispersion is not None,
            )
        if self.analyses & {"R0", "threshold"}:
            check_r0(draws, linearisation)
        held = self.analyses - {"extinction"}
        if (
            held
            and linearisation.time is None
            and linearisation.network is not self.model.inner.network
        ):
            warn(
                f"the model changes with time, but {listing(sorted(held))} holds every rate as it "
                f"is at t = {linearisation.instant:g}. Pass time= to choose the instant."
            )

    def warn_of_starting_over(
        self, draws: Draws, samples: Samples | None, origin: str | None
    ) -> None:
        def answer(few: Draws, times: np.ndarray | None = None) -> np.ndarray:
            return self._again(few, times=times, seed=self.seed)(few).values

        if self.timeline is None:
            warn_of_starting_over(draws, samples, origin, answer)
        else:
            is_one_run = not self.is_random and "extinction" not in self.analyses
            warn_of_rerunning(draws, samples, origin, self.timeline, answer if is_one_run else None)

    def _change_in_a_run(self, nodes: Sequence[Node]) -> bool:
        if any(node.kinds & _OF_A_RUN for node in nodes):
            return True
        network = self.model.inner.network
        return not network.changing_parameters.isdisjoint(graph.symbols_in(nodes))

    @property
    def resolution(self) -> float:
        """Relative differences below this are the computation's own."""
        return self.settings.solver.values.get(RTOL, 1e-12) if self.runs else 1e-11

    @property
    def has_tolerance(self) -> bool:
        return self.runs and RTOL in self.settings.solver.values and not self.is_random

    def tightened(self, factor: float) -> Response:
        """Return a copy whose ODE is solved more closely, and whose runs are not counted."""
        tight = copy.copy(self)
        solver = self.settings.solver.using(rtol=max(factor * self.resolution, 1e-13))
        tight.settings = replace(self.settings, solver=solver)
        return tight

    def check(self, draws: Draws) -> None:
        """Refuse, before any run, draws that give an invalid value or rate at the start."""
        if self.runs:
            require_counts(draws, self.settings.solver)
        start = Linearisation.of(draws, "initial")
        draws = draws.in_declared_compartments()
        for part in draws.parts():
            with located("the priors reach invalid values (give each parameter a range)"):
                table = draws[part].table()
                if self.runs and not self.model.inner.events:
                    start.check_rates(draws[part], table)

    def __call__(self, draws: Draws, streams: np.ndarray | None = None) -> Evaluated:
        """Draws with the same entry in ``streams`` share their random numbers."""
        self.evaluations += len(draws) * self.replicates
        if not self._is_checked:
            self._check(draws)
        times = len(self.timeline.times) if self.timeline else 1
        size = 8 * times * self.replicates * sum(len(output.nodes) for output in self.outputs)
        kept = 8 * self.replicates if self.function else size
        require_memory(size + 2 * kept * len(draws), "Use fewer samples, replicates or times.")
        parts = draws.parts(max(1, PART_BYTES // size))
        found = [
            self._part(draws[part], None if streams is None else streams[part]) for part in parts
        ]
        values = np.concatenate([each.values for each in found]) if found[1:] else found[0].values
        if self._comparator is not None:
            self._comparator.settings = self.settings
            self._comparator.is_random = self._comparator.is_random and self.is_random
            found.append(self._comparator(under(self._comparator.model, draws), streams))
            values = values - found[-1].values
        return Evaluated(values, next((each.failure for each in found if each.failure), ""))

    def simulation(
        self, draws: Draws, outputs: list[Output], streams: np.ndarray | None
    ) -> Simulation:
        assert self.timeline is not None
        replicates = np.arange(self.replicates) if self.is_random else None
        return Simulation(
            draws, self.timeline, outputs, self.settings, replicates, self.seed, streams=streams
        )

    def _part(self, draws: Draws, streams: np.ndarray | None) -> Evaluated:
        if self.function is None:
            return self._expression(draws, streams)
        simulation = self.simulation(draws, self.outputs, streams)
        batch = simulation.run(strict=False)
        value = self.function(runs := simulation.labelled(batch.values))
        dims = ("sample", "replicate") if self.is_random else ("sample",)
        if (
            not isinstance(value, xr.DataArray)
            or not set(dims) <= set(value.dims)
            or value.dtype.kind not in "biuf"
        ):
            raise EpiuqError(
                "the output function must return a DataArray of numbers that keeps "
                f"{' and '.join(dims)}, as lambda runs: "
                f'runs["I"].max("time") does; got {shorten(value)}.'
            )
        # The function may have dropped or reordered runs; those it dropped become NaN.
        value = value.reindex({dim: runs[dim].values for dim in dims})
        cells = xr.Dataset(coords={dim: value[dim].values for dim in value.dims if dim not in dims})
        if self._cells is not None and not cells.equals(self._cells):
            raise EpiuqError(
                "the output function must give the same labels for any runs. Avoid drop=True."
            )
        self._cells = cells
        self.sizes = {str(dim): size for dim, size in value.sizes.items() if dim not in dims}
        self.coords = {
            str(k): c.variable for k, c in value.coords.items() if not set(dims) & set(c.dims)
        }
        values = np.array(value.transpose(*dims, ...), float).reshape(
            len(draws), self.replicates, -1
        )
        values[batch.failed.reshape(len(draws), -1)] = np.nan  # the function may have hidden it
        return Evaluated(values, batch.reason)

    def _expression(self, draws: Draws, streams: np.ndarray | None) -> Evaluated:
        """Analyses and the parts that need a run are found first, as (draw, replicate, time)."""
        (output,) = self.outputs
        known, failure = self._analyses(draws, output)
        inside = graph.ordered(output.nodes, lambda node: node.kinds & DERIVED)
        simulated = [
            node for node in inside if not node.kinds & DERIVED and self._change_in_a_run([node])
        ]
        if simulated:
            batch = self.simulation(draws, [replace(output, nodes=tuple(simulated))], streams).run(
                strict=False
            )
            failure = failure or batch.reason
            known |= dict(
                zip(
                    simulated, batch.values.reshape(len(simulated), len(draws), self.replicates, -1)
                )
            )
        if any(node not in known for node in output.nodes):
            known |= dict(zip(self.model.inner.inputs, draws.table()[:, :, None, None])) | known
        shape = (len(draws), self.replicates, self.sizes.get("time", 1))
        values = [np.broadcast_to(value, shape) for value in graph.evaluate(output.nodes, known)]
        return Evaluated(np.stack(values, axis=-1).reshape(*shape[:2], -1), failure)

    def _analyses(self, draws: Draws, output: Output) -> tuple[dict[Node, np.ndarray], str]:
        """Return the value of each analysis that the output uses, and why the first to fail did
        so.
        """
        linearisation = self.linearisation
        known: dict[Node, np.ndarray] = {}
        undefined = Undefined()
        endemic = {
            symbol: each.argument
            for symbol, each in output.analyses.items()
            if each.kind == "endemic" and each.argument is not None
        }
        if endemic:
            nodes = list(endemic.values())
            values, undefined = endemic_values(draws, linearisation, nodes, output.accumulators)
            known = dict(zip(endemic, values))
        for symbol, each in output.analyses.items():
            if each.kind == "R0":
                known[symbol] = r0_values(draws, linearisation, each.pathogen)
                undefined += linearisation.undefined(draws, known[symbol])
            elif each.kind == "threshold" and each.argument is not None:
                known[symbol] = threshold_values(
                    draws, each.argument.value, each.pathogen, linearisation
                )
            elif each.kind == "extinction":
                targets = self.model.inner.extinction_sets
                target = each.pathogen if each.pathogen in targets else next(iter(targets))
                outbreak = linearisation.for_outbreak()
                values = extinction_values(draws, outbreak, target, self.timeline, self.dispersion)
                undefined += outbreak.undefined(draws, values)
                known[symbol] = values.T
        by_draw = {symbol: values.reshape(len(draws), 1, -1) for symbol, values in known.items()}
        return by_draw, undefined.reason

    def variable(self, values: np.ndarray, *leading: str) -> Labelled:
        """Return an array over (leading dimensions, cell) as an xarray variable."""
        return (*leading, *self.sizes), values.reshape(
            values.shape[:-1] + tuple(self.sizes.values())
        )

    def dataset(
        self,
        analysis: str,
        variables: Variables,
        coords: Coordinates,
        asked: Attributes,
    ) -> xr.Dataset:
        attrs = results.attributes(self.model, analysis, self.asked | dict(asked), self.seed)
        name = (
            self.asked["output"]
            if self.function is None
            else getattr(self.function, "__name__", "output")
        )
        return xr.Dataset(
            variables,
            {**coords, **self.coords},
            {**attrs, **self._beginning, "output": name, "runs": self.evaluations},
        )

    def describe(self, cells: np.ndarray) -> str:
        """Return where the chosen cells are, for a message."""
        places = np.argwhere(cells.reshape(tuple(self.sizes.values())))
        if not self.sizes or len(places) == cells.size:
            return "the output"
        labels = [np.asarray(self.coords.get(dim, range(size))) for dim, size in self.sizes.items()]
        first = ", ".join(
            f"{dim} = {each[at]}" for dim, each, at in zip(self.sizes, labels, places[0])
        )
        return f"the output at {first}" + (
            f" and in {len(places) - 1} more places" if len(places) > 1 else ""
        )
