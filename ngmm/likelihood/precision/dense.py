"""What is left of the precision when the sparse part is eliminated, as a dense matrix."""

import math
from functools import cached_property

import torch
from scipy import sparse
from torch import Tensor

from ngmm.likelihood.precision.arrays import CHUNK
from ngmm.likelihood.precision.edges import Edges


class Dense:
    """S, of which only the lower triangle is read."""

    error = 0.0

    def __init__(self, matrix: Tensor) -> None:
        self.lower, failed = torch.linalg.cholesky_ex(matrix)
        if failed:
            self.lower.fill_(math.nan)

    @property
    def logdet(self) -> Tensor:
        return 2 * self.lower.diagonal().log().sum()

    def solve(self, right: Tensor) -> Tensor:
        return self.correlate(torch.linalg.solve_triangular(self.lower, right, upper=False))

    def correlate(self, noise: Tensor) -> Tensor:
        """Turns standard normal columns into draws from N(0, S^-1)."""
        return torch.linalg.solve_triangular(self.lower.T, noise, upper=True).contiguous()

    @cached_property
    def inverse(self) -> Tensor:
        """S^-1, as one vector."""
        if not self.lower.diagonal().isfinite().all():
            return torch.full_like(self.lower, math.nan).ravel()
        # It is symmetric, and the transpose is the one laid out by rows.
        return torch.cholesky_inverse(self.lower).T.ravel()

    def on_edges(self, edges: Edges, values: Tensor) -> Tensor:
        """F S^-1 on the edges alone, where F has `values` on them."""
        return edges.sampled_product(values, self.inverse.view_as(self.lower))

    def variances(self, left: sparse.csr_array, right: sparse.csr_array) -> Tensor:
        """The diagonal of A S^-1 A', for A = left @ right."""
        size, total = len(self.lower), self.lower.new_zeros(left.shape[0])
        width = max(16, min(128, 8 * CHUNK // max(1, right.shape[0])))
        step = CHUNK // (4 * width)
        blocks = [left[first : first + step] for first in range(0, len(total), step)]
        for effects in torch.arange(size).split(width):
            moves = (
                right @ self.correlate((torch.arange(size)[:, None] == effects).double()).numpy()
            )
            for block, own in zip(blocks, total.split(step), strict=False):
                own += torch.from_numpy(block @ moves).square_().sum(dim=1)
        return total
