"""The families of counts that have no dispersion."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ngmm.families.base import Family
from ngmm.families.links import bounded_exp
from ngmm.families.stirling import stirling_error

_LEAST_LOGIT = -700.0  # below it, the mean would underflow
_LARGE_COUNT = 1e4


class Binomial(Family):
    """The binomial distribution, for a yes or no, or for successes in a known number of trials.

    The response is 0 and 1, two labels of which the second in order is the success,
    `cbind(successes, failures)`, or a proportion with its trials as `var_weights`. A proportion of
    n trials has the variance `mean * (1 - mean) / n`, and there is no dispersion to estimate. Its
    name is `"binomial"`, and `Bernoulli` is the same class.

    Args:
        link: `"logit"`, the default, or `"probit"` or `"cloglog"`. It also takes `"log"`,
            `"identity"`, `"inverse"`, `"inverse_squared"` and `"sqrt"`, under which a probability
            is held within 0 and 1.

    Example:
        >>> import ngmm
        >>> herds = ngmm.datasets.load("cbpp")
        >>> formula = "cbind(incidence, size - incidence) ~ period + (1 | herd)"
        >>> ngmm.glmm(formula, herds, ngmm.Binomial()).params.round(1).tolist()
        [-1.4, -1.0, -1.1, -1.6]
    """

    name, support, default_link = "binomial", "binomial", "logit"
    overdispersed_family = heavier_family = "beta_binomial"
    fixed_dispersion = 1.0

    def log_kernel(self, y: Tensor, eta: Tensor, dispersion: Tensor) -> Tensor:
        if self.link.name == "logit":
            # As logsigmoid, in two thirds of the time.
            floored = eta.clamp(min=_LEAST_LOGIT)
            return (floored.sigmoid().log() - floored).addcmul_(y, eta)
        return y * self.link.log_mean(eta).clamp(max=0) + (1 - y) * self.link.log_complement(eta)

    def log_constant(self, y: Tensor, weight: Tensor, dispersion: Tensor) -> Tensor:
        if bool((weight == 1).all()):
            return torch.zeros_like(y * weight)
        successes = y * weight
        return (weight + 1).lgamma() - (successes + 1).lgamma() - (weight - successes + 1).lgamma()

    def variance(self, mean: Tensor, dispersion: Tensor) -> Tensor:
        return mean * (1 - mean)

    def distribution(self, mean: np.ndarray, weight: np.ndarray, dispersion: Any) -> Any:
        from scipy import stats

        return stats.binom(np.rint(weight).astype(np.int64), mean)

    def _shortcut(self, y: Tensor, eta: Tensor, dispersion: Tensor) -> tuple[Tensor, ...] | None:
        if self.link.name != "logit":
            return None
        floored = eta.clamp(min=_LEAST_LOGIT)
        mean = floored.sigmoid()
        kernel = mean.log().sub_(floored).addcmul_(y, eta)
        return kernel, y - mean, mean.addcmul_(mean, mean, value=-1)


class Poisson(Family):
    """The Poisson distribution, for counts whose variance equals their mean.

    There is no dispersion to estimate. If the counts vary more than this, the fit warns, and
    `NegativeBinomial` may suit them. Its name is `"poisson"`.

    Args:
        link: `"log"`, the default, or `"identity"`, `"inverse"`, `"inverse_squared"` or `"sqrt"`.

    Example:
        >>> import ngmm
        >>> ticks = ngmm.datasets.load("grouseticks")
        >>> fit = ngmm.glmm("TICKS ~ HEIGHT + (1 | BROOD/INDEX)", ticks, ngmm.Poisson())
        >>> round(float(fit.params["HEIGHT"]), 2)
        -0.03
    """

    name, support, default_link = "poisson", "count", "log"
    fixed_dispersion = 1.0
    overdispersed_family = heavier_family = "negative_binomial"
    _least_nonzero = 1e-90

    @property
    def prose_name(self) -> str:
        return super().prose_name.replace("poisson", "Poisson")

    @property
    def is_loglinear_poisson(self) -> bool:
        return type(self) is Poisson and self.link.name == "log"

    def log_kernel(self, y: Tensor, eta: Tensor, dispersion: Tensor) -> Tensor:
        log_mean = self.link.log_mean(eta)
        kernel = (y * log_mean).sub_(bounded_exp(log_mean))
        if not (large := y > _LARGE_COUNT).any():
            return kernel
        # For a large count, measure from the saturated value, or rounding swamps the difference.
        gap = log_mean - y.clamp(min=1).log()
        return torch.where(large, y * (gap - gap.clamp(max=120).expm1()), kernel)

    def log_constant(self, y: Tensor, weight: Tensor, dispersion: Tensor) -> Tensor:
        constant = -(y + 1).lgamma()
        if (large := y > _LARGE_COUNT).any():
            count = y.clamp(min=1)
            saturated = -0.5 * (2 * math.pi * count).log() - stirling_error(count)
            constant = torch.where(large, saturated, constant)
        return weight * constant

    def variance(self, mean: Tensor, dispersion: Tensor) -> Tensor:
        return mean

    def distribution(self, mean: np.ndarray, weight: np.ndarray, dispersion: Any) -> Any:
        from scipy import stats

        return stats.poisson(mean)

    def _shortcut(self, y: Tensor, eta: Tensor, dispersion: Tensor) -> tuple[Tensor, ...] | None:
        if self.link.name != "log":
            return None
        mean = bounded_exp(eta)
        large = (y > _LARGE_COUNT).any()
        kernel = self.log_kernel(y, eta, dispersion) if large else (y * eta).sub_(mean)
        return kernel, y - mean, mean
