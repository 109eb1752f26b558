"""Fits a model to data.

``data`` and ``fit`` line the two up, ``likelihood`` scores draws, ``posterior`` joins that to the
priors, and ``samplers`` draws from it.
"""
