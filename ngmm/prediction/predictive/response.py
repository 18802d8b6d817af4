"""A response given its predictors. Here a binomial one is successes, an ordinal one a place."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ngmm.families import Family
from ngmm.families.arguments import DISPERSION, MAIN, ZERO, Arguments
from ngmm.families.links import Link
from ngmm.families.support import DISCRETE, WITH_ZERO
from ngmm.prediction.effects.log_posterior import RowLikelihoods

_LARGEST_COUNT_MEAN = 1e15  # numpy cannot draw counts much larger


@dataclass(frozen=True)
class ConditionalResponse:
    """Methods take some rows' numbers, and arrays with a line for each of those rows.

    `eta` is the main predictor, and `shifts` are the random parts of any others.
    """

    family: Family  # with its parts, and its shapes known
    dispersion: Tensor
    weight: Tensor  # (rows,) trials, or variance weights
    others: dict[str, Tensor] = field(default_factory=dict)  # (rows,) their fixed parts
    which: str = "mean"  # what `mean` gives: also "conditional", "zero" or "dispersion"

    @property
    def is_binomial(self) -> bool:
        return self.family.support == "binomial"

    @cached_property
    def is_binary(self) -> bool:
        return self.is_binomial and bool((self.weight == 1).all())

    @property
    def is_discrete(self) -> bool:
        return self.family.support in DISCRETE

    @property
    def has_atom(self) -> bool:
        """Whether it is continuous but for a mass at zero."""
        return self.family.support in WITH_ZERO.values()

    @property
    def is_normal(self) -> bool:
        return self.family.is_linear_gaussian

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
    def is_inverse_link(self) -> bool:
        """Whether the mean is just that."""
        is_mean = self.which in ("mean", "conditional")
        return is_mean and type(self.family).row_mean is Family.row_mean

    @property
    def is_linear(self) -> bool:
        """Whether the mean is the linear predictor itself."""
        return self.is_inverse_link and self.link.name == "identity" and self.support == "real"

    def take(self, rows: Tensor) -> "ConditionalResponse":
        others = {name: x[rows] for name, x in self.others.items()}
        return replace(self, weight=self.weight[rows], others=others)

    def at(self, rows: Tensor, eta: Tensor, **shifts: Tensor) -> Arguments:
        others = {name: x[rows, None] + shifts.get(name, 0) for name, x in self.others.items()}
        return Arguments.of({MAIN: eta, **others}, self.dispersion)

    def mean(self, rows: Tensor, eta: Tensor, **shifts: Tensor) -> Tensor:
        """A binomial row's is a probability."""
        at = self.at(rows, eta, **shifts)
        if self.which in (ZERO, DISPERSION):
            return (
                (at[ZERO].sigmoid() if self.which == ZERO else at.dispersion).expand_as(eta).clone()
            )
        if self.which == "conditional":
            at[ZERO] = eta.new_tensor(-torch.inf)
        return self.family.row_mean(self.weight[rows, None], at)

    def normal_mean(self, centre: Tensor, variance: Tensor) -> Tensor | None:
        """The mean where the linear predictor is normal, if that has a closed form."""
        if self.is_inverse_link and self.link.name == "log" and not self.is_binomial:
            return self.family.mean(centre + variance / 2)
        is_probit = self.is_inverse_link and self.link.name == "probit"
        return self.family.mean(centre / (1 + variance).sqrt()) if is_probit else None

    def likelihood(
        self, rows: Tensor, y: Tensor, fixed: Tensor, loadings: Tensor
    ) -> RowLikelihoods:
        """These responses as further rows of their groups, whose effects are all main ones."""
        columns = y / self.units[rows], self.weight[rows], torch.ones_like(y)
        predictors = {MAIN: fixed, **self.take(rows).others}
        return RowLikelihoods.of(self.family, self.dispersion, *columns, predictors, loadings)

    def ends(self) -> tuple[Tensor, Tensor]:
        """The least and the greatest possible response."""
        least = -torch.inf if self.family.support == "real" else 0.0
        most = 1.0 if self.support.startswith("unit") else torch.inf
        most = len(self.family.cut_predictors()) or most
        greatest = self.weight if self.is_binomial else torch.full_like(self.weight, most)
        return torch.full_like(self.weight, least), greatest

    def log_density(self, rows: Tensor, y: Tensor, eta: Tensor, **shifts: Tensor) -> Tensor:
        share = y / self.weight[rows] if self.is_binomial else y
        at = self.at(rows, eta, **shifts)
        return self.family.row_density(share[:, None], self.weight[rows, None], at)

    def log_tail(
        self, rows: Tensor, y: Tensor, eta: Tensor, upper: bool, **shifts: Tensor
    ) -> Tensor:
        """log P(Y <= y), or log P(Y > y)."""
        if self.is_binary and not y.any():  # scipy takes twenty times as long
            return self.log_density(rows, y + int(upper), eta, **shifts)
        with np.errstate(all="ignore"):
            given = self.family.row_distribution(
                self.weight[rows, None], self.at(rows, eta, **shifts)
            )
            tail = (given.sf if upper else given.cdf)(y[:, None].numpy())
        return torch.from_numpy(tail).nan_to_num(0).clamp(0, 1).log()

    def variance(self, rows: Tensor, eta: Tensor, **shifts: Tensor) -> Tensor:
        """On the scale of the family's mean."""
        return self.family.row_variance(self.weight[rows, None], self.at(rows, eta, **shifts))

    def spread(self, rows: Tensor, eta: Tensor) -> Tensor:
        """At one eta a row: the standard deviation without any zero part, or else the scale."""
        family = self.family.without_zero_part
        at, weight = self.at(rows, eta[:, None]), self.weight[rows, None]
        variance = family.row_variance(weight, at)
        return variance.where(variance < torch.inf, at.dispersion / weight).sqrt()[:, 0]

    def log_sd(self, rows: Tensor) -> Tensor | None:
        """The standard deviation of log y where that is normal, as y's own can overflow."""
        if self.family.without_zero_part.normal_scale != "log":
            return None
        weight = self.weight[rows, None]
        return (self.at(rows, torch.zeros_like(weight)).dispersion / weight).sqrt()[:, 0]

    def focus(self, rows: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The linear predictor at which y is typical, and how far from it y stays typical."""
        if known := self.family.cut_predictors():
            cuts = torch.stack(list(known.values()))
            return cuts[y.long().clamp(0, len(cuts) - 1)], torch.ones_like(y)
        if (sd := self.log_sd(rows)) is not None:
            return y.log().where(y > 0, torch.nan), sd.where(y > 0, torch.inf)
        link, weight = self.family.link, self.weight[rows]
        mean = y
        if self.is_discrete:
            mean = (y + 0.5) / (weight + 1) if self.is_binomial else y + 0.5
        sd = self.spread(rows, link(mean).nan_to_num(0, 0, 0))
        if link.name not in ("identity", "inverse"):
            mean = mean.maximum(sd) if self.family.support == "real" else mean
        step = 1e-4 * sd.minimum(mean.abs().clamp(min=1e-300)) if link.name != "identity" else sd
        step = step.minimum(1e-4 * (1 - mean)) if link.high == 1 else step
        centre, width = link(mean), (link(mean + step) - link(mean)).abs() / step * sd
        flat = (y == 0) & self.has_atom  # no predictor is typical of a zero
        return centre.masked_fill(flat, torch.nan), width.masked_fill(flat, torch.inf)

    def sample(self, generator: np.random.Generator, eta: Tensor, **shifts: Tensor) -> np.ndarray:
        """One response for each of eta, (rows, draws), as (draws, rows)."""
        if self.family.support == "count":
            most = self.link(eta.new_tensor(_LARGEST_COUNT_MEAN))
            eta = eta.where(self.family.mean(eta) <= _LARGEST_COUNT_MEAN, most)
        at = self.at(torch.arange(len(eta)), eta, **shifts)
        at = Arguments({name: x.T if x.ndim else x for name, x in at.items()})
        given = self.family.row_distribution(self.weight, at)
        return np.asarray(given.rvs(size=at.eta.shape, random_state=generator), dtype=np.float64)
