"""The analyses that a study can ask for. Each has one record, beside its section of the report."""

from epiuq.study.kinds import deterministic, extinction, forecasting, inference, sensitivity

KINDS = {
    name: kind
    for group in (deterministic, sensitivity, extinction, inference, forecasting)
    for name, kind in group.KINDS.items()
}
# The keys by which an analysis may name an earlier one, and the kinds that it may name.
LINKS = {
    key: [name for name, kind in KINDS.items() if kind.supplies == key]
    for key in ("samples", "priors")
}
