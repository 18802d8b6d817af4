"""The built-in networks. Each maps `Encoded` inputs to (rows, outputs), and starts near zero."""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Generator, Tensor, nn
from torch.nn import functional

from ngmm.terms.deep.encoding import Encoded, Encoding
from ngmm.terms.deep.layers import Dense, Levels, Pieces, Stack, named, weights, zeros

_CURVES = 4  # dimensions of a number's embedding
_LEVEL_WIDTH = 8  # and of a level's
_LAST_GAIN = 0.02  # Not zero: a loading that is zero everywhere has no gradient.
_POOLED = 4  # the side of the grid that the last feature maps are averaged over


@dataclass(frozen=True)
class Architecture:
    """A network's options, with the defaults filled in. Those that do not apply are empty."""

    net: str
    outputs: int
    hidden: tuple[int, ...] = ()
    activation: str = ""
    channels: tuple[int, ...] = ()
    heads: int = 0
    tasks: int = 0  # if any, the last categorical input picks one of so many sets of outputs


class Table(nn.Module):
    """The scaled numbers, their embeddings and those of the categories, side by side."""

    def __init__(self, encoding: Encoding, generator: Generator) -> None:
        super().__init__()
        self.pieces = Pieces(encoding, _CURVES)
        self.levels = Levels(encoding, _LEVEL_WIDTH, 0.05, generator)
        embedded = _CURVES * len(encoding.knots) + _LEVEL_WIDTH * len(encoding.shares)
        self.width = encoding.scaler.width + embedded

    def forward(self, x: Encoded) -> Tensor:
        embedded = self.pieces(x.numbers).flatten(1), self.levels(x.codes).flatten(1)
        return torch.cat([x.numbers, *embedded], dim=1)


class Perceptron(nn.Module):
    """Dense layers, and a linear path around them. An image is read as a row of pixels."""

    def __init__(self, shape: Architecture, encoding: Encoding, generator: Generator) -> None:
        super().__init__()
        self.table = Table(encoding, generator)
        self.image, pixels = self.image_reader(shape, encoding, generator)
        sizes = (self.table.width + pixels, *shape.hidden)
        self.stack = Stack(sizes, shape.activation, generator)
        self.last = Dense(sizes[-1], shape.outputs, generator, _LAST_GAIN)
        self.skip = zeros(self.table.width, shape.outputs)

    def image_reader(
        self, shape: Architecture, encoding: Encoding, generator: Generator
    ) -> tuple[nn.Module, int]:
        """A module from images to features, and how many it gives."""
        pixels = torch.Size(encoding.image_shape).numel() if encoding.image_shape else 0
        return nn.Sequential(Standardise(encoding), nn.Flatten()), pixels

    def forward(self, x: Encoded) -> Tensor:
        table = self.table(x)
        features = table if x.images is None else torch.cat([table, self.image(x.images)], dim=1)
        return self.last(self.stack(features)) + table @ self.skip


class Convolutional(Perceptron):
    """3 x 3 convolutions, each halving the image, whose features join the other inputs."""

    def image_reader(
        self, shape: Architecture, encoding: Encoding, generator: Generator
    ) -> tuple[nn.Module, int]:
        *sides, colours = encoding.image_shape
        height, width = (min(_POOLED, -(-side // 2 ** len(shape.channels))) for side in sides)
        pairs = pairwise((colours, *shape.channels))
        reader = nn.Sequential(
            Standardise(encoding),
            *(Convolution(*pair, shape.activation, generator) for pair in pairs),
            Pooling(height, width),
        )
        return reader, (height * width + 1) * shape.channels[-1]


class Standardise(nn.Module):
    def __init__(self, encoding: Encoding) -> None:
        super().__init__()
        self.mean, self.sd = encoding.pixel_mean[:, None, None], encoding.pixel_sd[:, None, None]

    def forward(self, images: Tensor) -> Tensor:
        return (images - self.mean.to(images)) / self.sd.to(images)


class Convolution(nn.Module):
    def __init__(self, inputs: int, outputs: int, activation: str, generator: Generator) -> None:
        super().__init__()
        self.weight = weights(generator, (9 * inputs) ** -0.5, outputs, inputs, 3, 3)
        self.bias, self.activation = zeros(outputs), named(activation)

    def forward(self, images: Tensor) -> Tensor:
        maps = functional.conv2d(images, self.weight, self.bias, padding=1)
        return self.activation(functional.max_pool2d(maps, 2, ceil_mode=True))


class Pooling(nn.Module):
    """Each map's peak says whether a feature is there, and its means on a grid say where."""

    def __init__(self, height: int, width: int) -> None:
        super().__init__()
        self.grid = height, width

    def forward(self, maps: Tensor) -> Tensor:
        means = functional.adaptive_avg_pool2d(maps, self.grid).flatten(1)
        return torch.cat([maps.amax(dim=(2, 3)), means / self.grid[0]], dim=1)


class Transformer(nn.Module):
    """A token for each input, layers of self-attention, and the mean over the tokens."""

    def __init__(self, shape: Architecture, encoding: Encoding, generator: Generator) -> None:
        super().__init__()
        width, numbers = shape.hidden[0], len(encoding.knots)
        self.flagged = encoding.scaler.flagged
        self.slopes = weights(generator, 0.5, encoding.scaler.width, width)
        self.names = weights(generator, 0.5, numbers + len(encoding.shares), width)
        self.pieces, self.levels = Pieces(encoding, width), Levels(encoding, width, 0.1, generator)
        self.layers = nn.Sequential(*(Attention(shape, generator) for _ in shape.hidden))
        self.last = Dense(width, shape.outputs, generator, _LAST_GAIN)

    def forward(self, x: Encoded) -> Tensor:
        count = len(self.pieces.weight)
        lines = x.numbers[..., None] * self.slopes
        numbers = self.pieces(x.numbers) + lines[:, :count]
        numbers = numbers.index_add(1, self.flagged.to(lines.device), lines[:, count:])
        tokens = torch.cat([numbers, self.levels(x.codes)], dim=1) + self.names
        return self.last(self.layers(tokens).mean(dim=1))


class Attention(nn.Module):
    """One encoder layer, normalised before each of its two parts."""

    def __init__(self, shape: Architecture, generator: Generator) -> None:
        super().__init__()
        width, self.heads = shape.hidden[0], shape.heads
        self.project = Dense(width, 3 * width, generator)
        self.merge = Dense(width, width, generator, 0.5)
        self.widen = Stack((width, 2 * width), shape.activation, generator)
        self.narrow = Dense(2 * width, width, generator, 0.5)

    def forward(self, tokens: Tensor) -> Tensor:
        width = tokens.shape[-1:]
        projected = self.project(functional.layer_norm(tokens, width))
        query, key, value = projected.unflatten(-1, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        attended = functional.scaled_dot_product_attention(query, key, value)
        tokens = tokens + self.merge(attended.transpose(1, 2).flatten(2))
        return tokens + self.narrow(self.widen(functional.layer_norm(tokens, width)))


BUILT_IN = {"mlp": Perceptron, "cnn": Convolutional, "transformer": Transformer}
