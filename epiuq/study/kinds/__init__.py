"""The analyses that a study can ask for. Each has one record, beside its section of the report."""

from epiuq.study.kinds import (
    deterministic,
    ensembles,
    extinction,
    forecasting,
    inference,
    sensitivity,
    strategies,
)

_GROUPS = {
    "Thresholds and equilibria": deterministic.KINDS,
    "Control": deterministic.CONTROL_KINDS,
    "What drives the uncertainty": sensitivity.KINDS,
    "Extinction": extinction.KINDS,
    "The fit": inference.KINDS | ensembles.PAST_KINDS,
    "Projections": ensembles.KINDS | forecasting.KINDS,
    "Strategies": strategies.KINDS,
    "How well it forecasts": forecasting.BACKTEST_KINDS,
}
KINDS = {name: kind for group in _GROUPS.values() for name, kind in group.items()}
# Related analyses share a heading in the report.
TOPICS = {name: topic for topic, group in _GROUPS.items() for name in group}
# The keys by which an analysis may name an earlier one, and the kinds that it may name.
LINKS = {
    key: [name for name, kind in KINDS.items() if kind.supplies == key]
    for key in ("samples", "priors")
}
