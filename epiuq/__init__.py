"""Stochastic simulation and uncertainty quantification of compartmental epidemic models.

The names here, and those of ``epiuq.plots``, are the public interface; the modules behind them
are not. Each is imported on first use, so ``import epiuq`` is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from epiuq.version import __version__ as __version__

if TYPE_CHECKING:
    from epiuq import plots as plots
    from epiuq.deterministic.continuation import bifurcation as bifurcation
    from epiuq.deterministic.control import apply_schedule as apply_schedule
    from epiuq.deterministic.control import optimal_control as optimal_control
    from epiuq.deterministic.criticality import criticality as criticality
    from epiuq.deterministic.endemic import invasion as invasion
    from epiuq.deterministic.equilibria import equilibria as equilibria
    from epiuq.deterministic.formulas import equations as equations
    from epiuq.deterministic.formulas import r0_formula as r0_formula
    from epiuq.deterministic.reproduction import r0 as r0
    from epiuq.deterministic.reproduction import r0_grid as r0_grid
    from epiuq.deterministic.thresholds import threshold as threshold
    from epiuq.errors import EpiuqError as EpiuqError
    from epiuq.errors import EpiuqWarning as EpiuqWarning
    from epiuq.files.readers.cases import read_cases as read_cases
    from epiuq.inference.best_fit import best_fit as best_fit
    from epiuq.inference.calibrate import calibrate as calibrate
    from epiuq.inference.log_likelihood import log_likelihood as log_likelihood
    from epiuq.model.loading import export_sbml as export_sbml
    from epiuq.model.loading import load as load
    from epiuq.model.model import Model as Model
    from epiuq.model.submodel import submodel as submodel
    from epiuq.stochastic.branching import introductions as introductions
    from epiuq.stochastic.elimination import elimination as elimination
    from epiuq.stochastic.extinction import extinction as extinction
    from epiuq.stochastic.master import final_size as final_size
    from epiuq.stochastic.master import mean_extinction_time as mean_extinction_time
    from epiuq.stochastic.splitting import rare_event as rare_event
    from epiuq.study.running import run_study as run_study
    from epiuq.uq.bands import bands as bands
    from epiuq.uq.evaluation import evaluate as evaluate
    from epiuq.uq.forecasting.backtesting import backtest as backtest
    from epiuq.uq.forecasting.comparison import averted as averted
    from epiuq.uq.forecasting.comparison import peaks as peaks
    from epiuq.uq.forecasting.comparison import pool as pool
    from epiuq.uq.forecasting.comparison import spread as spread
    from epiuq.uq.forecasting.forecast import forecast as forecast
    from epiuq.uq.forecasting.hub import export_hub as export_hub
    from epiuq.uq.forecasting.nowcast import nowcast as nowcast
    from epiuq.uq.forecasting.reconstruction import reconstruct as reconstruct
    from epiuq.uq.forecasting.scoring import score as score
    from epiuq.uq.sampling import sample as sample
    from epiuq.uq.saving import save as save
    from epiuq.uq.sensitivity.chaos.expansion import pce as pce
    from epiuq.uq.sensitivity.chaos.surrogates import surrogate as surrogate
    from epiuq.uq.sensitivity.chaos.surrogates import to_chaospy as to_chaospy
    from epiuq.uq.sensitivity.delta import delta as delta
    from epiuq.uq.sensitivity.elasticities import elasticities as elasticities
    from epiuq.uq.sensitivity.morris import influential as influential
    from epiuq.uq.sensitivity.morris import morris as morris
    from epiuq.uq.sensitivity.prcc import prcc as prcc
    from epiuq.uq.sensitivity.shapley import shapley as shapley
    from epiuq.uq.sensitivity.sobol import sobol as sobol
    from epiuq.uq.simulate import simulate as simulate
    from epiuq.uq.strategies.compare import compare as compare
    from epiuq.uq.strategies.worth import cost_effectiveness as cost_effectiveness

_EXPORTS = {
    "errors": ["EpiuqError", "EpiuqWarning"],
    "model.model": ["Model"],
    "model.loading": ["export_sbml", "load"],
    "model.submodel": ["submodel"],
    "uq.simulate": ["simulate"],
    "uq.saving": ["save"],
    "files.readers.cases": ["read_cases"],
    "uq.forecasting.hub": ["export_hub"],
    "deterministic.reproduction": ["r0", "r0_grid"],
    "deterministic.thresholds": ["threshold"],
    "deterministic.equilibria": ["equilibria"],
    "deterministic.endemic": ["invasion"],
    "deterministic.continuation": ["bifurcation"],
    "deterministic.criticality": ["criticality"],
    "deterministic.formulas": ["equations", "r0_formula"],
    "deterministic.control": ["apply_schedule", "optimal_control"],
    "stochastic.extinction": ["extinction"],
    "stochastic.branching": ["introductions"],
    "stochastic.master": ["final_size", "mean_extinction_time"],
    "stochastic.splitting": ["rare_event"],
    "stochastic.elimination": ["elimination"],
    "uq.sampling": ["sample"],
    "uq.bands": ["bands"],
    "uq.evaluation": ["evaluate"],
    "uq.sensitivity.sobol": ["sobol"],
    "uq.sensitivity.morris": ["influential", "morris"],
    "uq.sensitivity.shapley": ["shapley"],
    "uq.sensitivity.delta": ["delta"],
    "uq.sensitivity.prcc": ["prcc"],
    "uq.sensitivity.chaos.expansion": ["pce"],
    "uq.sensitivity.chaos.surrogates": ["surrogate", "to_chaospy"],
    "uq.sensitivity.elasticities": ["elasticities"],
    "inference.calibrate": ["calibrate"],
    "inference.best_fit": ["best_fit"],
    "uq.forecasting.reconstruction": ["reconstruct"],
    "inference.log_likelihood": ["log_likelihood"],
    "uq.forecasting.forecast": ["forecast"],
    "uq.forecasting.comparison": ["averted", "peaks", "pool", "spread"],
    "uq.forecasting.nowcast": ["nowcast"],
    "uq.strategies.compare": ["compare"],
    "uq.strategies.worth": ["cost_effectiveness"],
    "uq.forecasting.scoring": ["score"],
    "uq.forecasting.backtesting": ["backtest"],
    "study.running": ["run_study"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted([*_HOMES, "plots"])


def __getattr__(name: str) -> object:
    if name == "plots":
        return import_module("epiuq.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'epiuq' has no attribute '{name}'")
    globals()[name] = getattr(import_module(f"epiuq.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
