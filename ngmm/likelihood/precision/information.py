"""Minus the Hessian along the tangents, and then the log dispersion.

Column j of the tangents moves the loadings by dLambda_j, or the fixed part. P = W - W Lambda H^-1
Lambda' W is the inverse covariance of a Gaussian response, and its analogue for the others.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ngmm.likelihood.base import Tangents
from ngmm.likelihood.precision.arrays import CHUNK, Sparse, product, sum_by
from ngmm.likelihood.precision.posterior import Mode


def gaussian_information(mode: Mode, tangents: Tangents) -> Tensor:
    """Exact, for a Gaussian response and one factor."""
    precision, first = mode.precision, tangents.widths[0]
    residual = mode.score / mode.curvature.clamp(min=1e-300)
    moves, pulls = _moves(mode, tangents)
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
    tangents: Tangents,
    loading_scores: tuple[Tensor, ...],
    score_slope: Tensor,
    dispersion_curvature: Tensor,
) -> Tensor:
    """A positive approximation, whose fixed block is D'PD.

    For the variances it is the mean of the observed and expected information, which needs no
    traces (Gilmour, Thompson and Cullis, 1995). The last two arguments are the rows' scores'
    derivative in the log dispersion, and minus the second derivative of their total log density.
    """
    precision, first = mode.precision, tangents.widths[0]
    matrix = precision.loadings.matrix
    moves, pulls = _moves(mode, tangents)
    moves[:, first:-1] += matrix.times(pulls)
    total, _ = _projected(mode, moves)
    pull = matrix.transposed_times(score_slope)
    shift = precision.solve(pull)
    total[-1] = total[:, -1] = (mode.curvature * matrix.times(shift) - score_slope) @ moves
    total[-1, -1] = 2 * dispersion_curvature - pull @ shift
    total[first:] /= math.sqrt(2)
    total[:, first:] /= math.sqrt(2)
    loadings = precision.pattern.unjoin(precision.loadings.values)
    for k, _, own in _channels(mode, tangents):
        extra = _boundary(tangents.matrix[:, own], loadings[k], loading_scores[k])
        # It vanishes at an inner maximum, where a trace of it would hide unidentified variances.
        if (extra.diagonal() > 1e-2 * total[own, own].diagonal()).any():
            total[own, own] += extra
    return _positive(total, concave=not (mode.curvature < 0).any())


def _positive(total: Tensor, concave: bool) -> Tensor:
    """Mend what rows of negative curvature, or the dispersion's own entry, may have spoilt."""
    if not total.isfinite().all():
        return total
    if not concave:
        values, vectors = torch.linalg.eigh(total)
        return (vectors * values.abs()) @ vectors.T
    if (last := total[:-1, -1]).any():
        least = last @ torch.linalg.pinv(total[:-1, :-1], hermitian=True) @ last
        total[-1, -1] = least + (total[-1, -1] - least).abs()
    return total


def _channels(mode: Mode, tangents: Tangents) -> Iterator[tuple[int, int, slice]]:
    """The factor, the effect and the columns of each channel of loadings that has any."""
    factors = mode.precision.pattern.factors
    effects = [(k, a) for k, factor in enumerate(factors) for a in range(factor.rank)]
    start = tangents.widths[0]
    for (k, a), width in zip(effects, tangents.widths[1:], strict=False):
        if width:
            yield k, a, slice(start, start + width)
        start += width


def _moves(mode: Mode, tangents: Tangents) -> tuple[Tensor, Tensor]:
    """How each column moves eta at fixed gammas, with a spare column; and each dLambda' score."""
    pattern, first = mode.precision.pattern, tangents.widths[0]
    moves = torch.nn.functional.pad(tangents.matrix, (0, 1))
    pulls = moves.new_zeros(pattern.size, tangents.matrix.shape[1] - first)
    gammas, parts = pattern.split(mode.gammas), pattern.split(pulls)
    for k, a, own in _channels(mode, tangents):
        factor = pattern.factors[k]
        pull = sum_by(factor.codes, factor.size, moves[:, own] * mode.score[:, None])
        parts[k][:, a, own.start - first : own.stop - first] = pull
        moves[:, own] *= gammas[k][:, a][factor.codes, None]
    return moves, pulls


def _projected(mode: Mode, moves: Tensor) -> tuple[Tensor, Tensor]:
    """J'PJ, as a sum of squares so that nothing cancels, and Z = H^-1 Lambda' W J."""
    loadings, curvature = mode.precision.loadings, mode.curvature[:, None]
    weighted = loadings.pattern.slots.fill(loadings.values * curvature)
    solved = mode.precision.solve(weighted.transposed_times(moves))
    total = solved.T @ solved
    step = max(2048, CHUNK // moves.shape[1])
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
