"""Residuals that allow for the random effects."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ngmm.prediction.effects.draws import uniform
from ngmm.prediction.predictive.response import ConditionalResponse
from ngmm.prediction.predictive.rows import PredictiveRows

_LARGEST = 37.0  # the normal score of the smallest probability that a float can hold


@dataclass(frozen=True)
class Residuals:
    """Rows beside their distribution, given one draw from the posterior of the effects.

    Posterior means have been drawn towards the responses, so residuals from them are too small.
    One posterior draw, with the data, is distributed as the true effects are with the data
    (Waagepetersen, 2006). A binomial's `y`, `mean` and `variance` are of its successes.
    """

    response: ConditionalResponse
    observed: Tensor
    eta: Tensor  # (rows, 1)
    shifts: dict[str, Tensor]
    generator: torch.Generator

    @classmethod
    def of(cls, predictive: PredictiveRows, y: Tensor, generator: torch.Generator) -> "Residuals":
        response = predictive.response
        observed = (y * response.units).round() if response.is_discrete else y
        return cls(response, observed, *predictive.draw_predictors(1, generator), generator)

    @property
    def y(self) -> np.ndarray:
        return self.observed.numpy()

    @property
    def is_discrete(self) -> bool:
        return self.response.is_discrete

    @property
    def is_categorical(self) -> bool:
        """Whether the model is free to give each value any chance, as with binary responses."""
        return self.response.is_binary or self.response.support == "ordinal"

    @cached_property
    def mean(self) -> np.ndarray:
        return (self._at(self.response.mean) * self.response.units).numpy()

    @cached_property
    def variance(self) -> np.ndarray:
        return (self._at(self.response.variance) * self.response.units**2).numpy()

    @property
    def centred(self) -> np.ndarray:
        """Residuals of mean zero, with as little added noise as the family allows."""
        return self.y - self.mean if self.is_categorical else self.quantile

    @cached_property
    def quantile(self) -> np.ndarray:
        """Independent standard normals, if the model is true (Dunn and Smyth, 1996)."""
        return _quantile(
            self.response, self.observed, self.eta, self.shifts, self.generator
        ).numpy()

    def zero_chance(self) -> np.ndarray | None:
        if not (self.is_discrete or self.response.has_atom):
            return None
        zero = torch.zeros_like(self.observed)
        return self._at(self.response.log_density, zero).exp().numpy()

    def _at(self, function: Callable[..., Tensor], *y: Tensor) -> Tensor:
        return function(torch.arange(len(self.eta)), *y, self.eta, **self.shifts)[:, 0]


def _quantile(
    response: ConditionalResponse,
    y: Tensor,
    eta: Tensor,
    shifts: dict[str, Tensor],
    generator: torch.Generator,
) -> Tensor:
    rows = torch.arange(len(y))
    has_mass = (y == 0) & response.has_atom | response.is_discrete
    below = response.log_tail(rows, y - has_mass.double(), eta, False, **shifts).exp()[:, 0]
    above = response.log_tail(rows, y, eta, True, **shifts).exp()[:, 0]
    if has_mass.any():
        mass = response.log_density(rows, y, eta, **shifts).exp()[:, 0].where(has_mass, 0)
        share = uniform(generator, len(y))
        below, above = below + share * mass, above + (1 - share) * mass
    score = torch.special.ndtri(below.minimum(above)).clamp(min=-_LARGEST)
    return torch.where(below < above, score, -score)
