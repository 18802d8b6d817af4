"""Posteriors that hold no training row, for saved files and for fits that are spread over Dask."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ngmm.likelihood.base import Moments
from ngmm.likelihood.precision.matrix import Precision
from ngmm.prediction.effects.base import Posteriors
from ngmm.prediction.effects.expectations import Function
from ngmm.prediction.effects.grids import PosteriorGrids
from ngmm.prediction.effects.precision import JointPrecision
from ngmm.prediction.effects.tabulated import (
    ExactPosteriors,
)
from ngmm.prediction.numerics.batches import concatenate, find, where

_ROUGHEST = 3e-3  # of a Gauss rule that is still good to 1e-4


@dataclass(frozen=True)
class StoredFactor:
    """Only the groups that had rows are listed, so that a partition's share stays small."""

    size: int
    groups: Tensor
    mean: Tensor
    covariance: Tensor
    directions: Tensor

    def fill(self, values: Tensor, default: Tensor | float) -> Tensor:
        full = values.new_empty(self.size, *values.shape[1:])
        full[:] = default
        return full.index_copy_(0, self.groups, values)


@dataclass(frozen=True)
class StoredPosteriors(Posteriors):
    factors: tuple[StoredFactor, ...]
    tabulated: ExactPosteriors | None
    precision_terms: JointPrecision | None = None

    @cached_property
    def moments(self) -> tuple[Moments, ...]:
        return tuple(
            Moments(
                f.fill(f.mean, 0.0),
                f.fill(f.covariance, torch.eye(f.mean.shape[1], dtype=torch.float64)),
            )
            for f in self.factors
        )

    @cached_property
    def directions(self) -> tuple[Tensor, ...]:
        return tuple(f.fill(f.directions, f.directions.mean(dim=0)) for f in self.factors)

    @property
    def is_exact(self) -> bool:
        return self.tabulated is not None

    def expect_jointly(
        self, loadings: Sequence[Tensor], codes: Sequence[Tensor], function: Function
    ) -> Tensor:
        result, exact = super().expect_jointly(loadings, codes, function), self.tabulated
        if exact is None:
            return result
        if (several := exact.multivariate) is None:
            assert exact.univariate is not None
            slot = find(exact.univariate.groups, codes[0])
            if len(rows := where(slot >= 0)):
                used, index = slot[rows].unique(return_inverse=True)
                rules, z = exact.univariate.densities.rules(used), loadings[0][rows]
                value, roughness = rules.apply(
                    index,
                    lambda at, x: function(rows[at], z[at] * x[:, None]).log(),
                    torch.full_like(result[rows], torch.inf),
                )
                result[rows] = value.exp().where(roughness < _ROUGHEST, torch.nan)
            return result
        assert isinstance(several.source, PosteriorGrids)
        slot, z = find(several.groups, codes[0]), loadings[0]
        if len(codes) == 2:
            _, inner, paired = exact.places(codes)
            slot, z = (
                inner.where(paired, -1),
                torch.cat([loadings[exact.outer], loadings[1 - exact.outer]], dim=2),
            )
        if len(rows := where(slot >= 0)):
            result[rows] = several.source.expect(
                slot[rows], z[rows], lambda at, u: function(rows[at], u)
            )
        return result

    def exact(self, codes: Sequence[Tensor]) -> ExactPosteriors | None:
        return self.tabulated

    def without_rows(self) -> "StoredPosteriors":
        return self

    def joint_precision(self) -> Precision | None:
        return self._precision

    @cached_property
    def _precision(self) -> Precision | None:
        sizes, ranks = [f.size for f in self.factors], [f.mean.shape[1] for f in self.factors]
        return self.precision_terms.precision(sizes, ranks) if self.precision_terms else None


def merge(parts: Sequence[StoredPosteriors]) -> StoredPosteriors:
    """The posteriors of partitions that share no group of their one grouping factor."""
    if not isinstance(parts[0], StoredPosteriors):  # sites, which are rows of their own
        return concatenate(parts)
    if len(parts[0].factors) > 1:
        raise ValueError("Posteriors can be merged for one grouping factor only.")
    merged: StoredPosteriors = concatenate(parts)
    if any(len(factor.groups.unique()) < len(factor.groups) for factor in merged.factors):
        raise ValueError("Posteriors cannot be merged, as a group has rows in two partitions.")
    return merged
