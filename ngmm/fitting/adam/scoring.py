"""The derivatives of a mini-batch's marginal log-likelihood, through the usual integrators."""

from dataclasses import replace

import torch
from torch import Tensor

from ngmm.families.arguments import DISPERSION
from ngmm.fitting.adam.batches import Batch
from ngmm.fitting.adam.problem import Problem
from ngmm.likelihood.base import Factor, Observations, Predictor
from ngmm.likelihood.choice import choose_integrator, has_closed_form
from ngmm.likelihood.methods import Method


class Scorer:
    def __init__(self, problem: Problem, method: Method) -> None:
        model, design = problem.model, problem.design
        self.family, self.ranks, self.method = model.family, problem.ranks, method
        self.whole = model.observations(design)
        self.is_constant = len(self.ranks) == 1 < self.ranks[0] and all(
            design.constant_within(z, *model.layout.groups) for z in design.random
        )
        is_cheap = has_closed_form(self.family) or self.is_constant or sum(self.ranks) <= 1
        if method == "auto" and not is_cheap:
            self.method = "laplace"  # A grid of nodes at every step would cost too much.

    def __call__(
        self, batches: list[Batch], channels: list[Tensor], dispersion: Tensor
    ) -> tuple[float, list[Tensor], float]:
        """The summed log-likelihood, each batch's scores, and the score of the log dispersion."""
        if len(self.ranks) > 1:
            found = [self._one(*pair, dispersion) for pair in zip(batches, channels, strict=True)]
            logliks, scores, by_dispersion = zip(*found, strict=True)
            return sum(logliks), list(scores), sum(by_dispersion)
        # One call serves all the members, as disjoint groups.
        joined = Batch(
            torch.cat([batch.rows for batch in batches]),
            torch.cat([batch.piece * len(batches) + k for k, batch in enumerate(batches)]),
            torch.cat([batch.pieces for batch in batches]),
        )
        loglik, score, total = self._one(joined, torch.cat(channels), dispersion)
        return loglik, list(score.split([len(x) for x in channels])), total

    def _one(
        self, batch: Batch, channels: Tensor, dispersion: Tensor
    ) -> tuple[float, Tensor, float]:
        """One of a group's p pieces stands for the whole group, by counting each row p times.

        It has the weight 1 / p, so that the group's own effect enters an epoch once, not p times.
        """
        whole, rows, is_single = self.whole, batch.rows, len(self.ranks) == 1
        factors = []
        for factor, rank in zip(whole.factors, self.ranks, strict=True):
            codes = factor.codes[rows] + (factor.size * batch.piece if is_single else 0)
            labels, codes = codes.unique(return_inverse=True)
            factors.append(Factor(codes, len(labels), rank))
        part = Observations(whole.y[rows], whole.weight[rows], whole.count[rows], tuple(factors))
        row_weight = group_weight = channels.new_ones(1)
        if is_single and batch.pieces.max() > 1:
            part, row_weight = replace(part, count=part.count * batch.pieces), 1 / batch.pieces
            group_weight = channels.new_zeros(factors[0].size).index_put_((codes,), row_weight)

        fixed, *loadings = (x.contiguous() for x in channels.split([1, *self.ranks], dim=1))
        integrator = choose_integrator(self.method, self.family, part, self.is_constant)
        found = integrator.integrate(
            Predictor(fixed[:, 0], tuple(loadings), dispersion), draft=True
        )
        scores = torch.cat([found.fixed_score[:, None], *found.loading_scores], dim=1)
        return (
            float((found.loglik * group_weight).sum()),
            scores * row_weight[:, None],
            float((found.scores.get(DISPERSION, 0) * row_weight).sum()),
        )
