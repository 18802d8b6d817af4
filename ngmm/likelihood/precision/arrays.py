"""The sparse and batched operations that the elimination is made of."""

import math
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

CHUNK = 1 << 19  # elements in a dense temporary


class Slots:
    """Where the entries lie in a sparse matrix that has equally many in each row."""

    def __init__(self, columns: Tensor, size: int) -> None:
        rows, width = columns.shape
        kind = np.int32 if max(size, rows * width) < 2**31 else np.int64
        self.shape = rows, size
        self.indices = columns.numpy().astype(kind).ravel()
        self.starts = np.arange(rows + 1, dtype=kind) * width

    def fill(self, values: Tensor) -> "Sparse":
        data = values.contiguous().numpy().ravel()
        return Sparse(sparse.csr_array((data, self.indices, self.starts), shape=self.shape))


class Sparse:
    """A scipy matrix that multiplies tensors."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix = matrix

    @classmethod
    def of(cls, columns: Tensor, values: Tensor, size: int) -> "Sparse":
        """The last axis runs along a row, and `columns` broadcasts to the values."""
        flat = columns.expand_as(values).flatten(0, -2)
        return Slots(flat, size).fill(values)

    @cached_property
    def transpose(self) -> sparse.csc_array:
        return self.matrix.T

    def times(self, x: Tensor) -> Tensor:
        return torch.from_numpy(self.matrix @ x.numpy())

    def transposed_times(self, x: Tensor) -> Tensor:
        return torch.from_numpy(self.transpose @ x.numpy())


def sum_by(codes: Tensor, size: int, values: Tensor) -> Tensor:
    """Add up the rows of `values` that share a code."""
    width = math.prod(values.shape[1:])
    flat = values.reshape(len(values), width)
    if width == 1:
        total = flat.new_zeros(size).scatter_add_(0, codes, flat[:, 0])
    else:
        total = flat.new_zeros(size, width).scatter_add_(0, codes[:, None].expand_as(flat), flat)
    return total.view(size, *values.shape[1:])


def product(a: Tensor, b: Tensor) -> Tensor:
    """a @ b for many small matrices, where a few passes over all beat a call for each."""
    inner = a.shape[-1]
    if not 1 <= inner <= 3 or len(a) < 200:
        return a @ b
    total = a[..., :1] * b[..., :1, :]
    for k in range(1, inner):
        total.addcmul_(a[..., k : k + 1], b[..., k : k + 1, :])
    return total


def row_dots(a: Tensor, b: Tensor) -> Tensor:
    """The dot product of each pair of short rows."""
    if a.shape[1] == 1:
        return a[:, 0] * b[:, 0]
    return (a * b) @ a.new_ones(a.shape[1])


def inverse_root(blocks: Tensor) -> Tensor:
    """The inverse of each block's lower Cholesky factor; NaN for one that is not positive."""
    rank = blocks.shape[-1]
    if rank == 1:
        return blocks.rsqrt()
    if rank == 2:
        first = blocks[:, 0, 0].rsqrt()
        below = blocks[:, 1, 0] * first
        second = (blocks[:, 1, 1] - below.square()).rsqrt()
        entries = first, torch.zeros_like(first), -below * first * second, second
        return torch.stack(entries, dim=1).view(-1, 2, 2)
    lower, failed = torch.linalg.cholesky_ex(blocks)
    identity = torch.eye(rank, dtype=blocks.dtype).expand_as(blocks)
    root = torch.linalg.solve_triangular(lower, identity, upper=False)
    return root.masked_fill(failed[:, None, None] != 0, math.nan)
