"""Builds a kernel as graphs: the solver's step, with the events, switches and noise around it."""
