"""Posterior expectations of the rows' derivatives, in one pass over the nodes."""

from dataclasses import dataclass
from itertools import combinations_with_replacement, groupby

import torch
from torch import Tensor

from ngmm.families.arguments import MAIN
from ngmm.likelihood.grids.integrand import Integrand
from ngmm.likelihood.tangents import Tangents


@dataclass(frozen=True)
class Channel:
    """Some directions, which move one predictor by their columns times u[multiplier]."""

    part: str
    multiplier: int  # in u = (1, gamma)
    span: slice


@dataclass(frozen=True)
class Sweep:
    """With u = (1, gamma), s a row's slopes and w its curvatures, both times the row's mass.

    A predictor with no random effects is never multiplied by gamma, so those moments are left out.
    """

    loglik: Tensor  # (groups, strata)
    within: Tensor  # (groups, strata, nodes a stratum) the posterior weights, given the stratum
    weights: Tensor  # (groups, 1, nodes) the posterior weights
    slopes: dict[str, Tensor]  # (groups, 1 + rank, width) E[s u]
    # (groups, pairs, width) E[w u_a u_b], for a <= b as in `triu_indices`; a pair of predictors
    # is there in both orders, unless it is zero
    curvatures: dict[tuple[str, str], Tensor]
    # (groups, columns + rank, nodes) each node's sum of s times each column, then each loading
    scores: Tensor


def channels_of(tangents: Tangents, parts: tuple[str, ...]) -> list[Channel]:
    """`parts` are the predictors that the gammas add to."""
    fixed = [Channel(part, 0, span) for part, span in tangents.fixed_spans.items()]
    pairs = enumerate(zip(parts, tangents.loading_spans, strict=True), 1)
    return [fixed[0], *(Channel(part, a, span) for a, (part, span) in pairs), *fixed[1:]]


def sweep(
    integrand: Integrand,
    points: Tensor,
    log_weights: Tensor,
    columns: Tensor | None,
    channels: list[Channel],
    shares: Tensor | None,
) -> Sweep:
    """`columns` are (groups, width, columns). Without them, only what the gradient needs is found.

    The nodes fall into equal strata, whose posterior probabilities are `shares`, (groups, strata).
    """
    mass, names, parts = integrand.block.mass, integrand.names, integrand.parts
    chunks = integrand.node_chunks(points.shape[1])
    whole = integrand.rows(points, names) if len(chunks) == 1 else None

    joint = log_weights + (integrand.total(whole.value) if whole else integrand.loglik(points))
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
    moments = weights, once, twice  # by how many of the predictors have random effects
    lefts = [(part, integrand.loadings[:, span]) for part, span in integrand.runs]
    if columns is not None:
        runs = ((part, list(run)) for part, run in groupby(channels, lambda x: x.part))
        lefts = [
            (x, columns.mT[:, run[0].span.start : run[-1].span.stop]) for x, run in runs
        ] + lefts

    slopes: dict[str, Tensor] = {}
    curvatures: dict[tuple[str, str], Tensor] = {}
    scores = []
    for nodes in chunks:
        rows = whole or integrand.rows(points[:, nodes], names)
        own = {name: rows.slopes[name] * mass for name in names[1:] if name in rows.slopes}
        own[MAIN] = rows.slopes[MAIN].mul_(mass)
        for name in names:
            slope = own.setdefault(name, mass * 0) if name not in own else own[name]
            _add(slopes, name, moments[name in parts][:, :, nodes], slope)
        for a, b in combinations_with_replacement(names, 2):
            order = (a in parts) + (b in parts)
            if (order or columns is not None) and (found := rows.curvature(a, b)) is not None:
                _add(curvatures, (a, b), moments[order][:, :, nodes], found)
        count = own[MAIN].shape[1]
        sums = [(left @ own[part].mT).expand(-1, -1, count) for part, left in lefts]
        scores.append(torch.cat(sums, dim=1))

    curvatures |= {(b, a): x.mul_(mass) for (a, b), x in curvatures.items()}
    all_scores = scores[0] if whole else torch.cat(scores, dim=2)
    return Sweep(loglik, within, weights, slopes, curvatures, all_scores)


def _add(sums: dict, key: object, moments: Tensor, values: Tensor) -> None:
    """Values that are the same at every node come with one."""
    same = values.shape[1] == 1 < moments.shape[2]
    found = moments.sum(dim=2, keepdim=True) * values if same else moments @ values
    sums[key] = sums[key].add_(found) if key in sums else found
