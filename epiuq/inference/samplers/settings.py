"""Every number that tunes the samplers, each with its reason.

None of them changes what the chains converge to. A number with no source beside it is a judgement,
which the coverage studies in ``validation`` bear out.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SamplerSettings:
    max_parameters: int = 2000  # both samplers keep dense matrices of this size

    # Convergence (Vehtari and others 2021).
    chains: int = 4  # their minimum, for R-hat to show disagreement
    r_hat: float = 1.01  # their threshold
    # With this many times the wanted draws, a few slow walkers are not worth waiting for.
    spare_draws: int = 3
    r_hat_with_spare_draws: float = 1.025
    r_hat_by_chance: float = 10.0  # over the effective draws: what is left even after mixing
    draws_per_walker: float = 1.5  # with fewer, the walkers have hardly left their starts

    # The population. Proposals learn the posterior's shape from it, so it grows with dimension.
    min_walkers: int = 1024  # an ODE's batch of this size costs little more than a small one
    walkers_per_parameter: int = 32
    min_filtered_walkers: int = 96  # each costs a whole filter
    filtered_walkers_per_parameter: int = 16
    max_filtered_walkers: int = 2048

    # Tempering (Del Moral, Doucet and Jasra 2006).
    max_prior_batches: int = 6  # in search of draws under which the data are possible
    rare_possible: int = 50  # if under one draw in this many is possible, filters are too small
    kept_ess: float = 0.5  # of the weights at each temperature, the usual choice
    max_temperatures: int = 200  # a guard: the steps grow geometrically
    accepted_moves: float = 2.5  # for each walker at each temperature, so that copies part
    max_moves: int = 16
    filtered_accepted_moves: float = 0.8  # a filter is dear, and the later chains make up for it
    filtered_max_moves: int = 5

    # The chains.
    min_steps: int = 12  # R-hat needs a few draws from each walker
    kept_draws: int = 4000  # as Stan keeps by default
    kept_per_effective_draw: int = 3  # so that thinning loses little
    max_snapshots: int = 64  # of the population, which bounds memory in a long run

    # Proposals.
    reach: float = 4.0  # in z, beyond all that was visited; further out, runs only waste time
    first_mixture_share: float = 0.6
    mixture_share_limits: tuple[float, float] = (0.15, 0.9)  # neither kind of move ever stops
    share_learning_rate: float = 0.3  # averages the jumps of about three steps
    # Differential evolution: a whole difference jumps between modes, the optimal scale of
    # ter Braak (2006) suits a normal, and a third and a tenth of it suit a curved ridge.
    scale_shares: tuple[float, ...] = (0.1, 0.5, 0.25, 0.15)

    # The mixture of t distributions.
    max_components: int = 8
    max_fitted_points: int = 2500  # more would cost more than the runs that they save
    em_rounds: int = 12  # a proposal need not be the best fit
    shrinkage: float = 0.02  # in points, towards the whole cloud; it keeps a thin one invertible
    broad_share: float = 0.04  # of a component as wide as the cloud, for what the others miss
    broad_scale: float = 1.3
    # Degrees of freedom grow with dimension, since heavy tails there waste most proposals.
    tail: float = 6.0
    tail_per_parameter: float = 1.5

    # The size of a filter. A log-likelihood with a variance near 1 gives the most effective draws
    # for the work (Doucet, Pitt, Deligiannidis and Kohn 2015).
    min_particles: int = 32  # two groups of lanes
    max_particles_while_tempering: int = 512  # far from the posterior, no size would do
    max_particles: int = 20_000  # beyond this a fit takes hours
    variance_repeats: int = 4  # filters at each point, to measure the variance
    variance_limits: tuple[float, float] = (0.6, 1.3)  # within these, resizing gains nothing
    variance_after_shrinking: float = 0.7
    noisy_variance: float = 4.0  # chains begin to stick
    unusable_variance: float = 9.0  # they hardly move


SETTINGS = SamplerSettings()


@dataclass(frozen=True)
class HamiltonianSettings:
    from_parameters: int = 21  # with fewer, the population is often quicker, and starts more widely
    walkers: int = 32  # two groups of lanes, which share NumPy's overhead

    # The search for modes.
    starts: int = 32
    few_parameters: int = 50  # up to here gradients are cheap, and there are twice as many starts
    climbing_rounds: tuple[int, ...] = (1, 8)  # the coordinates are chosen before each set
    gain: float = 1e-2  # in the log density; a mode need not be found more exactly
    least_curvature: float = 0.5  # the prior's is 1
    valley: float = 3.0  # in the log density; trajectories cross a shallower one
    light: float = 12.0  # a mode's log mass below the heaviest, with room for Laplace's error
    max_modes: int = 8  # four walkers for each
    crossings: float = 0.02  # of the steps; modes that trajectories join this often are one

    # Warm-up.
    windows: tuple[int, ...] = (12, 20, 24)  # steps, each with a metric from the one before
    room: float = 1.6  # gradients must hold this many times as far out as the draws have been
    acceptance: float = 0.82  # about as in Stan
    often_diverging: float = 0.01  # of the trajectories
    cautious_acceptance: float = 0.95
    duration: float = 2.2  # the longest trajectory at first; a normal's quarter turn is 1.57
    shortest_share: float = 0.35  # of the duration; its length is random, so it cannot resonate
    growth_in_warm_up: float = 1.6  # of the duration; the next metric will do part of the work
    jump: float = 0.5  # mean squared, over twice the variance, for the slowest coordinate
    roughness: float = 5.0  # how many times more rejections than under a normal the step may cause
    slow_mixing: float = 0.08  # effective draws for each draw; with fewer, more warm-up may pay
    shortest_step: float = 1e-3  # below this, even the most leapfrogs go almost nowhere
    max_leapfrogs: int = 256
    divergence: float = 100.0  # as an error in the energy; a stable path makes one of about 1
    tries: int = 4  # of a trajectory that diverges
    shortening: int = 3  # of the step, at each further try

    # The evidence.
    bridge_draws: int = 2000  # from each side
    evidence_error: float = 0.3  # beyond this, the estimate of the error is no good either


HMC = HamiltonianSettings()
