"""A network's inputs as columns of numbers."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ngmm.formula.design import NetworkInputs
from ngmm.terms.smooth.scaling import Scaler


@dataclass(frozen=True)
class Columns:
    """The scaled numbers, their missing-value indicators, then a centred indicator a level.

    A level that was not seen at fit has zeros throughout, which is the average level.
    """

    scaler: Scaler
    shares: tuple[Tensor, ...]  # (levels,) a categorical input: each level's share of the rows

    @classmethod
    def learn(cls, inputs: NetworkInputs, levels: tuple[int, ...]) -> "Columns":
        shares = tuple(
            torch.from_numpy(np.bincount(codes[codes >= 0], minlength=size) / len(codes))
            for codes, size in zip(inputs.codes.T, levels, strict=True)
        )
        return cls(Scaler.learn(inputs.numbers), shares)

    @property
    def sources(self) -> Tensor:
        """Which input each column comes from. An indicator of missing values counts as one."""
        widths = [1] * self.scaler.width + [len(share) for share in self.shares]
        return torch.repeat_interleave(torch.tensor(widths, dtype=torch.int64))

    def __call__(self, inputs: NetworkInputs, straight: bool = False, reach: float = 0.0) -> Tensor:
        """(rows, columns). If `straight`, long tails are not drawn in."""
        parts = [self.scaler(inputs.numbers, straight, reach)]
        for column, share in zip(inputs.codes.T, self.shares, strict=True):
            codes = torch.from_numpy(column.copy())[:, None]
            parts.append(((codes == torch.arange(len(share))).double() - share) * (codes >= 0))
        return torch.cat(parts, dim=1)
