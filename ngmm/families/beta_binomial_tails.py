"""The beta-binomial's distribution function, at a cost that does not grow with the trials."""

import numpy as np
import torch
from scipy import special

from ngmm.families.stirling import log_rising

_LONGEST_SUM = 1000  # of probabilities; beyond it, an integral is cheaper
_LEAST_SHAPE = 100  # from which the logit of a beta variable is near enough to normal for `_NODES`
# In standard deviations. At this step the trapezoid rule's error is 1e-12, and at this reach it
# holds for tails down to 1e-50.
_NODES = np.arange(-35, 36) * 0.6
_LEAST_COMPLEMENT = 1e-7  # a smaller difference from 1 is mostly rounding
_CELLS_AT_ONCE = 2**14


def beta_binomial_cdf(most: np.ndarray, n: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return P(at most so many successes in n trials), where the chance is Beta(a, b)."""
    arrays = np.broadcast_arrays(most, n, a, b)
    most, n, a, b = (x.ravel() for x in arrays)
    found, is_inside = (most >= n).astype(np.float64), (most >= 0) & (most < n)
    is_short = is_inside & (most <= _LONGEST_SUM)
    is_near_end = is_inside & ~is_short & (n - most < _LEAST_SHAPE)
    found[is_short] = _summed(*(x[is_short] for x in (most, n, a, b)))
    found[is_near_end] = 1 - _summed(*(x[is_near_end] for x in (n - most - 1, n, b, a)))
    is_lost = is_near_end & (found < _LEAST_COMPLEMENT)
    found[is_lost] = _summed(*(x[is_lost] for x in (most, n, a, b)))
    rest = np.flatnonzero(is_inside & ~is_short & ~is_near_end)
    for cells in np.split(rest, range(_CELLS_AT_ONCE, len(rest), _CELLS_AT_ONCE)):
        found[cells] = _integrated(*(x[cells] for x in (most, n, a, b)))
    return found.reshape(arrays[0].shape)


def _summed(most: np.ndarray, n: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Add up the probabilities from zero, each found from the one before."""
    if not len(most):
        return np.zeros(0)
    order = np.argsort(-most, kind="stable")
    most, n, a, b = (x[order] for x in (most, n, a, b))
    rising = (log_rising(torch.tensor(x).log(), torch.tensor(n)).numpy() for x in (b, a + b))
    log_chance = np.subtract(*rising)
    total = np.exp(log_chance)
    for k in range(int(most.max(initial=0))):
        left = slice(np.searchsorted(-most, -k))
        ratio = (n[left] - k) * (a[left] + k) / ((k + 1) * (b[left] + (n[left] - k - 1)))
        log_chance[left] += np.log(ratio)
        total[left] += np.exp(log_chance[left])
    return np.minimum(total, 1)[np.argsort(order)]


def _integrated(most: np.ndarray, n: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Find P(chance < U), where U ~ Beta(most + 1, n - most) is an order statistic of the trials.

    The narrower of the two variables is integrated over, on the logit scale, so that the other's
    distribution function is smooth between the nodes.
    """
    c, d = most + 1.0, n - most
    over_order = 1 / c + 1 / d <= 1 / a + 1 / b
    # Turning both variables into their complements exchanges their roles.
    p, q, r, s = (x[:, None] for x in np.where(over_order, [c, d, a, b], [b, a, d, c]))
    steps, share = _NODES * np.sqrt(1 / p + 1 / q), p / (p + q)
    weights = np.exp(p * steps - (p + q) * np.log1p(share * np.expm1(steps)))
    below = special.betainc(r, s, special.expit(np.log(p / q) + steps))
    return (weights * below).sum(axis=1) / weights.sum(axis=1)
