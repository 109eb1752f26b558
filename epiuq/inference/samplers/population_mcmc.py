"""Sample a posterior: tempering carries walkers there from the prior, and then they walk on.

The walkers live on islands that are resampled apart. Each island becomes one chain of the result,
so that agreement between chains is agreement between separate lines of descent.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from epiuq.engine.running import workers
from epiuq.inference.posterior import Population, Posterior
from epiuq.inference.samplers.diagnostics import effective_size, r_hat
from epiuq.inference.samplers.proposals import Proposals
from epiuq.inference.samplers.smc import N_CHAINS

GOOD_R_HAT = 1.01
FAIR_R_HAT = 1.025
KEPT_DRAWS = 4000
_MAX_SNAPSHOTS = 64


def bridge_sampling_evidence(ratios: np.ndarray) -> float:
    """The log evidence, by the optimal bridge (Bennett 1976; Meng and Wong 1996)."""
    current, proposed = ratios

    def imbalance(log_evidence: float) -> float:
        forward = special.logsumexp(special.log_expit(proposed - log_evidence))
        return float(forward - special.logsumexp(special.log_expit(log_evidence - current)))

    finite = ratios[np.isfinite(ratios)]
    if not np.isfinite(proposed).any():
        return math.nan
    return optimize.brentq(imbalance, finite.min() - 50, finite.max() + 50, maxiter=2000)


@dataclass(frozen=True)
class Chains:
    population: Population  # by chain, then by draw
    r_hat: np.ndarray
    ess: np.ndarray
    steps: int
    log_evidence: float = math.nan

    @classmethod
    def of(cls, snapshots: Sequence[Population], ess: int, steps: int) -> Chains:
        """The draws to keep. In a chain, each walker's draws follow those of its nearest kin."""
        walkers = len(snapshots[0])
        count = max(4, -(-max(KEPT_DRAWS, 3 * ess) // walkers))
        kept = np.unique(np.linspace(0, len(snapshots) - 1, count).round().astype(int))
        by_step = Population.joined([snapshots[at] for at in kept])
        population = by_step[np.arange(len(by_step)).reshape(-1, walkers).T.ravel()]
        size = population.z.shape[1]
        by_walker = population.z.reshape(N_CHAINS, -1, size)
        # In order of time, the halves of a chain differ if the whole population is still drifting.
        in_time = by_step.z.reshape(len(kept), N_CHAINS, -1, size).swapaxes(0, 1)
        r_hats = np.maximum(r_hat(by_walker), r_hat(in_time.reshape(by_walker.shape)))
        return cls(population, r_hats, effective_size(by_walker), steps)


def run_chains(
    density: Posterior,
    population: Population,
    ess: int,
    most_steps: int,
    generator: np.random.Generator,
) -> Chains:
    """Walk until the chains agree and hold ``ess`` effective draws, or ``most_steps`` are taken."""
    proposals = Proposals(density, generator)
    snapshots = [(0, population, np.empty((2, 0)))]
    steps = shown = 0
    stride = 1
    # With fewer effective draws than this, the walkers would hardly have left their starts.
    wanted = max(ess, 3 * len(population) // 2)
    with workers.progress(wanted, "effective draws") as advance:
        while True:
            proposals.learn(np.array([each.z for _, each, _ in snapshots[len(snapshots) // 3 :]]))
            for _ in range(min(max(4, steps // 4), most_steps - steps)):
                transition = proposals.step(population, 1.0)
                population = transition.population
                steps += 1
                if steps % stride == 0:
                    snapshots.append((steps, population, transition.ratios))
            if len(snapshots) > max(_MAX_SNAPSHOTS, 12 * ess // len(population)):
                snapshots = snapshots[::2]
                stride *= 2
            if steps < min(12, most_steps):
                continue
            settled = [each for each in snapshots if each[0] > steps // 4]
            chains = Chains.of([each for _, each, _ in settled], ess, steps)
            reached = int(np.clip(chains.ess.min(), shown, wanted))
            advance(reached - shown)
            shown = reached
            # With draws to spare, a few slow walkers are not worth waiting for.
            allowed = GOOD_R_HAT if chains.ess.min() < 3 * wanted else FAIR_R_HAT
            allowed = max(allowed, 1 + 10 / wanted)  # what chance alone leaves in a short run
            agreed = chains.r_hat.max() <= allowed and chains.ess.min() >= wanted
            if agreed or steps >= most_steps:
                ratios = np.hstack([ratios for *_, ratios in settled])
                return replace(chains, log_evidence=bridge_sampling_evidence(ratios))
