"""The hash of SplitMix64 (Steele, Lea and Flood 2014), for arrays and for graphs."""

from __future__ import annotations

import numpy as np

from epiuq.expressions.graph import Node, apply, word

ONE_BITS = 0x3FF << 52
GOLDEN = 0x9E3779B97F4A7C15
MULTIPLIERS = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)


def mix(words: np.ndarray) -> np.ndarray:
    """Return the hash, for NumPy arrays."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(MULTIPLIERS[0])
    words = (words ^ (words >> np.uint64(27))) * np.uint64(MULTIPLIERS[1])
    return words ^ (words >> np.uint64(31))


def hashed(bits: Node) -> Node:
    for shift, multiplier in zip((30, 27), MULTIPLIERS):
        bits = apply("imul", apply("ixor", bits, apply("shr", bits, word(shift))), word(multiplier))
    return apply("ixor", bits, apply("shr", bits, word(31)))


def unit_interval(bits: Node) -> Node:
    return apply("ior", apply("shr", bits, word(12)), word(ONE_BITS)) - (1 - 2.0**-53)
