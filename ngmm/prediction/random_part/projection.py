"""From a group's exact posterior to the distribution of loadings . gamma in each of its rows."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ngmm.prediction.effects.grids import PosteriorGrids
from ngmm.prediction.effects.log_posterior import LogPosteriors
from ngmm.prediction.effects.marginals import marginals
from ngmm.prediction.effects.tabulated import ExactPosteriors, is_minor, resolve
from ngmm.prediction.numerics.batches import concatenate, distinct, find, polar, where
from ngmm.prediction.numerics.logsplines import LogSplines
from ngmm.prediction.random_part.combinations import LinearCombination
from ngmm.prediction.random_part.distributions import Distribution, scaled_spline

Part = tuple[Tensor, Distribution]  # some rows, and their distribution


def exact_parts(
    exact: ExactPosteriors,
    loadings: Sequence[Tensor],
    codes: Sequence[Tensor],
    effect: int | None = None,
) -> Iterator[Part]:
    """The rows of seen groups. `effect` says that the loadings pick out that effect."""
    if len(loadings) == 2:
        yield from _nested(exact, loadings, codes)
        return
    if exact.univariate is not None:
        slot = find(exact.univariate.groups, codes[0])
        rows = where(slot >= 0)
        index = torch.stack([slot[rows], torch.full_like(rows, -1)], dim=1)
        resolved = resolve(exact.univariate.axes[slot[rows]], loadings[0][rows])
        yield from _independent_sums(rows, exact.univariate.densities, index, resolved)
    if exact.multivariate is not None:
        slot = find(exact.multivariate.groups, codes[0])
        rows = where(slot >= 0)
        if effect is not None and exact.multivariate.effect_densities:
            scale = polar(loadings[0][rows])[0]
            densities = exact.multivariate.effect_densities[effect]
            yield rows, scaled_spline(densities, slot[rows], scale)
        elif len(rows):
            yield rows, LinearCombination(exact.multivariate.source, slot[rows], loadings[0][rows])


def _nested(
    exact: ExactPosteriors, loadings: Sequence[Tensor], codes: Sequence[Tensor]
) -> Iterator[Part]:
    assert exact.univariate and exact.multivariate
    both = torch.cat([loadings[exact.outer], loadings[1 - exact.outer]], dim=1)
    outer, inner, paired = exact.places(codes)
    if len(rows := where(paired)):
        yield rows, LinearCombination(exact.multivariate.source, inner[rows], both[rows])
    # What remains: a new inner group, or a seen one that turns up under another parent.
    rows = where(~paired & ((outer >= 0) | (inner >= 0)))
    outer, inner, densities = outer[rows], inner[rows], exact.univariate.densities
    if (moved := inner >= 0).any():
        groups, place = inner[moved].unique(return_inverse=True)
        inner[moved] = len(densities.sizes) + place
        densities = concatenate([densities, _inner_marginals(exact, groups)])
    yield from _independent_sums(rows, densities, torch.stack([outer, inner], dim=1), both[rows])


def _inner_marginals(exact: ExactPosteriors, slots: Tensor) -> LogSplines:
    assert exact.multivariate
    if isinstance(exact.multivariate.source, PosteriorGrids):
        return exact.multivariate.effect_densities[0].take(slots)
    second = torch.tensor([0.0, 1.0], dtype=torch.float64).repeat(len(slots), 1)
    return marginals(exact.multivariate.source, slots, second)


def _independent_sums(
    rows: Tensor, densities: LogSplines, index: Tensor, loadings: Tensor
) -> Iterator[Part]:
    """Sums of two independent variables, each a log-spline or, with index -1, standard normal."""
    alone = is_minor(loadings.flip(1), loadings) & (index >= 0)
    alone[:, 1] &= ~alone[:, 0]
    for side in range(2):
        at = where(alone[:, side])
        yield rows[at], scaled_spline(densities, index[at, side], loadings[at, side])
    if len(at := where(~alone.any(dim=1))):
        first, which = distinct(index[at, 0], index[at, 1:])
        priors = index[at][first]
        low, high = densities.bounds(priors.clamp(min=0))
        guess = torch.where(priors >= 0, (low + high) / 2, 0.0)
        blocks = LogPosteriors(None, torch.zeros_like(first), guess, densities, priors)
        yield rows[at], LinearCombination(blocks, which, loadings[at])
