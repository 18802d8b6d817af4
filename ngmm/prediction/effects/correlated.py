"""The normal posterior of a model whose priors link its levels or its rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ngmm.fitting.estimate import Solution
from ngmm.formula.design import Design
from ngmm.likelihood.base import Moments, Observations, Predictor
from ngmm.likelihood.choice import choose_integrator
from ngmm.likelihood.methods import Method
from ngmm.likelihood.precision.matrix import Loadings, Precision
from ngmm.likelihood.precision.pattern import Pattern
from ngmm.likelihood.precision.posterior import GaussianPosterior
from ngmm.likelihood.precision.stack import Stack
from ngmm.prediction.effects.base import Posteriors
from ngmm.prediction.effects.reported import effect_directions
from ngmm.prediction.effects.tabulated import ExactPosteriors
from ngmm.prediction.rows import evaluate


@dataclass(frozen=True)
class Sites:
    """What each training row says of the effects: a normal curve in its random part.

    It holds no input and no response. Those of partitions can be joined, row after row.
    """

    codes: dict[str, np.ndarray]  # as `Design.codes`
    coordinates: dict[str, np.ndarray]
    count: Tensor  # (rows,) frequency weights
    loadings: tuple[Tensor, ...]  # (rows, rank) a factor
    curvature: Tensor  # (rows, copies), as a `Stack` has them
    slope: Tensor  # (rows, copies) of the curve, where the random part is zero

    @classmethod
    def of(cls, solution: Solution, method: Method, design: Design) -> "Sites":
        model, predictor = solution.model, evaluate(solution, design)
        density = model.fitted_density(solution.params)
        integrator = choose_integrator(method, density, model.observations(design))
        assert isinstance(integrator, GaussianPosterior)
        mode = integrator.mode(predictor)
        slope = mode.score + mode.precision.weigh(mode.precision.loadings.matrix.times(mode.gammas))
        curves = (x.view(-1, len(design)).T for x in (mode.curvature, slope))
        count = integrator.observations.count
        return cls(design.codes, design.coordinates, count, predictor.loadings, *curves)


class CorrelatedPosteriors(Posteriors):
    """`given` is the sites, or the method and the rows from which they follow when needed."""

    def __init__(self, solution: Solution, given: Sites | tuple[Method, Design]) -> None:
        self.solution, self._given = solution, given

    def __reduce__(self) -> tuple[Any, ...]:
        return CorrelatedPosteriors, (self.solution, self._given)

    def under(self, solution: Solution) -> "CorrelatedPosteriors":
        """The same rows under other parameters."""
        return CorrelatedPosteriors(solution, self._given)

    @cached_property
    def sites(self) -> Sites:
        return (
            self._given if isinstance(self._given, Sites) else Sites.of(self.solution, *self._given)
        )

    @cached_property
    def observations(self) -> Observations:
        """Their factors and their noise, with no response."""
        sites, count = self.sites, self.sites.count
        structure = self.solution.model.structure(sites.codes, sites.coordinates, len(count))
        return Observations(count * torch.nan, count, count, *structure)

    @cached_property
    def precision(self) -> Precision:
        data, stack = self.observations, Stack(self.observations)
        priors = self.solution.model.prior_params(self.solution.params)
        pattern = Pattern(stack.factors, data.noise, len(data.y))
        loadings = Loadings(pattern, stack.loadings(self.sites.loadings), priors)
        return Precision(loadings, self.sites.curvature.T.flatten())

    @cached_property
    def gammas(self) -> Tensor:
        """The posterior means, as one vector."""
        precision, slope = self.precision, self.sites.slope.T.flatten()
        matrix, prior = precision.loadings.matrix, precision.loadings.prior
        found = precision.solve(matrix.transposed_times(slope))
        left = matrix.transposed_times(slope - precision.weigh(matrix.times(found)))
        return found + precision.solve(left - prior.times(found))  # as `Precision.regress` does

    @cached_property
    def moments(self) -> tuple[Moments, ...]:
        means = self.precision.pattern.split(self.gammas)
        return tuple(map(Moments, means, self.precision.covariances()))

    @cached_property
    def directions(self) -> tuple[Tensor, ...]:
        zero = torch.zeros_like(self.sites.count)
        predictor = replace(Predictor(zero, (), zero), loadings=self.sites.loadings)
        return effect_directions(self.solution, self.observations, predictor)

    @property
    def is_exact(self) -> bool:
        return False

    def exact(self, codes: Sequence[Tensor]) -> ExactPosteriors | None:
        return None

    def joint_precision(self) -> Precision | None:
        return self.precision

    def without_rows(self) -> Posteriors:
        return CorrelatedPosteriors(self.solution, self.sites)

    def stored(self) -> Sites:
        return self.sites
