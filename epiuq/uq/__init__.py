"""Uncertainty in a model's outputs: draws, ensembles and their bands, sensitivity and forecasts."""
