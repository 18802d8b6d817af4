"""Derivatives of the marginal log-likelihood from posterior nodes, by Louis' identity:

    gradient = E[S],    information = E[I] - Cov[S],

where S and I are the score and information given gamma. In a large group the two terms nearly
cancel, and the grid's small error would swamp their difference. So gamma is first shifted along
with the parameters, by A = -E[I_gg]^-1 E[I_gp]. That changes no integral, but takes the large part
out of both terms exactly: E[I] becomes a Schur complement, and S becomes S + A' S_gamma.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from ngmm.families.arguments import MAIN
from ngmm.likelihood.base import Tangents
from ngmm.likelihood.grids.integrand import Integrand
from ngmm.likelihood.grids.modes import solve
from ngmm.likelihood.grids.sweep import Channel, Sweep, channels_of, sweep


@dataclass(frozen=True)
class Derivatives:
    """The directions are the tangents, and the outer effect if there is one."""

    loglik: Tensor  # (groups, strata)
    # (groups, 1 + rank + others, width) the scores in the main fixed part, in the loadings, and in
    # the other predictors
    rows: Tensor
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
    channels = [] if tangents is None else channels_of(tangents, integrand.parts)
    found = sweep(integrand, points, log_weights, columns, channels, shares)
    loadings, rank, outer = integrand.loadings, points.shape[2], int(shares is not None)
    inner, gammas, weights, scores = rank - outer, points.mT, found.weights, found.scores
    scores[:, -inner:] -= gammas[:, outer:]

    blocks = [_pulls(found, integrand, x, 0) @ loadings[:, run].mT for x, run in integrand.runs]
    own = blocks[0] if len(blocks) == 1 else torch.cat(blocks, dim=2)
    own.diagonal(dim1=1, dim2=2)[:, outer:] += 1
    shift = None
    if shifted:
        shift = solve(own[:, outer:, outer:], (scores[:, -inner:] * weights).sum(dim=2)[:, :, None])
    rows = _row_scores(found, integrand, shift)
    if columns is None:
        return Derivatives(found.loglik, rows)

    by_columns = []
    for channel in channels:
        weighted = _pulls(found, integrand, channel.part, channel.multiplier)
        if a := channel.multiplier:  # eta is bilinear in a loading and its gamma
            scores[:, channel.span] *= gammas[:, a - 1, None]
            weighted[:, a - 1] -= found.slopes[channel.part][:, 0]
        by_columns.append(weighted @ columns[:, :, channel.span])
    # E[I] between each gamma and everything: (groups, rank, columns + rank)
    mixed = torch.cat([*by_columns, own], dim=2)
    information = _expected(found, columns, channels, rank, mixed[:, :outer, :-inner].sum(dim=0))
    outer_row, coupling = mixed[:, 0, :-inner], mixed[:, outer:, :-inner]
    direct = scores[:, :-inner]
    if shifted:
        follow = -solve(own[:, outer:, outer:], coupling)
        information += follow.flatten(0, 1).T @ coupling.flatten(0, 1)
        for a in range(inner):
            direct.addcmul_(follow[:, a, :, None], scores[:, a - inner, None])
        if outer:
            outer_row = outer_row + (coupling[:, :, -1:] * follow).sum(dim=1)

    means, spread = centred_scores(direct, found.within, weights)
    information -= spread.flatten(1) @ spread.flatten(1).T
    if not outer:
        return Derivatives(found.loglik, rows, information)
    outer_row = outer_row - (spread * spread[-1]).sum(dim=2).T
    return Derivatives(found.loglik, rows, information, outer_row, means[..., 0].mT)


def centred_scores(scores: Tensor, within: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """E[S] in each stratum, and a root R of Cov[S]: its sum over groups is R R', with R flattened.

    `scores` is (groups, directions, nodes), and is overwritten. The weights are as in `Sweep`.
    R has the directions first, so that the sum over groups and nodes is one matrix product.
    """
    scores = scores.unflatten(2, within.shape[1:])
    means = (scores * within[:, None]).sum(dim=3, keepdim=True)
    root = scores.new_empty(scores.shape[1], len(scores), weights.shape[2])
    torch.mul(scores.sub_(means).flatten(2), weights.sqrt(), out=root.transpose(0, 1))
    return means, root


def _pulls(found: Sweep, integrand: Integrand, part: str, multiplier: int) -> Tensor:
    """Each loading times E[w u] between its predictor and `part`: (groups, rank, width)."""
    runs = []
    for own, run in integrand.runs:
        w = found.curvatures.get((own, part))
        runs.append(integrand.loadings[:, run] * (0 if w is None else w[:, multiplier, None]))
    return runs[0] if len(runs) == 1 else torch.cat(runs, dim=1)


def _row_scores(found: Sweep, integrand: Integrand, shift: Tensor | None) -> Tensor:
    """`shift` is that of the integrated gammas, which are the last."""
    rows, parts = dict(found.slopes), integrand.parts
    if shift is not None:
        shift = torch.nn.functional.pad(shift, (0, 0, len(parts) - shift.shape[1], 0))
        for own, run in integrand.runs:
            moved = (shift[:, run] * integrand.loadings[:, run]).sum(dim=1, keepdim=True)
            for name, x in rows.items():
                if (w := found.curvatures.get((own, name))) is not None:
                    rows[name] = torch.addcmul(x, w[:, : x.shape[1]], moved, value=-1)
    loadings = []
    for own, run in integrand.runs:
        x = rows[own][:, 1 + run.start : 1 + run.stop]
        loadings.append(x if shift is None else x.addcmul(shift[:, run], found.slopes[own][:, :1]))
    others = (rows[name][:, :1] for name in integrand.names[1:])
    return torch.cat([rows[MAIN][:, :1], *loadings, *others], dim=1)


def _expected(
    found: Sweep, columns: Tensor, channels: list[Channel], rank: int, outer_rows: Tensor
) -> Tensor:
    """E[I] over the directions, summed over the groups. The outer effect's row is given."""
    flat, size = columns.flatten(0, 1), columns.shape[2]
    total = flat.new_zeros(outer_rows.shape[1], outer_rows.shape[1])
    pairs = list(combinations_with_replacement(range(1 + rank), 2))
    for a, b in combinations_with_replacement(channels, 2):
        if (w := found.curvatures.get((a.part, b.part))) is not None:
            pair = pairs.index((min(a.multiplier, b.multiplier), max(a.multiplier, b.multiplier)))
            total[a.span, b.span] = (flat[:, b.span].T * w[:, pair].flatten() @ flat[:, a.span]).T
    total[:, size:] = outer_rows.T
    return total.triu() + total.triu(1).T
