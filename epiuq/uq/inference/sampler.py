"""Sample a posterior with emcee, evaluating half of the walkers in each batch of runs.

Points are normal scores of the priors, so every prior is a standard normal with no edges.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import emcee
import numpy as np

from epiuq.engine import workers
from epiuq.uq.inference.diagnostics import effective_size, r_hat

LogLikelihood = Callable[[np.ndarray], np.ndarray]
POPULATION = 1024
_MOVES_AT_EACH_HEAT = 8
_MOST_HEATS = 200
_TAIL = 5  # degrees of freedom of the independent proposals
GOOD_R_HAT = 1.01
FAIR_R_HAT = 1.025
KEPT_DRAWS = 8000
_FEWEST_KEPT_STEPS = 40


class _IndependentMove(emcee.moves.RedBlueMove):
    """A t distribution fitted to the other walkers: a near-Gaussian posterior mixes at once."""

    def get_proposal(
        self, own: np.ndarray, others: list[np.ndarray], random: np.random.RandomState
    ) -> tuple[np.ndarray, np.ndarray]:
        cloud = np.concatenate(others)
        size = own.shape[1]
        centre = cloud.mean(axis=0)
        spreads, axes = np.linalg.eigh(np.atleast_2d(np.cov(cloud.T)))
        spreads = np.sqrt(np.maximum(spreads, 1e-30))
        new = random.randn(*own.shape) * np.sqrt(_TAIL / random.chisquare(_TAIL, (len(own), 1)))
        logs = [
            np.log1p((z * z).sum(axis=1) / _TAIL) for z in (new, (own - centre) @ axes / spreads)
        ]
        return centre + (new * spreads) @ axes.T, (_TAIL + size) / 2 * (logs[0] - logs[1])


def _sampler(
    log_likelihood: LogLikelihood, heat: float, points: np.ndarray, generator: np.random.Generator
) -> tuple[emcee.EnsembleSampler, emcee.State]:
    def log_posterior(scores: np.ndarray) -> np.ndarray:
        return heat * log_likelihood(scores) - 0.5 * (scores * scores).sum(axis=1)

    moves = [(_DifferentialMove(), 0.5), (_IndependentMove(), 0.5)]
    sampler = emcee.EnsembleSampler(*points.shape, log_posterior, moves=moves, vectorize=True)
    return sampler, emcee.State(
        points, random_state=np.random.RandomState(generator.integers(2**32)).get_state()
    )


class _DifferentialMove(emcee.moves.RedBlueMove):
    """Differential evolution (ter Braak 2006) at mixed scales, for ridges and separate modes."""

    def get_proposal(
        self, own: np.ndarray, others: list[np.ndarray], random: np.random.RandomState
    ) -> tuple[np.ndarray, np.ndarray]:
        cloud = np.concatenate(others)
        usual = 2.38 / np.sqrt(2 * own.shape[1])
        a, b = cloud[random.randint(len(cloud), size=(2, len(own)))]
        scale = random.choice(
            [1, usual, usual / 3, usual / 10], (len(own), 1), p=[0.1, 0.5, 0.25, 0.15]
        )
        return own + scale * (a - b) + 1e-9 * random.randn(*own.shape), np.zeros(len(own))


def tempered(
    log_likelihood: LogLikelihood, points: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Carry draws from the prior to the posterior, by raising the likelihood's power in steps."""
    heat = 0.0
    for _ in range(_MOST_HEATS):
        logs = log_likelihood(points)
        logs = logs - logs.max()
        rise = 1 - heat
        while (weights := np.exp(rise * logs)).sum() ** 2 < 0.4 * np.isfinite(logs).sum() * (
            weights**2
        ).sum():
            rise *= 0.8
        heat = 1.0 if rise == 1 - heat else heat + rise
        points = points[generator.choice(len(points), len(points), p=weights / weights.sum())]
        sampler, state = _sampler(log_likelihood, heat, points, generator)
        points = sampler.run_mcmc(
            state, _MOVES_AT_EACH_HEAT, store=False, skip_initial_state_check=True
        ).coords
        if heat == 1:
            break
    return points


@dataclass(frozen=True)
class Chains:
    scores: np.ndarray  # (draw, chain, parameter)
    r_hat: np.ndarray
    ess: np.ndarray
    steps: int

    @classmethod
    def of(cls, walk: np.ndarray, ess: int) -> Chains:
        """The draws to keep, with rank-normalised split diagnostics (Vehtari et al. 2021)."""
        settled = walk[len(walk) // 5 :]
        count = max(_FEWEST_KEPT_STEPS, max(KEPT_DRAWS, 2 * ess) // walk.shape[1])
        kept = settled[np.unique(np.linspace(0, len(settled) - 1, count).astype(int))]
        by_chain = kept.transpose(1, 0, 2)
        return cls(kept, r_hat(by_chain), effective_size(by_chain), len(walk))


def run_chains(
    log_likelihood: LogLikelihood,
    points: np.ndarray,
    ess: int,
    most_steps: int,
    generator: np.random.Generator,
) -> Chains:
    """Walk until the chains agree and hold ``ess`` effective draws, or ``most_steps`` are taken."""
    # The proposals learn the posterior's shape from the walkers, so more parameters need more.
    walkers = int(np.clip(32 * (points.shape[1] - 1), 64, max(256, 8 * points.shape[1])))
    sampler, state = _sampler(log_likelihood, 1.0, points[:walkers], generator)
    with workers.progress(most_steps, "steps") as advance:
        while True:
            steps = min(max(300, sampler.iteration // 2), most_steps - sampler.iteration)
            state = sampler.run_mcmc(state, steps, skip_initial_state_check=True)
            advance(steps)
            chains = Chains.of(sampler.get_chain(), ess)
            # With draws to spare, a few slow walkers are not worth waiting for.
            allowed = GOOD_R_HAT if chains.ess.min() < 5 * ess else FAIR_R_HAT
            agreed = chains.r_hat.max() <= allowed and chains.ess.min() >= ess
            if agreed or sampler.iteration >= most_steps:
                return chains
