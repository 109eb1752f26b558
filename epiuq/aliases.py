"""Names for the kinds of value that arguments and results have."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

# One number, or an array of them that broadcasts with the others in the call.
Numbers: TypeAlias = np.ndarray | float
# A number in the model's unit of time, or a date.
Time: TypeAlias = float | str | datetime.date | np.datetime64
# A list of times, or a grid such as {"start": 0, "stop": 100, "step": 1}.
Times: TypeAlias = Time | Sequence[Time] | ArrayLike | Mapping[str, Time]
# A number of runs, or a list of which.
Replicates: TypeAlias = int | Sequence[int] | np.ndarray
# Names and expressions, or a dict that names them.
Outputs: TypeAlias = str | Sequence[str] | Mapping[str, str]
# "disease-free", "initial", or the value of each compartment.
At: TypeAlias = str | Mapping[str, ArrayLike]

# Keys and values as a user gave them, before any check.
Keys: TypeAlias = Mapping[str, Any]
# A dask.distributed Client, which is an optional dependency.
Client: TypeAlias = Any

# What xarray takes, as values or as (dimensions, values).
Attributes: TypeAlias = dict[str, Any]
Coordinates: TypeAlias = dict[str, Any]
Labelled: TypeAlias = tuple[tuple[str, ...], np.ndarray]
Variables: TypeAlias = dict[str, Any]


class Distribution(Protocol):
    """A distribution of chaospy, or a frozen one of scipy.stats."""

    def ppf(self, q: ArrayLike, /) -> np.ndarray: ...


# Text such as "uniform(0, 1)", a distribution, or the table that a result records one as.
PriorEntry: TypeAlias = str | Distribution | Mapping[str, object]
Priors: TypeAlias = Mapping[str, PriorEntry]
