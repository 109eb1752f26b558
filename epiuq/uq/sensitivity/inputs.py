"""The independent inputs of a designed study: priors, and a whole fit as one more."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from epiuq.aliases import Priors
from epiuq.errors import EpiuqError, listing, warn
from epiuq.inference.fit import Fit
from epiuq.model.priors.joint import JointPrior
from epiuq.model.priors.libraries import CORRELATED
from epiuq.simulation.draws import Draws, priors_of
from epiuq.simulation.samples import Samples
from epiuq.uq.response import Response
from epiuq.uq.sampling import draws_at
from epiuq.uq.sensitivity.after_fit import Reconstruction

FIT = "fit"


def _along_main_axis(draws: Draws) -> Draws:
    """Order the draws along their first principal component, so that an even spread of positions
    is an even spread of the posterior.
    """
    values = np.transpose(list(draws.columns.values()))
    spread = values.std(axis=0)
    scores = (values - values.mean(axis=0)) / np.where(spread > 0, spread, 1)
    axis = np.linalg.eigh(scores.T @ scores)[1][:, -1]
    return draws[np.argsort(scores @ axis, kind="stable")]


@dataclass(frozen=True)
class Inputs:
    """Each has one axis of the unit cube. A fit of several draws has the first."""

    priors: JointPrior
    fitted: Draws

    @classmethod
    def of(
        cls, response: Response, fitted: Draws, samples: Samples | None, priors: Priors | None
    ) -> Inputs:
        model = fitted.model
        if samples is None:
            return cls(priors_of(model, priors), fitted)
        if Fit.read(samples, model) is None:
            raise EpiuqError(CORRELATED)
        if isinstance(response, Reconstruction):
            raise EpiuqError(
                "a stochastic fit's paths through its data cannot be run under other values. Ask "
                'for later times, pass origin="start", or use shapley().'
            )
        if priors is None:
            values = model.inner.values
            own = set(model.inner.scenario_priors)
            entries = model.priors.items()
            found = values.read_priors(
                {k: v for k, v in entries if values.targets(k)[0].value in own}
            )
            if borrowed := {each for k in own for each in values.priors[k].parents} - own:
                raise EpiuqError(
                    f"the scenario's priors depend on the fitted {listing(sorted(borrowed))}, so "
                    "they are no input of their own. Use shapley()."
                )
        else:
            found = priors_of(model, priors)
        if FIT in found:
            raise EpiuqError(f"'{FIT}' labels the posterior here. Rename the parameter.")
        past = [state.value for state in model.inner.states if state.value in found]
        if past and fitted.start > model.start:
            warn(f"a prior on {listing(past)} has no effect: the initial state is in the past.")
        if not found and len(fitted) == 1:
            raise EpiuqError("one best fit has no uncertainty. Give priors, or pass a posterior.")
        return cls(found, _along_main_axis(fitted))

    @property
    def has_fit(self) -> bool:
        return len(self.fitted) > 1

    @property
    def labels(self) -> list[str]:
        return [FIT, *self.priors] if self.has_fit else list(self.priors)

    @property
    def joined(self) -> list[str]:
        """Return the input that each axis belongs to. Parameters that depend on each other are
        one.
        """
        return [self.priors.input_of.get(label, label) for label in self.labels]

    def one_by_one(self, method: str) -> JointPrior:
        """Return the priors, for a method that needs each input to be a number with an order."""
        if self.has_fit:
            raise EpiuqError(
                f"{method} cannot take a posterior, whose parameters depend on each other. Use "
                "shapley(), or sobol(), which takes the whole fit as one input."
            )
        return self.priors

    def draws_at(self, levels: np.ndarray) -> Draws:
        """Return the draws at points of the unit cube, given as (point, input)."""
        model = self.fitted.model
        if not self.fitted.dims:
            return draws_at(model, self.priors, levels)
        count = len(self.fitted)
        picked = self.fitted[np.minimum((levels[:, 0] * count).astype(int), count - 1)]
        drawn = self.priors.from_uniform(levels[:, self.has_fit :])
        return replace(picked, columns=picked.columns | drawn, ids=np.arange(len(levels)))
