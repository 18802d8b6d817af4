"""The elimination of one factor of the chain, for all its groups at once."""

import math

import torch
from scipy import sparse
from torch import Tensor

from ngmm.likelihood.precision.arrays import Sparse, inverse_root, product
from ngmm.likelihood.precision.dense import Dense
from ngmm.likelihood.precision.edges import Edges
from ngmm.likelihood.precision.iterative import Iterative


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
            own, root = border[:, None, :rank], self.root.index_select(0, edges.groups)
            self.whitened = product(own, root.mT)[:, 0]
            self.outward = product(self.whitened[:, None], root)[:, 0]  # K, to the remainder
            self.matrices = [edges.fill(values) for values in self.outward.unbind(1)]
            self.border = border[:, rank:]
            if self.border.shape[1]:
                self.border = self.border - product(own, self.upward[edges.groups])[:, 0]

    def as_matrices(self, own: Tensor, ancestors: Tensor, size: int) -> list[sparse.csr_array]:
        """The inverse root and K, with a row for each effect. The arguments number the effects."""
        pairs = (own, self.root), (ancestors, self.upward)
        found = [Sparse.of(columns[:, None], x, size).matrix for columns, x in pairs]
        if self.edges is None:
            return [*found, sparse.csr_array((own.numel(), 0))]
        by_group = torch.arange(own.numel()).view(self.rank, -1).T.ravel().numpy()
        return [*found, sparse.vstack([x.matrix for x in self.matrices], "csr")[by_group]]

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

    def covariance(
        self, front: Tensor, border: Tensor, remainder: Dense | Iterative | None
    ) -> tuple[Tensor, Tensor]:
        """Extend H^-1 from each group's ancestors to the group: on its front, and its border."""
        if self.edges is None and not front.shape[1]:
            return self.inverse, border
        own, cross = self.inverse, -product(self.upward, front)
        if (edges := self.edges) is not None and remainder is not None:
            sampled = [remainder.on_edges(edges, k) for k in self.outward.unbind(1)]
            outer = -torch.stack(sampled, dim=1)
            if border.shape[1]:
                outer -= product(self.upward[edges.groups], border[:, :, None])[:, :, 0]
                cross = cross - edges.total(self.outward[:, :, None] * border[:, None, :])
            own = own - edges.total(outer[:, :, None] * self.outward[:, None, :])
            border = torch.cat([outer, border], dim=1)
        own = own - product(cross, self.upward.mT)
        rows = torch.cat([own, cross], dim=2), torch.cat([cross.mT, front], dim=2)
        return torch.cat(rows, dim=1), border
