"""Counts that vary more than Poisson counts, by either of two laws for the variance."""

import math
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ngmm.families.arguments import DISPERSION, MAIN, Arguments, Expansion
from ngmm.families.base import Family
from ngmm.families.links import FLOOR, bounded_exp
from ngmm.families.stirling import log_rising, rising_expansion, stirling_error


class NegativeBinomial(Family):
    """The negative binomial distribution, for counts that vary more than a Poisson's.

    Its dispersion is `fit.family.alpha`, and at zero it becomes the Poisson. Its name is
    `"negative_binomial"` or `"nbinom2"`, and with the linear variance `"nbinom1"`.

    Args:
        link: `"log"`, the default, or `"identity"`, `"inverse"`, `"inverse_squared"` or `"sqrt"`.
        alpha: A positive value at which to hold the dispersion. By default it is estimated.
        variance: `"quadratic"` for the variance `mean + alpha * mean**2`, where alpha is the
            reciprocal of R's theta; or `"linear"` for `mean * (1 + alpha)`.

    Example:
        >>> import ngmm
        >>> seizures = ngmm.datasets.load("epilepsy")
        >>> fit = ngmm.glmm("y ~ lbase + trt + (1 | subject)", seizures, ngmm.NegativeBinomial())
        >>> round(fit.family.alpha, 1)
        0.1
    """

    name, support, default_link = "negative_binomial", "count", "log"
    limit_family, has_log_series_limit = "poisson", True
    _least_nonzero = 1e-90

    def __new__(cls, *_: Any, variance: str = "quadratic", **__: Any) -> "NegativeBinomial":
        is_linear = cls is NegativeBinomial and variance == "linear"
        return super().__new__(LinearNegativeBinomial if is_linear else cls)

    def __init__(
        self, link: str | None = None, alpha: float | None = None, *, variance: str = "quadratic"
    ) -> None:
        super().__init__(link)
        if variance != "quadratic" and (variance, self.name) != ("linear", "nbinom1"):
            raise ValueError(f"variance must be 'quadratic' or 'linear', not {variance!r}.")
        if alpha is not None and not (isinstance(alpha, Real) and 0 < alpha < math.inf):
            raise ValueError(
                f"alpha must be a positive number, not {alpha!r}. Leave it out to estimate it, "
                "or use Poisson() for alpha = 0."
            )
        self.fixed_dispersion = None if alpha is None else float(alpha)

    @property
    def alpha(self) -> float | None:
        """The dispersion, as given or as fitted. It is None until then, or if it has a formula.

        Example:
            >>> import ngmm
            >>> seizures = ngmm.datasets.load("epilepsy")
            >>> round(ngmm.glmm("y ~ lbase + trt", seizures, "negative_binomial").family.alpha, 1)
            0.4
        """
        return self.fixed_dispersion

    @property
    def is_dispersed(self) -> bool:
        return True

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

    def distribution(self, mean: np.ndarray, weight: np.ndarray, dispersion: Any) -> Any:
        from ngmm.families.distributions import gamma_poisson

        mean = np.maximum(mean, FLOOR)
        return gamma_poisson(mean, dispersion * mean)

    def _shortcut(self, y: Tensor, eta: Tensor, dispersion: Tensor) -> tuple[Tensor, ...] | None:
        if self.link.name != "log":
            return None
        share = (eta + dispersion.log()).sigmoid_()
        pull = (y + 1 / dispersion) * share
        return self.log_kernel(y, eta, dispersion), y - pull, pull.addcmul_(pull, share, value=-1)

    def _expansion(
        self, y: Tensor, weight: Tensor, at: Arguments, names: tuple[str, ...]
    ) -> Expansion | None:
        if self.link.name != "log":
            return None
        odds, size = at.eta + at.dispersion.log(), 1 / at.dispersion
        share, excess = odds.sigmoid(), torch.nn.functional.softplus(odds, threshold=40)
        kernel, pull = (y * at.eta).addcmul_(y + size, excess, value=-1), (y + size) * share
        curvature = torch.addcmul(pull, pull, share, value=-1)
        cross, excess = curvature - share.mul_(size), excess.mul_(size)
        pairs = {(MAIN, MAIN): curvature, (MAIN, DISPERSION): cross}
        pairs[DISPERSION, DISPERSION] = (cross + excess).sub_(share)
        return Expansion(kernel, {MAIN: y - pull, DISPERSION: excess.sub_(pull)}, pairs)

    def at_estimates(self, shape: Tensor, dispersion: float | None) -> Self:
        fitted = super().at_estimates(shape, dispersion)
        if dispersion is not None:
            fitted.fixed_dispersion = dispersion
        return fitted

    def __repr__(self) -> str:
        alpha = "" if self.alpha is None else f", alpha={self.alpha:.6g}"
        return f"{type(self).__name__}(link='{self.link}'{alpha})"


# `__new__` passes on whatever a subclass takes, but help should show the true arguments.
NegativeBinomial.__new__.__wrapped__ = NegativeBinomial.__init__  # type: ignore[attr-defined]


class LinearNegativeBinomial(NegativeBinomial):
    """What `NegativeBinomial(variance="linear")` makes."""

    name, limit_family = "nbinom1", "poisson"
    has_deviance = has_log_series_limit = False
    _multimodal = True  # a large count's log density is convex where the mean is small

    def log_kernel(self, y: Tensor, eta: Tensor, dispersion: Tensor) -> Tensor:
        log_mean = self.link.log_mean(eta)
        rising = log_rising(log_mean - dispersion.log(), y)
        return rising - bounded_exp(log_mean) * (dispersion.log1p() / dispersion)

    def log_constant(self, y: Tensor, weight: Tensor, dispersion: Tensor) -> Tensor:
        return weight * (y * (dispersion.log() - dispersion.log1p()) - (y + 1).lgamma())

    def variance(self, mean: Tensor, dispersion: Tensor) -> Tensor:
        return mean * (1 + dispersion)

    def distribution(self, mean: np.ndarray, weight: np.ndarray, dispersion: Any) -> Any:
        from ngmm.families.distributions import gamma_poisson

        return gamma_poisson(np.maximum(mean, FLOOR), dispersion)

    def _expansion(
        self, y: Tensor, weight: Tensor, at: Arguments, names: tuple[str, ...]
    ) -> Expansion | None:
        if self.link.name != "log":
            return None
        alpha, log_size = at.dispersion, at.eta - at.dispersion.log()
        size = log_size.clamp(max=200).exp()
        rising, first, second = rising_expansion(log_size, y)
        loss = size * alpha.log1p()
        slopes, pairs = {MAIN: first - loss}, {(MAIN, MAIN): loss - second}
        if DISPERSION in names:
            share = alpha / (1 + alpha)
            slopes[DISPERSION] = (size * -share).sub_(slopes[MAIN])
            pairs[MAIN, DISPERSION] = cross = (size * share).sub_(pairs[MAIN, MAIN])
            pairs[DISPERSION, DISPERSION] = (size * -share.square()).sub_(cross)
        return Expansion(rising.sub_(loss), slopes, pairs)

    def __repr__(self) -> str:
        return super().__repr__().removeprefix("Linear")[:-1] + ", variance='linear')"
