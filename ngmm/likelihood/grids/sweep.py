"""Posterior expectations of the rows' derivatives, in one pass over the nodes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ngmm.families.derivatives import constant_in_dispersion, in_eta, kernel_in_dispersion
from ngmm.likelihood.grids.integrand import Integrand


@dataclass(frozen=True)
class Sweep:
    """With u = (1, gamma), s a row's slope and w its curvature, both times the row's mass."""

    loglik: Tensor  # (groups, strata)
    within: Tensor  # (groups, strata, nodes a stratum) the posterior weights, given the stratum
    weights: Tensor  # (groups, 1, nodes) the posterior weights
    slope: Tensor  # (groups, 1 + rank, width) E[s u]
    curvature: Tensor  # (groups, pairs, width) E[w u_a u_b], for a <= b as in `triu_indices`
    # (groups, columns + 1 + rank, nodes) each node's sum of s times each column, its score in the
    # log dispersion, and its sum of s times each loading
    scores: Tensor
    # With an estimated dispersion: E[u ds] as `slope`, and minus the sum of second derivatives.
    dispersion: tuple[Tensor, Tensor] | None


def sweep(
    integrand: Integrand,
    points: Tensor,
    log_weights: Tensor,
    columns: Tensor | None,
    shares: Tensor | None,
) -> Sweep:
    """`columns` are (groups, width, columns). Without them, only what the gradient needs is found.

    The nodes fall into equal strata, whose posterior probabilities are `shares`, (groups, strata).
    """
    family, block, dispersion = integrand.family, integrand.block, integrand.dispersion
    chunks = integrand.node_chunks(points.shape[1])
    whole = None
    if len(chunks) == 1:
        whole = in_eta(family, block.y, integrand.eta(points), dispersion)
    joint = log_weights + (integrand.total(whole[0]) if whole else integrand.loglik(points))
    joint = joint.unflatten(1, (1 if shares is None else shares.shape[1], -1))
    peak = joint.amax(dim=2, keepdim=True)
    within = joint.sub_(peak).clamp_(min=-600).exp_()  # denormal numbers would be slow
    area = within.sum(dim=2, keepdim=True)
    loglik, within = (area.log() + peak)[:, :, 0], within.div_(area)
    weights = (within if shares is None else within * shares[:, :, None]).flatten(1)[:, None]

    gammas, rank = points.mT, points.shape[2]
    once = twice = torch.cat([weights, weights * gammas], dim=1)
    if columns is not None:
        products = [once[:, 1 + a, None] * gammas[:, a:] for a in range(rank)]
        twice = torch.cat([once, *products], dim=1)

    sums: list[Tensor] = []
    scores = []
    for nodes in chunks:
        _, slope, curvature = whole or in_eta(
            family, block.y, integrand.eta(points[:, nodes]), dispersion
        )
        slope.mul_(block.mass)
        found = [once[:, :, nodes] @ slope, twice[:, :, nodes] @ curvature]
        by_dispersion = torch.zeros_like(weights[:, :, nodes])
        if family.fixed_dispersion is None:
            eta = integrand.eta(points[:, nodes])
            first, second, cross = kernel_in_dispersion(family, block.y, eta, dispersion)
            by_dispersion = block.mass @ first.mT
            found += [once[:, :, nodes] @ cross, weights[:, :, nodes] @ second]
        by_columns = [] if columns is None else [columns.mT @ slope.mT]
        scores.append(torch.cat([*by_columns, by_dispersion, integrand.loadings @ slope.mT], dim=1))
        sums = [x.add_(y) for x, y in zip(sums, found, strict=True)] if sums else found

    all_scores = scores[0] if whole else torch.cat(scores, dim=2)
    in_dispersion = None
    if family.fixed_dispersion is None:
        first, second = constant_in_dispersion(family, block.y, block.weight, dispersion)
        count = block.mass / block.weight
        all_scores[:, -1 - rank] += (first * count).sum(dim=2)
        in_dispersion = sums[2] * block.mass, -(sums[3] * block.mass + second * count).sum()
    curvature = sums[1].mul_(block.mass)
    return Sweep(loglik, within, weights, sums[0], curvature, all_scores, in_dispersion)
