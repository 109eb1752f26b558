"""Hamiltonian Monte Carlo, with many walkers in step, and nothing for the user to tune.

The walkers begin around the posterior's modes. Warm-up learns the coordinates of any hierarchy, a
dense metric for each mode, the step and the length of the trajectories. All walkers take the same
number of leapfrogs, so no lane waits, as it would for the longest tree of NUTS (Hoffman, Radul and
Sountsov 2021). The draws that are kept all come after the last change to the tuning.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from epiuq.engine.running import workers
from epiuq.inference.samplers.density import (
    Chains,
    LogDensity,
    NoGradient,
    Sampler,
    SmoothDensity,
    by_walker,
)
from epiuq.inference.samplers.diagnostics import Convergence, thinning
from epiuq.inference.samplers.evidence import bridge_sampling_error, bridge_sampling_evidence
from epiuq.inference.samplers.modes import modes_of, starting_points
from epiuq.inference.samplers.normal import Normal
from epiuq.inference.samplers.settings import HMC, SETTINGS
from epiuq.inference.samplers.trajectories import Mover, Transition, Walkers

_MOST_LEARNT_FROM = 4000  # draws
_OUTLYING = 96  # points
_TUNING_STEPS = 16


def _around(smooth: SmoothDensity, modes: list[Normal], generator: np.random.Generator) -> Walkers:
    """Draw from each mode's normal, and nearer to its centre where that is far too unlikely."""
    own = [modes[at % len(modes)] for at in range(HMC.walkers)]
    centres = np.array([mode.centre for mode in own])
    offsets = np.array([generator.standard_normal(smooth.size) @ mode.root for mode in own])
    lowest = smooth.exact(centres)[0] - smooth.size - 10
    for _ in range(20):
        if not (too_far := ~(smooth.exact(centres + offsets)[0] > lowest)).any():
            break
        offsets[too_far] /= 2
    else:
        offsets[too_far] = 0
    smooth.settle(centres + offsets)
    return Walkers.at(smooth, centres + offsets)


class _Run:
    """The walkers, and how their moves are tuned."""

    def __init__(
        self, smooth: SmoothDensity, modes: list[Normal], generator: np.random.Generator
    ) -> None:
        self.mover = Mover(smooth, modes, generator)
        self.walkers = _around(smooth, modes, generator)
        self.step = smooth.size**-0.25
        self.duration = HMC.duration
        self.acceptance = HMC.acceptance
        self.steps = 0

    def advance(self, jumps: bool = True, tries: int = HMC.tries) -> Transition:
        mover = self.mover
        start = mover.jump(self.walkers) if jumps else self.walkers
        duration = self.duration * mover.generator.uniform(HMC.shortest_share, 1)
        leapfrogs = min(math.ceil(duration / self.step), HMC.max_leapfrogs)
        transition = mover.trajectory(start, self.step, leapfrogs, tries)
        self.walkers = transition.walkers
        self.steps += 1
        return transition

    def tuning(self, count: int, jumps: bool = True) -> list[Transition]:
        """Move, while the step closes in on the aim for acceptance (Robbins and Monro 1951)."""
        history = []
        for number in range(count):
            history.append(self.advance(jumps, tries=1))
            chances = history[-1].chances
            rejected = 1 - (np.nanmean(chances) if np.isfinite(chances).any() else 0)
            # Where the likelihood itself jumps, no step is short enough to prevent rejections.
            rejected = min(rejected, HMC.roughness * (1 - history[-1].smooth_chances.mean()))
            allowed = 1 - self.acceptance
            # Rejections grow about as the square of the step.
            factor = math.sqrt(allowed / np.clip(rejected, allowed / 3, 8 * allowed))
            self.step = min(self.step * factor ** (2 / (2 + number / 3)), 1.0)
        return history

    def finish_tuning(self, count: int) -> None:
        """Where many trajectories diverge, shorter steps cost less than trying them again."""
        history = self.tuning(count)
        if np.mean([each.diverged for each in history]) > HMC.often_diverging:
            self.acceptance = HMC.cautious_acceptance
            history = self.tuning(count)
        if self.step < HMC.shortest_step:
            raise NoGradient("the posterior is too rough for trajectories to follow")
        self._learn_duration(history, most=2)

    def learn(self, history: Sequence[Transition], with_duration: bool) -> None:
        mover = self.mover
        smooth = mover.smooth
        if with_duration:
            self._learn_duration(history, most=HMC.growth_in_warm_up)
        spaced = history[:: math.ceil(len(history) * HMC.walkers / _MOST_LEARNT_FROM)]
        u = np.vstack([*(each.walkers.u for each in spaced), self.walkers.u])
        gradients = np.vstack([*(each.walkers.gradient for each in spaced), self.walkers.gradient])
        modes = list(mover.modes)
        regions = mover.regions(u)
        if np.mean([each.crossed for each in history]) > HMC.crossings:
            modes, regions = self._joined(u, regions)
        heaviest = np.bincount(regions).argmax()
        judged = regions == heaviest
        curvature = modes[heaviest].refitted(u[judged], gradients[judged]).curvature
        both = np.vstack([u, *(mode.centre for mode in modes)])
        if (moved := smooth.recentre(u[judged], curvature, both)) is not both:
            stretch = moved[: len(u)][judged].std(axis=0) / u[judged].std(axis=0)
            u, centres = np.split(moved, [len(u)])
            modes = [mode.stretched(stretch, centre) for mode, centre in zip(modes, centres)]
            gradients = smooth(u, with_value=False)[1]
        for region, mode in enumerate(modes):
            if (own := regions == region).sum() >= HMC.walkers:
                modes[region] = mode.refitted(u[own], gradients[own])
        smooth.settle(u[-HMC.walkers :])
        outlying = (
            np.array([mode.centre for mode in modes])[regions] * (1 - HMC.room) + HMC.room * u
        )
        smooth.leave_room(outlying[:: math.ceil(len(u) / _OUTLYING)])
        self.mover = replace(mover, modes=modes)
        self.walkers = Walkers.at(smooth, u[-HMC.walkers :])

    def _joined(self, u: np.ndarray, regions: np.ndarray) -> tuple[list[Normal], np.ndarray]:
        """Return the modes with the two nearest as one."""
        modes = list(self.mover.modes)
        centres = np.array([mode.centre for mode in modes])
        gaps = np.array([np.linalg.norm(mode.whitened(centres), axis=1) for mode in modes])
        np.fill_diagonal(gaps, np.inf)
        kept, dropped = sorted(map(int, np.unravel_index(gaps.argmin(), gaps.shape)))
        del modes[dropped]
        return modes, np.where(regions == dropped, kept, regions - (regions > dropped))

    def _learn_duration(self, history: Sequence[Transition], most: float) -> None:
        """Lengthen trajectories until the slowest coordinate moves far enough in one. While a
        move is short, its square grows as the square of the duration.
        """
        u = np.array([each.walkers.u for each in history])
        regions = self.mover.regions(u.reshape(-1, u.shape[2])).reshape(u.shape[:2])
        counted = np.array([each.accepted for each in history])[1:] & (regions[1:] == regions[:-1])
        if counted.sum() < HMC.walkers:
            return
        for region in np.unique(regions):
            u[regions == region] -= u[regions == region].mean(axis=0)
        jumps = (np.diff(u, axis=0)[counted] ** 2).mean(axis=0) / (2 * u.var(axis=(0, 1)))
        factor = np.clip(math.sqrt(HMC.jump / jumps.min()), 0.6, most)
        self.duration = np.clip(self.duration * factor, HMC.duration, HMC.max_leapfrogs * self.step)

    def evidence(self, history: Sequence[Transition], ess: float) -> tuple[float, str]:
        """Bridge the draws to the modes' normals, which were fitted to earlier draws."""
        mover = self.mover
        spaced = history[:: math.ceil(len(history) * HMC.walkers / HMC.bridge_draws)]
        u = np.vstack([each.walkers.u for each in spaced])
        regions = mover.regions(u)
        shares = np.bincount(regions, minlength=len(mover.modes)) / len(u)
        proposed = mover.generator.standard_normal(u.shape)
        for region, mode in enumerate(mover.modes):
            proposed[regions == region] = mode.placed(proposed[regions == region])

        def log_mixture(points: np.ndarray) -> np.ndarray:
            parts = [math.log(s) + m.log_density(points) for s, m in zip(shares, mover.modes) if s]
            return np.logaddexp.reduce(parts, axis=0)

        current = np.concatenate([each.walkers.log_density for each in spaced])
        log_ratios = np.array(
            [current - log_mixture(u), mover.smooth.exact(proposed)[0] - log_mixture(proposed)]
        )
        found = bridge_sampling_evidence(log_ratios)
        if not bridge_sampling_error(log_ratios, found, ess) < HMC.evidence_error:
            return math.nan, "the posterior is too far from normal for bridge sampling"
        return found, ""


class Hamiltonian(Sampler):
    """It needs a gradient, and raises ``NoGradient`` if it cannot have one."""

    name = "hmc"

    def sample(
        self, density: LogDensity, ess: int, max_steps: int, generator: np.random.Generator
    ) -> Chains:
        smooth = density.smooth()
        with workers.progress(2 + len(HMC.windows), "parts of warm-up") as advance:
            points = starting_points(density, smooth, generator)
            advance(1)
            run = _Run(smooth, modes_of(smooth, points), generator)
            advance(1)
            for number, count in enumerate(HMC.windows):
                count = min(count, max_steps // 8 + 1)
                history = run.tuning(count, jumps=number == len(HMC.windows) - 1)
                run.learn(history[count // 4 :], with_duration=number > 0)
                advance(1)
        with workers.progress(ess, "effective draws") as advance:
            history, chains = self._until_converged(run, density, ess, max_steps, advance)
        if not chains.convergence.is_reached:
            return replace(chains, evidence_doubt="the sampler has not converged")
        log_evidence, doubt = run.evidence(history, chains.convergence.ess.min())
        return replace(chains, log_evidence=log_evidence, evidence_doubt=doubt)

    def _until_converged(
        self,
        run: _Run,
        density: LogDensity,
        ess: int,
        max_steps: int,
        advance: Callable[[int], object],
    ) -> tuple[list[Transition], Chains]:
        """Draws that mix slowly become further warm-up."""
        shown = 0
        while True:
            run.finish_tuning(min(_TUNING_STEPS, max_steps // 8 + 1))
            warm_up = run.steps
            history: list[Transition] = []
            goal = max(SETTINGS.min_steps, math.ceil(1.5 * ess / HMC.walkers))
            while True:
                while len(history) < goal and (run.steps < max_steps or len(history) < 4):
                    history.append(run.advance())
                chains = _chains(density, history, ess, run.steps)
                convergence = chains.convergence
                reached = int(np.clip(convergence.ess.min(), shown, ess))
                advance(reached - shown)
                shown = reached
                if convergence.is_reached or run.steps >= max_steps:
                    return history, chains
                shortfall = _shortfall(convergence)
                is_slow = convergence.ess.min() < HMC.slow_mixing * len(history) * HMC.walkers
                is_early = shortfall > 3 and 2 * run.steps < max_steps
                if is_slow and is_early and len(history) >= warm_up:
                    run.learn(history, with_duration=True)
                    break
                goal = math.ceil(len(history) * np.clip(1.08 * shortfall, 1.1, 4))


def _shortfall(convergence: Convergence) -> float:
    """Return about how many times as long the chains must be."""
    by_r_hat = (convergence.r_hat.max() - 1) / (convergence.r_hat_limit - 1)
    return float(max(convergence.wanted / convergence.ess.min(), by_r_hat))


def _chains(density: LogDensity, history: Sequence[Transition], ess: int, steps: int) -> Chains:
    kept = thinning(len(history), HMC.walkers, ess)
    draws = by_walker([history[at].walkers.population for at in kept])
    so_far = np.cumsum([each.diverged for each in history], axis=0)
    return Chains(
        draws,
        Convergence.of(density.parameters(draws.z), HMC.walkers, ess),
        steps,
        divergences=int(so_far[-1].sum()),
        diverging=(np.diff(so_far[kept], axis=0, prepend=0) > 0).T.ravel(),
    )
