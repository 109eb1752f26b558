"""Declares a model's names, and writes its flows, events and noise out over its strata."""
