"""Some encoded rows, with what is known of their random effects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ngmm.prediction.effects.base import Posteriors
from ngmm.prediction.effects.draws import normal
from ngmm.prediction.effects.expectations import Function
from ngmm.prediction.numerics.batches import chunks, where
from ngmm.prediction.predictive.mixture import Mixture, report
from ngmm.prediction.predictive.response import Response
from ngmm.prediction.random_part.rows import RandomParts, of_rows, posterior_mean


@dataclass(frozen=True)
class PredictiveRows:
    response: Response
    fixed: Tensor
    loadings: tuple[Tensor, ...]  # none where the effects are set to zero
    codes: tuple[Tensor, ...]
    posteriors: Posteriors | None  # None where every group counts as new

    @property
    def linear(self) -> Tensor:
        if self.posteriors is None:
            return self.fixed
        return self.fixed + posterior_mean(self.posteriors.moments, self.loadings, self.codes)

    @cached_property
    def mean(self) -> Tensor:
        if self.response.is_linear:
            return self.linear
        # Sums serve only links that keep the mean in range, so the link's own, quicker mean does.
        mean = self._expect(lambda _, eta: self.response.link.mean(eta))
        if len(rest := where(mean.isnan())):
            mean[rest] = self._take(rest).mixture.mean
        return mean.clamp(max=1) if self.response.is_binomial else mean

    @cached_property
    def mixture(self) -> Mixture:
        if self.posteriors is None:
            zero = torch.zeros_like(self.fixed)
            random = RandomParts(zero, sum((z.square().sum(dim=1) for z in self.loadings), zero))
        else:
            random = of_rows(self.posteriors, self.loadings, self.codes)
        return Mixture(self.response, self.fixed, random)

    def logp(self, y: Tensor) -> Tensor:
        response = self.response
        least, most = response.ends()
        possible = (y > least) & (y < most)
        if response.is_discrete:
            possible = (y >= least) & (y <= most) & (y == y.round()) & y.isfinite()
        result = torch.full_like(y, -torch.inf).masked_fill(y.isnan(), torch.nan)
        rows = where(possible)
        some, y = self._take(rows), y[rows]
        found = some._expect(lambda at, eta: some.response.log_density(at, y[at], eta).exp_()).log()
        if len(rest := where(found.isnan())):
            found[rest] = some._take(rest)._logp_by_mixture(y[rest])
        return result.index_copy_(0, rows, found)

    def _expect(self, function: Function) -> Tensor:
        """As `Posteriors.expect`, for a function of the linear predictor."""
        if self.posteriors is None:
            return torch.full_like(self.fixed, torch.nan)
        return self.posteriors.expect(
            self.loadings, self.codes, lambda at, u: function(at, u.add_(self.fixed[at, None]))
        )

    def _take(self, rows: Tensor) -> "PredictiveRows":
        if len(rows) == len(self.fixed):
            return self
        loadings, codes = (tuple(x[rows] for x in part) for part in (self.loadings, self.codes))
        return PredictiveRows(
            self.response.take(rows), self.fixed[rows], loadings, codes, self.posteriors
        )

    def _logp_by_mixture(self, y: Tensor) -> Tensor:
        response, rows = self.response, torch.arange(len(y))
        result, doubtful = self.mixture.logp(rows, y)
        if self.posteriors is not None and len(rows := rows[doubtful]):
            loadings = torch.cat(self.loadings, dim=1)[rows]
            new = response.likelihood(rows, y[rows], self.fixed[rows], loadings)
            focus = response.focus(rows, y[rows])[0] - self.fixed[rows]
            exact = self.posteriors.log_ratio(new, [codes[rows] for codes in self.codes], focus)
            result[rows] = torch.where(exact.isnan(), result[rows], exact)
            report(exact.isnan())
        return result

    def sample(self, n: int, generators: tuple[np.random.Generator, torch.Generator]) -> np.ndarray:
        """(n, rows). Within one draw, all rows of a group share its effect."""
        result = np.empty((n, len(self.fixed)))
        # Far more draws at a time than the cache holds, as each call sets up the posteriors anew.
        for some in chunks(n if len(self.fixed) else 0, len(self.fixed) // 32):
            eta = self.draw_linear(len(some), generators[1])
            result[some.numpy()] = self.response.sample(eta, generators[0])
        return result

    def draw_linear(self, n: int, generator: torch.Generator) -> Tensor:
        """(n, rows) draws of the linear predictor."""
        found = [codes.unique(return_inverse=True) for codes in self.codes]
        if self.posteriors is None:
            sizes = [
                (len(g), n, z.shape[1]) for (g, _), z in zip(found, self.loadings, strict=True)
            ]
            draws = [normal(generator, *shape) for shape in sizes]
        else:
            draws = self.posteriors.draw([groups for groups, _ in found], n, generator)
        eta = self.fixed[:, None].repeat(1, n)
        for draw, (_, place), z in zip(draws, found, self.loadings, strict=True):
            eta += (draw[place] @ z[..., None])[..., 0]
        return eta.T
