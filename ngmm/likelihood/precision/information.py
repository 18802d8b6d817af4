"""Minus the Hessian along the tangents.

Column j of the tangents moves the loadings by dLambda_j, or the fixed part. P = W - W Lambda H^-1
Lambda' W is the inverse covariance of a Gaussian response, and its analogue for the others.
"""

import math
from collections.abc import Iterator
from itertools import product as product_of

import torch
from torch import Tensor

from ngmm.families.arguments import DISPERSION, MAIN, Expansion
from ngmm.likelihood.base import Tangents
from ngmm.likelihood.precision.arrays import CHUNK, Sparse, product, sum_by
from ngmm.likelihood.precision.posterior import Mode
from ngmm.likelihood.precision.prior_scores import prior_moves
from ngmm.likelihood.precision.stack import Stack


def gaussian_information(mode: Mode, tangents: Tangents) -> Tensor:
    """Exact, for a Gaussian response and one factor. A last row is for the log dispersion."""
    precision, first = mode.precision, tangents.widths[0]
    residual = mode.score / mode.curvature.clamp(min=1e-300)
    moves = torch.nn.functional.pad(tangents.matrix, (0, 1))
    pulls = _at_gammas(mode, tangents, moves)
    moves[:, -1] = residual
    total, solved = _projected(mode, moves)
    cross = solved.T @ pulls
    total[:, first:-1] += cross
    total[first:-1] += cross.T
    total[first:-1, first:-1] -= pulls.T @ precision.solve(pulls)
    total[-1, -1] -= 0.5 * (residual @ mode.score)
    total[first:, first:] += _logdet_curvature(mode, tangents)
    return total


def average_information(
    mode: Mode,
    stack: Stack,
    tangents: Tangents,
    loading_scores: tuple[Tensor, ...],
    rows: Expansion,
    further: list[Tensor] | None = None,
) -> Tensor:
    """A positive approximation, whose fixed block is D'PD.

    For the variances and the dispersion it is the mean of the observed and expected information,
    which needs no traces (Gilmour, Thompson and Cullis, 1995). `rows` holds the curvatures of the
    rows' log densities that involve a predictor with no random effects. After the tangents come
    the priors' parameters, or else the variances whose moves, (rows, 1) each, are `further`.
    """
    precision, first, columns = mode.precision, tangents.widths[0], tangents.matrix
    matrix, spans = precision.loadings.matrix, tangents.fixed_spans
    last = max(span.stop for span in [spans[MAIN], *tangents.loading_spans])
    stacked = _stacked(stack, tangents)
    further = list(prior_moves(precision, mode.gammas[:, None])) if further is None else further
    moves = torch.cat([stacked, *further], dim=1)
    moves[:, first:last] += matrix.times(
        precision.loadings.prior.solve(_at_gammas(mode, tangents, moves))
    )
    total, solved = _projected(mode, moves)

    # A predictor with no random effects is outside P, and pulls on the gammas by its curvatures.
    outside = {name: span for name, span in spans.items() if name not in stack.parts}
    pulls, own_moves = torch.zeros_like(solved), stack.split(moves)
    for span in outside.values():
        total[span] = total[:, span] = 0
    for name, span in outside.items():
        cross = {x: rows.curvature(x, name) for x in stack.parts}
        pulled = {x: columns[:, span] * (0 if w is None else w[:, None]) for x, w in cross.items()}
        pulls[:, span] = matrix.transposed_times(stack.join(pulled))
        block = sum(pulled[x].T @ own_moves[x] for x in pulled) - pulls[:, span].T @ solved
        total[span] += block
        total[:, span] += block.T
    for (a, one), (b, other) in product_of(outside.items(), repeat=2):
        total[one, other] = 0
        if (w := rows.curvature(a, b)) is not None:
            twice = 2 if a == b == DISPERSION else 1
            total[one, other] = twice * columns[:, one].T @ (columns[:, other] * w[:, None])
    if outside:
        total -= pulls.T @ precision.solve(pulls)

    scale = total.new_ones(len(total))
    scale[first:last] = scale[stacked.shape[1] :] = scale[outside.get(DISPERSION, slice(0))] = (
        math.sqrt(0.5)
    )
    total *= scale * scale[:, None]
    loadings = precision.pattern.unjoin(precision.loadings.values)
    for k, _, own in _channels(mode, tangents):
        extra = _boundary(stacked[:, own], loadings[k], loading_scores[k])
        # It vanishes at an inner maximum, where a trace of it would hide unidentified variances.
        if (extra.diagonal() > 1e-2 * total[own, own].diagonal()).any():
            total[own, own] += extra
    doubtful = (len(total) - last) * bool(outside)
    return _positive(total, len(total) if (mode.curvature < 0).any() else doubtful)


def _stacked(stack: Stack, tangents: Tangents) -> Tensor:
    """The tangents on the stack's rows; zero for a predictor that has no copy there."""
    spans = [*tangents.fixed_spans.items()]
    parts = (part for factor in stack.factors for part in factor.targets)
    spans[1:1] = zip(parts, tangents.loading_spans, strict=True)
    if not stack.pairs:
        return tangents.matrix  # what the others' columns then give is overwritten
    return torch.cat([stack.spread(part, tangents.matrix[:, span]) for part, span in spans], dim=1)


def _positive(total: Tensor, doubtful: int) -> Tensor:
    """Mend the last few rows, given the rest, where negative curvatures may have spoilt them."""
    if not doubtful or not total.isfinite().all():
        return total
    sure = len(total) - doubtful
    cross = total[:sure, sure:]
    least = cross.T @ torch.linalg.pinv(total[:sure, :sure], hermitian=True) @ cross
    values, vectors = torch.linalg.eigh(total[sure:, sure:] - least)
    total[sure:, sure:] = least + (vectors * values.abs()) @ vectors.T
    return total


def _channels(mode: Mode, tangents: Tangents) -> Iterator[tuple[int, int, slice]]:
    """The factor, the effect and the columns of each channel of loadings that has any."""
    factors = mode.precision.pattern.factors
    effects = [(k, a) for k, factor in enumerate(factors) for a in range(factor.rank)]
    for (k, a), span in zip(effects, tangents.loading_spans, strict=False):
        if span.stop > span.start:
            yield k, a, span


def _at_gammas(mode: Mode, tangents: Tangents, moves: Tensor) -> Tensor:
    """Turn columns into moves of eta at fixed gammas, in place, and give each dLambda' score."""
    pattern, first = mode.precision.pattern, tangents.widths[0]
    pulls = moves.new_zeros(pattern.size, sum(x.stop - x.start for x in tangents.loading_spans))
    gammas, parts = pattern.split(mode.gammas), pattern.split(pulls)
    for k, a, own in _channels(mode, tangents):
        factor = pattern.factors[k]
        pull = sum_by(factor.codes, factor.size, moves[:, own] * mode.score[:, None])
        parts[k][:, a, own.start - first : own.stop - first] = pull
        moves[:, own] *= gammas[k][:, a][factor.codes, None]
    return pulls


def _projected(mode: Mode, moves: Tensor) -> tuple[Tensor, Tensor]:
    """J'PJ, as a sum of squares so that nothing cancels, and Z = H^-1 Lambda' W J."""
    loadings, curvature = mode.precision.loadings, mode.curvature[:, None]
    if loadings.pattern.is_correlated:
        solved, left = mode.precision.regress(moves)
        root, is_normal = loadings.prior.whiten(solved), loadings.prior.noise is not None
        pair = [mode.precision.whiten(left)] * 2 if is_normal else (left, left * curvature)
        return root.T @ root + pair[0].T @ pair[1], solved
    weighted = loadings.pattern.slots.fill(loadings.values * curvature)
    solved = mode.precision.solve(weighted.transposed_times(moves))
    total = solved.T @ solved
    step = max(2048, CHUNK // max(1, moves.shape[1]))
    for rows in (slice(first, first + step) for first in range(0, len(moves), step)):
        part = loadings.matrix if len(moves) <= step else Sparse(loadings.matrix.matrix[rows])
        left = part.times(solved).sub_(moves[rows])
        total.addmm_(left.T, left * curvature[rows])
    return total, solved


def _boundary(columns: Tensor, loadings: Tensor, scores: Tensor) -> Tensor:
    """The curvature that comes from a variance being the square of its loadings.

    It is all there is at a variance of zero. The columns are written in terms of the loadings,
    which is exact for linear terms, and the positive part is kept.
    """
    gram, slopes = loadings.T @ loadings, scores.T @ columns
    if not (gram.isfinite().all() and slopes.isfinite().all()):
        return columns.new_zeros(columns.shape[1], columns.shape[1])
    found = (columns.T @ loadings) @ torch.linalg.pinv(gram, hermitian=True, rtol=1e-13) @ slopes
    values, vectors = torch.linalg.eigh(-0.5 * (found + found.T))
    return (vectors * values.clamp(min=0)) @ vectors.T


def _logdet_curvature(mode: Mode, tangents: Tangents) -> Tensor:
    """The Hessian of log det H / 2, in the loadings' columns and the log dispersion."""
    precision, first = mode.precision, tangents.widths[0]
    (factor,), (covariance,) = precision.pattern.factors, precision.covariances()
    columns = tangents.matrix[:, first:]
    weighted = columns * mode.curvature[:, None]
    sums = precision.loadings.matrix.transposed_times(weighted)
    sums = sums.view(factor.size, factor.rank, columns.shape[1])
    solved = product(covariance, sums)
    twice = product(covariance, solved)
    total = columns.new_zeros(columns.shape[1] + 1, columns.shape[1] + 1)
    channels = [
        (a, slice(s.start - first, s.stop - first)) for _, a, s in _channels(mode, tangents)
    ]
    for place, (a, one) in enumerate(channels):
        total[one, -1] = total[-1, one] = -twice[:, a, one].sum(dim=0)
        for b, other in channels[: place + 1]:
            between = covariance[:, a, b]
            block = weighted[:, one].T @ (columns[:, other] * between[factor.codes, None])
            block -= solved[:, b, one].T @ solved[:, a, other]
            scaled = solved[:, :, other] * between[:, None, None]
            block -= sums[:, :, one].flatten(0, 1).T @ scaled.flatten(0, 1)
            total[one, other], total[other, one] = block, block.T
    total[-1, -1] = 0.5 * (covariance.diagonal(dim1=1, dim2=2).sum() - covariance.square().sum())
    return total
