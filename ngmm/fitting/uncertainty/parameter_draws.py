"""Weighted draws from the posterior of a fit's parameters.

Coefficients and weights are normal. The variances are far from it where groups are few, so they
are drawn by importance sampling from the restricted likelihood. A standard deviation s has the
prior 1 / sqrt(s^2 + v), where v is the noise in one group's effect: flat near zero, and further out
the one under which the intervals of a balanced design are Student's.
"""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ngmm.fitting.estimate import Solution
from ngmm.fitting.gauss_newton.candidate import hold_networks
from ngmm.fitting.gauss_newton.rows import RowLoglik
from ngmm.fitting.linear.variances import diagonals
from ngmm.fitting.review.boundaries import vague_directions
from ngmm.fitting.source import LocalSource
from ngmm.formula.design import Design
from ngmm.likelihood.methods import Method
from ngmm.terms.linear import RandomLinear
from ngmm.terms.model import Model

_POINTS, _PILOT = 64, 32  # of a Sobol sequence; each is used twice, with its mirror image
_MANY_GROUPS = 100  # with so many in every factor, the normal law serves the variances too
# Near a boundary the likelihood is flat on one side only, and a normal law would put half its mass
# on the other. So a logit or a log with a larger standard error than this is held at its estimate.
_VAGUE, _PINNED = 1.5, 1e8
_LEAST_GAP = 0.02  # between drawn thresholds, as a share of the estimate
_MOST_SAMPLED = 3  # parameters of priors; with more, a few draws would take all the weight
_TAILS = 6  # the degrees of freedom of the proposal


def parameter_draws(solution: Solution, design: Design, method: Method) -> tuple[Tensor, Tensor]:
    """(draws, parameters), and their weights. Student's df and Tweedie's power are held."""
    model, params, covariance = solution.model, solution.params, solution.covariance
    assert covariance is not None
    is_moved, is_drawn = torch.ones_like(model.is_variance), model.is_variance.clone()
    is_moved[model.shape_slice] = model.family.support == "ordinal"
    is_drawn[model.shape_slice] = False
    is_held = ~(covariance.diagonal()[model.prior_span] < _VAGUE**2) & (not model.learned)
    is_moved[model.prior_span] = ~is_held
    assert solution.covariance is not None
    held = vague_directions(solution.model, solution.covariance, design, _VAGUE)
    moved = (torch.eye(model.size) - held) * is_moved
    values, vectors = torch.linalg.eigh(moved @ covariance @ moved.T)
    noise = _normal(model.size, 0) * values.clamp(min=0).sqrt().flip(0) @ vectors.flip(1).T
    noise = torch.cat([noise, -noise]) * is_moved
    # The thresholds are what is nearly normal, and not the logs of the gaps between them.
    noise[:, model.shape_slice] = noise[:, model.shape_slice].clamp(min=_LEAST_GAP - 1).log1p()
    draws = params + noise
    weights = torch.full((len(draws),), 1 / len(draws), dtype=torch.float64)
    if (
        not is_drawn.any()
        or model.learned  # its parameters move with the coefficients, as only the normal law has it
        or len(is_held) > _MOST_SAMPLED
        or min(map(len, model.layout.groups.values()), default=len(design)) >= _MANY_GROUPS
    ):
        return draws, weights
    lines = torch.cat([torch.arange(x.start, x.stop) for x in model.part_slices.values()])
    variances, weights, spreads = _Variances(solution, design, method, held[lines][:, lines]).draw()
    extra = (spreads @ _normal(len(lines), 1)[..., None])[..., 0]
    draws[:, lines] += torch.cat([extra, -extra])
    draws[:, is_drawn] = variances.repeat(2, 1)
    draws[:, model.prior_span] = draws[:, model.prior_span].where(
        ~is_held, params[model.prior_span]
    )
    return draws, weights.repeat(2) / 2


class _Variances:
    """Their posterior with the networks held, in coordinates u where a scale is sqrt(v) sinh(u)."""

    def __init__(self, solution: Solution, design: Design, method: Method, held: Tensor) -> None:
        self.pins = _PINNED * held  # added to the coefficients' information
        model, free = hold_networks(solution.model, solution.params)
        self.params = params = solution.params[free]
        self.objective = LocalSource(model.layout, design).objective(model, method)
        self.lines, is_drawn = ~model.is_variance, model.is_variance.clone()
        is_drawn[model.shape_slice] = False
        self.index = is_drawn.nonzero()[:, 0]
        self.is_folded = torch.isin(self.index, diagonals(model)[0])  # its sign has no meaning
        self.terms = [
            x
            for term, x in zip(model.terms, model.slices, strict=True)
            if isinstance(term, RandomLinear)
        ]
        self.noise = _noise_of_effects(model, params, design)
        self.is_scale = self.noise[self.index] > 0
        self.top = self.objective.evaluate(params, coarse=True)
        assert self.top.information is not None
        self.bread = torch.linalg.inv(self.top.information[self.lines][:, self.lines] + self.pins)
        # A neural fit's dispersion allows for the networks' edf, so it is not at this maximum.
        self.tilt = self.top.gradient[self.index] * ~self.is_scale * bool(solution.network_edf)

    def draw(self) -> tuple[Tensor, Tensor, Tensor]:
        """The draws, their weights, and roots of what each adds to the coefficients' covariance."""
        assert self.top.information is not None
        own, root = self.params[self.index], self.noise[self.index].sqrt()
        centre = own.where(~self.is_scale, (own.where(~self.is_folded, own.abs()) / root).asinh())
        slope = torch.where(self.is_scale, root * centre.cosh(), 1.0)
        se = (self.top.information.diagonal()[self.index].abs().rsqrt() / slope).clamp(max=0.8)
        for count in (_PILOT, _POINTS):
            u, log_proposal = self._propose(centre, 1.3 * se, count)
            points = torch.where(self.is_scale, root * u.sinh(), u)
            found = [self._log_density(point) for point in points]
            jacobian = torch.where(self.is_scale, u.cosh().log(), 0.0).sum(dim=1)
            logs = u.new_tensor([value for value, _ in found]) + jacobian - log_proposal
            weights = logs.nan_to_num(-math.inf).softmax(dim=0)
            centre = weights @ u
            se = ((weights @ (u - centre).square() * 3 + se.square()) / 4).sqrt()
        return points, weights, torch.stack([spread for _, spread in found])

    def _propose(self, centre: Tensor, se: Tensor, count: int) -> tuple[Tensor, Tensor]:
        uniform = _sobol(len(centre), count, 2)
        u = centre + se * torch.from_numpy(special.stdtrit(_TAILS, uniform))
        u = u.where(~self.is_folded, u.abs())
        one, other = (
            (1 + ((x - centre) / se).square() / _TAILS) ** (-(_TAILS + 1) / 2) for x in (u, -u)
        )
        return u, (one + other * self.is_folded).log().sum(dim=1)

    def _log_density(self, point: Tensor) -> tuple[float, Tensor]:
        params = self.params.index_put((self.index,), point)
        found = self.objective.evaluate(params, coarse=True)
        assert found.information is not None
        information = found.information[self.lines][:, self.lines] + self.pins
        factor, failed = torch.linalg.cholesky_ex(information)
        if failed or not math.isfinite(found.value):
            return -math.inf, torch.zeros_like(self.bread)
        bread, gradient = torch.cholesky_inverse(factor), found.gradient[self.lines]
        value = found.value + gradient @ bread @ gradient / 2 - factor.diagonal().log().sum()
        for own in self.terms:
            value -= (params[own].square().sum() + self.noise[own][0]).log() * len(params[own]) / 2
        values, vectors = torch.linalg.eigh(bread - self.bread)
        return float(value - self.tilt @ point), vectors * values.clamp(min=0).sqrt() @ vectors.T


def _noise_of_effects(model: Model, params: Tensor, design: Design) -> Tensor:
    """v for each parameter of a linear random term, and 0 for the others."""
    loglik = RowLoglik(
        model, model.observations(design), model.predictor(params, model.prepare(design))
    )
    information = loglik.curvature(loglik.fixed[: len(model.part_slices)]).sum(dim=0).diagonal()
    found = torch.zeros_like(params)
    for place, spec in enumerate(model.layout.random, start=1 + len(model.networks)):
        total = information[loglik.names.index(spec.part)] * model.unit_of(place) ** 2
        # A process has about a level for each row.
        found[model.slices[place]] = len(model.layout.groups.get(spec.group, design)) / total
    return found


def _sobol(dimensions: int, count: int, seed: int) -> np.ndarray:
    from scipy.stats import qmc

    return qmc.Sobol(max(dimensions, 1), seed=seed).random(count)[:, :dimensions].clip(1e-9)


def _normal(dimensions: int, seed: int) -> Tensor:
    """(points, dimensions), each with exactly unit variance."""
    found = torch.from_numpy(special.ndtri(_sobol(dimensions, _POINTS, seed)))
    return found / found.square().mean(dim=0).sqrt()
