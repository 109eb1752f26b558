"""The marginal likelihood of the data, by bridge sampling."""

from __future__ import annotations

import math

import numpy as np
from scipy import optimize, special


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


def bridge_sampling_error(log_ratios: np.ndarray, log_evidence: float, ess: float) -> float:
    """Return the estimate's standard error (Frühwirth-Schnatter 2004), which grows as the
    proposal overlaps the posterior less. ``ess`` is that of the posterior's draws.
    """
    overlap = special.expit(log_evidence - log_ratios[0]).mean()
    count = min(ess, log_ratios.shape[1])
    return math.sqrt(max(1 / overlap - 2, 0) / count) if overlap > 0 else math.inf
