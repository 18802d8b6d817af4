"""The numbers of a multifrontal factorisation, a batch of dense fronts at a time.

A front [[A, B'], [B, C]] keeps R, the inverse of A's Cholesky factor, and K = B A^-1, and adds
C - K B' to its parent's. The inverse on the fronts follows from the top down (Takahashi, 1973).
"""

import math
import weakref
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ngmm.sparse.fronts import Fronts, Places

_MOST_ENTRIES = 1 << 22  # of a dense temporary
_LARGE_FRONT = 48  # from this side, a call for each front costs less than a copy for each row


class Cholesky:
    """Of the sum of some cliques' matrices. If that is not positive definite, results are NaN."""

    def __init__(self, fronts: Fronts, terms: Iterable[tuple[Places, Tensor]]) -> None:
        self.fronts, vector = fronts, fronts.borrow().zero_()
        for places, matrices in terms:
            vector.scatter_add_(0, places.entries().ravel(), matrices.ravel())
        self._roots: list[Tensor] = []
        self._gains: list[Tensor] = []
        self.logdet = vector.new_zeros(())
        for batch, update in zip(fronts.batches, fronts.updates, strict=True):
            front, count = batch.within(vector), batch.pivots.shape[1]
            own = front[:, :count, :count]
            own.diagonal(dim1=1, dim2=2).add_(batch.pivots == fronts.size)
            lower, failed = torch.linalg.cholesky_ex(own)
            lower = lower.fill_(math.nan) if failed.any() else lower
            self.logdet += 2 * lower.diagonal(dim1=1, dim2=2).log().sum()
            identity = torch.eye(count, dtype=torch.float64)
            self._roots.append(root := torch.linalg.solve_triangular(lower, identity, upper=False))
            half = front[:, count:, :count] @ root.mT
            self._gains.append(half @ root)
            if half.numel():
                left = torch.baddbmm(front[:, count:, count:], half, half.mT, alpha=-1)
                vector.scatter_add_(0, update.entries().ravel(), left.ravel())
        fronts.give_back(vector)

    def solve(self, right: Tensor) -> Tensor:
        """The inverse times some columns."""
        return self.correlate(self.whiten(right))

    def whiten(self, right: Tensor) -> Tensor:
        """Z, with Z'Z = right' inverse right. It has a row for each variable."""
        x = torch.nn.functional.pad(right, (0, 0, 0, 1))
        for batch, root, gain in zip(self.fronts.batches, self._roots, self._gains, strict=True):
            own = _gather(x, batch.pivots)
            x.index_copy_(0, batch.pivots.ravel(), (root @ own).flatten(0, 1))
            if gain.numel():
                x.index_add_(0, batch.boundary.ravel(), (gain @ own).flatten(0, 1), alpha=-1)
        return x[:-1]

    def correlate(self, noise: Tensor) -> Tensor:
        """Turns standard normal columns into draws whose covariance is the inverse."""
        x = torch.nn.functional.pad(noise, (0, 0, 0, 1))
        steps = list(zip(self.fronts.batches, self._roots, self._gains, strict=True))
        for batch, root, gain in reversed(steps):
            own = root.mT @ _gather(x, batch.pivots)
            if gain.numel():
                own.baddbmm_(gain.mT, _gather(x, batch.boundary), alpha=-1)
            x.index_copy_(0, batch.pivots.ravel(), own.flatten(0, 1))
        return x[:-1]

    def inverse(self, places: Places) -> Tensor:
        """The inverse among the variables of each clique: (cliques, width, width)."""
        return self._inverse.take(places.entries())

    def variances(self, rows: sparse.csr_array) -> Tensor:
        """The diagonal of rows @ inverse @ rows', for any sparse rows."""
        if not self.fronts.size:
            return torch.zeros(rows.shape[0], dtype=torch.float64)
        step = _MOST_ENTRIES // max(batch.side for batch in self.fronts.batches)
        parts = (rows[first : first + step].tocoo() for first in range(0, rows.shape[0], step))
        return torch.cat([torch.zeros(0, dtype=torch.float64), *map(self._variances, parts)])

    def _variances(self, rows: sparse.coo_array) -> Tensor:
        """As `whiten`, with each row visiting only the fronts between its entries and the root."""
        fronts, count = self.fronts, rows.shape[0]
        total = torch.zeros(count, dtype=torch.float64)
        waiting: list[list[tuple[np.ndarray, ...]]] = [[] for _ in fronts.batches]

        def send(nodes: np.ndarray, *entries: np.ndarray) -> None:
            for number in np.unique(owners := fronts.batch_of[nodes]):
                waiting[number].append(tuple(x[owners == number] for x in (nodes, *entries)))

        nodes = fronts.tree.supernode[rows.col]
        send(nodes, rows.row, fronts.columns(nodes, rows.col)[:, None], rows.data[:, None])
        for number, batch in enumerate(fronts.batches):
            if not (pieces := waiting[number]):
                continue
            keys = [fronts.place_of[nodes] * count + owners for nodes, owners, _, _ in pieces]
            pairs = np.unique(np.concatenate(keys))
            x, (front, row) = total.new_zeros(len(pairs), batch.side), np.divmod(pairs, count)
            for key, (_, _, columns, values) in zip(keys, pieces, strict=True):
                at = torch.from_numpy(pairs.searchsorted(key)[:, None] * batch.side + columns)
                x.view(-1).scatter_add_(0, at.ravel(), torch.from_numpy(values).ravel())
            own, rest = x.tensor_split([batch.pivots.shape[1]], dim=1)
            squares = _each_times(self._roots[number], front, own).square().sum(dim=1)
            total.index_add_(0, torch.from_numpy(row), squares)
            rest = rest - _each_times(self._gains[number], front, own)
            parents = fronts.tree.parent[batch.supernodes.numpy()[front]]
            onward = parents, row, fronts.updates[number].columns.numpy()[front], rest.numpy()
            send(*(x[parents >= 0] for x in onward))
            pieces.clear()
        return total

    @cached_property
    def _inverse(self) -> Tensor:
        fronts, vector = self.fronts, self.fronts.borrow()
        weakref.finalize(self, fronts.give_back, vector)
        steps = zip(fronts.batches, fronts.updates, self._roots, self._gains, strict=True)
        for batch, update, root, gain in reversed(list(steps)):
            front, count, own = batch.within(vector), batch.pivots.shape[1], root.mT @ root
            if gain.numel():
                # A root among the fronts has only padding for a boundary, and reads nothing.
                is_real = (batch.boundary[:, :1] < fronts.size)[:, :, None]
                front[:, count:, count:] = known = vector.take(update.entries()).where(is_real, 0)
                front[:, count:, :count] = cross = (known @ gain).neg_()
                front[:, :count, count:] = cross.mT
                own.baddbmm_(gain.mT, cross, alpha=-1)
            front[:, :count, :count] = own
        return vector


def _gather(x: Tensor, variables: Tensor) -> Tensor:
    return x.index_select(0, variables.ravel()).view(*variables.shape, x.shape[1])


def _each_times(matrices: Tensor, which: np.ndarray, vectors: Tensor) -> Tensor:
    """Each vector, times the matrix that `which` picks for it. `which` is sorted."""
    if max(matrices.shape[1:]) >= _LARGE_FRONT:
        used, counts = np.unique(which, return_counts=True)
        parts = zip(used.tolist(), vectors.split(counts.tolist()), strict=True)
        return torch.cat([x @ matrices[k].T for k, x in parts])
    step = _MOST_ENTRIES // _LARGE_FRONT**2
    pairs = zip(torch.from_numpy(which).split(step), vectors.split(step), strict=True)
    return torch.cat([(matrices[k] @ x[:, :, None])[:, :, 0] for k, x in pairs])
