"""The layers of the built-in networks.

Torch's own layers draw their first weights from the global random state, so these stand in.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise

import torch
from torch import Generator, Tensor, nn
from torch.nn import functional

from ngmm.terms.deep.encoding import Encoding


def named(activation: str) -> Callable[[Tensor], Tensor]:
    """Torch's own version of one of the smooth networks' `ACTIVATIONS`."""
    return getattr(functional, activation, None) or getattr(torch, activation)


def weights(generator: Generator, sd: float, *shape: int) -> nn.Parameter:
    return nn.Parameter(sd * torch.randn(shape, generator=generator, dtype=torch.float32))


def zeros(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape, dtype=torch.float32))


class Dense(nn.Module):
    def __init__(self, inputs: int, outputs: int, generator: Generator, gain: float = 1.0) -> None:
        super().__init__()
        self.weight = weights(generator, gain / max(inputs, 1) ** 0.5, outputs, inputs)
        self.bias = weights(generator, 0.3 * gain, outputs)

    def forward(self, x: Tensor) -> Tensor:
        return functional.linear(x, self.weight, self.bias)


class Stack(nn.Module):
    """Dense layers, each followed by the activation."""

    def __init__(self, sizes: Sequence[int], activation: str, generator: Generator) -> None:
        super().__init__()
        self.layers = nn.ModuleList(Dense(*pair, generator) for pair in pairwise(sizes))
        self.activation = named(activation)

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.layers:
            x = self.activation(layer(x))
        return x


class Pieces(nn.Module):
    """Each number as a learnt piecewise-linear curve in `width` dimensions, flat past its ends.

    The curves start at zero, so a network is smooth until the data ask for more. The idea is from
    Gorishniy, Rubachev and Babenko (2022), "On embeddings for numerical features".
    """

    start: Tensor
    slope: Tensor

    def __init__(self, encoding: Encoding, width: int) -> None:
        super().__init__()
        most = max((len(knots) - 1 for knots in encoding.knots), default=0)
        start, slope = torch.zeros(2, len(encoding.knots), 1, most, dtype=torch.float64)
        for place, knots in enumerate(encoding.knots):
            start[place, 0, : len(knots) - 1] = knots.diff() / 2 + knots[:-1]
            slope[place, 0, : len(knots) - 1] = 1 / knots.diff()
        self.register_buffer("start", start.float(), persistent=False)
        self.register_buffer("slope", slope.float(), persistent=False)
        self.weight = zeros(len(start), most, width)

    def forward(self, numbers: Tensor) -> Tensor:
        """(rows, numeric inputs, width). The missing flags that follow the inputs are not read."""
        x = numbers.T[: len(self.start), :, None]
        ramps = (x - self.start).mul_(self.slope).clamp_(-0.5, 0.5)
        return torch.bmm(ramps, self.weight).transpose(0, 1)


class Levels(nn.Module):
    """A learnt vector for each level of each categorical input."""

    first: Tensor

    def __init__(self, encoding: Encoding, width: int, sd: float, generator: Generator) -> None:
        super().__init__()
        self.shares = encoding.shares
        *first, total = accumulate(map(len, self.shares), initial=0)
        self.register_buffer("first", torch.tensor(first, dtype=torch.int64), persistent=False)
        self.weight = weights(generator, sd, total, width)

    def forward(self, codes: Tensor) -> Tensor:
        """(rows, categorical inputs, width). Code -1 gets the mean over the training rows."""
        found = functional.embedding(codes.clamp(min=0) + self.first, self.weight)
        if not (codes < 0).any():
            return found
        tables = self.weight.split([len(shares) for shares in self.shares])
        means = [shares.to(x) @ x for shares, x in zip(self.shares, tables, strict=True)]
        return torch.where(codes[..., None] < 0, torch.stack(means), found)
