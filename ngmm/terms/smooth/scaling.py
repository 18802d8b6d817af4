"""Robust scaling of a network's numeric inputs."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

_BULK = 3.0  # within this many spreads of the median, scaling is linear
_MARGIN = 1.0  # how far an output can go past the training range


@dataclass(frozen=True)
class Scaler:
    """Centres on the median, and divides by a spread that outliers cannot move.

    Long tails are drawn in logarithmically, and outputs level off just past the training range,
    so that no input, however wild, sends a network far from where it was fitted.
    """

    centre: Tensor  # (inputs,)
    spread: Tensor  # (inputs,)
    low: Tensor  # (inputs,) the training range, once scaled
    high: Tensor  # (inputs,)
    flagged: Tensor  # (some,) int64: the inputs that had missing values

    @classmethod
    def learn(cls, numbers: np.ndarray) -> "Scaler":
        """From (rows, inputs), with NaN where a value is missing."""
        found = [_describe(column[~np.isnan(column)]) for column in numbers.T]
        table = torch.tensor(found, dtype=torch.float64).reshape(-1, 4)
        centre, spread, least, most = (column.clone() for column in table.T)
        low, high = (_draw_in((end - centre) / spread) for end in (least, most))
        flagged = torch.from_numpy(np.flatnonzero(np.isnan(numbers).any(axis=0)))
        return cls(centre, spread, low, high, flagged)

    @property
    def width(self) -> int:
        return len(self.centre) + len(self.flagged)

    def standardise(self, numbers: np.ndarray) -> Tensor:
        """(rows, inputs): the linear part of the scaling alone. A missing value is the median."""
        raw = torch.from_numpy(np.array(numbers, dtype=np.float64))
        return ((raw - self.centre) / self.spread).nan_to_num(0.0)

    def __call__(self, numbers: np.ndarray, straight: bool = False, reach: float = 0.0) -> Tensor:
        """(rows, width) float64: the scaled inputs, then a 0/1 column for each flagged one.

        If `straight`, scaling is linear over the whole training range, and for `reach` times that
        range's width beyond it.
        """
        scaled, low, high = self.standardise(numbers), self.low, self.high
        if straight:
            low, high = _let_out(low), _let_out(high)
            low, high = low - reach * (high - low), high + reach * (high - low)
        else:
            scaled = _draw_in(scaled)
        scaled = level_off(scaled, low, high, _MARGIN)
        missing = torch.from_numpy(np.isnan(numbers[:, self.flagged.numpy()]))
        return torch.cat([scaled, missing.double()], dim=1)


def level_off(x: Tensor, low: Tensor, high: Tensor, margin: float) -> Tensor:
    """x between the limits; beyond them it bends smoothly, and stays within `margin` of them."""
    inside = x.clamp(low, high)
    return inside + margin * torch.tanh((x - inside) / margin)


def _describe(values: np.ndarray) -> tuple[float, float, float, float]:
    """The centre, spread, least and greatest. The spread of a normal sample is its SD."""
    if not len(values):
        return 0.0, 1.0, 0.0, 0.0
    least, low, centre, high, most = np.quantile(values, [0, 0.05, 0.5, 0.95, 1])
    if high > low:
        return centre, (high - low) / 3.29, least, most
    # Nearly all values are the same, so the rest set the scale.
    others = np.abs(values[values != centre] - centre)
    return centre, float(np.median(others)) / 3 if len(others) else 1.0, least, most


def _draw_in(scaled: Tensor) -> Tensor:
    inside = scaled.clamp(-_BULK, _BULK)
    return inside + torch.asinh(scaled - inside)


def _let_out(scaled: Tensor) -> Tensor:
    inside = scaled.clamp(-_BULK, _BULK)
    return inside + torch.sinh(scaled - inside)
