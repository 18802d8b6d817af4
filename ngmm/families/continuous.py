"""Families of continuous responses. A weight divides the dispersion."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ngmm.families.arguments import DISPERSION, MAIN, Arguments, Expansion
from ngmm.families.base import Family
from ngmm.families.links import bounded_exp
from ngmm.families.stirling import stirling_error


class Gaussian(Family):
    """The normal distribution, for measurements. It is the default family.

    The variance is the dispersion, `fit.scale`, whatever the mean. Its name is `"gaussian"`.

    Args:
        link: `"identity"`, the default, or `"log"`, `"inverse"`, `"inverse_squared"` or `"sqrt"`.

    Example:
        >>> import ngmm
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep, ngmm.Gaussian())
        >>> round(fit.scale**0.5, 1)
        30.9
    """

    name, normal_scale, heavier_family = "gaussian", "response", "student_t"

    @property
    def is_linear_gaussian(self) -> bool:
        return type(self) is Gaussian and self.link.name == "identity"

    @property
    def levels_off(self) -> bool:
        return self._multimodal or self.link.name != "identity"

    @property
    def _quadratic(self) -> bool:  # type: ignore[override]
        return self.is_linear_gaussian

    def log_kernel(self, y: Tensor, eta: Tensor, dispersion: Tensor) -> Tensor:
        return (y - self.link.mean(eta)).square() / (-2 * dispersion)

    def log_constant(self, y: Tensor, weight: Tensor, dispersion: Tensor) -> Tensor:
        return -0.5 * torch.log(2 * math.pi * dispersion / weight)

    def variance(self, mean: Tensor, dispersion: Tensor) -> Tensor:
        return torch.ones_like(mean) * dispersion

    def distribution(self, mean: np.ndarray, weight: np.ndarray, dispersion: Any) -> Any:
        from scipy import stats

        return stats.norm(mean, np.sqrt(dispersion / weight))

    def _shortcut(self, y: Tensor, eta: Tensor, dispersion: Tensor) -> tuple[Tensor, ...] | None:
        if self.link.name != "identity":
            return None
        residual = y - eta
        slope = residual / dispersion
        return -0.5 * residual * slope, slope, torch.ones_like(slope) / dispersion

    def _expansion(
        self, y: Tensor, weight: Tensor, at: Arguments, names: tuple[str, ...]
    ) -> Expansion | None:
        return over_dispersion(self._shortcut(y, at.eta, at.dispersion))


class Gamma(Family):
    """The gamma distribution, for positive amounts whose spread is in proportion to their mean.

    The variance is `scale * mean**2`. So the dispersion, `fit.scale`, is the square of the
    coefficient of variation, and the reciprocal of the gamma's shape. Exact zeros need `hurdle=`.
    Its name is `"gamma"`.

    Args:
        link: `"log"`, the default, or `"identity"`, `"inverse"`, `"inverse_squared"` or `"sqrt"`.

    Example:
        >>> import ngmm
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep, ngmm.Gamma())
        >>> round(fit.scale**0.5, 2)
        0.1
    """

    name, support, default_link = "gamma", "positive", "log"
    heavier_family = "lognormal"

    def log_kernel(self, y: Tensor, eta: Tensor, dispersion: Tensor) -> Tensor:
        log_ratio = y.log() - self.link.log_mean(eta)
        return (log_ratio - bounded_exp(log_ratio) + 1) / dispersion

    def log_constant(self, y: Tensor, weight: Tensor, dispersion: Tensor) -> Tensor:
        shape = weight / dispersion
        return 0.5 * torch.log(shape / (2 * math.pi)) - stirling_error(shape) - y.log()

    def variance(self, mean: Tensor, dispersion: Tensor) -> Tensor:
        return dispersion * mean**2

    def distribution(self, mean: np.ndarray, weight: np.ndarray, dispersion: Any) -> Any:
        from scipy import stats

        return stats.gamma(weight / dispersion, scale=mean * dispersion / weight)

    def _shortcut(self, y: Tensor, eta: Tensor, dispersion: Tensor) -> tuple[Tensor, ...] | None:
        if self.link.name != "log":
            return None
        log_ratio = y.log() - eta
        curvature = bounded_exp(log_ratio).div_(dispersion)
        slope = curvature - 1 / dispersion
        return log_ratio.div_(dispersion).sub_(slope), slope, curvature

    def _expansion(
        self, y: Tensor, weight: Tensor, at: Arguments, names: tuple[str, ...]
    ) -> Expansion | None:
        return over_dispersion(self._shortcut(y, at.eta, at.dispersion))


class InverseGaussian(Family):
    """The inverse Gaussian distribution, for positive amounts with a long right tail.

    The variance is `scale * mean**3`, where the dispersion is `fit.scale`. Exact zeros need
    `hurdle=`. Its name is `"inverse_gaussian"`.

    Args:
        link: `"log"`, the default, or `"identity"`, `"inverse"`, `"inverse_squared"` or `"sqrt"`.

    Example:
        >>> import ngmm
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep, ngmm.InverseGaussian())
        >>> round(float(fit.params["Days"]), 2)
        0.03
    """

    name, support, default_link = "inverse_gaussian", "positive", "log"

    @property
    def levels_off(self) -> bool:
        return True

    def log_kernel(self, y: Tensor, eta: Tensor, dispersion: Tensor) -> Tensor:
        ratio = bounded_exp(y.log() - self.link.log_mean(eta))
        return (ratio - 1).square() / (-2 * dispersion * y)

    def log_constant(self, y: Tensor, weight: Tensor, dispersion: Tensor) -> Tensor:
        return -0.5 * torch.log(2 * math.pi * dispersion * y**3 / weight)

    def variance(self, mean: Tensor, dispersion: Tensor) -> Tensor:
        return dispersion * mean**3

    def distribution(self, mean: np.ndarray, weight: np.ndarray, dispersion: Any) -> Any:
        from scipy import stats

        return stats.invgauss(mean * dispersion / weight, scale=weight / dispersion)


def over_dispersion(in_eta: tuple[Tensor, ...] | None) -> Expansion | None:
    """The expansion of a kernel that goes as 1 / dispersion, from its derivatives in eta."""
    if in_eta is None:
        return None
    kernel, slope, curvature = in_eta
    falling = -kernel
    pairs = {(MAIN, MAIN): curvature, (MAIN, DISPERSION): slope.clone()}
    return Expansion(
        kernel, {MAIN: slope, DISPERSION: falling}, pairs | {(DISPERSION, DISPERSION): falling}
    )
