"""Families of counts."""

import math
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ngmm.families.base import Family
from ngmm.families.links import bounded_exp
from ngmm.families.stirling import stirling_error

_LEAST_LOGIT = -700.0  # below it, the mean would underflow
_LARGE_COUNT = 1e4


class Binomial(Family):
    """Successes in a known number of trials."""

    name, support, default_link = "binomial", "binomial", "logit"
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

    def distribution(self, mean: np.ndarray, weight: np.ndarray, dispersion: float) -> Any:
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
    """Counts with variance equal to the mean."""

    name, support, default_link = "poisson", "count", "log"
    fixed_dispersion = 1.0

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

    def distribution(self, mean: np.ndarray, weight: np.ndarray, dispersion: float) -> Any:
        from scipy import stats

        return stats.poisson(mean)

    def _shortcut(self, y: Tensor, eta: Tensor, dispersion: Tensor) -> tuple[Tensor, ...] | None:
        if self.link.name != "log":
            return None
        mean = bounded_exp(eta)
        large = (y > _LARGE_COUNT).any()
        kernel = self.log_kernel(y, eta, dispersion) if large else (y * eta).sub_(mean)
        return kernel, y - mean, mean


class NegativeBinomial(Family):
    """Counts with variance `mean + alpha * mean**2`. `alpha` is estimated unless given."""

    name, support, default_link = "negative_binomial", "count", "log"

    def __init__(self, link: str | None = None, alpha: float | None = None) -> None:
        super().__init__(link)
        if alpha is not None and not (isinstance(alpha, Real) and 0 < alpha < math.inf):
            raise ValueError(
                f"alpha must be a positive number, not {alpha!r}. Leave it out to estimate it, "
                "or use Poisson() for alpha = 0."
            )
        self.fixed_dispersion = None if alpha is None else float(alpha)

    @property
    def alpha(self) -> float | None:
        return self.fixed_dispersion

    def log_kernel(self, y: Tensor, eta: Tensor, dispersion: Tensor) -> Tensor:
        log_mean = self.link.log_mean(eta)
        excess = torch.nn.functional.softplus(log_mean + dispersion.log(), threshold=40)
        return y * log_mean - (y + 1 / dispersion) * excess

    def log_constant(self, y: Tensor, weight: Tensor, dispersion: Tensor) -> Tensor:
        # lgamma(y + size) - lgamma(size) - y log(size), in a form that survives alpha near 0.
        size = 1 / dispersion
        rising = (y + size - 0.5) * (y / size).log1p() - y
        rising = rising + stirling_error(y + size) - stirling_error(size)
        return weight * (rising - (y + 1).lgamma())

    def variance(self, mean: Tensor, dispersion: Tensor) -> Tensor:
        return mean + dispersion * mean**2

    def distribution(self, mean: np.ndarray, weight: np.ndarray, dispersion: float) -> Any:
        from scipy import stats

        return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))

    def _shortcut(self, y: Tensor, eta: Tensor, dispersion: Tensor) -> tuple[Tensor, ...] | None:
        if self.link.name != "log":
            return None
        share = (eta + dispersion.log()).sigmoid_()
        pull = (y + 1 / dispersion) * share
        return self.log_kernel(y, eta, dispersion), y - pull, pull.addcmul_(pull, share, value=-1)

    def _dispersion_shortcut(
        self, y: Tensor, eta: Tensor, dispersion: Tensor
    ) -> tuple[Tensor, ...] | None:
        if self.link.name != "log":
            return None
        odds, size = eta + dispersion.log(), 1 / dispersion
        share, excess = odds.sigmoid(), size * torch.nn.functional.softplus(odds, threshold=40)
        pull = (y + size) * share
        cross = (size - (y + size) * (1 - share)).mul_(share)
        return excess - pull, share.mul_(size).add_(cross).sub_(excess), cross

    def _fitted(self, dispersion: float) -> Self:
        fitted = super()._fitted(dispersion)
        fitted.fixed_dispersion = dispersion
        return fitted

    def __repr__(self) -> str:
        alpha = "" if self.alpha is None else f", alpha={self.alpha:.6g}"
        return f"{type(self).__name__}(link='{self.link}'{alpha})"
