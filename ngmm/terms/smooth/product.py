"""The interaction of inputs, as products of their own features."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ngmm.terms.smooth.radial import Radial

_FIRST_BEND = 3.0  # how much rougher than a line the smoothest curve counts


@dataclass(frozen=True)
class Margin:
    """One input's features: its centred columns, then its radial mixtures if it has any."""

    columns: Tensor  # (some,) int64: one for a number, one a level for a category
    means: Tensor  # (some,)
    spread: float
    curve: Radial | None

    @classmethod
    def learn(cls, x: Tensor, columns: Tensor, curve: Radial | None) -> "Margin":
        variances, means = torch.var_mean(x[:, columns], dim=0, correction=0)
        return cls(columns, means, float(variances.sum().sqrt()) or 1.0, curve)

    def roughness(self, bends: int) -> Tensor:
        lines = torch.ones_like(self.means)
        curves = _FIRST_BEND * self.curve.roughness[:bends] if self.curve else lines[:0]
        return torch.cat([lines, curves])

    def __call__(self, x: Tensor) -> Tensor:
        lines = (x[:, self.columns] - self.means) / self.spread
        return torch.cat([lines, self.curve(x)], dim=1) if self.curve else lines


@dataclass(frozen=True)
class Product:
    first: "Margin | Product"
    second: Margin
    bends: int  # how many of each margin's radial mixtures are used

    @property
    def columns(self) -> Tensor:
        return torch.cat([self.first.columns, self.second.columns])

    @property
    def roughness(self) -> Tensor:
        first = self.first
        rough = first.roughness if isinstance(first, Product) else first.roughness(self.bends)
        return rough.outer(self.second.roughness(self.bends)).flatten()

    @property
    def size(self) -> int:
        return len(self.roughness)

    def __call__(self, x: Tensor) -> Tensor:
        a, b = (
            m(x) if isinstance(m, Product) else m(x)[:, : len(m.columns) + self.bends]
            for m in (self.first, self.second)
        )
        return (a[:, :, None] * b[:, None, :]).flatten(1)
