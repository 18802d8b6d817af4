"""The large network: several perceptrons side by side, on periodic embeddings of quantiles.

The embedding follows RealMLP (Holzmüller and others, 2024). The perceptrons share no weight, but
run as one batched product, which uses every core.
"""

import math
from itertools import pairwise

import torch
from torch import Generator, Tensor, nn
from torch.nn import functional

from ngmm.terms.deep.encoding import Encoded, Encoding
from ngmm.terms.deep.layers import Levels, weights, zeros

# Each perceptron's frequencies start with sds from the lowest to its own highest.
LOWEST_FREQUENCY, HIGHEST_FREQUENCIES = 0.1, (6.0, 40.0, 100.0)
_WAVES, _ALL_WAVES = (8, 32), 400  # of one input, at least and at most; and of all together
_CURVES, _ALL_CURVES = (1, 6), 120  # likewise, the numbers that an input's waves are summed to
_LEVEL_WIDTH = 8


class Periodic(nn.Module):
    """From `Encoded` inputs to one output for each of `HIGHEST_FREQUENCIES`."""

    def __init__(self, hidden: tuple[int, ...], encoding: Encoding, generator: Generator) -> None:
        super().__init__()
        self.knots, self.count = encoding.knots, len(HIGHEST_FREQUENCIES)
        inputs = len(self.knots)
        waves = min(max(_ALL_WAVES // max(inputs, 1), _WAVES[0]), _WAVES[1])
        curves = min(max(_ALL_CURVES // max(inputs, 1), _CURVES[0]), _CURVES[1])
        steps = torch.linspace(0, 1, waves, dtype=torch.float32)
        sds = [LOWEST_FREQUENCY * (x / LOWEST_FREQUENCY) ** steps for x in HIGHEST_FREQUENCIES]
        self.frequency = weights(generator, 1.0, self.count, inputs, 1, waves)
        self.frequency.data *= torch.stack(sds)[:, None, None]
        self.phase = weights(generator, math.pi, self.count, inputs, 1, waves)
        self.curves = weights(generator, 0.5 / waves**0.5, self.count, inputs, waves, curves)
        self.levels = Levels(encoding, self.count * _LEVEL_WIDTH, 0.2, generator)
        width = encoding.scaler.width + inputs * curves + _LEVEL_WIDTH * len(encoding.shares)
        sizes = list(pairwise((width, *hidden, 1)))
        self.matrices = nn.ParameterList(
            weights(generator, (3 * a) ** -0.5 * (0.1 if b == 1 else 1), self.count, a, b)
            for a, b in sizes
        )
        self.biases = nn.ParameterList(zeros(self.count, 1, b) for _, b in sizes)

    def ranked(self, x: Encoded) -> Encoded:
        """With each number replaced by its place among the knots, scaled to a variance near 1."""
        numbers = x.numbers.clone()
        for column, knots in zip(numbers.T, self.knots, strict=False):
            if len(knots) > 1:
                knots = knots.to(column)
                below = (torch.bucketize(column.contiguous(), knots) - 1).clamp(0, len(knots) - 2)
                place = below + ((column - knots[below]) / knots.diff()[below]).clamp(0, 1)
                column.copy_((place / (len(knots) - 1) - 0.5) * 12**0.5)
        return x._replace(numbers=numbers)

    def forward(self, x: Encoded) -> Tensor:
        return self.of_ranked(self.ranked(x))

    def of_ranked(self, x: Encoded, kept: Tensor | None = None) -> Tensor:
        """`kept` multiplies the hidden units, for dropout: (layers, perceptrons, rows, units)."""
        ranks = x.numbers.T[: len(self.knots), :, None]
        waves = torch.addcmul(self.phase, ranks, 2 * math.pi * self.frequency).cos()
        levels = self.levels(x.codes).unflatten(2, (self.count, _LEVEL_WIDTH))
        features = torch.cat(
            [
                x.numbers.expand(self.count, -1, -1),
                (waves @ self.curves).transpose(1, 2).flatten(2),
                levels.permute(2, 0, 1, 3).flatten(2),
            ],
            dim=2,
        )
        *hidden, last = zip(self.biases, self.matrices, strict=True)
        for layer, (bias, matrix) in enumerate(hidden):
            features = functional.silu(torch.baddbmm(bias, features, matrix))
            features = features if kept is None else features * kept[layer]
        return torch.baddbmm(last[0], features, last[1])[:, :, 0].T
