"""The interaction of two inputs, as products of their own curves."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ngmm.terms.smooth.radial import Radial

_FIRST_BEND = [3.0]  # how much rougher than a line the smoothest curve counts


@dataclass(frozen=True)
class Product:
    """Each factor is an input's standardised value, or one of its radial mixtures."""

    columns: Tensor  # (2,) int64
    means: Tensor  # (2,)
    spreads: Tensor  # (2,)
    curves: tuple[Radial | None, ...]  # (2,)
    picks: Tensor  # (2, size) int64: each product's factors, where 0 is the value itself
    roughness: Tensor  # (size,) rising from 1

    @classmethod
    def learn(
        cls, x: Tensor, columns: Tensor, curves: tuple[Radial | None, ...], side: int
    ) -> "Product":
        """The products of the `side` smoothest factors of each input."""
        one = x.new_ones(1)
        first, second = (
            torch.cat([one, _FIRST_BEND[0] * curve.roughness[: side - 1]]) if curve else one
            for curve in curves
        )
        roughness, order = first.outer(second).flatten().sort(stable=True)
        picks = torch.stack([order // len(second), order % len(second)])
        points = x[:, columns]
        return cls(columns, points.mean(dim=0), points.std(dim=0), curves, picks, roughness)

    @property
    def size(self) -> int:
        return len(self.roughness)

    def __call__(self, x: Tensor) -> Tensor:
        lines = ((x[:, self.columns] - self.means) / self.spreads).split(1, dim=1)
        first, second = (
            (torch.cat([line, curve(x)], dim=1) if curve else line)[:, picks]
            for line, curve, picks in zip(lines, self.curves, self.picks, strict=True)
        )
        return first * second
