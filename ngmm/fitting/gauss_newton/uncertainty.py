"""The covariance and the degrees of freedom of an average of candidates."""

import torch
from torch import Tensor

from ngmm.fitting.gauss_newton.candidate import CandidateModel, network_places
from ngmm.fitting.gauss_newton.posterior import positive
from ngmm.fitting.gauss_newton.prior import Prior
from ngmm.terms.model import Model

_HELD = 1e12  # the prior precision of a model weight


def between(model: Model, candidates: list[CandidateModel], model_weights: Tensor) -> Tensor:
    """The covariance that comes of each candidate's erring by as much as it differs."""
    points = model_weights.new_zeros(len(candidates), model.size)
    points[:, model.slices[0]] = torch.stack([candidate.own(0) for candidate in candidates])
    for place in network_places(model):
        points[:, model.slices[place]].diagonal().fill_(1)
    apart = points - model_weights @ points
    return apart.T @ (model_weights[:, None] ** 2 * apart)


def averaged(
    model: Model, params: Tensor, candidates: list[CandidateModel], weights: Tensor
) -> CandidateModel:
    """The average as one candidate, with its model weights held.

    A candidate's prior precision is scaled by its model weight, so that the prior covariance of
    the average is the average of the candidates' prior covariances.
    """
    precision = params.new_zeros(model.size)
    for place in network_places(model):
        priors = [c.prior.precision[c.model.slices[place]] for c in candidates]
        scaled = (a * x for a, x in zip(weights, priors, strict=True))
        precision[model.slices[place]] = torch.cat([torch.full_like(weights, _HELD), *scaled])
    return CandidateModel(model, params, Prior.given(precision), candidates[0].rates)


def penalty_slope(average: CandidateModel) -> Tensor:
    """The gradient of the average's penalty. Its model weights are held, not penalised."""
    precision = average.prior.precision
    return precision * average.params * (precision < _HELD)


def within(average: CandidateModel, information: Tensor) -> Tensor:
    """The posterior covariance, if the noise is the family's."""
    precision = average.prior.precision
    factor, failed = torch.linalg.cholesky_ex(information + precision.diag())
    if failed:
        # At a boundary, or where the weights stopped short of a maximum, the variances are taken
        # apart from the rest, and directions that curve the wrong way are left to the prior.
        is_variance = average.model.is_variance
        matrix = information * (is_variance[:, None] == is_variance)
        matrix = positive(matrix, 1e-12 * float(matrix.abs().max()))
        factor = torch.linalg.cholesky(matrix + precision.diag())
    return torch.cholesky_inverse(factor)


def network_edf(
    candidates: list[CandidateModel], weights: Tensor, chosen: bool
) -> tuple[float, ...]:
    """Each network's degrees of freedom. `chosen` says that the data set the penalties.

    A part counts as many times as its noise is the family's, as in Takeuchi's criterion: that is
    how much log-likelihood it would gain by chance. Each penalty that was chosen adds a half, and
    so does each model weight.
    """
    places, table = network_places(candidates[0].model), []
    for candidate in candidates:
        counts = candidate.edf + chosen * candidate.prior.choices(candidate.edf) / 2
        counts = counts * candidate.prior.parameter_noise.clamp(min=1)
        table.append([float(counts[candidate.model.slices[place]].sum()) for place in places])
    found = weights @ weights.new_tensor(table)
    noise = max(1.0, *(candidate.prior.typical_noise(candidate.edf) for candidate in candidates))
    extra = noise * (len(candidates) - 1) / 2
    return tuple((found + extra * found / found.sum().clamp(min=1e-9)).tolist())
