"""Shares, and successes whose chance varies from row to row.

The dispersion is 1 / (a + b) of the beta distribution, so that it grows with the variance.
"""

from typing import Any

import numpy as np
from torch import Tensor

from ngmm.families.arguments import DISPERSION, MAIN, Arguments, Expansion
from ngmm.families.base import Family
from ngmm.families.discrete import Binomial
from ngmm.families.links import FLOOR
from ngmm.families.stirling import gamma_slopes, log_rising, rising_slopes

_LINKS = ("logit", "probit", "cloglog")


class Beta(Family):
    """Variance `mean * (1 - mean) * scale / (1 + scale)`. A weight divides the scale."""

    name, support, default_link = "beta", "unit", "logit"
    _links, _weight_multiplies, _multimodal = _LINKS, False, True

    def row_kernel(self, y: Tensor, weight: Tensor, at: Arguments) -> Tensor:
        log_size = (weight / at.dispersion).log()
        log_a, log_b = (
            f(at.eta) + log_size for f in (self.link.log_mean, self.link.log_complement)
        )
        a, b = log_a.exp(), log_b.exp()
        # lgamma(a) = lgamma(a + 1) - log a, which survives an a that underflows.
        normaliser = log_a + log_b - (a + 1).lgamma() - (b + 1).lgamma()
        return normaliser + a * y.log() + b * (-y).log1p()

    def row_constant(self, y: Tensor, weight: Tensor, at: Arguments) -> Tensor:
        return (weight / at.dispersion).lgamma() - y.log() - (-y).log1p()

    def variance(self, mean: Tensor, dispersion: Tensor) -> Tensor:
        return mean * (1 - mean) * dispersion / (1 + dispersion)

    def row_variance(self, weight: Tensor, at: Arguments) -> Tensor:
        return self.variance(self.mean(at.eta), at.dispersion / weight)

    def distribution(self, mean: np.ndarray, weight: np.ndarray, dispersion: Any) -> Any:
        from scipy import stats

        return stats.beta(*_shapes(mean, dispersion / weight))

    def _expansion(
        self, y: Tensor, weight: Tensor, at: Arguments, names: tuple[str, ...]
    ) -> Expansion | None:
        if self.link.name != "logit":
            return None
        shares, sides = (at.eta.sigmoid(), (-at.eta).sigmoid()), []
        for share, log_y in zip(shares, (y.log(), (-y).log1p()), strict=True):
            shape = share * (weight / at.dispersion)
            digamma, trigamma = gamma_slopes(shape + 1)
            first = (log_y - digamma).mul_(shape)
            sides.append((first + 1, first.addcmul_(trigamma, shape.square(), value=-1)))
        return _by_logit(self.row_kernel(y, weight, at), shares, sides, names)


class BetaBinomial(Family):
    """Successes in known trials, correlated by `scale / (1 + scale)` within a row."""

    name, support, default_link = "beta_binomial", "binomial", "logit"
    _links, _weight_multiplies, _multimodal = _LINKS, False, True

    def row_kernel(self, y: Tensor, weight: Tensor, at: Arguments) -> Tensor:
        log_size, successes = -at.dispersion.log(), (y * weight).round()
        return (
            log_rising(self.link.log_mean(at.eta) + log_size, successes)
            + log_rising(self.link.log_complement(at.eta) + log_size, weight - successes)
            - log_rising(log_size, weight)
        )

    log_constant = Binomial.log_constant

    def variance(self, mean: Tensor, dispersion: Tensor) -> Tensor:
        return mean * (1 - mean)

    def row_variance(self, weight: Tensor, at: Arguments) -> Tensor:
        inflation = (1 + weight * at.dispersion) / (1 + at.dispersion)
        return super().row_variance(weight, at) * inflation

    def distribution(self, mean: np.ndarray, weight: np.ndarray, dispersion: Any) -> Any:
        from ngmm.families.distributions import BetaBinomialCounts

        return BetaBinomialCounts(weight, *_shapes(mean, dispersion))

    def _expansion(
        self, y: Tensor, weight: Tensor, at: Arguments, names: tuple[str, ...]
    ) -> Expansion | None:
        if self.link.name != "logit":
            return None
        shares, successes = (at.eta.sigmoid(), (-at.eta).sigmoid()), (y * weight).round()
        counts = zip(shares, (successes, weight - successes), strict=True)
        sides = [rising_slopes(share / at.dispersion, n) for share, n in counts]
        found = _by_logit(self.row_kernel(y, weight, at), shares, sides, names)
        if DISPERSION in names:
            first, second = rising_slopes(
                (1 / at.dispersion).expand_as(weight * at.dispersion), weight
            )
            found.slopes[DISPERSION] += first
            found.curvatures[DISPERSION, DISPERSION] += second
        return found


def _by_logit(
    kernel: Tensor,
    shares: tuple[Tensor, Tensor],
    sides: list[tuple[Tensor, Tensor]],
    names: tuple[str, ...],
) -> Expansion:
    """From the mean and its complement, and two derivatives in each of log a and log b."""
    (mean, rest), ((a1, a2), (b1, b2)) = shares, sides
    total, by_a, by_b = a1 + b1, rest * a2, mean * b2
    slopes = {MAIN: (rest * a1).addcmul_(mean, b1, value=-1)}
    pairs = {(MAIN, MAIN): (mean * total).sub_(by_a).mul_(rest).addcmul_(mean, by_b, value=-1)}
    if DISPERSION in names:
        slopes[DISPERSION] = total.neg_()
        pairs |= {(MAIN, DISPERSION): by_a.sub_(by_b), (DISPERSION, DISPERSION): (a2 + b2).neg_()}
    return Expansion(kernel, slopes, pairs)


def _shapes(mean: np.ndarray, dispersion: Any) -> tuple[np.ndarray, np.ndarray]:
    return np.maximum(mean, FLOOR) / dispersion, np.maximum(1 - mean, FLOOR) / dispersion
