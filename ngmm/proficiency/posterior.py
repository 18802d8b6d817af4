"""Proficiencies and school effects given the responses, at the estimated parameters."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from ngmm.formula import Design
from ngmm.likelihood.base import Integrator, Moments
from ngmm.likelihood.methods import Quadrature
from ngmm.likelihood.plain import Plain
from ngmm.likelihood.quadrature import GaussHermiteIntegrator
from ngmm.proficiency.batches import at_once, batches, linear_predictor
from ngmm.proficiency.calibration import Calibration
from ngmm.proficiency.family import FixedNodes, Lattice
from ngmm.proficiency.rasch import Answers, Rasch
from ngmm.proficiency.stacking import stack

# By rank. More than the likelihood needs, since a new student's score narrows the integrand.
_NODES_A_SIDE = {1: 48, 2: 20, 3: 9, 4: 6}
_VALUES_AT_ONCE = 250_000
_METROPOLIS_STEPS, _PROPOSAL_DF = 20, 8


class StudentPosterior:
    """Of each student in each domain, whether or not they have responses there."""

    def __init__(self, calibration: Calibration, answers: Answers, students: Design) -> None:
        solution, rasch = calibration.estimate.solution, Rasch(calibration.items, answers)
        design = stack(students, len(calibration.items.domains), calibration.full)
        self.family = FixedNodes(rasch, 1) if calibration.full else Lattice(rasch)
        model = replace(solution.model, family=self.family)
        self.predictor = model.predictor(solution.params, model.prepare(design))
        self._eta = partial(linear_predictor, self.predictor)
        self.variance = float(self.family.residual_variance(self.predictor.dispersion))
        observations = model.observations(design)
        self.factor = observations.factors[0] if observations.factors else None
        self.integrator: Integrator = Plain(self.family, observations)
        if self.factor:
            rule = Quadrature(_NODES_A_SIDE[self.factor.rank])
            self.integrator = GaussHermiteIntegrator(self.family, observations, rule)

    @cached_property
    def proficiency(self) -> tuple[Tensor, Tensor]:
        """(rows,) the mean and the standard deviation."""
        mean, variance = (torch.empty_like(self.predictor.fixed) for _ in range(2))
        for batch in batches(self.integrator, self.predictor):
            for place in torch.arange(len(batch.rows)).split(
                at_once(batch.points, _VALUES_AT_ONCE)
            ):
                rows, group = batch.rows[place], batch.group[place]
                eta, weights = self._eta(rows, batch.points[group]), batch.weights[group]
                means, within = self.family.moments(rows, eta, self.variance)
                mean[rows] = (weights * means).sum(dim=1)
                variance[rows] = (weights * (within + (means - mean[rows, None]) ** 2)).sum(dim=1)
        return mean, variance.sqrt()

    def nodes(self) -> tuple[Tensor, Tensor]:
        """(groups, nodes, rank) points, and their log weights, in the order of the codes."""
        found = list(self.integrator.nodes(self.predictor))
        order = torch.cat([x.groups for x in found]).argsort()
        points = torch.cat([x.points for x in found])
        return points[order], torch.cat([x.log_weights for x in found])[order]

    def sample(self, n: int, rng: np.random.Generator) -> Tensor:
        """(rows, n) joint draws: first of the groups' effects, then of theta given those."""
        most = max(1, _VALUES_AT_ONCE // len(self.predictor.fixed))
        return torch.cat([self._sample(min(most, n - k), rng) for k in range(0, n, most)], dim=1)

    def _sample(self, n: int, rng: np.random.Generator) -> Tensor:
        rows, factor = torch.arange(len(self.predictor.fixed)), self.factor
        eta = self.predictor.fixed[:, None].expand(-1, n)
        if factor:

            def of_effects(gamma: Tensor) -> Tensor:
                at, dispersion = self._eta(rows, gamma[factor.codes]), self.predictor.dispersion
                kernel = self.family.log_kernel(rows[:, None], at, dispersion)
                return (gamma.square().sum(dim=2) / -2).index_add_(0, factor.codes, kernel)

            mean, root = self.moments.mean, torch.linalg.cholesky(self.moments.covariance)
            gamma = _draw(of_effects, mean[:, None].expand(-1, n, -1), root[:, None], rng)
            eta = self._eta(rows, gamma[factor.codes])
        if not self.variance:
            return eta

        def of_theta(theta: Tensor) -> Tensor:
            own = self.family.conditional(self.family.rasch.answers.kind[:, None], theta[..., 0])
            return own[0] - (theta[..., 0] - eta).square() / (2 * self.variance)

        mean, variance = self.family.moments(rows, eta, self.variance)
        return _draw(of_theta, mean[..., None], variance.sqrt()[..., None, None], rng)[..., 0]

    @cached_property
    def moments(self) -> Moments:
        return self.integrator.moments(self.predictor)[0]


def _draw(
    log_density: Callable[[Tensor], Tensor], mean: Tensor, root: Tensor, rng: np.random.Generator
) -> Tensor:
    """Independent Metropolis chains, one for each vector along the last axis of `mean`.

    Each starts from the normal with the target's moments. The t proposal has heavier tails than
    any log-concave target, so the error of that start falls geometrically.
    """

    def propose(scale: Tensor | float) -> tuple[Tensor, Tensor]:
        noise = torch.from_numpy(rng.standard_normal(mean.shape)) * scale
        point = mean + (root * noise[..., None, :]).sum(dim=-1)
        tail = (noise.square().sum(dim=-1) / _PROPOSAL_DF).log1p()
        return point, log_density(point) + (_PROPOSAL_DF + mean.shape[-1]) / 2 * tail

    current, merit = propose(1.0)
    for _ in range(_METROPOLIS_STEPS):
        spread = torch.from_numpy(rng.chisquare(_PROPOSAL_DF, (*merit.shape, 1)))
        point, rival = propose(math.sqrt(_PROPOSAL_DF) * spread.rsqrt())
        accept = rival - merit > -torch.from_numpy(rng.standard_exponential(merit.shape))
        current, merit = point.where(accept[..., None], current), rival.where(accept, merit)
    return current
