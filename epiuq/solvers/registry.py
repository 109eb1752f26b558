"""The table of solvers. A new method is one file beside this, and one line here."""

from __future__ import annotations

from epiuq.solvers.approximate.euler_maruyama import EULER_MARUYAMA
from epiuq.solvers.approximate.euler_multinomial import EULER_MULTINOMIAL
from epiuq.solvers.approximate.tau_leap import TAU_LEAP
from epiuq.solvers.exact.direct import GILLESPIE
from epiuq.solvers.ode.dopri5 import ODE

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
COUNTING_METHODS = tuple(name for name, solver in SOLVERS.items() if solver.is_discrete)
OPTION_NAMES = tuple(dict.fromkeys(name for each in SOLVERS.values() for name in each.options))
