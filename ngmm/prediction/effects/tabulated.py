"""The exact posteriors of a fit, in the form from which predictions read them."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ngmm.prediction.effects.grids import PosteriorGrids
from ngmm.prediction.effects.log_posterior import LogPosteriors
from ngmm.prediction.numerics.batches import find
from ngmm.prediction.numerics.logsplines import LogSplines


@dataclass(frozen=True)
class UnivariatePosteriors:
    """Groups whose rows speak of one combination of the effects. The rest keep their prior."""

    groups: Tensor
    axes: Tensor  # (groups, rank) that combination, of unit length
    densities: LogSplines


@dataclass(frozen=True)
class MultivariatePosteriors:
    """Groups with several effects, or inner groups, each paired with its outer effect."""

    groups: Tensor
    source: LogPosteriors | PosteriorGrids  # grids once the rows are left out
    effect_densities: tuple[LogSplines, ...] = ()  # with grids: of each effect that users see
    parents: Tensor | None = None  # the places of inner groups' outer ones


@dataclass(frozen=True)
class ExactPosteriors:
    univariate: UnivariatePosteriors | None
    multivariate: MultivariatePosteriors | None
    outer: int = 0  # which of two nested factors

    def places(self, codes: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """Of nested rows: their outer and inner groups' places, and whether those are a pair."""
        assert self.univariate and self.multivariate and self.multivariate.parents is not None
        outer = find(self.univariate.groups, codes[self.outer])
        inner = find(self.multivariate.groups, codes[1 - self.outer])
        return outer, inner, (inner >= 0) & (self.multivariate.parents[inner] == outer)


def resolve(axes: Tensor, loadings: Tensor) -> Tensor:
    """Loadings as (rows, 2): along each row's axis, and the length of what is left."""
    along = (loadings * axes).sum(dim=1)
    return torch.stack([along, (loadings - along[:, None] * axes).norm(dim=1)], dim=1)


def is_minor(loading: Tensor, beside: Tensor) -> Tensor:
    """Single-precision networks leave this much of a loading off the axis of a constant z."""
    return loading.abs() <= 1e-6 * beside.abs()
