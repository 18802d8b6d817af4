"""The covariance and the degrees of freedom of an average of members."""

import torch
from torch import Tensor

from ngmm.fitting.gauss_newton.member import Member, network_places, variance_mask
from ngmm.fitting.gauss_newton.posterior import positive
from ngmm.fitting.gauss_newton.shares import TEMPERATURE
from ngmm.terms.model import Model


def between(model: Model, members: list[Member], shares: Tensor) -> Tensor:
    """The covariance of the parameters, were one member drawn by its share."""
    points = shares.new_zeros(len(members), model.size)
    points[:, model.slices[0]] = torch.stack([member.own(0) for member in members])
    for place in network_places(model):
        points[:, model.slices[place]].diagonal().fill_(1)
    apart = points - shares @ points
    return apart.T @ (shares[:, None] * apart)


def within(model: Model, information: Tensor, members: list[Member], shares: Tensor) -> Tensor:
    """The posterior covariance, given the shares.

    A member's prior precision is scaled by its share, so that the prior covariance of the average
    is the average of the members' prior covariances.
    """
    precision = shares.new_zeros(model.size)
    free = torch.ones(model.size, dtype=torch.bool)
    for place in network_places(model):
        own = model.slices[place]
        first = own.start + len(members)
        free[own.start : first] = False
        priors = [member.prior.precision[member.model.slices[place]] for member in members]
        precision[first : own.stop] = torch.cat(
            [a * x for a, x in zip(shares, priors, strict=True)]
        )
    index = free.nonzero()[:, 0]
    matrix = information[index][:, index]
    factor, failed = torch.linalg.cholesky_ex(matrix + precision[index].diag())
    if failed:
        # At a boundary, or where the weights stopped short of a maximum, the variances are taken
        # apart from the rest, and directions that curve the wrong way are left to the prior.
        is_variance = variance_mask(model)[index]
        matrix = matrix * (is_variance[:, None] == is_variance)
        matrix = positive(matrix, 1e-12 * float(matrix.abs().max()))
        factor = torch.linalg.cholesky(matrix + precision[index].diag())
    found = torch.zeros_like(information)
    found[index[:, None], index] = torch.cholesky_inverse(factor)
    return found


def network_edf(
    members: list[Member], shares: Tensor, disagreement: float, chosen: bool
) -> tuple[float, ...]:
    """Each network's degrees of freedom. `chosen` says that the evidence set the penalties.

    The members' own count by their shares. Penalties and shares follow the data too: a penalty
    adds a half, and the shares add the members' `disagreement`, in units of the noise.
    """
    places, table = network_places(members[0].model), []
    for member in members:
        counts = member.edf + chosen * member.prior.choices(member.edf) / 2
        table.append([float(counts[member.model.slices[place]].sum()) for place in places])
    found = shares @ shares.new_tensor(table)
    # The linear member's share is not tempered, so it responds to the data in full.
    extra = max(disagreement, 0) / (TEMPERATURE if all(m.is_curved for m in members) else 1)
    return tuple((found + extra * found / found.sum().clamp(min=1e-9)).tolist())
