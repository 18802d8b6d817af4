"""Shares, and successes whose chance varies from row to row.

The dispersion is 1 / (a + b) of the beta distribution, so that it grows with the variance.
"""

from typing import Any

import numpy as np
from torch import Tensor

from ngmm.families.arguments import Arguments
from ngmm.families.base import Family
from ngmm.families.discrete import Binomial
from ngmm.families.links import FLOOR
from ngmm.families.stirling import log_rising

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


def _shapes(mean: np.ndarray, dispersion: Any) -> tuple[np.ndarray, np.ndarray]:
    return np.maximum(mean, FLOOR) / dispersion, np.maximum(1 - mean, FLOOR) / dispersion
