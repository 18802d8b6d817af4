"""Joint draws of the effects from their posteriors."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ngmm.errors import DataWarning, warn
from ngmm.prediction.effects.grids import PosteriorGrids, fit_grids
from ngmm.prediction.effects.log_posterior import LogPosteriors
from ngmm.prediction.effects.tabulated import (
    ExactPosteriors,
    MultivariatePosteriors,
    UnivariatePosteriors,
)
from ngmm.prediction.numerics.batches import chunks, find, where
from ngmm.priors.standard import normal

_MOVES = 24  # each accepts well over half of the draws, so the start is long forgotten
_FREEDOM = 5  # of the proposals, whose tails must be heavier than any posterior's


def uniform(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=torch.float64)


def matrix_root(covariance: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(covariance)
    return (vectors * values.clamp(min=0).sqrt()[:, None]) @ vectors.transpose(1, 2)


def draw_exact(
    exact: ExactPosteriors,
    groups: Sequence[Tensor],
    draws: Sequence[Tensor],
    generator: torch.Generator,
) -> None:
    """Turn draws from the prior, (groups, n, rank) a factor, into draws from the posterior."""
    univariate, multivariate, n = exact.univariate, exact.multivariate, draws[0].shape[1]
    if univariate and multivariate and multivariate.parents is not None:
        outer = find(univariate.groups, groups[exact.outer])
        inner = find(multivariate.groups, groups[1 - exact.outer])
        wanted = torch.cat([outer[outer >= 0], multivariate.parents[inner[inner >= 0]]])
        slots, place = wanted.unique(return_inverse=True)
        found = univariate.densities.quantile(slots, uniform(generator, len(slots), n))[place]
        own, given = found.split([int((outer >= 0).sum()), int((inner >= 0).sum())])
        draws[exact.outer][outer >= 0] = own[..., None]
        if len(given):
            pairs = _joint(multivariate, inner[inner >= 0], n, generator, given)
            draws[1 - exact.outer][inner >= 0] = pairs[..., 1:]
        return
    if univariate and len(at := where((slot := find(univariate.groups, groups[0])) >= 0)):
        draws[0][at] = _along(univariate, slot[at], draws[0][at], generator)
    if multivariate and len(at := where((slot := find(multivariate.groups, groups[0])) >= 0)):
        draws[0][at] = _joint(multivariate, slot[at], n, generator)


def _along(
    univariate: UnivariatePosteriors, slot: Tensor, prior: Tensor, generator: torch.Generator
) -> Tensor:
    axes = univariate.axes[slot, None]
    along = univariate.densities.quantile(slot, uniform(generator, *prior.shape[:2]))
    return prior + (along - (prior * axes).sum(dim=2))[..., None] * axes


def _joint(
    multivariate: MultivariatePosteriors,
    slots: Tensor,
    n: int,
    generator: torch.Generator,
    first: Tensor | None = None,
) -> Tensor:
    """Draws for some blocks; given `first`, of the other effects at those values of the first."""
    source, parts = multivariate.source, []
    if isinstance(source, PosteriorGrids):
        warn(
            "This fit holds no training rows, so dependent effects are drawn from the normal "
            "distribution with their posterior means and covariances. For exact draws, use a fit "
            "that has its data.",
            DataWarning,
        )
    for at in chunks(len(slots), max(n, 64)):
        if isinstance(source, PosteriorGrids):
            mean, covariance = source.moments(slots[at])
        else:
            mean, covariance = fit_grids(source, slots[at]).moments(torch.arange(len(at)))
        centre = mean[:, None].expand(-1, n, -1)
        if first is None:
            root = matrix_root(covariance)
        else:
            slope = covariance[:, 0] / covariance[:, :1, 0]
            centre = centre + (first[at] - mean[:, :1])[..., None] * slope[:, None]
            root = matrix_root(covariance - slope[..., None] * covariance[:, :1])[:, 1:]
        x = normal(generator, len(at), n, root.shape[1])
        if isinstance(source, LogPosteriors):
            x = _metropolis(source, slots[at], centre, root, x, generator)
        parts.append(centre + x @ root)
    return torch.cat(parts)


def _metropolis(
    blocks: LogPosteriors,
    which: Tensor,
    centre: Tensor,
    root: Tensor,
    x: Tensor,
    source: torch.Generator,
) -> Tensor:
    """One short chain a draw, with independent proposals from a multivariate t."""

    def log_weight(x: Tensor) -> Tensor:
        proposal = (x.square().sum(dim=2) / _FREEDOM).log1p() * (_FREEDOM + x.shape[2]) / -2
        return blocks.log_density(which, centre + x @ root) - proposal

    weight = log_weight(x)
    for _ in range(_MOVES):
        scale = normal(source, *x.shape[:2], _FREEDOM).square().mean(dim=2, keepdim=True).sqrt()
        trial = normal(source, *x.shape) / scale
        found = log_weight(trial)
        accept = uniform(source, *x.shape[:2]).log() < found - weight
        x, weight = torch.where(accept[..., None], trial, x), torch.where(accept, found, weight)
    return x
