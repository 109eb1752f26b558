"""The table of solvers. A new method is one file beside this, and one line here."""

from __future__ import annotations

from epiuq.solvers.euler_maruyama import EULER_MARUYAMA
from epiuq.solvers.euler_multinomial import EULER_MULTINOMIAL
from epiuq.solvers.gillespie import GILLESPIE
from epiuq.solvers.ode import ODE
from epiuq.solvers.tau_leap import TAU_LEAP

SOLVERS = {
    solver.name: solver
    for solver in (
        ODE,
        GILLESPIE,
        TAU_LEAP,
        EULER_MARUYAMA,
        EULER_MULTINOMIAL,
    )
}
STOCHASTIC_METHODS = tuple(name for name, solver in SOLVERS.items() if solver.random)
# Only these can say that nobody is left infected.
COUNTING_METHODS = tuple(name for name, solver in SOLVERS.items() if solver.whole)
OPTION_NAMES = tuple(dict.fromkeys(name for each in SOLVERS.values() for name in each.options))
