"""Posteriors that are worked out from the training rows when first needed."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ngmm.families import Family
from ngmm.fitting.estimate import Solution
from ngmm.fitting.objectives.objective import constant_loadings
from ngmm.formula.design import Design
from ngmm.likelihood.base import Integrator, Moments, Observations, Predictor
from ngmm.likelihood.choice import choose_integrator
from ngmm.likelihood.methods import Method, Quadrature
from ngmm.likelihood.mixed import Mixed, as_normal, first_scaled, in_component
from ngmm.likelihood.nested import NestedIntegrator
from ngmm.likelihood.precision.matrix import Precision
from ngmm.likelihood.precision.posterior import GaussianPosterior, Mode
from ngmm.likelihood.quadrature import GaussHermiteIntegrator
from ngmm.likelihood.reduced import Reduced
from ngmm.prediction.effects.base import Posteriors
from ngmm.prediction.effects.correlated import CorrelatedPosteriors, Sites
from ngmm.prediction.effects.exact import ExactConditioning
from ngmm.prediction.effects.expectations import Function
from ngmm.prediction.effects.log_posterior import RowLikelihoods
from ngmm.prediction.effects.mixed import MixedPosteriors
from ngmm.prediction.effects.precision import JointPrecision
from ngmm.prediction.effects.reported import effect_directions
from ngmm.prediction.effects.stored import StoredFactor, StoredPosteriors
from ngmm.prediction.effects.tabulated import ExactPosteriors
from ngmm.prediction.rows import evaluate


def condition(solution: Solution, method: Method, design: Design) -> Posteriors:
    """The posteriors given the rows of `design`. Little is computed yet."""
    if solution.model.is_correlated:
        return CorrelatedPosteriors(solution, (method, design))
    if solution.model.learned and solution.model.learned[1].count > 1:
        return _mixed(solution, method, design)
    return Conditioned(solution, method, design)


def _mixed(solution: Solution, method: Method, design: Design) -> MixedPosteriors:
    whole = Conditioned(solution, method, design)
    integrator, predictor = whole._integrator(), whole._predictor
    assert isinstance(integrator, Mixed)
    components = integrator.prior.components(predictor.priors[0])
    within = tuple(_Component(whole, *pair) for pair in zip(*components[1:], strict=True))
    log_weights = integrator.joint(predictor)[0].log_softmax(dim=1)
    return MixedPosteriors(within, log_weights, torch.stack(components))


def restore(solution: Solution, kept: Posteriors | Sites) -> Posteriors:
    """The posteriors, from what their `stored` gave."""
    return CorrelatedPosteriors(solution, kept) if isinstance(kept, Sites) else kept


class Conditioned(Posteriors):
    def __init__(self, solution: Solution, method: Method, design: Design) -> None:
        self._solution, self._method, self._design = solution, method, design
        self._is_exact = solution.integrator.on_grid

    def __reduce__(self) -> tuple[Any, ...]:
        return Conditioned, (self._solution, self._method, self._design)

    @cached_property
    def moments(self) -> tuple[Moments, ...]:
        if self._is_joint:
            return self._mode.moments()
        return self._integrator().moments(self._predictor) if self._observations.factors else ()

    @property
    def rough_moments(self) -> tuple[Moments, ...]:
        """Only for nested levels do the exact ones cost enough to be worth avoiding."""
        is_nested = self._is_exact and len(self._observations.factors) == 2
        if (
            is_nested
            and self._solution.model.family.link.name != "identity"
            and self._conditioning.blocks.is_smooth
        ):
            return self._starts
        return self.moments

    @cached_property
    def directions(self) -> tuple[Tensor, ...]:
        return effect_directions(self._solution, self._observations, self._predictor)

    @property
    def is_exact(self) -> bool:
        return self._is_exact

    def exact(self, codes: Sequence[Tensor]) -> ExactPosteriors | None:
        return self._conditioning.around(codes).tabulated if self._is_exact else None

    def joint_precision(self) -> Precision | None:
        return self._mode.precision if self._is_joint else None

    def expect(
        self, loadings: Sequence[Tensor], codes: Sequence[Tensor], function: Function
    ) -> Tensor:
        if self._is_exact:
            return self._conditioning.expect(loadings, codes, function)
        return super().expect(loadings, codes, function)

    def expect_jointly(
        self, loadings: Sequence[Tensor], codes: Sequence[Tensor], function: Function
    ) -> Tensor:
        if self._is_exact:
            return self._conditioning.expect(loadings, codes, function, self.moments[0])
        return super().expect_jointly(loadings, codes, function)

    def log_ratio(self, new: RowLikelihoods, codes: Sequence[Tensor], focus: Tensor) -> Tensor:
        return self._conditioning.around(codes).log_ratio(new, codes, focus)

    def without_rows(self) -> StoredPosteriors:
        factors = []
        for factor, moments, directions in zip(
            self._observations.factors, self.moments, self.directions, strict=True
        ):
            groups = factor.codes.unique()
            kept = moments.mean[groups], moments.covariance[groups], directions[groups]
            factors.append(StoredFactor(factor.size, groups, *kept))
        exact = (
            self._conditioning.without_rows(self.directions) if self._is_exact and factors else None
        )
        precision_terms = None
        if self._is_joint:
            precision = self._mode.precision
            loadings = precision.pattern.unjoin(precision.loadings.values)
            precision_terms = JointPrecision.of(
                precision.pattern.factors, loadings, self._mode.curvature
            )
        return StoredPosteriors(tuple(factors), exact, precision_terms)

    @property
    def _is_joint(self) -> bool:
        return not self._is_exact and len(self._solution.model.layout.groups) > 1

    @cached_property
    def _mode(self) -> Mode:
        integrator = self._integrator()
        assert isinstance(integrator, GaussianPosterior)
        return integrator.mode(self._predictor).refined()

    def _integrator(self) -> Integrator:
        """A new one each time, as an integrator serves one thread and remembers its last call."""
        # A coarse rule that was asked for to speed up the fit is no reason for coarse posteriors.
        method = self._solution.method if self._is_exact else self._method
        family = self._density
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
    def _starts(self) -> tuple[Moments, ...]:
        family, observations = self._density, self._observations
        if len(observations.factors) == 2:
            rough: Integrator = NestedIntegrator(family, observations, Quadrature(nodes=3))
        else:
            modes = partial(GaussHermiteIntegrator, family, method=Quadrature(nodes=1))
            rough = Reduced(family, observations, modes) if self._constant else modes(observations)
        return rough.moments(self._predictor)

    @cached_property
    def _conditioning(self) -> ExactConditioning:
        known = self._observations, self._predictor, self._starts, self._constant
        return ExactConditioning.of(self._density, *known, self._hull())

    @cached_property
    def _density(self) -> Family:
        return self._solution.model.fitted_density(self._solution.params)

    def _hull(self) -> Tensor | None:
        """Where the integrator found each group's modes, if one effect may have several."""
        if not self._density._multimodal or len(self._observations.parts) > 1:
            return None
        hull = self._predictor.fixed.new_zeros(self._observations.factors[0].size, 2)
        for nodes in self._integrator().nodes(self._predictor):
            hull[nodes.groups] = torch.cat(nodes.points.aminmax(dim=1), dim=1)
        return hull


class _Component(Conditioned):
    """The posteriors, given that every group's effect is from one component of a mixture."""

    def __init__(self, whole: Conditioned, mean: Tensor, sd: Tensor) -> None:
        super().__init__(whole._solution, whole._method, whole._design)
        self._given = whole, mean, sd
        self._observations = as_normal(whole._observations)
        self._predictor = in_component(whole._predictor, mean, sd)
        self.directions = (first_scaled(whole.directions[0], sd),)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Component, self._given
