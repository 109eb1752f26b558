import arviz_stats
import numpy as np
import pytest
import xarray as xr
from scipy import signal

from epiuq.inference.samplers.diagnostics import Convergence, effective_size, r_hat


def autoregressive(memory, length=2000):
    shocks = np.random.default_rng(1).standard_normal((4, length))
    return signal.lfilter([1], [1, -memory], shocks, axis=1)


CHAINS = {
    "independent": autoregressive(0),
    "odd length": autoregressive(0.5, 1001),
    "sticky": autoregressive(0.95),
    "heavy tails": np.sinh(3 * autoregressive(0.7)),
    "ties": np.round(autoregressive(0.7)),
    "one chain apart": autoregressive(0.5) + np.array([[0], [0], [0], [1]]),
    "one chain wider": autoregressive(0.5) * np.array([[1], [1], [1], [3]]),
    "drifting": autoregressive(0.5) + np.linspace(0, 2, 2000),
}


@pytest.mark.parametrize("name", CHAINS)
def test_the_diagnostics_are_arvizs(name):
    draws = CHAINS[name]
    labelled = xr.DataArray(draws, dims=("chain", "draw"))
    assert r_hat(draws[..., None]).item() == pytest.approx(arviz_stats.rhat(labelled).item(), 1e-5)
    # ArviZ adds the last lag that it reached, and allows more effective draws than draws.
    theirs = min(arviz_stats.ess(labelled).item(), draws.size)
    assert effective_size(draws[..., None]).item() == pytest.approx(theirs, rel=0.02)


@pytest.mark.parametrize("name", CHAINS)
def test_only_chains_that_agree_have_converged(name):
    draws = CHAINS[name][..., None]
    is_sound = name not in ("sticky", "one chain apart", "one chain wider", "drifting")
    assert Convergence(r_hat(draws), effective_size(draws), 1000).is_reached == is_sound
