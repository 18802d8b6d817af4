"""The predictive, averaged over draws of the parameters.

Under each draw, a row's random part is taken as normal with its posterior mean and variance. All
draws of all rows then form one long table, which the usual mixture integrates.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from scipy.special import ndtri_exp
from torch import Tensor

from ngmm.errors import DataWarning, warn
from ngmm.families.arguments import DISPERSION
from ngmm.prediction.predictive.mixture import Mixture
from ngmm.prediction.predictive.rows import PredictiveRows

_RARE, _RULING = 20, 0.1  # draws of over 20 times a moment may make up a tenth of it


@dataclass(frozen=True)
class Draws:
    rows: Callable[[int], PredictiveRows]  # under one draw of the parameters
    weights: Tensor  # (draws,)

    @cached_property
    def long(self) -> PredictiveRows:
        """Draw after draw, with every group new and one effect for each random predictor."""
        each = [self.rows(k).as_normal() for k in range(len(self.weights))]
        response, fixed = each[0].response, torch.cat([x.fixed for x in each])
        others = {k: torch.cat([x.response.others[k] for x in each]) for k in response.others}
        if len({float(x.response.dispersion) for x in each}) > 1:
            others[DISPERSION] = torch.cat(
                [x.response.dispersion.log().expand_as(x.fixed) for x in each]
            )
        cuts, size = [x.response.family.cut_predictors() for x in each], len(each[0].fixed)
        others |= {k: torch.stack([x[k] for x in cuts]).repeat_interleave(size) for k in cuts[0]}
        response = replace(
            response, weight=torch.cat([x.response.weight for x in each]), others=others
        )
        loadings = (torch.cat([x.loadings[0] for x in each]),)
        return PredictiveRows(
            response, fixed, loadings, (torch.arange(len(fixed)),), None, each[0].parts
        )

    def places(self, rows: Tensor) -> Tensor:
        """Of these rows in the long table."""
        size = len(self.long.fixed) // len(self.weights)
        return (torch.arange(len(self.weights))[:, None] * size + rows).flatten()

    def mean(self, values: Tensor) -> Tensor:
        return self.weights @ values.view(len(self.weights), -1)

    def moment(self, values: Tensor, name: str) -> Tensor:
        """Under a log link it is truly infinite, so it is given only if no rare draw rules it."""
        found, response = self.mean(values), self.long.response
        if response.link.name != "log" or response.is_binomial:
            return found
        is_rare = values > _RARE * found.repeat(len(self.weights))
        if (is_ruled := self.mean(values * is_rare) > _RULING * found).any():
            warn(
                f"The {name} is NaN for {int(is_ruled.sum()):,} of {len(found):,} rows. Under the "
                "log link, with parameters='uncertain', it is ruled by unlikely values of them. "
                "Use ppf(0.5) and interval(), or parameters='known'.",
                DataWarning,
            )
        return found.masked_fill(is_ruled, torch.nan)

    def log_mean(self, logs: Tensor) -> Tensor:
        return (logs.view(len(self.weights), -1) + self.weights.log()[:, None]).logsumexp(dim=0)


@dataclass(frozen=True)
class AveragedMixture(Mixture):
    """What it inherits is at the estimates, and serves only to start the search for a quantile."""

    draws: Draws = field(kw_only=True)

    @cached_property
    def mean(self) -> Tensor:
        return self.draws.moment(self.draws.long.mean, "mean")

    @cached_property
    def variance(self) -> Tensor:
        draws, means = self.draws, self.draws.long.mean
        gaps = means - draws.mean(means).repeat(len(draws.weights))
        return draws.moment(draws.long.mixture.variance + gaps.square(), "variance")

    def score(self, rows: Tensor, y: Tensor, target: Tensor | None = None) -> tuple[Tensor, Tensor]:
        draws, count = self.draws, len(self.draws.weights)
        scores, doubtful = draws.long.mixture.score(draws.places(rows), y.repeat(count))
        below, above = (draws.log_mean(torch.special.log_ndtr(x)) for x in (scores, -scores))
        tail = torch.from_numpy(ndtri_exp(below.minimum(above).numpy()))
        return tail.where(below < above, -tail), draws.mean(doubtful.double()) > 0.01


@dataclass(frozen=True)
class AveragedRows(PredictiveRows):
    draws: Draws = field(kw_only=True)

    @classmethod
    def of(cls, estimated: PredictiveRows, draws: Draws) -> "AveragedRows":
        rows = estimated.as_normal()
        return cls(
            rows.response, rows.fixed, rows.loadings, rows.codes, None, rows.parts, draws=draws
        )

    @cached_property
    def mean(self) -> Tensor:
        return self.mixture.mean

    @cached_property
    def mixture(self) -> Mixture:
        plain = super().mixture
        return AveragedMixture(plain.response, plain.fixed, plain.random, draws=self.draws)

    def logp(self, y: Tensor) -> Tensor:
        return self.draws.log_mean(self.draws.long.logp(y.repeat(len(self.draws.weights))))

    def sample(self, n: int, generators: tuple[np.random.Generator, torch.Generator]) -> np.ndarray:
        """Within one draw, all rows share the parameters too."""
        weights, result = self.draws.weights.numpy(), np.empty((n, len(self.fixed)))
        chosen = generators[0].choice(len(weights), n, p=weights / weights.sum())
        for k, count in zip(*np.unique(chosen, return_counts=True), strict=True):
            result[chosen == k] = self.draws.rows(int(k)).sample(int(count), generators)
        return result
