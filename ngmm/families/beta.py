"""Shares, and successes whose chance varies from row to row.

The dispersion is 1 / (a + b) of the beta distribution, so that it grows with the variance.
"""

from typing import Any

import numpy as np
from torch import Tensor

from ngmm.families.arguments import DISPERSION, MAIN, Arguments, Expansion
from ngmm.families.base import Family
from ngmm.families.discrete import Binomial
from ngmm.families.links import FLOOR, Link
from ngmm.families.stirling import gamma_expansion, log_gamma, log_rising, rising_expansion

_LINKS = ("logit", "probit", "cloglog")


class Beta(Family):
    """The beta distribution, for shares that lie strictly between 0 and 1.

    The variance is `mean * (1 - mean) * scale / (1 + scale)`. So the dispersion, `fit.scale`, is
    the reciprocal of the precision that glmmTMB reports. Exact zeros need `hurdle=`. Its name is
    `"beta"`.

    Args:
        link: `"logit"`, the default, or `"probit"` or `"cloglog"`.

    Example:
        >>> import ngmm
        >>> milk = ngmm.datasets.load("milk")
        >>> fit = ngmm.glmm("protein / 100 ~ Diet + (1 | Cow)", milk, ngmm.Beta())
        >>> round(float(fit.params["Intercept"]), 1)
        -3.3
    """

    name, support, default_link = "beta", "unit", "logit"
    _links, _weight_multiplies, _multimodal = _LINKS, False, True

    def row_kernel(self, y: Tensor, weight: Tensor, at: Arguments) -> Tensor:
        log_a, log_b = _log_shapes(self.link, at.eta, (weight / at.dispersion).log())
        a, b = log_a.exp(), log_b.exp()
        # lgamma(a) = lgamma(a + 1) - log a, which survives an a that underflows.
        normaliser = log_a + log_b - log_gamma(a + 1) - log_gamma(b + 1)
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
        logs, sides = _log_shapes(self.link, at.eta, (weight / at.dispersion).log()), []
        for log_shape, log_y in zip(logs, (y.log(), (-y).log1p()), strict=True):
            shape = log_shape.exp()
            value, digamma, trigamma = gamma_expansion(shape + 1)
            value, first = (
                log_shape.sub_(value).addcmul_(shape, log_y),
                (log_y - digamma).mul_(shape),
            )
            sides.append((value, first + 1, first.addcmul_(trigamma, shape.square_(), value=-1)))
        return _by_logit(at.eta, sides, names)


class BetaBinomial(Family):
    """The beta-binomial distribution, for successes that vary more than a binomial's.

    The trials of a row share a chance that is drawn from a beta distribution. That gives them the
    correlation `rho = scale / (1 + scale)`, where the dispersion is `fit.scale`. A proportion of n
    trials has the variance `mean * (1 - mean) * (1 + (n - 1) * rho) / n`. The response is written
    as for `Binomial`, and needs rows of several trials. Its name is `"beta_binomial"`.

    Args:
        link: `"logit"`, the default, or `"probit"` or `"cloglog"`.

    Example:
        >>> import ngmm
        >>> herds = ngmm.datasets.load("cbpp")
        >>> formula = "cbind(incidence, size - incidence) ~ period"
        >>> round(ngmm.glmm(formula, herds, ngmm.BetaBinomial()).scale, 1)
        0.1
    """

    name, support, default_link = "beta_binomial", "binomial", "logit"
    limit_family, needs_several_trials = "binomial", True
    _links, _weight_multiplies, _multimodal = _LINKS, False, True

    def row_kernel(self, y: Tensor, weight: Tensor, at: Arguments) -> Tensor:
        log_size, successes = -at.dispersion.log(), (y * weight).round()
        log_a, log_b = _log_shapes(self.link, at.eta, log_size)
        found = log_rising(log_a, successes) + log_rising(log_b, weight - successes)
        return found - log_rising(log_size, weight)

    log_constant = Binomial.log_constant

    def chance_variance(self, mean: Tensor, dispersion: Tensor) -> Tensor:
        return Beta().variance(mean, dispersion)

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
        log_size, successes = -at.dispersion.log(), (y * weight).round()
        logs, counts = _log_shapes(self.link, at.eta, log_size), (successes, weight - successes)
        found = _by_logit(at.eta, list(map(rising_expansion, logs, counts)), names)
        value, first, second = rising_expansion(log_size, weight)
        found.value.sub_(value)
        if DISPERSION in names:
            found.slopes[DISPERSION] += first
            found.curvatures[DISPERSION, DISPERSION] += second
        return found


def _log_shapes(link: Link, eta: Tensor, log_size: Tensor) -> tuple[Tensor, Tensor]:
    """log a and log b. Under the logit link they differ by eta."""
    log_a = link.log_mean(eta) + log_size
    return log_a, log_a - eta if link.name == "logit" else link.log_complement(eta) + log_size


def _by_logit(
    eta: Tensor, sides: list[tuple[Tensor, Tensor, Tensor]], names: tuple[str, ...]
) -> Expansion:
    """From two terms of the kernel, each with two derivatives: one in log a, and one in log b."""
    (a0, a1, a2), (b0, b1, b2) = sides
    kernel, mean, rest = a0.add_(b0), eta.sigmoid(), (-eta).sigmoid_()
    total, by_a, by_b = a1 + b1, rest * a2, mean * b2
    slopes = {MAIN: (rest * a1).addcmul_(mean, b1, value=-1)}
    pairs = {(MAIN, MAIN): (mean * total).sub_(by_a).mul_(rest).addcmul_(mean, by_b, value=-1)}
    if DISPERSION in names:
        slopes[DISPERSION] = total.neg_()
        pairs |= {(MAIN, DISPERSION): by_a.sub_(by_b), (DISPERSION, DISPERSION): (a2 + b2).neg_()}
    return Expansion(kernel, slopes, pairs)


def _shapes(mean: np.ndarray, dispersion: Any) -> tuple[np.ndarray, np.ndarray]:
    return np.maximum(mean, FLOOR) / dispersion, np.maximum(1 - mean, FLOOR) / dispersion
