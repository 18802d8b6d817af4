"""Keeping the variances from shrinking as a network fits the noise.

The evidence has the term -log det(information + prior) / 2, which rises with every variance.
Without it, as in maximum likelihood beside REML, a network can explain the groups away. Here that
term is taken as linear in the log of each scale, and its slope is called a correction.
"""

import math

import torch
from torch import Tensor

from ngmm.fitting.gauss_newton.candidate import CandidateModel
from ngmm.fitting.gauss_newton.posterior import WeightPosterior
from ngmm.fitting.objectives.objective import Objective
from ngmm.terms.linear import RandomLinear
from ngmm.terms.model import Model

_STEP = 0.1  # in the log of a scale
_TINY = 1e-24  # keeps the log of a zero scale finite
_FEW_DEGREES = 0.1  # with less, a rate for each would be a ratio of rounding errors


def scales(model: Model) -> list[slice]:
    """The parameters that set the size of each random term."""
    first = 1 + len(model.networks)
    return [
        own
        if isinstance(term, RandomLinear)
        else slice(own.start, own.start + int(bool(term.size)))
        for term, own in zip(model.random, model.slices[first:], strict=True)
    ]


def first_rates(model: Model) -> Tensor:
    """The corrections for each degree of freedom, if the rows were independent."""
    return torch.tensor([0.0] * len(model.random) + [0.5] * model.has_dispersion).double()


def measure_rates(
    objective: Objective, candidate: CandidateModel, posterior: WeightPosterior
) -> Tensor:
    """The corrections for each degree of freedom, by finite differences of the information."""
    model, learnt = candidate.model, candidate.prior.learnt
    used = float(posterior.edf[learnt].sum())
    if used < _FEW_DEGREES:
        return first_rates(model)
    # Linear coefficients are left out, so that a linear candidate is the maximum-likelihood GLMM.
    plain = (~learnt[posterior.index]).nonzero()[:, 0]
    precision = posterior.factor[plain] @ posterior.factor[plain].T
    covariance = posterior.covariance.clone()
    covariance[plain[:, None], plain] -= torch.linalg.inv(precision)
    points = [candidate.params.clone() for _ in candidate.corrections]
    for point, own in zip(points, scales(model), strict=False):
        point[own] *= math.exp(_STEP)
    if model.has_dispersion:
        points[-1][-1] += _STEP
    slopes = []
    for point in points:
        information = objective.evaluate(point, coarse=True).information
        assert information is not None
        change = posterior.block(information) - posterior.observed
        slopes.append(-float((covariance * change).sum()) / (2 * _STEP))
    return (candidate.params.new_tensor(slopes) / used).nan_to_num(0.0).clamp(0, 1)


def reward(candidate: CandidateModel, params: Tensor) -> tuple[float, Tensor, Tensor]:
    """What the corrections add to the objective, its gradient, and its curvature."""
    value, gradient, curvature = 0.0, torch.zeros_like(params), torch.zeros_like(params)
    corrections = candidate.corrections.tolist()
    for correction, own in zip(corrections, scales(candidate.model), strict=False):
        square = float(params[own] @ params[own]) + _TINY
        value += correction * math.log(square) / 2
        gradient[own], curvature[own] = correction / square * params[own], correction / square
    if candidate.model.has_dispersion:
        value += corrections[-1] * float(params[-1])
        gradient[-1] = corrections[-1]
    return value, gradient, curvature
