"""Groups of like size side by side, so that sums over a group's rows are dense algebra."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ngmm.likelihood.base import Factor, Integrator

_MOST_CELLS = 1 << 17
_WORTH_A_BLOCK = 2_000  # cells of padding that cost as much as one more block


@dataclass(frozen=True)
class Block:
    """A short group is padded with copies of its last row, which have no mass."""

    groups: Tensor  # (groups,) their codes
    rows: Tensor  # (groups, width) positions in the data
    y: Tensor  # (groups, 1, width), as are the rest
    weight: Tensor
    mass: Tensor  # what multiplies the kernel

    def take(self, groups: Tensor | slice) -> "Block":
        return Block(*(pick(x, groups) for x in vars(self).values()))

    def gather(self, values: Tensor) -> Tensor:
        """(rows, ...) to (groups, width, ...)."""
        return values.index_select(0, self.rows.flatten()).unflatten(0, self.rows.shape)


def pick(values: Tensor, groups: Tensor | slice) -> Tensor:
    """As `values[groups]`, which takes several times as long for a tensor of places."""
    return values[groups] if isinstance(groups, slice) else values.index_select(0, groups)


def stable_order(codes: np.ndarray) -> np.ndarray:
    """The rows by group. numpy has a radix sort for 16 bits, so it takes that many at a time."""
    order = np.argsort(codes.astype(np.uint16), kind="stable")
    for shift in range(16, int(codes.max(initial=0)).bit_length(), 16):
        order = order[np.argsort((codes[order] >> shift).astype(np.uint16), kind="stable")]
    return order


def make_blocks(integrator: Integrator, factor: Factor) -> list[Block]:
    """Every group that has rows, in one block each."""
    observations, codes = integrator.observations, factor.codes.numpy()
    order = stable_order(codes)
    sizes = np.bincount(codes, minlength=factor.size)
    starts = np.cumsum(sizes) - sizes
    by_size = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    blocks = []
    while len(by_size):
        width = sizes[by_size[0]]
        padding = np.cumsum(width - sizes[by_size[: max(1, _MOST_CELLS // width)]])
        groups, by_size = np.split(by_size, [np.searchsorted(padding, _WORTH_A_BLOCK, "right")])
        places, last = np.arange(width), sizes[groups, None] - 1
        rows = torch.from_numpy(order[starts[groups, None] + np.minimum(places, last)])
        y, weight, mass = (
            x.take(rows)[:, None] for x in (observations.y, observations.weight, integrator.mass)
        )
        mass = mass * torch.from_numpy(places <= last)[:, None]
        blocks.append(Block(torch.from_numpy(groups), rows, y, weight, mass))
    return blocks
