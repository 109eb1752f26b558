"""Forecasts from a fit, and what is done with them: scores, comparisons and hub files."""
