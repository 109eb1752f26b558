"""The observation model: given a run, what is the distribution of this datum?

The exact likelihood, the filter, forecasts and plots all ask ``ObservationModel``.
"""
