"""The elimination of one factor of the chain, for all its groups at once."""

import math

import torch
from torch import Tensor

from ngmm.likelihood.precision.arrays import inverse_root, product
from ngmm.likelihood.precision.edges import Edges


class Level:
    """With H = [[D, B], [B', C]] and D block diagonal, this keeps D and K = D^-1 B.

    A group's front is its part of Lambda' W Lambda over its own effects, then its ancestors'.
    Its border is the part between those effects and the remainder, an entry for each edge.
    """

    def __init__(self, front: Tensor, rank: int, edges: Edges | None, border: Tensor) -> None:
        self.rank, self.edges = rank, edges
        self.root = inverse_root(front[:, :rank, :rank] + torch.eye(rank, dtype=front.dtype))
        self.inverse = product(self.root.mT, self.root)
        logdet = -2 * self.root.diagonal(dim1=1, dim2=2).log().sum(dim=1)  # (groups,)
        # A pivot that rounds to zero must not pass for an infinite likelihood.
        self.logdet = logdet.masked_fill(logdet.isinf(), math.nan)
        self.upward = product(self.inverse, front[:, :rank, rank:])  # K, to the ancestors
        self.front = front[:, rank:, rank:] - product(front[:, rank:, :rank], self.upward)
        self.border = border
        if edges is not None:
            own = border[:, None, :rank]
            self.whitened = product(own, self.root[edges.groups].mT)[:, 0]
            self.outward = product(own, self.inverse[edges.groups])[:, 0]  # K, to the remainder
            self.matrices = [edges.fill(values) for values in self.outward.unbind(1)]
            self.border = border[:, rank:] - product(own, self.upward[edges.groups])[:, 0]

    def reduce(self, remainder: Tensor) -> None:
        """Take B' D^-1 B from the remainder, in place."""
        if self.edges is not None:
            for values in self.whitened.unbind(1):
                self.edges.subtract_gram(values, remainder)

    def forward(self, own: Tensor, remainder: Tensor) -> Tensor:
        """Take K' own from the remainder, in place, and return the ancestors' part of it."""
        if self.edges is not None:
            for matrix, values in zip(self.matrices, own.unbind(1), strict=True):
                remainder -= matrix.transposed_times(values)
        return product(self.upward.mT, own)

    def backward(self, own: Tensor, ancestors: Tensor, remainder: Tensor) -> Tensor:
        """own - K (ancestors, remainder)."""
        if ancestors.shape[1]:
            own = own - product(self.upward, ancestors)
        if self.edges is not None:
            own = own - torch.stack([matrix.times(remainder) for matrix in self.matrices], dim=1)
        return own

    def covariance(self, front: Tensor, border: Tensor, remainder: Tensor) -> tuple[Tensor, Tensor]:
        """Extend H^-1 from each group's ancestors to the group: on its front, and its border."""
        if self.edges is None and not front.shape[1]:
            return self.inverse, border
        own, cross = self.inverse, -product(self.upward, front)
        if (edges := self.edges) is not None:
            sampled = [edges.sampled_product(k, remainder) for k in self.outward.unbind(1)]
            inherited = product(self.upward[edges.groups], border[:, :, None])[:, :, 0]
            outer = -torch.stack(sampled, dim=1) - inherited
            cross = cross - edges.total(self.outward[:, :, None] * border[:, None, :])
            own = own - edges.total(outer[:, :, None] * self.outward[:, None, :])
            border = torch.cat([outer, border], dim=1)
        own = own - product(cross, self.upward.mT)
        rows = torch.cat([own, cross], dim=2), torch.cat([cross.mT, front], dim=2)
        return torch.cat(rows, dim=1), border
