"""Amounts that are positive or exactly zero: a Poisson number of gamma variables, added up."""

import copy
import math
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ngmm.families.arguments import DISPERSION, MAIN, Arguments, Expansion
from ngmm.families.base import Family
from ngmm.families.continuous import over_dispersion
from ngmm.families.links import bounded_exp

# An estimate stays between these. At 1 the density is a comb, and at 2 its series has no end.
LEAST_POWER, MOST_POWER = 1.01, 1.99
_AT_LIMIT = 1e-5  # an estimate so near to either has reached it
_POWER = "power"  # the shape parameter: the logit of the power's place between those
_SADDLEPOINT = 1e-4  # a squared coefficient of variation whose own square is negligible
_BAND = 6.0  # rows whose series peak within so many standard deviations share their terms


class Tweedie(Family):
    """The Tweedie distribution, for amounts that are positive or exactly zero.

    The response is the sum of a Poisson number of gamma amounts. Its variance is
    `scale * mean**power`, where the dispersion is `fit.scale`. Its name is `"tweedie"`.

    Args:
        link: Only `"log"`, which is the default.
        power: A value between 1 and 2 at which to hold the power. By default it is estimated,
            between 1.01 and 1.99.

    Attributes:
        power: The power, or None if it is yet to be estimated. The estimate is `fit.family.power`.

    Example:
        >>> import ngmm
        >>> seizures = ngmm.datasets.load("epilepsy")
        >>> fit = ngmm.glmm("y ~ lbase", seizures, ngmm.Tweedie(power=1.5))
        >>> round(float(fit.params["lbase"]), 1)
        1.1
    """

    name, support, default_link = "tweedie", "nonnegative", "log"
    _links, _least_nonzero = ("log",), 1e-90

    def __init__(self, link: str | None = None, power: float | None = None) -> None:
        super().__init__(link)
        if power is not None and not (isinstance(power, Real) and 1 < power < 2):
            raise ValueError(
                f"power must lie between 1 and 2, not {power!r}. Leave it out to estimate it. "
                "A power of 1 is Poisson(), and 2 is Gamma()."
            )
        self.power: float | None = None if power is None else float(power)

    def row_kernel(self, y: Tensor, weight: Tensor, at: Arguments) -> Tensor:
        """Minus the deviance over twice the dispersion."""
        below, above, falling, rising, saturated = self._terms(y, at)
        return saturated - falling / below - rising / above

    def row_constant(self, y: Tensor, weight: Tensor, at: Arguments) -> Tensor:
        """The log density of y where that is its mean (Dunn and Smyth, 2005), or 0 at zero."""
        y, power, log_scale = torch.broadcast_tensors(
            y, self._power(at), (at.dispersion / weight).log()
        )
        positive = y > 0
        log_y, power = y[positive].log(), power[positive]
        log_variation = log_scale[positive] + (power - 2) * log_y
        found = _at_mean(log_variation, power) - log_y
        return torch.zeros_like(y).masked_scatter(positive, found)

    def variance(self, mean: Tensor, dispersion: Tensor) -> Tensor:
        return dispersion * mean**self._known_power

    def distribution(self, mean: np.ndarray, weight: np.ndarray, dispersion: Any) -> Any:
        from ngmm.families.distributions import CompoundPoisson

        power, scale = self._known_power, dispersion / weight
        rate = mean ** (2 - power) / (scale * (2 - power))
        shape = (2 - power) / (power - 1)
        return CompoundPoisson(rate, shape, scale * (power - 1) * mean ** (power - 1))

    def _terms(self, y: Tensor, at: Arguments) -> tuple[Tensor, ...]:
        """p - 1; 2 - p; and, over the dispersion, y mu^(1 - p), mu^(2 - p) and the level."""
        power, log_y, log_scale = self._power(at), y.clamp(min=1e-300).log(), at.dispersion.log()
        below, above = power - 1, 2 - power
        falling = bounded_exp(-below * at.eta) * (y / at.dispersion)
        saturated = (above * log_y - log_scale).exp() * (y > 0) / (above * below)
        return below, above, falling, bounded_exp(above * at.eta - log_scale), saturated

    def _expansion(
        self, y: Tensor, weight: Tensor, at: Arguments, names: tuple[str, ...]
    ) -> Expansion | None:
        below, above, falling, rising, saturated = self._terms(y, at)
        first, second, slope = falling / below, rising / above, falling - rising
        in_eta = saturated - first - second, slope, (below * falling).addcmul_(above, rising)
        if len(names) == 1:
            return Expansion(in_eta[0], {MAIN: slope}, {(MAIN, MAIN): in_eta[2]})
        found = over_dispersion(in_eta)
        if found is None or _POWER not in names:
            return found
        # Each of the kernel's three terms changes with the power in proportion to itself.
        rates = (
            at.eta + 1 / below,
            at.eta - 1 / above,
            1 / above - 1 / below - y.clamp(min=1e-300).log(),
        )
        once = (first * rates[0]).addcmul_(second, rates[1]).addcmul_(saturated, rates[2])
        twice = first * (rates[0].square() + below**-2) + second * (rates[1].square() + above**-2)
        twice -= saturated * (rates[2].square() + below**-2 + above**-2)
        share = at[_POWER].sigmoid()
        speed = (MOST_POWER - LEAST_POWER) * share * (1 - share)
        found.slopes[_POWER] = found.curvatures[DISPERSION, _POWER] = once.mul_(speed)
        found.curvatures[MAIN, _POWER] = slope * at.eta * speed
        found.curvatures[_POWER, _POWER] = twice.mul_(speed**2).addcmul_(once, 2 * share - 1)
        return found

    @property
    def shape_values(self) -> dict[str, float]:
        return {} if self.power is None else {"power": self.power}

    def shape_notes(self) -> list[str]:
        return [
            f"The power is at its limit, {end}. Its likelihood may mislead there. "
            f"Consider family='{other}'."
            for end, other in ((LEAST_POWER, "negative_binomial"), (MOST_POWER, "gamma"))
            if abs(self._known_power - end) < _AT_LIMIT
        ]

    @property
    def _shapes(self) -> dict[str, float]:
        return {_POWER: 0.0} if self.power is None else {}

    def _given(self, shape: Tensor) -> Self:
        given = copy.copy(self)
        given.power = self.power or float(self._power(Arguments(power=shape[0])))
        return given

    def _power(self, at: Arguments) -> Tensor:
        if _POWER not in at:
            return at.dispersion.new_tensor(self._known_power)
        return LEAST_POWER + (MOST_POWER - LEAST_POWER) * at[_POWER].sigmoid()

    @property
    def _known_power(self) -> float:
        if self.power is None:
            raise ValueError("This needs the power. Use fit.family, or Tweedie(power=).")
        return self.power

    def __repr__(self) -> str:
        power = "" if self.power is None else f", power={self.power:.6g}"
        return f"{type(self).__name__}(link='{self.link}'{power})"


def _at_mean(log_variation: Tensor, power: Tensor) -> Tensor:
    """The log density at 1 of a response with mean 1. The power is the same in every row."""
    variation = log_variation.clamp(max=200).exp()
    found = variation * power * (power - 3) / 24 - 0.5 * (log_variation + math.log(2 * math.pi))
    if not (wide := variation > _SADDLEPOINT).any():
        return found
    log_variation, below, above = log_variation[wide], power[wide] - 1, 2 - power[wide]
    shape = above / below
    log_z = -log_variation / below - shape * below.log() - above.log()
    peak = 1 / (variation[wide] * above)
    return found.masked_scatter(wide, _log_series(log_z, shape, peak.detach()) - peak / below)


def _log_series(log_z: Tensor, shape: Tensor, peak: Tensor) -> Tensor:
    """log of the sum over j of z^j / (j! Gamma(j shape)), whose terms are largest near `peak`.

    Autograd through every term would be slow. So this is a Taylor polynomial about the present
    point, whose coefficients are cumulants under the terms' weights.
    """
    at, a = log_z.detach(), float(shape.detach()[0])
    table = at.new_empty(len(at), 8)
    # On the scale 2 sqrt(j (1 + shape)), each row's terms have a standard deviation of 1.
    bands = (2 * (peak * (1 + a)).sqrt() / _BAND).long()
    for band in bands.unique().tolist():
        ends = max(band * _BAND - 8, 0), (band + 1) * _BAND + 8
        low, high = (end**2 / (4 * (1 + a)) for end in ends)
        stride = max(1, int(0.3 * band * _BAND / (1 + a)))
        j = torch.arange(max(1, int(low)), high + 3, stride, dtype=at.dtype)
        for rows in (bands == band).nonzero()[:, 0].split(8192):
            table[rows] = _cumulants(at[rows], a, j, stride)
    value, j1, g1, j2, jg, g2, j3, j2g = table.unbind(1)
    if not log_z.requires_grad:
        return value
    dz, da = log_z - at, shape - a
    # The shape moves log z too, so the third order is right in all but the pure shape.
    by_shape = g1 + da * g2 / 2 + dz * (jg + dz * j2g / 2)
    return value + dz * (j1 + dz * (j2 / 2 + dz * j3 / 6)) + da * by_shape


def _cumulants(log_z: Tensor, shape: float, j: Tensor, stride: int) -> Tensor:
    """The log sum, and its derivatives in log z and the shape, in the order of `_log_series`."""
    terms = torch.addr(-(j + 1).lgamma() - (j * shape).lgamma(), log_z, j)
    top = terms.amax(dim=1, keepdim=True)
    slope, bend = -j * (j * shape).digamma(), -j * j * (j * shape).polygamma(1)
    middle = len(j) // 2 * (j[0] > 1)
    u, g = j - j[middle], slope - slope[middle]
    powers = torch.stack([torch.ones_like(u), u, g, u * u, u * g, g * g + bend, u**3, u * u * g], 1)
    sums = terms.sub_(top).clamp_(min=-600).exp_() @ powers
    m, n, uu, ug, gg, uuu, uug = (sums[:, 1:] / sums[:, :1]).unbind(1)
    value = (sums[:, 0] * stride).log() + top[:, 0]
    second = uu - m * m, ug - m * n, gg - n * n
    third = uuu - 3 * m * uu + 2 * m**3, uug - 2 * m * ug - n * uu + 2 * m * m * n
    return torch.stack([value, m + j[middle], n + slope[middle], *second, *third], dim=1)
