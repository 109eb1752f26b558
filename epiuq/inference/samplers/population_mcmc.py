"""Population MCMC: many walkers take Metropolis-Hastings steps together, from an SMC start.

The proposals are refitted to where the walkers have been, at intervals that grow by a quarter each
time, so the adaptation dies away (Roberts and Rosenthal 2007). The first quarter of the steps is
warm-up. The walkers of one part of the SMC population make one chain of the result.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from epiuq.engine.running import workers
from epiuq.inference.samplers.density import Chains, LogDensity, Population, Sampler
from epiuq.inference.samplers.diagnostics import Convergence, effective_size, r_hat
from epiuq.inference.samplers.proposals import Proposals
from epiuq.inference.samplers.settings import SETTINGS
from epiuq.inference.samplers.smc import population_size, smc_sample


class _Snapshot(NamedTuple):
    step: int
    population: Population
    log_ratios: np.ndarray  # as in ``Transition``


def bridge_sampling_evidence(log_ratios: np.ndarray) -> float:
    """Return the log evidence, by the optimal bridge (Bennett 1976; Meng and Wong 1996).

    With r the log of the unnormalised posterior over the proposal's density, and as many draws
    from each, the log evidence c solves

        Σ over the proposals of expit(r - c) = Σ over the posterior's draws of expit(c - r).
    """
    current, proposed = log_ratios

    def imbalance(log_evidence: float) -> float:
        forward = special.logsumexp(special.log_expit(proposed - log_evidence))
        return float(forward - special.logsumexp(special.log_expit(log_evidence - current)))

    if not np.isfinite(proposed).any():
        return math.nan
    finite = log_ratios[np.isfinite(log_ratios)]
    return optimize.brentq(imbalance, finite.min() - 50, finite.max() + 50, maxiter=2000)


def _kept_draws(
    snapshots: Sequence[Population], ess: int, wanted: int
) -> tuple[Population, Convergence]:
    """Thin the snapshots into chains, in which each walker's draws follow its nearest kin's."""
    walkers = len(snapshots[0])
    draws = max(SETTINGS.kept_draws, SETTINGS.kept_per_effective_draw * ess)
    count = max(4, math.ceil(draws / walkers))
    kept = np.unique(np.linspace(0, len(snapshots) - 1, count).round().astype(int))
    by_step = Population.joined([snapshots[at] for at in kept])
    population = by_step[np.arange(len(by_step)).reshape(-1, walkers).T.ravel()]
    size = population.z.shape[1]
    by_walker = population.z.reshape(SETTINGS.chains, -1, size)
    # In order of time, the halves of a chain differ if the whole population is still drifting.
    in_time = by_step.z.reshape(len(kept), SETTINGS.chains, -1, size).swapaxes(0, 1)
    r_hats = np.maximum(r_hat(by_walker), r_hat(in_time.reshape(by_walker.shape)))
    return population, Convergence(r_hats, effective_size(by_walker), wanted)


class PopulationMcmc(Sampler):
    """It needs no gradient, and a noisy likelihood will do."""

    def sample(
        self, density: LogDensity, ess: int, max_steps: int, generator: np.random.Generator
    ) -> Chains:
        population = smc_sample(density, population_size(density, ess), generator)
        if density.is_too_noisy:
            max_steps = min(max_steps, SETTINGS.min_steps)
        proposals = Proposals(density, generator)
        snapshots = [_Snapshot(0, population, np.empty((2, 0)))]
        max_snapshots = max(
            SETTINGS.max_snapshots, 4 * SETTINGS.kept_per_effective_draw * ess // len(population)
        )
        wanted = max(ess, int(SETTINGS.draws_per_walker * len(population)))
        steps = shown = 0
        stride = 1
        with workers.progress(wanted, "effective draws") as advance:
            while True:
                recent = snapshots[len(snapshots) // 3 :]
                proposals.learn(np.array([each.population.z for each in recent]))
                for _ in range(min(max(4, steps // 4), max_steps - steps)):
                    transition = proposals.step(population, 1.0)
                    population = transition.population
                    steps += 1
                    if steps % stride == 0:
                        snapshots.append(_Snapshot(steps, population, transition.log_ratios))
                if len(snapshots) > max_snapshots:
                    snapshots = snapshots[::2]
                    stride *= 2
                if steps < min(SETTINGS.min_steps, max_steps):
                    continue
                settled = [each for each in snapshots if each.step > steps // 4]
                draws, convergence = _kept_draws([each.population for each in settled], ess, wanted)
                reached = int(np.clip(convergence.ess.min(), shown, wanted))
                advance(reached - shown)
                shown = reached
                if convergence.is_reached or steps >= max_steps:
                    log_ratios = np.hstack([each.log_ratios for each in settled])
                    return Chains(draws, convergence, steps, bridge_sampling_evidence(log_ratios))
