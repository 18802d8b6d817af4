"""Posteriors that are worked out from the training rows when first needed."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ngmm.fitting.estimate import Solution
from ngmm.fitting.objective import constant_loadings
from ngmm.formula.design import Design
from ngmm.likelihood.base import Moments, Observations, Predictor
from ngmm.likelihood.choice import choose_integrator
from ngmm.likelihood.methods import Method
from ngmm.prediction.batches import chunks
from ngmm.prediction.blocks import Evidence
from ngmm.prediction.effects import effect_directions
from ngmm.prediction.exact import Exact
from ngmm.prediction.posteriors import Posteriors
from ngmm.prediction.rows import evaluate
from ngmm.prediction.shapes import Shapes
from ngmm.prediction.stored import StoredFactor, StoredPosteriors


def condition(solution: Solution, method: Method, design: Design) -> Posteriors:
    """The posteriors given the rows of `design`. Nothing is computed yet."""
    return Conditioned(solution, method, design)


class Conditioned(Posteriors):
    def __init__(self, solution: Solution, method: Method, design: Design) -> None:
        self._solution, self._method, self._design = solution, method, design
        self._is_exact = solution.method in ("ode", "quadrature")

    def __reduce__(self) -> tuple[Any, ...]:
        return Conditioned, (self._solution, self._method, self._design)

    @cached_property
    def moments(self) -> tuple[Moments, ...]:
        return self._integrator().moments(self._predictor) if self._observations.factors else ()

    @cached_property
    def directions(self) -> tuple[Tensor, ...]:
        return effect_directions(self._solution, self._observations, self._predictor)

    def exact_shapes(self) -> Shapes | None:
        return self._exact.shapes if self._is_exact else None

    def variance(self, loadings: Sequence[Tensor], codes: Sequence[Tensor]) -> Tensor:
        if self._is_exact or len(codes) == 1:
            return super().variance(loadings, codes)
        return self._integrator().variance(self._predictor, tuple(loadings), tuple(codes))

    def log_ratio(self, new: Evidence, codes: Sequence[Tensor]) -> Tensor:
        return self._exact.log_ratio(new, codes)

    def without_rows(self) -> StoredPosteriors:
        factors = []
        for factor, moments, directions in zip(
            self._observations.factors, self.moments, self.directions, strict=True
        ):
            groups = factor.codes.unique()
            kept = moments.mean[groups], moments.covariance[groups], directions[groups]
            factors.append(StoredFactor(factor.size, groups, *kept))
        shapes = self._exact.without_rows(self.directions) if self._is_exact and factors else None
        return StoredPosteriors(tuple(factors), shapes)

    def _draw_normal(
        self, groups: Sequence[Tensor], n: int, generator: torch.Generator
    ) -> list[Tensor]:
        if len(groups) == 1:
            return super()._draw_normal(groups, n, generator)
        integrator, parts = self._integrator(), []
        for some in chunks(n, sum(m.mean.numel() for m in self.moments) // 64):
            draws = integrator.sample(self._predictor, len(some), generator)
            parts.append([x[:, codes] for x, codes in zip(draws, groups, strict=True)])
        return [torch.cat(pieces).transpose(0, 1) for pieces in zip(*parts, strict=True)]

    def _integrator(self) -> Any:
        """A new one each time, as an integrator serves one thread and remembers its last call."""
        # A coarse rule that was asked for to speed up the fit is no reason for coarse posteriors.
        method = self._solution.method if self._is_exact else self._method
        family = self._solution.model.family
        return choose_integrator(method, family, self._observations, self._constant)

    @cached_property
    def _constant(self) -> bool:
        return constant_loadings(self._solution.model, self._design)

    @cached_property
    def _observations(self) -> Observations:
        return self._solution.model.observations(self._design)

    @cached_property
    def _predictor(self) -> Predictor:
        return evaluate(self._solution, self._design)

    @cached_property
    def _exact(self) -> Exact:
        family = self._solution.model.family
        return Exact(family, self._observations, self._predictor, self.moments, self._constant)
