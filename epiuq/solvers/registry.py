"""The table of solvers. A new method is one file beside this, and one line here."""

from __future__ import annotations

from epiuq.solvers.approximate.euler_maruyama import EulerMaruyama
from epiuq.solvers.approximate.euler_multinomial import EulerMultinomial
from epiuq.solvers.approximate.tau_leap import TauLeap
from epiuq.solvers.exact.direct import Gillespie
from epiuq.solvers.ode.dopri5 import Ode

SOLVERS = {
    solver.name: solver
    for solver in (
        Ode(),
        Gillespie(),
        TauLeap(),
        EulerMaruyama(),
        EulerMultinomial(),
    )
}
STOCHASTIC_METHODS = tuple(name for name, solver in SOLVERS.items() if solver.is_stochastic)
# Only these can say that nobody is left infected.
COUNTING_METHODS = tuple(name for name, solver in SOLVERS.items() if solver.is_discrete)
OPTION_NAMES = tuple(dict.fromkeys(name for each in SOLVERS.values() for name in each.options))
