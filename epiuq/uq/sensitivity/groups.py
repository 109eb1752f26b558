"""Parameters that a Sobol study treats as one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from epiuq.errors import EpiuqError, located, unknown


def _members(name: object, labels: Sequence[str]) -> list[str]:
    """Return the parameter of this name, or every element of the array."""
    plain = str(name).replace(" ", "")
    members = [
        label for label in labels if plain in (label.replace(" ", ""), label.partition("[")[0])
    ]
    if not members:
        raise unknown("uncertain parameter", name, labels)
    return members


def group_of_each(
    input_of: Mapping[str, str], groups: Mapping[str, Sequence[str]] | None
) -> list[str]:
    """For each parameter, return the name of its group, or else that of its input."""
    labels = list(input_of)
    if not isinstance(groups or {}, Mapping):
        raise EpiuqError(
            'groups needs names for sets of parameters, as {"treatment": ["tau1", "tau2"]}.'
        )
    grouped: dict[str, str] = {}
    for group, names in (groups or {}).items():
        with located(f"group '{group}'"):
            if not np.size(names):
                raise EpiuqError("is empty. List its parameters, or remove it.")
            for name in np.ravel(names).tolist():
                joined = [label for label in labels if input_of[label] == name]
                members = joined or _members(name, labels)
                if grouped.keys() & members:
                    raise EpiuqError(f"'{name}' is in two groups. Keep it in one.")
                grouped |= dict.fromkeys(members, str(group))
    for group in set(grouped.values()).intersection(labels) - grouped.keys():
        raise EpiuqError(f"group '{group}' has the name of a parameter outside it. Rename it.")
    names = [grouped.get(label, input_of[label]) for label in labels]
    last_of = dict(zip(input_of.values(), names))
    for joined_name, name in zip(input_of.values(), names):
        if last_of[joined_name] != name:
            raise EpiuqError(
                f"{joined_name} depend on each other, so put all of them in one group."
            )
    return names
