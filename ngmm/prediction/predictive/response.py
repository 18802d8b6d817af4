"""A response given its linear predictor. Binomial responses are successes here."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ngmm.families import Family
from ngmm.families.links import Link
from ngmm.prediction.effects.log_posterior import RowLikelihoods

_LARGEST_COUNT_MEAN = 1e15  # numpy cannot draw counts much larger


@dataclass(frozen=True)
class Response:
    """Methods take some rows' numbers, and arrays with a line for each of those rows."""

    family: Family
    dispersion: Tensor
    weight: Tensor  # (rows,) trials, or variance weights

    @property
    def is_binomial(self) -> bool:
        return self.family.support == "binomial"

    @cached_property
    def is_binary(self) -> bool:
        return self.is_binomial and bool((self.weight == 1).all())

    @property
    def is_discrete(self) -> bool:
        return self.family.support in ("binomial", "count")

    @property
    def is_normal(self) -> bool:
        return self.family.name == "gaussian" and self.family.link.name == "identity"

    @property
    def units(self) -> Tensor:
        """The response for each unit of the family's mean."""
        return self.weight if self.is_binomial else torch.ones_like(self.weight)

    @property
    def support(self) -> str:
        return self.family.support

    @property
    def link(self) -> Link:
        return self.family.link

    @property
    def is_linear(self) -> bool:
        """Whether the mean is the linear predictor itself."""
        return self.link.name == "identity" and self.support == "real"

    def take(self, rows: Tensor) -> "Response":
        return replace(self, weight=self.weight[rows])

    def mean(self, eta: Tensor) -> Tensor:
        """A binomial row's is a probability."""
        return self.family.mean(eta)

    def normal_mean(self, centre: Tensor, variance: Tensor) -> Tensor | None:
        """The mean where the linear predictor is normal, if that has a closed form."""
        if self.link.name == "log" and not self.is_binomial:
            return self.mean(centre + variance / 2)
        return self.mean(centre / (1 + variance).sqrt()) if self.link.name == "probit" else None

    def likelihood(
        self, rows: Tensor, y: Tensor, fixed: Tensor, loadings: Tensor
    ) -> RowLikelihoods:
        """These responses as further rows of their groups."""
        columns = y / self.units[rows], self.weight[rows], torch.ones_like(y), fixed
        return RowLikelihoods.of(self.family, self.dispersion, *columns, loadings)

    def ends(self) -> tuple[Tensor, Tensor]:
        """The least and the greatest possible response."""
        least = -torch.inf if self.family.support == "real" else 0.0
        most = self.weight if self.is_binomial else torch.full_like(self.weight, torch.inf)
        return torch.full_like(self.weight, least), most

    def log_density(self, rows: Tensor, y: Tensor, eta: Tensor) -> Tensor:
        share = y / self.weight[rows] if self.is_binomial else y
        return self.family.log_density(
            share[:, None], eta, self.weight[rows, None], self.dispersion
        )

    def log_tail(self, rows: Tensor, y: Tensor, eta: Tensor, upper: bool) -> Tensor:
        """log P(Y <= y), or log P(Y > y)."""
        if self.is_binary and not y.any():  # scipy takes twenty times as long
            return self.log_density(rows, y + int(upper), eta)
        given = self._distribution(self.family.mean(eta), self.weight[rows, None])
        with np.errstate(all="ignore"):
            tail = (given.sf if upper else given.cdf)(y[:, None].numpy())
        return torch.from_numpy(tail).nan_to_num(0).clamp(0, 1).log()

    def variance(self, rows: Tensor, mean: Tensor) -> Tensor:
        """On the scale of the family's mean."""
        return self.family.variance(mean, self.dispersion) / self.weight[rows, None]

    def focus(self, rows: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The linear predictor at which y is typical, and how far from it y stays typical."""
        link, weight = self.family.link, self.weight[rows]
        mean = y
        if self.is_discrete:
            mean = (y + 0.5) / (weight + 1) if self.is_binomial else y + 0.5
        sd = self.variance(rows, mean[:, None])[:, 0].sqrt()
        if link.name not in ("identity", "inverse"):
            mean = mean.maximum(sd) if self.family.support == "real" else mean
        step = 1e-4 * sd.minimum(mean.abs().clamp(min=1e-300)) if link.name != "identity" else sd
        return link(mean), (link(mean + step) - link(mean)).abs() / step * sd

    def sample(self, eta: Tensor, generator: np.random.Generator) -> np.ndarray:
        """One response for each of eta, (draws, rows)."""
        mean = self.family.mean(eta)
        if self.family.support == "count":
            mean = mean.clamp(max=_LARGEST_COUNT_MEAN)
        given = self._distribution(mean, self.weight)
        return np.asarray(given.rvs(size=eta.shape, random_state=generator), dtype=np.float64)

    def _distribution(self, mean: Tensor, weight: Tensor) -> Any:
        return self.family.distribution(mean.numpy(), weight.numpy(), float(self.dispersion))
