"""Runs at any sample of draws, for the methods that need no design and allow dependent inputs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from epiuq.aliases import Attributes, Keys, Priors, Times, Variables
from epiuq.errors import EpiuqError, warn_if_given, whole_number
from epiuq.model.model import Model
from epiuq.results import recorded_priors
from epiuq.simulation.draws import Draws, priors_of
from epiuq.simulation.samples import Samples
from epiuq.uq.response import OutputChoice
from epiuq.uq.sampling import draws_at, random_levels
from epiuq.uq.sensitivity.after_fit import response_under
from epiuq.uq.sensitivity.output_checks import OutputCheck


class SampleSizes(NamedTuple):
    default: int  # of draws from the priors
    least: int


def _thinned(draws: Draws, count: int | None, least: int) -> Draws:
    if len(draws) < least:
        raise EpiuqError(
            f"{len(draws)} samples are too few: at least {least} are needed. Draw more."
        )
    warn_if_given("samples that are fewer than that", n=bool(count and count > len(draws)))
    return draws[np.linspace(0, len(draws) - 1, min(len(draws), count or len(draws))).astype(int)]


@dataclass(frozen=True)
class SampledRuns:
    """Each replicate of a draw is a run of its own."""

    checked: OutputCheck
    draws: Draws
    parameters: np.ndarray  # (run, parameter)
    values: np.ndarray  # (run, cell)
    attributes: Attributes

    @classmethod
    def of(
        cls,
        model: Model,
        output: OutputChoice,
        samples: Samples | None,
        origin: str | None,
        priors: Priors | None,
        n: int | None,
        times: Times | None,
        method: str | None,
        seed: int | None,
        options: Keys,
        sizes: SampleSizes,
    ) -> SampledRuns:
        response, given = response_under(
            model, output, samples, origin, times, method, seed, options
        )
        count = None if n is None else whole_number("n", n, sizes.least)
        attributes: Attributes = {}
        if samples is None:
            found = priors_of(model, priors)
            levels = random_levels(response.seed, count or sizes.default, len(found))
            draws = draws_at(model, found, levels)
            attributes |= recorded_priors(found)
        elif priors is None:
            draws = _thinned(given, count, sizes.least)
        else:
            raise EpiuqError("give either samples or priors, not both.")
        parameters = np.transpose(list(draws.columns.values()))
        if not np.ptp(parameters, axis=0).any():
            raise EpiuqError(
                "no parameter varies among the samples. Pass a posterior, or other draws."
            )
        response.check(draws)
        checked = OutputCheck(response)
        values = checked(draws)
        parameters = np.repeat(parameters, values.shape[1], axis=0)
        values = values.reshape(len(parameters), -1)
        return cls(checked, draws, parameters, values, checked.report() | attributes)

    @property
    def varied(self) -> np.ndarray:
        """Return whether each parameter takes more than one value."""
        return np.ptp(self.parameters, axis=0) > 0

    def dataset(self, analysis: str, variables: Variables) -> xr.Dataset:
        coords = {"parameter": list(self.draws.columns)}
        dataset = self.checked.response.dataset(analysis, variables, coords, {"n": len(self.draws)})
        return dataset.assign_attrs(self.attributes, level=0.95)
