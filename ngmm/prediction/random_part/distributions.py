"""The distribution of u, the random part of a row's linear predictor.

However many effects a row has, its response depends on them through this one number.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from ngmm.prediction.numerics.batches import where
from ngmm.prediction.numerics.gauss_rules import LONG, GaussRules
from ngmm.prediction.numerics.integrand import Integrand
from ngmm.prediction.numerics.logsplines import LogSplines
from ngmm.prediction.numerics.trapezoid import log_integral
from ngmm.priors.standard import log_normal

_ROUGHEST = 2e-4


class Distribution(Protocol):
    def log_expect(self, rows: Tensor, integrand: Integrand) -> tuple[Tensor, Tensor]:
        """The log expectation for each of `rows`, and which results are only approximate."""

    def quantile(self, rows: Tensor, q: Tensor) -> Tensor:
        """At the probabilities q, (rows, points)."""

    def log_density(self, rows: Tensor, u: Tensor) -> Tensor:
        """At u, (rows, points)."""


@dataclass(frozen=True)
class PointMass:
    value: Tensor

    def log_expect(self, rows: Tensor, integrand: Integrand) -> tuple[Tensor, Tensor]:
        found = integrand.log(torch.arange(len(rows)), self.value[rows, None])[:, 0]
        return found, torch.zeros_like(rows, dtype=torch.bool)

    def quantile(self, rows: Tensor, q: Tensor) -> Tensor:
        return self.value[rows, None].expand_as(q)

    def log_density(self, rows: Tensor, u: Tensor) -> Tensor:
        return torch.full_like(u, -torch.inf).masked_fill(u == self.value[rows, None], torch.inf)


@dataclass(frozen=True)
class LocationScale:
    """u = shift + scale * x, where x follows a log-spline or, without any, is standard normal."""

    shift: Tensor
    scale: Tensor
    densities: LogSplines | None = None
    index: Tensor | None = None

    def log_expect(self, rows: Tensor, integrand: Integrand) -> tuple[Tensor, Tensor]:
        rules, index = self._rules
        standard = integrand.standardise(self.shift[rows], self.scale[rows])
        value, roughness = rules.apply(index[rows], standard.log, standard.width)
        doubtful = torch.zeros_like(rows, dtype=torch.bool)
        if len(hard := where(integrand.is_rough(value, roughness, _ROUGHEST))):
            value[hard], doubtful[hard] = self.integrate(rows[hard], integrand.take(hard))
        return value, doubtful

    def integrate(self, rows: Tensor, integrand: Integrand) -> tuple[Tensor, Tensor]:
        """`log_expect` for any integrand, between bounds that are found for each row."""
        standard = integrand.standardise(self.shift[rows], self.scale[rows])

        def log_product(at: Tensor, x: Tensor) -> Tensor:
            return self._log_density(rows[at], x) + standard.log(at, x)

        (low, high), focus = self._bounds(rows), standard.centre
        # A likelihood that levels off can make a second peak, far from the posterior's own.
        probes = log_product(torch.arange(len(rows)), torch.stack([focus, (low + high) / 2], 1))
        near = torch.where(probes[:, 0] > probes[:, 1] - 10, focus, focus.clamp(low, high))
        start, end = low.minimum(near), high.maximum(near)
        # x = near + step sinh(t) is fine at the focus, and still reaches over the whole posterior.
        step = (3 * standard.width).maximum((focus - near).abs())
        step = step.clamp(1e-9 * (end - start), end - start)

        def stretched(at: Tensor, t: Tensor) -> Tensor:
            t = t.clamp(-60, 60)
            x = near[at, None] + step[at, None] * t.sinh()
            return log_product(at, x) + (step[at, None] * t.cosh()).log()

        value, peak = log_integral(stretched, *(((x - near) / step).asinh() for x in (start, end)))
        if self.densities is None:
            return value, torch.zeros_like(rows, dtype=torch.bool)
        peak = near + step * peak.sinh()
        ends = log_product(torch.arange(len(rows)), torch.stack([low, high, peak], dim=1))
        strayed = (peak < low) | (peak > high) | (ends[:, :2].amax(dim=1) > ends[:, 2] - 14)
        # Far down its tails, a log-spline was tabulated only roughly.
        height = self._log_density(rows, peak[:, None])[:, 0] + (high - low).log()
        return value, strayed | (height < -22)

    def quantile(self, rows: Tensor, q: Tensor) -> Tensor:
        scale = self.scale[rows, None]
        q = torch.where(scale < 0, 1 - q, q)
        if self.densities is None or self.index is None:
            return self.shift[rows, None] + scale * torch.special.ndtri(q)
        return self.shift[rows, None] + scale * self.densities.quantile(self.index[rows], q)

    def log_density(self, rows: Tensor, u: Tensor) -> Tensor:
        scale = self.scale[rows, None]
        return self._log_density(rows, (u - self.shift[rows, None]) / scale) - scale.abs().log()

    @cached_property
    def _rules(self) -> tuple[GaussRules, Tensor]:
        """Gauss rules for x, and which is each row's."""
        if self.densities is None or self.index is None:
            return GaussRules.normal(LONG), torch.zeros_like(self.shift, dtype=torch.int64)
        used, index = self.index.unique(return_inverse=True)
        return self.densities.rules(used), index

    def _log_density(self, rows: Tensor, x: Tensor) -> Tensor:
        if self.densities is None or self.index is None:
            return log_normal(x)
        return self.densities.log_density(self.index[rows], x)

    def _bounds(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        if self.densities is None or self.index is None:
            reach = torch.full_like(self.shift[rows], 9.0)
            return -reach, reach
        return self.densities.bounds(self.index[rows])


def scaled_spline(densities: LogSplines, index: Tensor, scale: Tensor) -> LocationScale:
    return LocationScale(torch.zeros_like(scale), scale, densities, index)
