"""Run a study: each analysis goes to its own file, and a finished one is not run again."""

from __future__ import annotations

import hashlib
import json
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr

from epiuq.aliases import Client, Keys
from epiuq.errors import EpiuqError, collecting, listing, warn
from epiuq.files.stores import as_dataset, read_netcdf
from epiuq.files.text import PathLike, read_text, write_text
from epiuq.solvers.options import settings_for
from epiuq.study.analysis import Analysis, Outcome, Study
from epiuq.study.kinds import KINDS
from epiuq.study.reading import read_study
from epiuq.study.report.page import write_report
from epiuq.uq.sampling import sample
from epiuq.uq.saving import save
from epiuq.uq.sensitivity.morris import influential

DEFAULT_STUDY = Path(__file__).with_name("default") / "us.toml"


@cache
def _code() -> str:
    """Results from other code are stale, whatever its version number."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def _checksum_of(path: Path) -> tuple[Path, str]:
    """Return where a result's checksum is kept, and what it is now."""
    with path.open("rb") as file:
        return path.with_name(f".{path.name}.sha256"), hashlib.file_digest(
            file, "sha256"
        ).hexdigest()


def _finished(path: Path, fingerprint: str) -> xr.Dataset | None:
    """A damaged file is run again. HDF5 would read a zeroed block as numbers."""
    try:
        record, checksum = _checksum_of(path)
        if read_text(record) != checksum:
            return None
        found = read_netcdf(path)
    except (OSError, EpiuqError):
        return None
    is_whole = (path.parent / found.attrs.get("hub_file", "")).exists()
    return found if is_whole and found.attrs.get("fingerprint") == fingerprint else None


def _typical_draw(posterior: xr.Dataset) -> xr.Dataset:
    """Return the draw nearest the medians. Unlike them, it has a state of its own at the origin."""
    if set(posterior.dims) != {"chain", "draw"}:
        raise EpiuqError("typical needs the posterior of one location, from calibrate.")
    distances = (
        (((posterior - posterior.median()) / posterior.std()) ** 2).to_dataarray().sum("variable")
    )
    place = np.unravel_index(distances.values.argmin(), distances.shape)
    return posterior.isel({dim: [at] for dim, at in zip(distances.dims, place)})


@dataclass
class _Run:
    study: Study
    folder: Path
    placement: Keys
    outcomes: dict[str, Outcome] = field(default_factory=dict)

    def earlier(self, analysis: Analysis) -> dict[str, xr.Dataset]:
        names = analysis.links
        found = {key: self.outcomes[name].result for key, name in names.items()}
        if failed := [names[key] for key, result in found.items() if result is None]:
            raise EpiuqError(f"it needs {listing(failed)}, which failed.")
        return {key: result for key, result in found.items() if result is not None}

    def fingerprint(self, analysis: Analysis) -> str:
        data = analysis.data.to_dict() if analysis.data else None
        links = [result.attrs["fingerprint"] for result in self.earlier(analysis).values()]
        if analysis.saved_samples is not None:
            links.append(analysis.saved_samples.to_dict(data="list"))
        parts = [
            _code(),
            analysis.kind,
            analysis.model.inner.json,
            analysis.keys,
            self.study.seed,
            data,
            links,
        ]
        return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()

    def compute(self, analysis: Analysis) -> xr.Dataset:
        kind = KINDS[analysis.kind]
        seed = self.study.seed
        keys = analysis.keys | self.earlier(analysis)
        if analysis.saved_samples is not None:
            keys["samples"] = analysis.saved_samples
        if isinstance(keys.get("priors"), xr.Dataset):
            keys["priors"] = influential(keys["priors"])
        if isinstance(keys.get("samples"), int | float):
            keys["samples"] = sample(analysis.model, analysis.keys["samples"], seed=seed)
        if keys.pop("typical", False):
            keys["samples"] = _typical_draw(keys["samples"])
        if "store" in keys:
            keys["store"] = self.folder / keys["store"]
        if "hub" in keys:
            keys["hub"] = {**keys["hub"], "folder": self.folder}
        keys |= {
            name: value
            for name, value in (("seed", seed), ("data", analysis.data))
            if name in kind.arguments
        }
        if {"options", "client"} & kind.arguments.keys():
            keys |= self.placement
        result = kind.run(analysis.model, **keys)
        if isinstance(result, xr.DataArray):
            result = as_dataset(result)
        return result.rename(
            {name: str(name).replace("/", "÷") for name in result.data_vars if "/" in str(name)}
        )

    def add(self, analysis: Analysis) -> str:
        """Run one analysis, or pick it up from its file, and say how it went."""
        path = self.folder / f"{analysis.name}.nc"
        began = time.perf_counter()
        messages = list[str]()
        try:
            fingerprint = self.fingerprint(analysis)
            if (result := _finished(path, fingerprint)) is not None:
                self.outcomes[analysis.name] = Outcome(
                    analysis, result, json.loads(result.attrs["doubts"])
                )
                return "already done"
            with collecting(messages):
                result = self.compute(analysis)
        except EpiuqError as error:
            self.outcomes[analysis.name] = Outcome(analysis, None, [], str(error))
            return "failed"
        result = result.assign_attrs(
            fingerprint=fingerprint, doubts=json.dumps(messages), seed=self.study.seed
        )
        save(result, path)
        write_text(*_checksum_of(path))
        self.outcomes[analysis.name] = Outcome(analysis, result, messages)
        return f"{time.perf_counter() - began:.1f} s"


@dataclass(frozen=True)
class Summary:
    report: Path
    findings: list[str]
    warnings: list[str]
    failures: list[str]
    results: dict[str, xr.Dataset]


def carry_out(
    target: PathLike | None,
    out: PathLike,
    values: Mapping[str, object] | None,
    seed: int | None,
    placement: Keys,
    tell: Callable[[str], None],
) -> Summary:
    messages: list[str] = []
    settings_for("ode", placement)
    with collecting(messages):
        study = read_study(DEFAULT_STUDY if target is None else target, values, seed)
    run = _Run(
        study,
        Path(out).expanduser(),
        {key: value for key, value in placement.items() if value is not None},
    )
    for number, analysis in enumerate(study.analyses, 1):
        tell(f"[{number}/{len(study.analyses)}] {analysis.name}: {run.add(analysis)}")
    outcomes = list(run.outcomes.values())
    messages += [
        f"{each.analysis.name}: {message}" for each in outcomes for message in each.warnings
    ]
    failures = [f"{each.analysis.name}: {each.failure}" for each in outcomes if each.failure]
    command = [
        "epiuq",
        "run",
        *([] if target is None else [str(target)]),
        "--seed",
        str(study.seed),
        *(p for k, v in (values or {}).items() for p in ("--set", f"{k}={v}")),
    ]
    findings = write_report(study, outcomes, messages, failures, command, run.folder)
    results = {each.analysis.name: each.result for each in outcomes if each.result is not None}
    return Summary(
        run.folder / "report.html", findings, [*messages, *study.notes], failures, results
    )


def run_study(
    study: PathLike,
    out: PathLike = "results",
    *,
    values: Mapping[str, object] | None = None,
    seed: int | None = None,
    threads: int | None = None,
    client: Client | None = None,
) -> dict[str, xr.Dataset]:
    """Do what ``epiuq run`` does: write a study's report and results.

    Parameters
    ----------
    study : str or path
        A study file, or a model, which gets the standard study.
    out : path, default "results"
        The folder to write to.
    values : dict, default None
        Parameters and initial values to fix, as ``--set`` does.
    seed : int, default None
        In place of the study's own seed.
    threads : int, default None
        How many threads to use. None means one for each core.
    client : dask Client, default None
        A cluster to run on.

    Returns
    -------
    dict of Datasets
        The result of each analysis, by name.

    Examples
    --------
    >>> _ = Path("study.toml").write_text('model = "sir"\\n[analyses.r0]')
    >>> list(epiuq.run_study("study.toml"))
    ['r0']
    """
    summary = carry_out(
        study, out, values, seed, {"threads": threads, "client": client}, lambda _: None
    )
    if summary.failures:
        raise EpiuqError(
            f"some analyses failed; the others are in {summary.report}.\n"
            + "\n".join(summary.failures)
        )
    for message in summary.warnings:
        warn(message)
    return summary.results
