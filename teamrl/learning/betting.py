"""A lower confidence bound on a mean, by betting against it."""

import math

import numpy as np
from scipy.special import logsumexp

# Shares of the wealth. Samples that hardly vary want all of it, and noisy ones about 1/√n.
BETS = np.array([1 - 1e-6, 0.9, *(0.7 * 0.6 ** np.arange(12))])
HALVINGS = 50


def least_mean(samples: np.ndarray, low: float, error: float) -> float:
    """Of independent samples that can never be under `low`. It fails with the chance `error`.

    A bettor stakes a share λ of their wealth on each sample, at the odds that a mean of m makes
    fair. If m is the mean, their wealth stays under 1/`error` but for that chance, and so does the
    mean wealth of several bettors. Wealth falls as m rises, so every m that reaches it is too low.
    """
    if not (len(samples) and math.isfinite(low)):
        return low
    above, counts = np.unique(np.maximum(samples - low, 0), return_counts=True)
    refuted, possible = 0.0, float(above @ counts / counts.sum())
    for _ in range(HALVINGS if possible > 0 else 0):
        mean = (refuted + possible) / 2
        wealth = logsumexp(np.log1p(BETS[:, None] * (above / mean - 1)) @ counts, b=1 / len(BETS))
        refuted, possible = (mean, possible) if wealth >= -math.log(error) else (refuted, mean)
    return low + refuted
