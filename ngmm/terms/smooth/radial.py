"""Radial units with fixed centres, over one input or a few."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ngmm.terms.smooth.scaling import level_off

_MARGIN = 0.3
_TINY = 1e-11  # eigenvalues below this share of the largest are rounding error


@dataclass(frozen=True)
class Radial:
    """Mixtures of radial units that are uncorrelated, of unit size, and free of linear trends.

    They come in order of roughness, as a thin-plate spline measures it.
    """

    columns: Tensor  # (inputs,) int64
    low: Tensor  # (inputs,) their range in training
    high: Tensor  # (inputs,)
    centres: Tensor  # (units, inputs)
    mixing: Tensor  # (units + 1 + inputs, size): of the units, a constant and the inputs
    roughness: Tensor  # (size,) rising from 1

    @classmethod
    def learn(cls, x: Tensor, columns: Tensor, size: int) -> "Radial | None":
        """At most `size` mixtures, or None where the inputs take too few values to curve."""
        points = x[:, columns]
        centres = _spread_out(points, 2 * size + 2)
        units = len(centres)
        if units <= len(columns) + 1:
            return None
        at_centres, at_points = _units(centres, centres), _units(points, centres)
        # The units' energy is positive only for weights that no linear trend can see.
        free = torch.linalg.svd(at_centres[:, units:]).U[:, len(columns) + 1 :]
        energy, directions = _leading(free.T @ at_centres[:, :units] @ free, units)
        weights = free @ directions / energy.sqrt()
        curves, trend = at_points[:, :units] @ weights, at_points[:, units:]
        slopes = torch.linalg.pinv(trend.T @ trend, hermitian=True) @ (trend.T @ curves)
        curves = curves - trend @ slopes
        variance, directions = _leading(curves.T @ curves / len(x), size)
        if not len(variance):
            return None
        mixing = torch.cat([weights, -slopes]) @ directions / variance.sqrt()
        return cls(columns, *points.aminmax(dim=0), centres, mixing, variance[0] / variance)

    @property
    def size(self) -> int:
        return len(self.roughness)

    def __call__(self, x: Tensor) -> Tensor:
        # The slope at the end of a curve rests on few rows, so it is not carried far past them.
        points = level_off(x[:, self.columns], self.low, self.high, _MARGIN)
        return _units(points, self.centres) @ self.mixing


def _units(points: Tensor, centres: Tensor) -> Tensor:
    distance = torch.cdist(points, centres, compute_mode="donot_use_mm_for_euclid_dist")
    radial = distance**3 if points.shape[1] == 1 else torch.xlogy(distance**2, distance)
    return torch.cat([radial, points.new_ones(len(points), 1), points], dim=1)


def _leading(matrix: Tensor, most: int) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(matrix)
    kept = min(most, int((values > _TINY * values.abs().max()).sum()) if len(values) else 0)
    return values.flip(0)[:kept], vectors.flip(1)[:, :kept]


def _spread_out(points: Tensor, count: int) -> Tensor:
    """Distinct points, each the farthest from those before it.

    Distance is partly in ranks, so that centres are closer where the rows are dense.
    """
    rows = points.numpy()
    distinct = np.unique(rows, axis=0) if rows.shape[1] > 1 else np.unique(rows)[:, None]  # faster
    if len(distinct) <= count:
        return torch.from_numpy(distinct)
    ranks = np.column_stack([np.searchsorted(np.sort(x), x) for x in distinct.T])
    places = distinct + 4 * ranks / len(distinct)
    chosen, gaps = [0], np.full(len(places), np.inf)
    while len(chosen) < count:
        gaps = np.minimum(gaps, np.square(places - places[chosen[-1]]).sum(axis=1))
        chosen.append(int(gaps.argmax()))
    return torch.from_numpy(distinct[chosen])
