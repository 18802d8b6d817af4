"""Positive responses whose logarithm is Gaussian."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ngmm.families.arguments import Arguments, Expansion
from ngmm.families.base import Family
from ngmm.families.continuous import Gaussian, over_dispersion
from ngmm.families.links import bounded_exp


class LogNormal(Family):
    """The lognormal distribution, for positive amounts whose logarithm is normal.

    The linear predictor, eta, is the mean of log y, and the dispersion, `fit.scale`, is its
    variance. So `exp(eta)` is the median of y, and the mean that `predict` gives is
    `exp(eta + scale / 2)`. The likelihood is that of y itself, so AIC can compare it with `Gamma`.
    Exact zeros need `hurdle=`. Its name is `"lognormal"`.

    Args:
        link: Only `"log"`, which is the default.

    Example:
        >>> import ngmm
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep, ngmm.LogNormal())
        >>> round(float(fit.params["Days"]), 3)
        0.034
    """

    name, support, default_link = "lognormal", "positive", "log"
    normal_scale, link_gives_mean, mean_reads_weight, has_deviance = "log", False, True, False
    _links = ("log",)

    @property
    def _quadratic(self) -> bool:  # type: ignore[override]
        return type(self) is LogNormal

    def log_kernel(self, y: Tensor, eta: Tensor, dispersion: Tensor) -> Tensor:
        return (y.log() - eta).square() / (-2 * dispersion)

    def log_constant(self, y: Tensor, weight: Tensor, dispersion: Tensor) -> Tensor:
        return -0.5 * torch.log(2 * math.pi * dispersion / weight) - y.log()

    def variance(self, mean: Tensor, dispersion: Tensor) -> Tensor:
        return mean**2 * dispersion.expm1()

    def row_mean(self, weight: Tensor, at: Arguments) -> Tensor:
        return bounded_exp(at.eta + at.dispersion / (2 * weight))

    def row_variance(self, weight: Tensor, at: Arguments) -> Tensor:
        return self.variance(self.row_mean(weight, at), at.dispersion / weight)

    def distribution(self, mean: np.ndarray, weight: np.ndarray, dispersion: Any) -> Any:
        """`mean` is the inverse link, which is the median here."""
        from scipy import stats

        return stats.lognorm(np.sqrt(dispersion / weight), scale=mean)

    def _expansion(
        self, y: Tensor, weight: Tensor, at: Arguments, names: tuple[str, ...]
    ) -> Expansion | None:
        return over_dispersion(Gaussian()._shortcut(y.log(), at.eta, at.dispersion))
