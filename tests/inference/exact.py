"""Exact answers for a small SIR, by the forward-backward algorithm over all of its states."""

from functools import cache

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply

SIZE = 50
S, I = np.array([(s, i) for s in range(49) for i in range(SIZE + 1 - s)]).T
INDEX = {pair: at for at, pair in enumerate(zip(S, I))}


@cache
def generator(beta, gamma):
    matrix = sparse.dok_array((len(S), len(S)))
    for (s, i), at in INDEX.items():
        for target, rate in (((s - 1, i + 1), beta * s * i / SIZE), ((s, i - 1), gamma * i)):
            if rate:
                matrix[at, INDEX[target]] = rate
                matrix[at, at] -= rate
    return matrix.tocsr()


def smoothed(times, counts, beta=1.0, gamma=0.35):
    """Each count's log-likelihood given those before, and the mean of I given them all."""
    rates = generator(beta, gamma)
    gaps = np.diff(times, prepend=0)
    weights = [np.ones(len(I)) if np.isnan(y) else stats.poisson.pmf(y, 0.8 * I) for y in counts]
    belief = np.eye(1, len(S), INDEX[48, 2])[0]
    beliefs, logs = [], []
    for gap, weight in zip(gaps, weights):
        belief = expm_multiply(rates.T * gap, belief) * weight
        logs.append(np.log(belief.sum()))
        belief = belief / belief.sum()
        beliefs.append(belief)
    future, means = np.ones(len(S)), []
    for gap, weight, belief in zip(gaps[::-1], weights[::-1], beliefs[::-1]):
        means.insert(0, np.average(I, weights=belief * future))
        future = expm_multiply(rates * gap, future * weight)
    return np.array(logs), np.array(means)
