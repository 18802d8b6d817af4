"""Posteriors that hold no training row, for saved files and for fits that are spread over Dask."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ngmm.likelihood.base import Moments
from ngmm.likelihood.precision.matrix import Precision
from ngmm.prediction.effects.base import Posteriors
from ngmm.prediction.effects.precision import JointPrecision
from ngmm.prediction.effects.tabulated import (
    ExactPosteriors,
)
from ngmm.prediction.numerics.batches import concatenate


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
    if len(parts[0].factors) > 1:
        raise ValueError("Posteriors can be merged for one grouping factor only.")
    merged: StoredPosteriors = concatenate(parts)
    if any(len(factor.groups.unique()) < len(factor.groups) for factor in merged.factors):
        raise ValueError("Posteriors cannot be merged, as a group has rows in two partitions.")
    return merged
