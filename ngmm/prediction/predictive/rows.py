"""Some encoded rows, with what is known of their random effects."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ngmm.families.arguments import MAIN
from ngmm.prediction.effects.base import Posteriors
from ngmm.prediction.effects.draws import normal
from ngmm.prediction.effects.expectations import Function
from ngmm.prediction.numerics.batches import chunks, where
from ngmm.prediction.predictive.mixture import Mixture, report
from ngmm.prediction.predictive.response import ConditionalResponse
from ngmm.prediction.random_part.joint import JointParts
from ngmm.prediction.random_part.rows import RandomParts, normal_moments, of_rows, posterior_mean


@dataclass(frozen=True)
class PredictiveRows:
    response: ConditionalResponse
    fixed: Tensor
    loadings: tuple[Tensor, ...]  # none where the effects are set to zero
    codes: tuple[Tensor, ...]
    posteriors: Posteriors | None  # None where every group counts as new
    parts: tuple[
        tuple[str, ...], ...
    ] = ()  # each effect's predictor, unless all are the main one's

    def loadings_on(self, part: str) -> tuple[Tensor, ...]:
        """With zeros for the effects on other predictors."""
        if not self.parts:
            return self.loadings
        masks = (torch.tensor([x == part for x in own]) for own in self.parts)
        return tuple(z * mask for z, mask in zip(self.loadings, masks, strict=True))

    @property
    def random_predictors(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([MAIN, *(x for own in self.parts for x in own)]))

    @property
    def linear(self) -> Tensor:
        if self.posteriors is None:
            return self.fixed
        return self.fixed + posterior_mean(
            self.posteriors.moments, self.loadings_on(MAIN), self.codes
        )

    @cached_property
    def mean(self) -> Tensor:
        if self.response.is_linear:
            return self.linear
        # Sums serve only links that keep the mean in range, so the link's own, quicker mean does.
        is_quick, link = self.response.is_inverse_link, self.response.link
        mean = self._expect((lambda _, eta: link.mean(eta)) if is_quick else self.response.mean)
        if len(rest := where(mean.isnan())):
            mean[rest] = self._take(rest).mixture.mean
        return mean.clamp(max=1) if is_quick and self.response.is_binomial else mean

    @cached_property
    def mixture(self) -> Mixture:
        if self.parts:
            loadings = {part: self.loadings_on(part) for part in self.random_predictors}
            joint = JointParts.of(loadings, self.codes, self.posteriors)
            margin = RandomParts(joint.mean[:, 0], joint.root[:, 0, 0].square())
            return Mixture(self.response, self.fixed, margin, joint)
        if self.posteriors is None:
            zero = torch.zeros_like(self.fixed)
            random = RandomParts(zero, sum((z.square().sum(dim=1) for z in self.loadings), zero))
        else:
            random = of_rows(self.posteriors, self.loadings, self.codes)
        return Mixture(self.response, self.fixed, random)

    def as_normal(self) -> "PredictiveRows":
        """With each predictor's posterior mean in its fixed part, and its sd as a loading."""
        zero, parts = torch.zeros_like(self.fixed), self.random_predictors
        moments = [
            normal_moments(self.posteriors, self.loadings_on(part), self.codes)
            if self.loadings
            else (zero, zero)
            for part in parts
        ]
        shifts = {part: mean for part, (mean, _) in zip(parts, moments, strict=True)}
        others = {name: x + shifts.get(name, 0) for name, x in self.response.others.items()}
        loadings = torch.stack([variance.sqrt() for _, variance in moments], dim=1)
        response, codes = replace(self.response, others=others), torch.arange(len(zero))
        targets = (parts,) if self.parts else ()
        return PredictiveRows(
            response, self.fixed + shifts[MAIN], (loadings,), (codes,), None, targets
        )

    def logp(self, y: Tensor) -> Tensor:
        response = self.response
        least, most = response.ends()
        possible = (y > least) & (y < most) | (y == 0) & response.has_atom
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
        if self.posteriors is None or self.parts:
            return torch.full_like(self.fixed, torch.nan)
        return self.posteriors.expect(
            self.loadings, self.codes, lambda at, u: function(at, u.add_(self.fixed[at, None]))
        )

    def _take(self, rows: Tensor) -> "PredictiveRows":
        if len(rows) == len(self.fixed):
            return self
        loadings, codes = (tuple(x[rows] for x in part) for part in (self.loadings, self.codes))
        response, fixed = self.response.take(rows), self.fixed[rows]
        return replace(self, response=response, fixed=fixed, loadings=loadings, codes=codes)

    def _logp_by_mixture(self, y: Tensor) -> Tensor:
        response, rows = self.response, torch.arange(len(y))
        result, doubtful = self.mixture.logp(rows, y)
        if self.parts:
            report(doubtful)
        elif self.posteriors is not None and len(rows := rows[doubtful]):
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
            eta, shifts = self.draw_predictors(len(some), generators[1])
            result[some.numpy()] = self.response.sample(generators[0], eta, **shifts)
        return result

    def draw_predictors(
        self, n: int, generator: torch.Generator
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """(rows, n) draws of the main predictor, and of the others' random parts."""
        found = [codes.unique(return_inverse=True) for codes in self.codes]
        if self.posteriors is None:
            sizes = [
                (len(g), n, z.shape[1]) for (g, _), z in zip(found, self.loadings, strict=True)
            ]
            draws = [normal(generator, *shape) for shape in sizes]
        else:
            draws = self.posteriors.draw([groups for groups, _ in found], n, generator)
        shifts = {part: self.fixed.new_zeros(len(self.fixed), n) for part in self.random_predictors}
        for part, total in shifts.items():
            for draw, (_, place), z in zip(draws, found, self.loadings_on(part), strict=True):
                total += (draw[place] @ z[..., None])[..., 0]
        return shifts.pop(MAIN).add_(self.fixed[:, None]), shifts

    def probabilities(self) -> Tensor:
        """Of an ordinal response's categories: (categories, rows)."""
        count = len(self.response.family.cut_predictors()) + 1
        places = (torch.full_like(self.fixed, j) for j in range(count))
        found = torch.stack([self.logp(y) for y in places]).exp()
        return found / found.sum(dim=0)
