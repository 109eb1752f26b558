"""Read a study file, or make the standard study of a model, and check all of it."""

from __future__ import annotations

import inspect
import re
from collections.abc import Mapping
from pathlib import Path

import xarray as xr

from epiuq.aliases import Priors
from epiuq.errors import EpiuqError, collecting, located, one_of, unknown, warn, whole_number
from epiuq.files.names import is_reserved_name
from epiuq.files.readers.cases import read_cases
from epiuq.files.readers.value_columns import read_columns
from epiuq.files.stores import read_netcdf
from epiuq.files.text import PathLike, parse_toml, read_text
from epiuq.files.toml_source import Source
from epiuq.inference.data import as_last_known, dated
from epiuq.inference.fit import Fit
from epiuq.inference.strata import by_stratum
from epiuq.model.loading import built_in_models, load, locate
from epiuq.model.model import Model
from epiuq.model.schema import validate as spec
from epiuq.model.schema.csv_entries import with_csv_entries
from epiuq.model.schema.validate import Spec
from epiuq.simulation.draws import Draws
from epiuq.study.analysis import Analysis, Study
from epiuq.study.kinds import KINDS, LINKS
from epiuq.study.standard import standard_analyses
from epiuq.uq.forecasting.backtesting import chosen_origins

FORMAT = 1
MAX_ANALYSES = 200
_OWN_KEYS = ("format", "model", "title", "about", "scenario", "seed", "data", "analyses")
_MODEL_KEYS = tuple(key for key in spec.KEYS if key not in _OWN_KEYS)


def _with_values(model: Model, values: Mapping[str, object]) -> Model:
    """A value that is set by hand is certain, so it loses its prior."""
    changes: dict[str, Spec] = {"parameters": {}, "compartments": {}}
    for key, value in values.items():
        section = model.inner.section_of(key)
        if section in changes:
            changes[section][key] = value
    if not any(changes.values()):
        return model
    model = model.replace(**changes)
    pinned = {
        label for each in changes.values() for key in each for label in model.inner.elements_of(key)
    }
    kept: Spec = {}
    for key, prior in model.priors.items():
        labels = {node.value for node in model.inner.values.targets(key)}
        if labels & pinned and labels - pinned:
            raise EpiuqError(f"the shares {key} add up to 1, so set all of them or none.")
        kept |= {} if labels & pinned else {model.inner.values.as_key(key): prior}
    return _with_priors(model, kept)


def _with_priors(model: Model, priors: Priors) -> Model:
    """Return the model with exactly these priors. Those that its scenario had stay in the
    scenario.
    """
    scenarios = model.to_dict().get("scenarios", {})
    if model.scenario and "priors" in scenarios[model.scenario]:
        own = {spec.bare(key) for key in scenarios[model.scenario]["priors"]}
        scenarios[model.scenario]["priors"] = {
            k: prior for k, prior in priors.items() if spec.bare(k) in own
        }
    with collecting([]):  # for a moment, what only the priors use is unused
        return model.replace(priors=None, scenarios=scenarios).replace(priors=priors)


def _check_data(model: Model, data: xr.Dataset) -> None:
    """Among several locations, one that can be fitted is enough."""
    places = [data.isel(location=at) for at in range(data.sizes.get("location", 0))] or [data]
    for place in places:
        try:
            Fit.of(model, place, "ode", {})
            return
        except EpiuqError:
            if place is places[-1]:
                raise


def _check_origins(model: Model, data: xr.Dataset, keys: Spec) -> None:
    data = by_stratum(model, data.isel(location=0) if "location" in data.dims else data)
    chosen_origins(
        dated(model, as_last_known(data)), data, keys.get("origins"), keys.get("horizon", 4)
    )


class _Reader:
    def __init__(
        self, keys: Spec, source: Source, folder: Path, values: Mapping[str, object]
    ) -> None:
        self.keys = keys
        self.source = source
        self.folder = folder
        self.values = values
        self.loaded: dict[str, Model] = {}

    def model(self, name: str, scenario: str | None) -> Model:
        if spec.text(name) not in self.loaded:
            changes = {key: value for key, value in self.keys.items() if key in _MODEL_KEYS}
            with collecting(doubts := list[str]()):
                model = load(locate(name, self.folder))
            changes = with_csv_entries(changes, self.folder, Source(), model.inner.keywords())
            if "priors" in changes:
                model = model.replace(priors=None)
            self.loaded[name] = model = model.replace(**changes)
            # The study may put to use what the model's own file does not.
            still = [f"{key}': {message}" for _, key, message in model.inner.warnings()]
            for doubt in doubts:
                if "nothing uses it" not in doubt or doubt.endswith(tuple(still)):
                    warn(doubt)
        model = self.loaded[name].replace(scenario=scenario) if scenario else self.loaded[name]
        return _with_values(model, self.values)

    def data(self, entry: object) -> xr.Dataset:
        entry = {"file": entry} if isinstance(entry, str) else entry
        options = spec.table(
            entry, ("file", *list(inspect.signature(read_cases).parameters)[1:]), ("file",)
        )
        return read_cases(self.folder / spec.text(options.pop("file")), **options)

    def saved_samples(self, model: Model, entry: object) -> xr.Dataset | None:
        """Read a saved fit or a table of draws. The name of an analysis holds no point."""
        if not isinstance(entry, str) or "." not in entry:
            return None
        path = self.folder / entry
        if path.suffix.lower() == ".nc":
            saved = read_netcdf(path)
        else:
            saved = xr.Dataset(
                {name: ("sample", each) for name, each in read_columns(path).items()}
            )
        with collecting([]):
            one_place = saved.isel(location=0) if "location" in saved.dims else saved
            Draws.read(model, one_place).require_valid()
        return saved

    def analysis(self, name: str, entry: object, study: Study) -> Analysis:
        earlier = {each.name: each.kind for each in study.analyses}
        if not re.fullmatch(r"\w[\w-]{0,80}", name) or name.casefold() in map(
            str.casefold, earlier
        ):
            raise EpiuqError(
                "an analysis names a file, so it needs a name of its own in letters, digits, - "
                "and _."
            )
        if is_reserved_name(name):
            warn(f"Windows allows no file named {name}. Rename that analysis.")
        keys = spec.table(entry)
        kind = one_of("kind of analysis", keys.pop("kind", name), KINDS)
        title = keys.pop("title", None)
        model = self.model(
            keys.pop("model", self.keys["model"]), keys.pop("scenario", self.keys.get("scenario"))
        )
        data = self.data(keys.pop("data")) if "data" in keys else study.data
        KINDS[kind].check(model, keys)
        saved = self.saved_samples(model, keys.get("samples"))
        analysis = Analysis(name, kind, model, keys, title and spec.text(title), data, saved)
        for key, wanted in analysis.links.items():
            suppliers = [each for each, its_kind in earlier.items() if its_kind in LINKS[key]]
            if wanted not in suppliers:
                raise unknown(f"earlier {LINKS[key][0]} analysis", wanted, suppliers)
        if keys.get("origin") == "fit" and not analysis.rests_on_fit:
            raise EpiuqError('origin = "fit" needs samples to name a fit, or the file of one.')
        if (
            KINDS[kind].expects_fit
            and "samples" not in keys
            and set(LINKS["samples"]) & set(earlier.values())
        ):
            study.notes.append(
                f"{name} draws from the priors, not from a fit. To use one, set samples to its "
                "name."
            )
        if "data" in KINDS[kind].arguments:
            if data is None:
                raise EpiuqError('needs data. Add [data] with file = "cases.csv".')
            with collecting(study.data_warnings):
                _check_data(model, data)
                if kind == "backtest":
                    _check_origins(model, data, keys)
        return analysis


def is_study(path: Path) -> bool:
    text = "" if path.suffix.lower() in (".nc", ".zarr") else read_text(path)
    return not text.lstrip().startswith("<") and "model" in parse_toml(text, path)


def read_study(
    target: PathLike, values: Mapping[str, object] | None = None, seed: int | None = None
) -> Study:
    """``values`` override parameters and initial values, and ``seed`` the file's."""
    path = locate(target)
    values = values or {}
    source = Source(str(path), read_text(path)) if is_study(path) else Source()
    keys = parse_toml(source.text, path) if source.path else {"model": str(target)}
    for key in keys:
        with source.at(key):
            one_of("key", key, (*_OWN_KEYS, *_MODEL_KEYS))
    with source.at("format"):
        spec.check_format(keys.get("format", FORMAT), FORMAT)
    reader = _Reader(keys, source, path.parent if source.path else Path(), values)
    with source.at(""):
        model = reader.model(keys["model"], keys.get("scenario"))
        seed = whole_number("seed", keys.get("seed", 0) if seed is None else seed, 0)
        about = spec.text(keys.get("about", "" if source.path else model.inner.text("about")))
        title = spec.text(keys.get("title", f"A study of {model.name}"))
        study = Study(title, about, seed, source, model.scenario)
    if keys["model"] in built_in_models() and model.priors and not source.path:
        study.about += ". The priors and the small scenario are assumptions, not published values."
    with source.at("data"):
        study.data = reader.data(keys["data"]) if "data" in keys else None
    entries = keys.get("analyses")
    if entries is None:
        entries, study.notes = standard_analyses(model)
    with source.at("analyses"):
        if not 0 < len(spec.table(entries)) <= MAX_ANALYSES:
            raise EpiuqError(f"needs from 1 to {MAX_ANALYSES} tables such as [analyses.r0].")
    for name, entry in spec.table(entries).items():
        with source.at("analyses", name):
            study.analyses.append(reader.analysis(name, entry, study))
    known = {
        n
        for each in reader.loaded.values()
        for s in ("parameters", "compartments")
        for n in each.inner.names_under(s)
    }
    for key in values:
        with located(f"--set {key}"):
            one_of("parameter", spec.bare(key), sorted(known))
    return study
