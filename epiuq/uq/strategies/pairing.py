"""The same draws under another scenario."""

from __future__ import annotations

from dataclasses import replace

from epiuq.errors import EpiuqError, listing, located, warn
from epiuq.model.model import Model
from epiuq.origins.handover import FitOrigin
from epiuq.simulation.draws import Draws


def comparator(model: Model, versus: str) -> Model:
    with located("versus"):
        other = model.replace(scenario=versus or None)
        if other.scenario == model.scenario:
            raise EpiuqError(
                "is the model's own scenario, so every difference would be 0. Put the model under "
                "the strategy first, with model.replace(scenario=...)."
            )
    if held := [
        each for each in other.inner.scenario_priors if each not in model.inner.values.priors
    ]:
        warn(
            f"only scenario '{versus}' has a prior for {listing(held)}, so it is held at its "
            "value. To vary it, give the model that prior, or swap the two scenarios."
        )
    return other


def under(model: Model, draws: Draws) -> Draws:
    """What a scenario drew from its own prior goes back to the fit's value, or to the same
    quantile of the other's prior.
    """
    ours, theirs = draws.model.inner.values.priors, model.inner.values.priors
    fitted = draws.condition.past.columns if isinstance(draws.condition, FitOrigin) else {}
    columns = dict(draws.columns)
    for label in {*draws.model.inner.scenario_priors, *model.inner.scenario_priors} & set(columns):
        if label in fitted and label not in model.inner.scenario_priors:
            columns[label] = fitted[label]
        elif label not in theirs:
            del columns[label]
        elif label in ours and ours[label] != theirs[label]:
            columns[label] = theirs.marginal(label).quantile(
                ours.marginal(label).level(columns[label])
            )
    return replace(draws, model=model, columns=columns)
