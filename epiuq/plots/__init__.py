"""Plots of results. Each function draws on ``ax``, or on a new figure, and returns the axes.

A plot shows one series; keywords such as ``pathogen="hiv"`` pick it.
"""

from epiuq.plots.backtests import backtest, coverage
from epiuq.plots.dynamics import bifurcation, extinction, r0_grid, schedule
from epiuq.plots.ensembles import distribution, fan, rt
from epiuq.plots.fits import diagnostics, fit, pairs, posterior
from epiuq.plots.forests import forest
from epiuq.plots.models import diagram
from epiuq.plots.sensitivity import delta, elasticities, morris, pce, prcc, shapley, sobol
from epiuq.plots.strategies import acceptability, cost_plane, information, outcomes

__all__ = [
    "acceptability",
    "backtest",
    "bifurcation",
    "cost_plane",
    "coverage",
    "delta",
    "diagnostics",
    "diagram",
    "distribution",
    "elasticities",
    "extinction",
    "fan",
    "fit",
    "forest",
    "information",
    "morris",
    "outcomes",
    "pairs",
    "pce",
    "posterior",
    "prcc",
    "r0_grid",
    "rt",
    "schedule",
    "shapley",
    "sobol",
]
