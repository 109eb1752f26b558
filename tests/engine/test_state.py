"""An ensemble that is stopped, copied and thinned goes on as an unbroken one does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from epiuq.engine.ensemble import Ensemble
from epiuq.expressions.graph import T
from epiuq.simulation.draws import Draws, initial_states
from epiuq.solvers.options import settings_for
from tests.support import METHODS, P_VALUE, assert_follows, inflow, options_of, sir

COUNT = 4000
VARIANTS = {
    "plain": {},
    "events": {
        "events": [
            {"at": 0.5, "set": {"beta": "0.8 * beta"}},
            {"when": "R > 60", "set": {"S": "min(S, 600)"}},
            {"at": 1.5, "set": {"gamma": "2 * gamma"}},
        ]
    },
    "forcing": {
        "flows": [
            "S -> I : beta * (1 + 0.5 * sin(5 * t)) * S * I / N",
            "I -> R : gamma * (2 if mod(t, 0.7) < 0.2 else 1) * I",
        ]
    },
}


def starts_of(model, seed):
    starts = initial_states(Draws(model), model.inner.network)
    return starts.replicated(np.arange(COUNT), seed)


def settings_of(method):
    return settings_for(method, options_of(method))


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("method", METHODS)
def test_a_broken_run_has_the_distribution_of_an_unbroken_one(method, variant):
    model = sir(cases=50).replace(**VARIANTS[variant])
    network = model.inner.network
    settings = settings_of(method)
    unbroken = Ensemble(starts_of(model, 1), settings).advance(2.0)
    midway = Ensemble(starts_of(model, 2), settings).advance(1.0)
    assert (midway[T] == 1).all()
    twins = midway.take(np.repeat(np.arange(COUNT // 2), 2))
    resumed = Ensemble(twins, settings).advance(2.0)
    for row in (*network.states, *network.parameters, *network.accumulators):
        first, second = resumed[row].reshape(-1, 2).T
        if method == "ode" or row in network.parameters:
            assert_allclose(first, unbroken[row][0], rtol=1e-5)
        else:
            assert stats.ks_2samp(first, unbroken[row], method="asymp").pvalue > P_VALUE
            assert stats.ks_2samp(second, unbroken[row], method="asymp").pvalue > P_VALUE
            assert (first != second).mean() > 0.9


def test_many_stops_leave_an_exact_process_exact():
    """Gillespie's method has drawn its next waiting time, and its clock lags, at each stop."""
    model = inflow(0.5)
    state = starts_of(model, 1)
    for time in np.linspace(0.2, 8, 40):
        state = Ensemble(state, settings_of("gillespie")).advance(time)
    assert_follows(state[model.inner.network.states[0]], stats.poisson(4))
