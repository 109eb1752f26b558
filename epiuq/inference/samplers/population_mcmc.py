"""Population MCMC: many walkers take Metropolis-Hastings steps together, from an SMC start.

The proposals are refitted to where the walkers have been, at intervals that grow by a quarter each
time, so the adaptation dies away (Roberts and Rosenthal 2007). The first quarter of the steps is
warm-up. The walkers of one part of the SMC population make one chain of the result.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from epiuq.engine.running import workers
from epiuq.inference.samplers.density import Chains, LogDensity, Population, Sampler, by_walker
from epiuq.inference.samplers.diagnostics import Convergence, thinning
from epiuq.inference.samplers.evidence import bridge_sampling_evidence
from epiuq.inference.samplers.proposals import Proposals
from epiuq.inference.samplers.settings import SETTINGS
from epiuq.inference.samplers.smc import population_size, smc_sample


class _Snapshot(NamedTuple):
    step: int
    population: Population
    log_ratios: np.ndarray  # as in ``Transition``


class PopulationMcmc(Sampler):
    """It needs no gradient, and a noisy likelihood will do."""

    name = "population"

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
                kept = [
                    settled[at].population for at in thinning(len(settled), len(population), ess)
                ]
                draws = by_walker(kept)
                convergence = Convergence.of(draws.z, len(population), wanted)
                reached = int(np.clip(convergence.ess.min(), shown, wanted))
                advance(reached - shown)
                shown = reached
                if convergence.is_reached or steps >= max_steps:
                    log_ratios = np.hstack([each.log_ratios for each in settled])
                    return Chains(draws, convergence, steps, bridge_sampling_evidence(log_ratios))
