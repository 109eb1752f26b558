"""Random streams: SplitMix64 (Steele, Lea and Flood 2014), one for each run.

The k-th word of a stream is a hash of key + k * gamma. Both come from the seed, the sample and
the replicate, so a run does not depend on what it is computed beside.
"""

from __future__ import annotations

import secrets
from enum import IntEnum, unique

import numpy as np

from epiuq.compiler.math.float64 import minus_log
from epiuq.compiler.random.splitmix import GOLDEN, hashed, mix, unit_interval
from epiuq.errors import whole_number
from epiuq.expressions.graph import Node, apply, symbol, word

KEY = symbol("stream key")
GAMMA = symbol("stream gamma")


@unique
class Purpose(IntEnum):
    """The separate uses of a call's seed. Changing a number would change seeded results."""

    PRIOR_DRAWS = 0  # and the design of a sensitivity method, which takes their place
    REPORTING = 1
    SCENARIO_DRAWS = 2
    FRESH_FILTERS = 3
    TRAJECTORY_CHOICE = 4
    PAST_RUNS = 5
    SPLITTING = 2**32  # the numbers below it count the stages of splitting


@unique
class FilterPurpose(IntEnum):
    """The separate uses of a fit's seed. A saved fit runs its filters again from these."""

    PARTICLES = 0
    RESAMPLING = 1
    PILOT = 2
    PATCHES = 3


@unique
class BacktestPurpose(IntEnum):
    """The separate uses of the seed at each origin of a backtest."""

    FIT = 0
    FORECAST = 1
    BASELINE = 2


def read_seed(seed: int | None) -> int:
    return secrets.randbits(32) if seed is None else whole_number("seed", seed, least=0)


def subseed(seed: int, *purpose: int) -> int:
    """Return a seed for a separate part of one analysis."""
    return int(np.random.SeedSequence([seed, *purpose]).generate_state(1, np.uint64)[0] >> 1)


def open_streams(seed: int, samples: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    """Return the key and gamma of each (sample, replicate) pair, as (2, run)."""
    golden = np.uint64(GOLDEN)
    roots = mix(np.array([[seed], [seed + 2**63]], np.uint64) + golden)
    return branched(mix(roots + golden * samples.astype(np.uint64)), replicates)


def branched(streams: np.ndarray, branches: np.ndarray) -> np.ndarray:
    """Return new streams, which are independent of these and of their other branches."""
    words = mix(streams + np.uint64(GOLDEN) * branches.astype(np.uint64))
    gamma = words[1] | np.uint64(1)
    # A gamma with long runs of equal bits mixes poorly.
    weak = np.bitwise_count(gamma ^ (gamma >> np.uint64(1))) < 24
    words[1] = np.where(weak, gamma ^ np.uint64(0xAAAAAAAAAAAAAAAA), gamma)
    return words


def moved_on(streams: np.ndarray) -> np.ndarray:
    """Return the streams from a far place.

    An exact solver has looked at the next word when it stops.
    """
    return np.stack([mix(~streams[0]), streams[1]])


def on_interval(streams: np.ndarray, interval: int | np.ndarray) -> np.ndarray:
    """Return the streams for one interval of runs that stop and go on.

    Each has 2^40 words of its own.
    """
    return np.stack([streams[0] + streams[1] * (np.uint64(interval) << np.uint64(40)), streams[1]])


def uniforms(streams: np.ndarray, counters: np.ndarray) -> np.ndarray:
    """Return the streams' values at ``counters``, strictly inside (0, 1), as (run, counter)."""
    words = mix(streams[0, :, None] + streams[1, :, None] * counters.astype(np.uint64))
    return ((words >> np.uint64(12)) + 0.5) * 2.0**-52


class Stream:
    """Traces draws from a run's stream. Storing ``key`` in KEY uses them up."""

    def __init__(self) -> None:
        self.key = KEY
        self._spare: Node | None = None

    def tick(self) -> Node:
        self.key = apply("iadd", self.key, GAMMA)
        return self.key

    def uniform(self) -> Node:
        """A word serves twice, the second time with its halves swapped, since hashing is dear.

        Each number has all of its 52 bits, and the two are independent in their first 32.
        """
        if (bits := self._spare) is not None:
            self._spare = None
            swapped = apply("ior", apply("shr", bits, word(32)), apply("imul", bits, word(2**32)))
            return unit_interval(swapped)
        self._spare = hashed(self.tick())
        return unit_interval(self._spare)

    def exponential(self) -> Node:
        return minus_log(self.uniform())
