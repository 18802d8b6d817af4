"""Derivatives of the marginal log-likelihood from posterior nodes, by Louis' identity:

    gradient = E[S],    information = E[I] - Cov[S],

where S and I are the score and information given gamma. In a large group the two terms nearly
cancel, and the grid's small error would swamp their difference. So gamma is first shifted along
with the parameters, by A = -E[I_gg]^-1 E[I_gp]. That changes no integral, but takes the large part
out of both terms exactly: E[I] becomes a Schur complement, and S becomes S + A' S_gamma.
"""

from dataclasses import dataclass
from itertools import accumulate, combinations_with_replacement, pairwise

import torch
from torch import Tensor

from ngmm.likelihood.base import Tangents
from ngmm.likelihood.grids.integrand import Integrand
from ngmm.likelihood.grids.modes import solve
from ngmm.likelihood.grids.sweep import Sweep, sweep


@dataclass(frozen=True)
class Derivatives:
    """The directions are the tangents, the log dispersion, and the outer effect if there is one."""

    loglik: Tensor  # (groups, strata)
    rows: Tensor  # (groups, 1 + rank, width) the scores in the fixed part and in the loadings
    dispersion: Tensor  # (groups,)
    information: Tensor | None = None  # (directions, directions), summed over the groups
    outer_information: Tensor | None = None  # (groups, directions) each group's last row of it
    outer_scores: Tensor | None = None  # (groups, strata, directions)


def differentiate(
    integrand: Integrand,
    points: Tensor,
    log_weights: Tensor,
    tangents: Tangents | None,
    shares: Tensor | None = None,
    shifted: bool = True,
) -> Derivatives:
    """With `shares`, the first gamma is an outer effect: fixed in each stratum, not integrated.

    A grid that does not follow the posterior is not `shifted`: the results are then the exact
    derivatives of its sum.
    """
    columns = None if tangents is None else integrand.block.gather(tangents.matrix)
    found = sweep(integrand, points, log_weights, columns, shares)
    loadings, rank, outer = integrand.loadings, points.shape[2], int(shares is not None)
    inner, gammas, weights, scores = rank - outer, points.mT, found.weights, found.scores
    scores[:, -inner:] -= gammas[:, outer:]
    own = (loadings * found.curvature[:, :1]) @ loadings.mT
    own.diagonal(dim1=1, dim2=2)[:, outer:] += 1
    by_dispersion = torch.zeros_like(own[:, :, :1])
    if found.dispersion is not None:
        by_dispersion = -loadings @ found.dispersion[0][:, :1].mT

    mean = (scores[:, -1 - rank :] * weights).sum(dim=2)
    rows, dispersion = found.slope, mean[:, 0]
    if shifted:
        shift = solve(own[:, outer:, outer:], mean[:, -inner:, None])
        moved = (shift * loadings[:, outer:]).sum(dim=1, keepdim=True)
        rows = torch.addcmul(rows, found.curvature[:, : 1 + rank], moved, value=-1)
        rows[:, -inner:].addcmul_(shift, found.slope[:, :1])
        dispersion = dispersion - (shift * by_dispersion[:, outer:]).sum(dim=(1, 2))
    if tangents is None or columns is None:
        return Derivatives(found.loglik, rows, dispersion)

    spans = [slice(*ends) for ends in pairwise(accumulate(tangents.widths, initial=0))]
    for a, span in enumerate(spans[1:]):
        scores[:, span] *= gammas[:, a, None]
    # E[I] between each gamma and everything: (groups, rank, columns + 1 + rank)
    mixed = torch.cat([*_gamma_by_columns(found, loadings, columns, spans), by_dispersion, own], 2)
    information = _expected(found, columns, spans, mixed[:, :outer, :-inner].sum(dim=0))
    outer_row, coupling = mixed[:, 0, :-inner], mixed[:, outer:, :-inner]
    direct = scores[:, :-inner]
    if shifted:
        follow = -solve(own[:, outer:, outer:], coupling)
        information += follow.flatten(0, 1).T @ coupling.flatten(0, 1)
        for a in range(inner):
            direct.addcmul_(follow[:, a, :, None], scores[:, a - inner, None])
        if outer:
            outer_row = outer_row + (coupling[:, :, -1:] * follow).sum(dim=1)

    direct = direct.unflatten(2, found.within.shape[1:])
    means = (direct * found.within[:, None]).sum(dim=3, keepdim=True)
    # Directions first, so that the sum over groups and nodes is one matrix product.
    spread = direct.new_empty(direct.shape[1], len(direct), weights.shape[2])
    torch.mul(direct.sub_(means).flatten(2), weights.sqrt(), out=spread.transpose(0, 1))
    information -= spread.flatten(1) @ spread.flatten(1).T
    if not outer:
        return Derivatives(found.loglik, rows, dispersion, information)
    outer_row = outer_row - (spread * spread[-1]).sum(dim=2).T
    return Derivatives(found.loglik, rows, dispersion, information, outer_row, means[..., 0].mT)


def _gamma_by_columns(
    found: Sweep, loadings: Tensor, columns: Tensor, spans: list[slice]
) -> list[Tensor]:
    parts = []
    for a, span in enumerate(spans):
        weighted = loadings * found.curvature[:, a, None]
        if a:  # eta is bilinear in a loading and its gamma
            weighted[:, a - 1] -= found.slope[:, 0]
        parts.append(weighted @ columns[:, :, span])
    return parts


def _expected(found: Sweep, columns: Tensor, spans: list[slice], outer_rows: Tensor) -> Tensor:
    """E[I] over the directions, summed over the groups. The outer effect's row is given."""
    flat, size = columns.flatten(0, 1), columns.shape[2]
    total = flat.new_zeros(outer_rows.shape[1], outer_rows.shape[1])
    for pair, (a, b) in enumerate(combinations_with_replacement(spans, 2)):
        weighted = flat[:, b].T * found.curvature[:, pair].flatten()
        total[a, b] = (weighted @ flat[:, a]).T
    if found.dispersion is not None:
        cross, total[size, size] = found.dispersion
        for channel, span in enumerate(spans):
            total[span, size] = -cross[:, channel].flatten() @ flat[:, span]
    total[:, size + 1 :] = outer_rows.T
    return total.triu() + total.triu(1).T
