"""Load a model by its built-in name, or from a TOML, SBML or result file; and export one."""

from __future__ import annotations

import json
import os
from pathlib import Path

from epiuq.errors import EpiuqError, shorten, unknown
from epiuq.files.text import PathLike, parse_toml, read_text
from epiuq.files.toml_source import Source
from epiuq.model.model import Model, require_model, restore
from epiuq.model.schema.csv_entries import with_csv_entries

CATALOG = Path(__file__).parent / "catalog"


def built_in_models() -> list[str]:
    return sorted(path.stem for path in CATALOG.glob("*.toml"))


def locate(name: PathLike, folder: Path = Path()) -> Path:
    if not isinstance(name, str | os.PathLike):
        raise EpiuqError(f"expected a model's name or a file's path; got {shorten(repr(name))}.")
    if name in built_in_models():
        return CATALOG / f"{name}.toml"
    path = folder / Path(name).expanduser()
    if not os.path.exists(path) and not path.suffix and len(Path(name).parts) == 1:
        nearby = [file.name for file in folder.glob("*.toml")]
        raise unknown("model", name, [*built_in_models(), *nearby])
    return path


def load(name: PathLike, *, scenario: str | None = None) -> Model:
    """Load a built-in model, or the model in a file.

    Parameters
    ----------
    name : str or path
        A built-in model's name, or a TOML file, an SBML file or a saved result.
    scenario : str, default None
        The scenario to apply. None keeps the one that a result records.

    Returns
    -------
    Model
        The model, checked.

    Examples
    --------
    >>> epiuq.load("sir", scenario="small").compartments
    {'S': 999.0, 'I': 1.0, 'R': 0.0}
    """
    path = locate(name)
    if path.suffix.lower() in (".nc", ".zarr"):
        return _from_result(path, scenario)
    text = read_text(path)
    if text.lstrip().startswith("<"):
        from epiuq.model.sbml.reading import read_sbml

        return restore(read_sbml(text, path), scenario, Source(str(path)))
    keys = parse_toml(text, path)
    source = Source(str(path), text)
    if "model" in keys:
        raise EpiuqError(f"{path}: has a 'model' key, so it is a study. Run it with `epiuq run`.")
    keys.setdefault("name", path.stem)
    keys = with_csv_entries(keys, path.parent, source)
    model = restore(keys, scenario, source)
    model._check()
    return model


def _from_result(path: Path, scenario: str | None) -> Model:
    from epiuq.files.stores import read_attributes

    attributes = read_attributes(path)
    if "model" not in attributes:
        raise EpiuqError(f"{path}: records no model. Load the model's own file.")
    keys = json.loads(attributes["model"])
    recorded = keys.pop("scenario", None)
    return restore(keys, scenario or recorded, Source(str(path)))


def export_sbml(model: Model, path: PathLike) -> None:
    """Write a model as SBML Level 3, under its current scenario.

    Strata are written out, so ``S[child]`` becomes the species ``S_child``. A warning names what
    SBML cannot hold, such as priors, observations and noise.

    Parameters
    ----------
    model : Model
        The model.
    path : path
        The file. An earlier one there survives if the write fails.

    References
    ----------
    Keating and others (2020), Molecular Systems Biology 16, e9110.

    Examples
    --------
    >>> epiuq.export_sbml(epiuq.Model(flows=["I -> : 0.1 * I"], compartments={"I": 9}), "decay.xml")
    >>> epiuq.load("decay.xml").compartments
    {'I': 9.0}
    """
    from epiuq.model.sbml.writing import write_sbml

    write_sbml(require_model(model), path)
