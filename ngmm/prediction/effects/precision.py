"""The joint precision of several factors' normal posteriors, kept without the training rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ngmm.likelihood.base import Factor
from ngmm.likelihood.precision.matrix import Loadings, Precision
from ngmm.likelihood.precision.pattern import Pattern
from ngmm.prediction.numerics.batches import distinct


@dataclass(frozen=True)
class JointPrecision:
    """For each combination of groups that occurred, the eigenpairs of the precision it adds."""

    codes: Tensor  # (pairs, factors)
    vectors: Tensor  # (pairs, total rank)
    values: Tensor  # (pairs,)

    @staticmethod
    def of(
        factors: Sequence[Factor], loadings: Sequence[Tensor], curvature: Tensor
    ) -> "JointPrecision":
        codes, z = torch.stack([f.codes for f in factors], dim=1), torch.cat(list(loadings), dim=1)
        first, cell = distinct(codes[:, 0], codes[:, 1:])
        total = z.new_zeros(len(first), z.shape[1], z.shape[1])
        for column in range(z.shape[1]):
            total[:, column].index_add_(0, cell, z * (curvature * z[:, column])[:, None])
        values, vectors = torch.linalg.eigh(total)
        kept = values.abs() >= 1e-14 * values.abs().amax(dim=1, keepdim=True)
        return JointPrecision(codes[first][kept.nonzero()[:, 0]], vectors.mT[kept], values[kept])

    def precision(self, sizes: Sequence[int], ranks: Sequence[int]) -> Precision:
        factors = list(map(Factor, self.codes.T.contiguous(), sizes, ranks))
        loadings = Loadings(Pattern(factors), self.vectors.split(list(ranks), dim=1))
        return Precision(loadings, self.values).refined()
