"""Posteriors that hold no training row, for saved files and for fits that are spread over Dask."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ngmm.likelihood.base import Moments
from ngmm.likelihood.precision.matrix import Precision
from ngmm.prediction.cells import Cells
from ngmm.prediction.clouds import Clouds
from ngmm.prediction.curves import Curves
from ngmm.prediction.posteriors import Posteriors
from ngmm.prediction.shapes import Joints, Lines, Shapes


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
    shapes: Shapes | None
    cells: Cells | None = None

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

    def exact_shapes(self, codes: Sequence[Tensor]) -> Shapes | None:
        return self.shapes

    def without_rows(self) -> "StoredPosteriors":
        return self

    def joint_precision(self) -> Precision | None:
        return self._precision

    @cached_property
    def _precision(self) -> Precision | None:
        sizes, ranks = [f.size for f in self.factors], [f.mean.shape[1] for f in self.factors]
        return self.cells.precision(sizes, ranks) if self.cells else None


def merge(parts: Sequence[StoredPosteriors]) -> StoredPosteriors:
    """The posteriors of partitions that share no group of their one grouping factor."""
    if len(parts) == 1 or not parts[0].factors:
        return parts[0]
    if len(parts[0].factors) > 1:
        raise ValueError("Posteriors can be merged for one grouping factor only.")
    factors = [part.factors[0] for part in parts]
    names = ("groups", "mean", "covariance", "directions")
    joined = (torch.cat([getattr(factor, name) for factor in factors]) for name in names)
    factor = StoredFactor(max(f.size for f in factors), *joined)
    if len(factor.groups.unique()) < len(factor.groups):
        raise ValueError("Posteriors cannot be merged, as a group has rows in two partitions.")
    shapes = [part.shapes for part in parts if part.shapes]
    if not shapes:
        return StoredPosteriors((factor,), None)
    lines, joints = [s.lines for s in shapes if s.lines], [s.joints for s in shapes if s.joints]
    return StoredPosteriors((factor,), Shapes(_join_lines(lines), _join_joints(joints)))


def _join_lines(parts: Sequence[Lines]) -> Lines | None:
    if not parts:
        return None
    groups, axes = torch.cat([p.groups for p in parts]), torch.cat([p.axes for p in parts])
    return Lines(groups, axes, Curves.join([p.curves for p in parts]))


def _join_joints(parts: Sequence[Joints]) -> Joints | None:
    if not parts:
        return None
    clouds = Clouds.join([p.source for p in parts if isinstance(p.source, Clouds)])
    margins = tuple(map(Curves.join, zip(*(p.margins for p in parts), strict=True)))
    return Joints(torch.cat([p.groups for p in parts]), clouds, margins)
