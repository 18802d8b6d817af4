"""The directions along which the likelihood is differentiated."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, combinations_with_replacement, pairwise

import torch
from torch import Tensor

from ngmm.families.arguments import DISPERSION, MAIN, Expansion


@dataclass(frozen=True)
class Tangents:
    """Directions in which the predictors can move, a column each.

    The columns come in channels. The first channel moves `fixed`; then each column of each
    factor's loadings has one; then each of `others`. A channel may be empty.
    """

    matrix: Tensor  # (rows, columns)
    widths: tuple[int, ...]  # columns a channel
    others: tuple[str, ...] = ()  # the predictors whose fixed parts the last channels move

    def channels(self) -> Tensor:
        """Each column's channel."""
        return torch.repeat_interleave(torch.tensor(self.widths, dtype=torch.int64))

    @cached_property
    def spans(self) -> list[slice]:
        """Each channel's columns."""
        return [slice(*ends) for ends in pairwise(accumulate(self.widths, initial=0))]

    @property
    def loading_spans(self) -> list[slice]:
        return self.spans[1 : len(self.spans) - len(self.others)]

    @property
    def fixed_spans(self) -> dict[str, slice]:
        """The columns that move each predictor's fixed part."""
        last = self.spans[len(self.spans) - len(self.others) :]
        return {MAIN: self.spans[0], **dict(zip(self.others, last, strict=True))}

    @cached_property
    def with_dispersion(self) -> "Tangents":
        """With a last column for a log dispersion that all rows share."""
        matrix = torch.nn.functional.pad(self.matrix, (0, 1), value=1.0)
        return Tangents(matrix, (*self.widths, 1), (*self.others, DISPERSION))

    def information(self, rows: Expansion, mass: Tensor) -> Tensor:
        """Minus the Hessian of a weighted sum over rows, which the loadings do not enter."""
        matrix = self.matrix
        total = matrix.new_zeros(matrix.shape[1], matrix.shape[1])
        for (a, one), (b, other) in combinations_with_replacement(self.fixed_spans.items(), 2):
            if (curvature := rows.curvature(a, b)) is not None:
                block = matrix[:, one].T @ (matrix[:, other] * (mass * curvature)[:, None])
                total[one, other], total[other, one] = block, block.T
        return total
