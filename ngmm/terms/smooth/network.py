"""One member of an ensemble."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ngmm.formula.design import NetworkInputs
from ngmm.terms.base import Term
from ngmm.terms.smooth.inputs import Columns
from ngmm.terms.smooth.layers import Layers
from ngmm.terms.smooth.product import Product
from ngmm.terms.smooth.radial import Radial

Block = Radial | Product
# The direct features; what the layers are fed; and that for the mirror images, if rows have any.
Prepared = tuple[Tensor, Tensor, Tensor | None]

_LARGEST_EXPONENT = 30.0


@dataclass(frozen=True)
class Network(Term):
    """h(x) = a linear skip + blocks of fixed units + hidden layers.

    The parameters are the bias if there is one, the weights of the direct features (the skip, then
    each block) with a row a feature, and those of the layers. The bias is added to the
    first output alone, as a Cholesky factor's would be; a `scale` network is bias * exp(h(x)).
    """

    columns: Columns
    blocks: tuple[Block, ...]
    layers: Layers | None
    rank: int
    bias: bool
    scale: bool
    straight: bool  # whether it is exactly linear over the training range
    reach: float = 0.0  # and how far beyond it, in widths of that range
    # The input that is a process's time, and its training range. Beyond an end the trend goes on,
    # as h(t) = 2 h(end) - h(2 end - t): along a chord that is as long as the forecast.
    trend: tuple[int, float, float] | None = None

    @cached_property
    def direct_widths(self) -> list[int]:
        return [len(self.columns.sources), *(block.size for block in self.blocks)]

    @cached_property
    def size(self) -> int:
        hidden = self.layers.size if self.layers else 0
        return self.bias + sum(self.direct_widths) * self.rank + hidden

    @property
    def outputs(self) -> int:
        return self.rank

    def split(self, params: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Views of the bias (one or none), the direct weights, and the layers' parameters."""
        first = int(self.bias)
        last = first + sum(self.direct_widths) * self.rank
        return params[:first], params[first:last].view(-1, self.rank), params[last:]

    def prepare(self, inputs: NetworkInputs) -> Prepared:
        if self.trend is not None:
            place, low, high = self.trend
            times = inputs.numbers[:, place]
            if ((times < low) | (times > high)).any():
                ends, numbers = times.clip(low, high), inputs.numbers.copy()
                numbers[:, place] = ends
                direct, fed, _ = self.prepare(replace(inputs, numbers=numbers))
                numbers[:, place] = (2 * ends - times).clip(low, high)
                mirrored, mirror, _ = self.prepare(replace(inputs, numbers=numbers))
                return 2 * direct - mirrored, fed, mirror
        x = self.columns(inputs, self.straight, self.reach)
        direct = torch.cat([x, *(block(x) for block in self.blocks)], dim=1)
        return direct, self.layers.prepare(x) if self.layers else x[:, :0], None

    def value(self, params: Tensor, prepared: Prepared) -> Tensor:
        h = self._unbiased(params, prepared)
        if self.scale:
            return params[0] * h.clamp(max=_LARGEST_EXPONENT).exp()
        if self.bias:
            h[:, 0] += params[0]
        return h

    def tangents(self, params: Tensor, prepared: Prepared) -> list[tuple[Tensor, Tensor]]:
        direct, fed, mirror = prepared
        bias_at, direct_at, layers_at = self.split(torch.arange(self.size))
        deep = self.layers.tangents(self.split(params)[2], fed) if self.layers else None
        if self.layers and deep and mirror is not None:
            pairs = zip(deep, self.layers.tangents(self.split(params)[2], mirror), strict=True)
            deep = [[2 * a - b for a, b in zip(*pair, strict=True)] for pair in pairs]
        found = []
        for output in range(self.rank):
            own_bias = bias_at[: int(output == 0)]
            ones = direct.new_ones(len(direct), len(own_bias))
            matrix = torch.cat([ones, direct, *(deep[output] if deep else ())], dim=1)
            if self.scale:
                matrix[:, 1:] *= params[0]
                matrix *= self._unbiased(params, prepared).clamp(max=_LARGEST_EXPONENT).exp()
            found.append((matrix, torch.cat([own_bias, direct_at[:, output], layers_at])))
        return found

    def _unbiased(self, params: Tensor, prepared: Prepared) -> Tensor:
        _, direct, deep = self.split(params)
        h = prepared[0] @ direct
        if self.layers is None:
            return h
        found = self.layers.value(deep, prepared[1])
        return h + (
            found if prepared[2] is None else 2 * found - self.layers.value(deep, prepared[2])
        )
