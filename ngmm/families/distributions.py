"""Distributions that scipy lacks, or loses at the limits of their parameters.

It imports scipy.stats, which is slow, so families import it only when asked for a distribution.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from scipy import special, stats

from ngmm.families.beta_binomial_tails import beta_binomial_cdf
from ngmm.families.links import Link

LARGEST_COUNT_MEAN = 1e15  # numpy cannot draw counts much larger


class Conditional(ABC):
    """The part of a frozen scipy distribution that the package uses, for a response from 0 up."""

    is_discrete = True

    @abstractmethod
    def cdf(self, y: Any) -> np.ndarray: ...

    @abstractmethod
    def sf(self, y: Any) -> np.ndarray: ...

    @abstractmethod
    def rvs(self, size: Any, random_state: np.random.Generator) -> np.ndarray: ...

    def ppf(self, q: Any) -> np.ndarray:
        return least_with_tail(self, 1 - np.asarray(q), self.is_discrete)


def least_with_tail(distribution: Any, tail: np.ndarray, is_discrete: bool) -> np.ndarray:
    """The least y from 0 up with P(Y > y) <= tail, by bisection."""
    above_zero = distribution.sf(0.0) > tail
    low, high = np.zeros(above_zero.shape), np.ones(above_zero.shape)
    for _ in range(250):
        if not (short := distribution.sf(high) > tail).any():
            break
        low, high = np.where(short, high, low), np.where(short, 4 * high, high)
    for _ in range(100):
        if (high - low <= (1 if is_discrete else 1e-12 * high))[above_zero].all():
            break
        middle = np.ceil((low + high) / 2) if is_discrete else (low + high) / 2
        short = distribution.sf(middle) > tail
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return high * above_zero


class _GammaPoisson(stats.rv_discrete):
    """The negative binomial by its mean and `excess`, with variance mean * (1 + excess).

    scipy's takes p = 1 / (1 + excess), which rounds to 1 as the counts become Poisson.
    """

    def _argcheck(self, mu: Any, excess: Any) -> Any:
        return (mu >= 0) & (excess > 0)

    def _logpmf(self, k: Any, mu: Any, excess: Any) -> Any:
        size, more = mu / excess, np.maximum(k, 1)
        ways = np.where(k > 0, -np.log(more) - special.betaln(size, more), 0)
        return ways - size * np.log1p(excess) - k * np.log1p(1 / excess)

    def _pmf(self, k: Any, mu: Any, excess: Any) -> Any:
        return np.exp(self._logpmf(k, mu, excess))

    def _cdf(self, k: Any, mu: Any, excess: Any) -> Any:
        return _beta_tail(np.floor(k) + 1, mu / excess, excess, upper=True)

    def _sf(self, k: Any, mu: Any, excess: Any) -> Any:
        return _beta_tail(np.floor(k) + 1, mu / excess, excess, upper=False)

    def _ppf(self, q: Any, mu: Any, excess: Any) -> Any:
        return least_with_tail(self(mu, excess), 1 - q, is_discrete=True)

    def _rvs(self, mu: Any, excess: Any, size: Any = None, random_state: Any = None) -> Any:
        rate = random_state.gamma(mu / excess, excess, size)
        return random_state.poisson(np.minimum(rate, 1000 * LARGEST_COUNT_MEAN), size)

    def _stats(self, mu: Any, excess: Any) -> Any:
        variance = mu * (1 + excess)
        skew = (1 + 2 * excess) / np.sqrt(variance)
        return mu, variance, skew, (1 + 6 * excess * (1 + excess)) / variance


gamma_poisson = _GammaPoisson(name="negative_binomial", shapes="mu, excess")


def _beta_tail(a: Any, b: Any, odds: Any, upper: bool) -> np.ndarray:
    """Of Beta(a, b) at odds / (1 + odds), measured from the nearer end."""
    flip = odds > 1
    a, b, x = np.where(flip, b, a), np.where(flip, a, b), np.minimum(odds, 1) / (1 + odds)
    below = special.betainc(a, b, x)
    found = np.where(flip == upper, below, 1 - below)
    if (lost := (flip != upper) & (found < 1e-4)).any():  # betaincc takes many times as long
        found[lost] = special.betaincc(a[lost], b[lost], np.broadcast_to(x, lost.shape)[lost])
    return found


class BetaBinomialCounts(Conditional):
    """The beta-binomial distribution, whose tails scipy sums for one cell at a time."""

    def __init__(self, trials: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
        self.trials, self.a, self.b = np.rint(trials), a, b

    def cdf(self, y: Any) -> np.ndarray:
        return self._up_to(np.floor(y), self.a, self.b)

    def sf(self, y: Any) -> np.ndarray:
        return self._up_to(self.trials - np.floor(y) - 1, self.b, self.a)

    def rvs(self, size: Any, random_state: np.random.Generator) -> np.ndarray:
        chance = random_state.beta(self.a, self.b, size)
        return random_state.binomial(self.trials.astype(np.int64), chance)

    def _up_to(self, most: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return beta_binomial_cdf(most, self.trials, a, b)


class CompoundPoisson(Conditional):
    """The sum of a Poisson number of gamma variables."""

    is_discrete = False

    def __init__(self, rate: np.ndarray, shape: float, scale: np.ndarray) -> None:
        self.rate, self.shape, self.scale = np.minimum(rate, LARGEST_COUNT_MEAN), shape, scale

    def cdf(self, y: Any) -> np.ndarray:
        return np.where(np.less(y, 0), 0, np.exp(-self.rate) + self._sum(y, special.gammainc))

    def sf(self, y: Any) -> np.ndarray:
        return np.where(np.less(y, 0), 1, self._sum(y, special.gammaincc))

    def rvs(self, size: Any, random_state: np.random.Generator) -> np.ndarray:
        return random_state.gamma(random_state.poisson(self.rate, size) * self.shape, self.scale)

    def _sum(self, y: Any, tail: Any) -> np.ndarray:
        """Over the likely numbers of terms. Where those are many, every so many stand for all."""
        rate, x = np.broadcast_arrays(self.rate, np.maximum(y, 0) / self.scale)
        shape, rate, x = rate.shape, rate.ravel(), x.ravel()
        stride = np.maximum(np.floor(0.6 * np.sqrt(rate / (1 + self.shape))), 1)
        terms = np.maximum(np.floor(rate - 7 * np.sqrt(rate)), 1)
        last = rate + 7 * np.sqrt(rate) + 7 * rate ** (1 / 7) + 2
        total, chances = np.zeros(len(x)), np.zeros(len(x))
        left = np.flatnonzero(np.isfinite(last))
        while len(left):
            j, mean = terms[left], rate[left]
            chance = np.exp(special.xlogy(j, mean) - mean - special.gammaln(j + 1))
            total[left] += chance * tail(j * self.shape, x[left])
            chances[left] += chance
            terms[left] += stride[left]
            left = left[terms[left] <= last[left]]
        return (total / np.maximum(chances, 1e-300) * -np.expm1(-rate)).reshape(shape)


class Categories(Conditional):
    """Places from 0, with link(P(y <= j)) = cuts[..., j] - eta."""

    def __init__(self, link: Link, cuts: np.ndarray, eta: np.ndarray) -> None:
        self.link, self.cuts, self.eta = link, cuts, eta

    def cdf(self, y: Any) -> np.ndarray:
        return self._tail(y, self.link.log_mean, 0.0)

    def sf(self, y: Any) -> np.ndarray:
        return self._tail(y, self.link.log_complement, 1.0)

    def rvs(self, size: Any, random_state: np.random.Generator) -> np.ndarray:
        noise = self.link(torch.from_numpy(random_state.random(size))).numpy()
        latent = self.eta + noise
        return np.asarray(sum(latent > cut for cut in np.moveaxis(self.cuts, -1, 0)))

    def _tail(self, y: Any, log_tail: Any, before: float) -> np.ndarray:
        count = self.cuts.shape[-1]
        place = np.clip(np.nan_to_num(y), 0, count - 1).astype(np.int64)
        if self.cuts.ndim == 1:
            cut = self.cuts[place]
        else:
            cut = np.take_along_axis(self.cuts, place[..., None], axis=-1)[..., 0]
        inside = log_tail(torch.as_tensor(cut - self.eta)).exp().numpy()
        return np.where(np.less(y, 0), before, np.where(y < count, inside, 1 - before))
