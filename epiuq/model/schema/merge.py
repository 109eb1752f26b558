"""Merge changes into a model's keys, as ``Model.replace`` does."""

from __future__ import annotations

from collections.abc import Mapping

from epiuq.aliases import Keys
from epiuq.errors import unknown
from epiuq.expressions.syntax import parse_name
from epiuq.files.toml_source import Source
from epiuq.model.schema.validate import BY_ENTRY, DECLARING, Spec, bare, check_keys, table


def without(entries: Keys, name: str) -> Spec:
    return {key: entry for key, entry in entries.items() if bare(key) != name}


def _set_value(spec: Spec, section: str, key: str, value: object) -> None:
    """Give ``key`` a new value in ``section``, keeping its strata, range and description."""
    name = parse_name(key)
    entries = spec[section]
    declared = next((known for known in entries if bare(known) == name.name), None)
    entry = dict(value) if isinstance(value, Mapping) else {"value": value}
    if declared and name.indices in (None, parse_name(declared).indices):
        spec[section] = {
            known: {**old, **entry} if known == declared else old
            for known, old in entries.items()
            if known == declared or bare(known) != name.name
        }
    else:
        entries.pop(key, None)
        entries[key] = entry


def changed(spec: Spec, changes: Keys) -> Spec:
    """Return ``spec`` with tables merged entry by entry, and other keys replaced. None removes."""
    check_keys({**changes, "flows": []}, Source())
    spec = {key: dict(value) if key in BY_ENTRY else value for key, value in spec.items()}
    for section, value in changes.items():
        if section == "times" and isinstance(value, Mapping):
            spec[section] = {**spec.get(section, {}), **value}
        elif section not in BY_ENTRY or value is None:
            spec[section] = value
        else:
            spec[section] = spec.get(section) or {}
            with Source().at(section):
                for key, entry in table(value).items():
                    _change_entry(spec, section, key, entry)
    return spec


def _change_entry(spec: Spec, section: str, key: str, entry: object) -> None:
    if entry is None:
        rest = without(spec[section], key) if section in DECLARING else dict(spec[section])
        rest.pop(key, None)
        if len(rest) == len(spec[section]):
            raise unknown("name", key, spec[section])
        spec[section] = rest
    elif section in ("compartments", "parameters"):
        _set_value(spec, section, key, entry)
    else:
        spec[section][key] = entry
    if section in ("expressions", "tables", "noise") and entry is not None:
        for other in {"parameters", "priors", "expressions", "tables", "noise"} - {section}:
            if spec.get(other):
                spec[other] = without(spec[other], bare(key))


def yielding(scenario: Spec, changes: Keys) -> Spec:
    """Return the scenario, giving way to the values and priors in ``changes``."""
    scenario = dict(scenario)
    for section in ("parameters", "compartments", "priors"):
        entries = dict(scenario.get(section, {}))
        for key, value in (changes.get(section) or {}).items():
            overlaps = any(bare(known) == bare(key) for known in entries)
            if overlaps and value is not None and (section == "priors" or parse_name(key).indices):
                entries.pop(key, None)
                entries[key] = (
                    value["value"] if section != "priors" and isinstance(value, Mapping) else value
                )
            else:
                entries = without(entries, bare(key))
        for key in [
            key for each in ("tables", "expressions", "noise") for key in changes.get(each) or {}
        ]:
            entries = without(entries, bare(key))
        if section in scenario:
            scenario[section] = entries
    return scenario
