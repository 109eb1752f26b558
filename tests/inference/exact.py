"""Exact answers: for a small SIR, by the forward algorithm, and for a random walk, by Kalman's."""

from functools import cache

import numpy as np
from scipy import sparse, special, stats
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


@cache
def step_matrix(shock_sd, step=0.25, beta=1.0, gamma=0.35):
    """One Euler-multinomial step. Gamma noise on transmission is integrated by Gauss's rule."""
    shocks, weights = [1.0], np.ones(1)
    if shock_sd:
        shape = step / shock_sd**2
        nodes, weights = special.roots_genlaguerre(120, shape - 1)
        shocks, weights = nodes / shape, weights / weights.sum()
    matrix = np.zeros((len(S), len(S)))
    first = np.array([INDEX[s, 0] for s in range(49)])
    for (s, i), at in INDEX.items():
        new, gone = np.arange(s + 1)[:, None], np.arange(i + 1)
        risks = -np.expm1(-step * beta * i / SIZE * np.array(shocks))
        infections = stats.binom.pmf(new, s, risks) @ weights
        recoveries = stats.binom.pmf(gone, i, -np.expm1(-step * gamma))
        matrix[at, first[s - new] + i + new - gone] = np.outer(infections, recoveries)
    return np.linalg.matrix_power(matrix, round(1 / step))


def filtered(counts, advance):
    """The log-likelihood of daily counts, the mean of I at the last, and the next day's count."""
    belief = np.eye(1, len(S), INDEX[48, 2])[0]
    for count in counts:
        belief = advance(belief) * stats.poisson.pmf(count, 0.8 * I)
    evidence = belief.sum()
    return np.log(evidence), belief @ I / evidence, 0.8 * advance(belief) @ I / evidence


def stepped(counts, shock_sd=0):
    return filtered(counts, lambda belief: belief @ step_matrix(shock_sd))


def continuous(counts, beta=1.0, gamma=0.35):
    rates = (beta * generator(1, 0) + gamma * generator(0, 1)).T
    return filtered(counts, lambda belief: expm_multiply(rates, belief))


# The posterior of the small SIR. `test_the_exact_posterior` works these out, which takes a minute.
POSTERIOR = {
    "beta": (1.3077, 0.3338),
    "gamma": (0.2927, 0.0540),
    "log evidence": -33.9856,
    "I at the origin": 5.2350,
    "next count": 3.2394,
}


def posterior(counts):
    """Integrate over beta in (0.2, 2.5) and gamma in (0.1, 0.8), by Gauss-Legendre rules."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    beta, gamma = (each.ravel() for each in np.meshgrid(1.35 + 1.15 * nodes, 0.45 + 0.35 * nodes))
    logs, infected, ahead = np.transpose([continuous(counts, *pair) for pair in zip(beta, gamma)])
    mass = np.outer(weights, weights).ravel() / 4 * np.exp(logs)

    def moments(values):
        mean = np.average(values, weights=mass)
        return mean, np.sqrt(np.average((values - mean) ** 2, weights=mass))

    return {
        "beta": moments(beta),
        "gamma": moments(gamma),
        "log evidence": np.log(mass.sum()),
        "I at the origin": moments(infected)[0],
        "next count": moments(ahead)[0],
    }


def kalman(times, values, level=10.0, walk_sd=0.6, noise_sd=0.8):
    """The log-likelihood of a random walk seen with noise, and its last level's mean and sd."""
    total = variance = 0.0
    for gap, value in zip(np.diff(times, prepend=0), values):
        variance += gap * walk_sd**2
        if not np.isnan(value):
            total += stats.norm.logpdf(value, level, np.sqrt(variance + noise_sd**2))
            gain = variance / (variance + noise_sd**2)
            level += gain * (value - level)
            variance *= 1 - gain
    return total, level, np.sqrt(variance)
