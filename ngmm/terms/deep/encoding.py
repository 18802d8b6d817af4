"""From a network's raw inputs to the tensors that its module reads."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ngmm.formula.design import Design, NetworkInputs, NetworkSpec
from ngmm.terms.linear import as_tensor
from ngmm.terms.smooth.scaling import Scaler

_MOST_PIECES = 16
_ROWS_A_PIECE = 100
_SAMPLED_IMAGES = 1000
_TRIMMED_SHARE = 0.01  # of the groups, at each end of an input that is constant within them
_MOST_TRIMMED = 20  # More groups than this can show a response of their own.


class Encoded(NamedTuple):
    numbers: Tensor  # (rows, scaled inputs and their missing flags)
    codes: Tensor  # (rows, categorical); -1 is the average level
    images: Tensor | None  # (rows, channels, height, width); bytes have become 0..1


@dataclass(frozen=True)
class Encoding:
    """What the training rows say about a network's inputs."""

    scaler: Scaler
    knots: tuple[Tensor, ...]  # rising quantiles of each scaled number, ends included
    shares: tuple[Tensor, ...]  # of the rows, in each level of each categorical input
    image_shape: tuple[int, ...]  # (height, width, channels); empty without an image
    pixel_mean: Tensor  # (channels,)
    pixel_sd: Tensor  # (channels,)

    @classmethod
    def learn(
        cls, spec: NetworkSpec, inputs: NetworkInputs, design: Design, most: int = _MOST_PIECES
    ) -> "Encoding":
        counted = [_counted_rows(column, design) for column in inputs.numbers.T]
        scaler = _scaler(inputs.numbers, counted)
        scaled = scaler(inputs.numbers).numpy()[:, : len(spec.numeric)]
        pieces = int(np.clip(len(scaled) // _ROWS_A_PIECE, 2, most))
        knots = tuple(_knots(scaled[rows, j], pieces) for j, rows in enumerate(counted))
        shares = tuple(
            torch.from_numpy(np.bincount(codes[codes >= 0], minlength=levels) / (codes >= 0).sum())
            for codes, levels in zip(inputs.codes.T, spec.levels, strict=True)
        )
        if inputs.images is None:
            none = torch.zeros(0, dtype=torch.float64)
            return cls(scaler, knots, shares, (), none, none)
        sample = inputs.images[:: 1 + len(scaled) // _SAMPLED_IMAGES]
        sd, mean = torch.std_mean(_pixels(sample, torch.float32), dim=(0, 2, 3), correction=0)
        shape = tuple(inputs.images.shape[1:])
        return cls(scaler, knots, shares, shape, mean.double(), sd.where(sd > 0, 1).double())

    @property
    def has_table(self) -> bool:
        return bool(self.scaler.width or self.shares)


class Feed:
    """Hands out batches of one set of rows. Images stay as they came until they are asked for."""

    def __init__(
        self, encoding: Encoding, inputs: NetworkInputs, dtype: torch.dtype, device: torch.device
    ) -> None:
        self.dtype, self.device = dtype, device
        self._numbers = encoding.scaler(inputs.numbers).to(dtype).contiguous()
        self._codes, self._images = as_tensor(inputs.codes), inputs.images

    def __len__(self) -> int:
        return len(self._codes)

    def __getitem__(self, rows: Tensor) -> Encoded:
        numbers, codes = (x.index_select(0, rows) for x in (self._numbers, self._codes))
        images = None
        if self._images is not None:
            images = _pixels(self._images[rows.numpy()], self.dtype).to(self.device)
        return Encoded(numbers.to(self.device), codes.to(self.device), images)


def _counted_rows(column: np.ndarray, design: Design) -> np.ndarray:
    """One row of each group, in the coarsest factor within which the input is constant; or all."""
    firsts = (
        np.unique(codes, return_index=True)[1]
        for name, codes in design.codes.items()
        if design.constant_within(column, name)
    )
    return min(firsts, key=len, default=np.arange(len(column)))


def _scaler(numbers: np.ndarray, counted: list[np.ndarray]) -> Scaler:
    """An input of the groups is scaled by the groups, and levels off where they become rare.

    By rows, a few large groups would stretch the scale and have its far end to themselves. The
    network would take their random effects for a steep response, and pass that on to new groups.
    """
    scaler = Scaler.learn(numbers)
    table = torch.stack([scaler.centre, scaler.spread, scaler.low, scaler.high])
    for place, rows in enumerate(counted):
        values = np.sort(numbers[rows, place])
        values = values[~np.isnan(values), None]
        if len(rows) < len(numbers) and len(values):
            own = Scaler.learn(values)
            trimmed = min(int(_TRIMMED_SHARE * len(values)), _MOST_TRIMMED)
            ends = own(values[[trimmed, -1 - trimmed]])[:, 0]
            table[:, place] = torch.cat([own.centre, own.spread, ends])
    centre, spread, low, high = (row.clone() for row in table)
    return replace(scaler, centre=centre, spread=spread, low=low, high=high)


def _knots(column: np.ndarray, pieces: int) -> Tensor:
    quantiles = np.quantile(column, np.linspace(0, 1, pieces + 1), method="nearest")
    # Values that differ only by rounding would make a piece of no width.
    return torch.from_numpy(np.unique(quantiles.round(4)))


def _pixels(images: np.ndarray, dtype: torch.dtype) -> Tensor:
    pixels = as_tensor(images).permute(0, 3, 1, 2).to(dtype)
    return pixels / 255 if images.dtype == np.uint8 else pixels
