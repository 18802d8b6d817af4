"""Fully connected layers, and their derivatives by the weights."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor


def _silu(u: Tensor) -> tuple[Tensor, Tensor]:
    gate = torch.sigmoid(u)
    value = u * gate
    return value, gate + value * (1 - gate)


def _tanh(u: Tensor) -> tuple[Tensor, Tensor]:
    value = 2 * torch.sigmoid(2 * u) - 1
    return value, 1 - value**2


def _sigmoid(u: Tensor) -> tuple[Tensor, Tensor]:
    value = torch.sigmoid(u)
    return value, value * (1 - value)


def _gelu(u: Tensor) -> tuple[Tensor, Tensor]:
    gate = torch.special.ndtr(u)
    return u * gate, gate + u * torch.exp(-(u**2) / 2) / math.sqrt(2 * math.pi)


def _elu(u: Tensor) -> tuple[Tensor, Tensor]:
    slope = u.clamp(max=0).exp()
    return u.relu() + slope - 1, slope


def _leaky_relu(u: Tensor) -> tuple[Tensor, Tensor]:
    slope = 0.01 + 0.99 * (u > 0).double()
    return u * slope, slope


# Each gives its value and its slope.
ACTIVATIONS: dict[str, Callable[[Tensor], tuple[Tensor, Tensor]]] = {
    "silu": _silu,
    "tanh": _tanh,
    "sin": lambda u: (u.sin(), u.cos()),
    "relu": lambda u: (u.relu(), (u > 0).double()),
    "leaky_relu": _leaky_relu,
    "gelu": _gelu,
    "elu": _elu,
    "sigmoid": _sigmoid,
    "softplus": lambda u: (torch.nn.functional.softplus(u), torch.sigmoid(u)),
}


@dataclass(frozen=True)
class Layers:
    """Each hidden layer's weights have a row an input, then a row of biases. The last has none."""

    columns: Tensor  # (inputs,) int64
    hidden: tuple[int, ...]
    outputs: int
    activation: str

    @property
    def shapes(self) -> list[tuple[int, int]]:
        widths = (len(self.columns), *self.hidden)
        return [*((a + 1, b) for a, b in pairwise(widths)), (widths[-1], self.outputs)]

    @property
    def size(self) -> int:
        return sum(rows * columns for rows, columns in self.shapes)

    def split(self, params: Tensor) -> list[Tensor]:
        """Each layer's weights, as views."""
        parts = params.split([rows * columns for rows, columns in self.shapes])
        return [part.view(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def prepare(self, x: Tensor) -> Tensor:
        return _with_ones(x[:, self.columns])

    def value(self, params: Tensor, prepared: Tensor) -> Tensor:
        weights = self.split(params)
        return self._forward(weights, prepared)[0][-1] @ weights[-1]

    def tangents(self, params: Tensor, prepared: Tensor) -> list[list[Tensor]]:
        """For each output, its derivatives by each layer's weights: (rows, weights)."""
        weights = self.split(params)
        feeds, slopes = self._forward(weights, prepared)
        found = []
        for pull in torch.eye(self.outputs, dtype=torch.float64)[:, None]:
            parts = []
            for depth in reversed(range(len(weights))):
                parts.append((feeds[depth][:, :, None] * pull[:, None, :]).flatten(1))
                if depth:
                    pull = pull @ weights[depth][: self.hidden[depth - 1]].T * slopes[depth - 1]
            found.append(parts[::-1])
        return found

    def _forward(self, weights: list[Tensor], x: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """What each layer is fed, and the slopes of each hidden layer's activations."""
        feeds, slopes = [x], []
        for depth, weight in enumerate(weights[:-1], start=1):
            value, slope = ACTIVATIONS[self.activation](feeds[-1] @ weight)
            feeds.append(_with_ones(value) if depth < len(self.hidden) else value)
            slopes.append(slope)
        return feeds, slopes


def _with_ones(x: Tensor) -> Tensor:
    return torch.cat([x, x.new_ones(len(x), 1)], dim=1)
