"""Plots of results. Each function draws on ``ax``, or on a new figure, and returns the axes.

A plot shows one series; keywords such as ``pathogen="hiv"`` pick it.
"""

from epiuq.plots.dynamics import bifurcation, extinction, r0_grid, schedule
from epiuq.plots.ensembles import distribution, fan, posterior
from epiuq.plots.sensitivity import elasticities, morris, pce, prcc, shapley, sobol

__all__ = [
    "bifurcation",
    "distribution",
    "elasticities",
    "extinction",
    "fan",
    "morris",
    "pce",
    "posterior",
    "prcc",
    "r0_grid",
    "schedule",
    "shapley",
    "sobol",
]
