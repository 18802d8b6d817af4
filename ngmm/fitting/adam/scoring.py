"""The derivatives of a mini-batch's marginal log-likelihood, through the usual integrators."""

from dataclasses import replace

import torch
from torch import Tensor

from ngmm.families.arguments import DISPERSION, MAIN
from ngmm.fitting.adam.batches import Batch
from ngmm.fitting.adam.problem import Problem
from ngmm.likelihood.base import Factor, Observations, Predictor
from ngmm.likelihood.choice import choose_integrator
from ngmm.likelihood.laplace import is_gaussian
from ngmm.likelihood.methods import Method


class Scorer:
    def __init__(self, problem: Problem, method: Method) -> None:
        model, design = problem.model, problem.design
        self.family, self.ranks, self.method = model.density, problem.ranks, method
        self.model, self.targets = model, problem.targets
        self.whole, self.design = model.observations(design), design
        self.is_constant = len(self.ranks) == 1 < self.ranks[0] and all(
            design.constant_within(z, *model.integrated) for z in design.random
        )
        self.is_constant = self.is_constant and set(self.targets[0]) == {MAIN}
        is_cheap = is_gaussian(self.family, self.whole) or self.is_constant or sum(self.ranks) <= 1
        if method == "auto" and not (is_cheap or model.is_correlated):
            self.method = "laplace"  # A grid of nodes at every step would cost too much.

    def __call__(
        self, batches: list[Batch], channels: list[Tensor], shared: Tensor
    ) -> tuple[float, list[Tensor], Tensor]:
        """The summed log-likelihood, each batch's scores, and the gradient of `shared`.

        Of those parameters, it reads only the shapes, the priors and the dispersion.
        """
        if len(self.ranks) > 1 or self.model.is_correlated:
            found = [self._one(*pair, shared) for pair in zip(batches, channels, strict=True)]
            logliks, scores, gradients = zip(*found, strict=True)
            return sum(logliks), list(scores), torch.stack(gradients).sum(dim=0)
        # One call serves all the members, as disjoint groups.
        joined = Batch(
            torch.cat([batch.rows for batch in batches]),
            torch.cat([batch.piece * len(batches) + k for k, batch in enumerate(batches)]),
            torch.cat([batch.pieces for batch in batches]),
        )
        loglik, score, total = self._one(joined, torch.cat(channels), shared)
        return loglik, list(score.split([len(x) for x in channels])), total

    def _one(self, batch: Batch, channels: Tensor, shared: Tensor) -> tuple[float, Tensor, Tensor]:
        """One of a group's p pieces stands for the whole group, by counting each row p times.

        It has the weight 1 / p, so that the group's own effect enters an epoch once, not p times.
        """
        whole, rows, is_single = self.whole, batch.rows, len(self.ranks) == 1
        factors, noise = [], None
        if self.model.is_correlated:  # some of a process's rows are a process too
            arrays = self.design.codes, self.design.coordinates
            own = ({name: x[rows.numpy()] for name, x in each.items()} for each in arrays)
            (linked, noise), is_single = self.model.structure(*own, len(rows)), False  # type: ignore[call-arg, arg-type]
        for k, (factor, parts) in enumerate(zip(whole.factors, self.targets, strict=True)):
            if factor.prior is not None:
                factors.append(replace(linked[k], rank=len(parts), parts=parts))
                continue
            codes = factor.codes[rows] + (factor.size * batch.piece if is_single else 0)
            labels, codes = codes.unique(return_inverse=True)
            factors.append(Factor(codes, len(labels), len(parts), parts))
        part = Observations(
            whole.y[rows], whole.weight[rows], whole.count[rows], tuple(factors), noise
        )
        row_weight = group_weight = channels.new_ones(1)
        if is_single and batch.pieces.max() > 1:
            part, row_weight = replace(part, count=part.count * batch.pieces), 1 / batch.pieces
            group_weight = channels.new_zeros(factors[0].size).index_put_((codes,), row_weight)

        model, shape = self.model, shared[self.model.shape_slice]
        fixed, *loadings, rest = (
            x.contiguous() for x in channels.split([1, *self.ranks, len(model.parts)], dim=1)
        )
        others = dict(zip(model.parts, rest.T.contiguous(), strict=True))
        others |= model.family._shape_predictors(part.y, shape)
        predictor = Predictor(
            fixed[:, 0],
            tuple(loadings),
            model.dispersion(shared),
            others,
            model.prior_params(shared),
        )
        integrator = choose_integrator(self.method, self.family, part, self.is_constant)
        found = integrator.integrate(predictor, coarse=True)

        gradient = torch.zeros_like(shared)
        for name, (columns, by) in model.family._shape_tangents(part.y, shape).items():
            gradient[model.shape_slice].index_add_(
                0, by, (found.scores[name] * row_weight) @ columns
            )
        if model.has_dispersion:
            gradient[-1] = (found.scores[DISPERSION] * row_weight).sum()
        if found.prior_scores is not None:
            gradient.index_add_(0, torch.cat(model.prior_places), found.prior_scores.sum(dim=0))
        further = (found.scores[name][:, None] for name in model.parts)
        scores = torch.cat([found.fixed_score[:, None], *found.loading_scores, *further], dim=1)
        return float((found.loglik * group_weight).sum()), scores * row_weight[:, None], gradient
