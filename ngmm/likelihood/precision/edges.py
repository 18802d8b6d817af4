"""Products with a sparse matrix F, of groups by effects of the remainder."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ngmm.likelihood.precision.arrays import CHUNK, Sparse, sum_by

_DENSE_GAIN = 40  # dense multiplications that take as long as a sparse one
_PAIRS_AT_ONCE = 1 << 17
_MOST_PAIRS_KEPT = 1 << 25  # at 8 bytes each; any more are listed afresh at each use

_Pairs = tuple[Tensor, np.ndarray, np.ndarray, slice]


class Edges:
    """The entries of F: each group and effect that share a row, sorted by group."""

    def __init__(self, groups: Tensor, columns: Tensor, shape: tuple[int, int]) -> None:
        keys, place = np.unique((groups * shape[1] + columns).numpy().ravel(), return_inverse=True)
        self.place = torch.from_numpy(place).view(columns.shape)  # of each entry that was given
        self.groups, self.columns = map(torch.from_numpy, np.divmod(keys, shape[1]))
        self.shape = shape
        self._degrees = np.bincount(self.groups.numpy(), minlength=shape[0])
        self.starts = np.concatenate([[0], self._degrees.cumsum()])
        pairs = int(np.square(self._degrees).sum())
        self.is_dense = _DENSE_GAIN * pairs > shape[0] * shape[1] ** 2
        relisted = 5 if pairs > _MOST_PAIRS_KEPT else 1
        # Rough seconds for both products with a dense matrix.
        self.cost = 2e-10 * (
            shape[0] * shape[1] ** 2 if self.is_dense else _DENSE_GAIN * pairs * relisted
        )
        self._kept: dict[int, _Pairs] = {}
        self._runs: dict[int, tuple[Tensor, Tensor]] = {}
        small = np.int32 if len(keys) < 2**31 else np.int64
        self._indices = self.columns.numpy().astype(small), self.starts.astype(small)

    def fill(self, values: Tensor) -> Sparse:
        parts = values.contiguous().numpy(), *self._indices
        return Sparse(sparse.csr_array(parts, shape=self.shape))

    def total(self, values: Tensor) -> Tensor:
        """The sum over each group's edges."""
        return sum_by(self.groups, self.shape[0], values)

    def runs(self, effects: Tensor) -> tuple[Tensor, Tensor]:
        """The edges to one factor's `effects`, (groups, rank), come in runs to one of its groups.

        Gives each run's group there, and its edges: (runs, rank).
        """
        first, rank = int(effects[0, 0]), effects.shape[1]
        if first not in self._runs:
            is_own = (self.columns >= first) & (self.columns <= effects[-1, -1])
            runs = is_own.nonzero().view(-1, rank)
            self._runs[first] = (self.columns[runs[:, 0]] - first) // rank, runs
        return self._runs[first]

    def subtract_gram(self, values: Tensor, dense: Tensor) -> None:
        """dense -= F'F, where F has `values` on the edges."""
        if self.is_dense:
            for _, _, block in self._blocks(values):
                dense.addmm_(block.T, block, alpha=-1)
        else:
            for batch, entries, pairs in self._paired(values):
                dense.view(-1)[entries].sub_(pairs.transposed_times(values[batch]))

    def sampled_product(self, values: Tensor, dense: Tensor) -> Tensor:
        """F @ dense on the edges alone, for a symmetric `dense`."""
        found = torch.empty_like(values)
        if self.is_dense:
            for own, rows, block in self._blocks(values):
                found[own] = (block @ dense)[rows, self.columns[own]]
        else:
            for batch, entries, pairs in self._paired(values):
                found[batch] = pairs.times(dense.view(-1)[entries])
        return found

    def _blocks(self, values: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """A few rows of F at a time, in full; with their edges, and the row that each is in."""
        size, step = self.shape[0], max(256, CHUNK // self.shape[1])
        for first, last in pairwise([*range(0, size, step), size]):
            own = slice(self.starts[first], self.starts[last])
            rows, block = self.groups[own] - first, values.new_zeros(last - first, self.shape[1])
            yield own, rows, block.index_put_((rows, self.columns[own]), values[own])

    def _paired(self, values: Tensor) -> Iterator[tuple[Tensor, slice, Sparse]]:
        """Edge (g, j) has a row with F[g, k] in column (j, k), and both products are by that.

        It comes a few j at a time, so that its part of the dense matrix stays in cache.
        """
        values, listed = values.contiguous(), 0
        for number, batch in enumerate(self._batches):
            partners, places, starts, entries = pairs = self._kept.get(number) or self._list(batch)
            if (listed := listed + len(places)) <= _MOST_PAIRS_KEPT:
                self._kept[number] = pairs
            parts = values.index_select(0, partners).numpy(), places, starts
            shape = len(batch), entries.stop - entries.start
            yield torch.from_numpy(batch), entries, Sparse(sparse.csr_array(parts, shape))

    @cached_property
    def _batches(self) -> list[np.ndarray]:
        order = np.argsort(self.columns.numpy(), kind="stable")
        pairs = self._degrees[self.groups.numpy()[order]].cumsum()
        return np.split(order, 1 + np.flatnonzero(np.diff(pairs // _PAIRS_AT_ONCE)))

    def _list(self, batch: np.ndarray) -> _Pairs:
        """The edges that share a group with those of the batch, and where their matrix has them."""
        groups, columns, size = self.groups.numpy()[batch], self.columns.numpy(), self.shape[1]
        degrees, own = self._degrees[groups], columns[batch]
        starts = np.concatenate([[0], degrees.cumsum()])
        partners = (self.starts[groups] - starts[:-1]).repeat(degrees) + np.arange(starts[-1])
        places = ((own - own[0]) * size).repeat(degrees) + columns[partners]
        entries = slice(own[0] * size, (own[-1] + 1) * size)
        small = torch.from_numpy(partners).int(), places.astype(np.int32), starts.astype(np.int32)
        return *small, entries
