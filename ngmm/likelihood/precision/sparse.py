"""H = L D L' for any sparse pattern, and H^-1 on that pattern by Takahashi's recursion."""

import math
from functools import cached_property

import torch
from scipy import sparse
from torch import Tensor

from ngmm.likelihood.precision.arrays import Sparse, row_dots, sum_by
from ngmm.likelihood.precision.dense import Dense
from ngmm.likelihood.precision.loadings import Loadings
from ngmm.likelihood.precision.ordering import Elimination, Round

_ROWS_AT_ONCE = 8192


class SparseCholesky:
    """The methods are those of `Precision`, with the factors in the pattern's order."""

    error = 0.0

    def __init__(
        self, plan: Elimination, loadings: Loadings, curvature: Tensor, extra: Tensor | None
    ) -> None:
        self.plan = plan
        entries = curvature.new_zeros(plan.corner + plan.tail**2)
        entries[plan.diagonal] = 1
        for a, column in enumerate(loadings.values.unbind(1)):
            products = loadings.values[:, : a + 1] * (column * curvature)[:, None]
            products = products if extra is None else products + extra[:, a, : a + 1]
            entries.index_add_(0, plan.of_rows[:, a, : a + 1].ravel(), products.ravel())
        for step in plan.rounds:
            pivots, columns = entries[step.pivots], entries[step.entries]
            pivots.masked_fill_(~(pivots > 0), math.nan)
            scaled = columns / pivots[step.owners]
            pairs = scaled.index_select(0, step.first).mul_(columns.index_select(0, step.second))
            entries.index_add_(0, step.targets, pairs.neg_())
            entries.index_add_(0, step.diagonals, -scaled * columns)
            columns.copy_(scaled)
        self.entries, self.pivots = entries[: plan.corner].clone(), entries[: plan.head].clone()
        self.tail = Dense(entries[plan.corner :].view(plan.tail, plan.tail))

    def logdet(self) -> Tensor:
        return (self.pivots.log().sum() + self.tail.logdet)[None]

    def solve(self, right: Tensor) -> Tensor:
        x, head = right[self.plan.order], self.plan.head
        for pivots, columns in self._columns:
            x[pivots.stop :] -= columns.transposed_times(x[pivots])
        return self._backward(x[:head] / self.pivots[:, None], self.tail.solve(x[head:]))

    def correlate(self, noise: Tensor) -> Tensor:
        head, tail = noise.split([self.plan.head, self.plan.tail])
        return self._backward(head * self.pivots.rsqrt()[:, None], self.tail.correlate(tail))

    def covariances(self) -> list[Tensor]:
        return [self._inverse[places] for places in self.plan.of_groups]

    def row_covariances(self, rows: Tensor) -> Tensor:
        return self._inverse[self.plan.of_rows[rows]]

    def row_solves(self, values: Tensor) -> Tensor:
        rows = (self._inverse[places] for places in self.plan.of_rows.unbind(1))
        return torch.stack([row_dots(x, values) for x in rows], dim=1)

    def variances(self, values: Tensor, columns: Tensor) -> Tensor:
        parts = zip(values.split(_ROWS_AT_ONCE), columns.split(_ROWS_AT_ONCE), strict=True)
        return torch.cat([self._variances(x, self.plan.position[own]) for x, own in parts])

    def _variances(self, values: Tensor, positions: Tensor) -> Tensor:
        """By the forward half of a solve, which keeps a sparse right side sparse."""
        left = Sparse.of(positions, values, self.plan.size).matrix.tocsc()
        total = values.new_zeros(len(values))
        for pivots, columns in self._columns:
            count = pivots.stop - pivots.start
            own, left = left[:, :count], left[:, count:]
            total += Sparse(own.power(2)).times(1 / self.pivots[pivots])
            left = (left - own @ columns.matrix).tocsc()
        identity = sparse.eye_array(self.plan.tail, format="csr")
        return total + self.tail.variances(left.tocsr(), identity)

    def _backward(self, head: Tensor, tail: Tensor) -> Tensor:
        x = torch.cat([head, tail])
        for pivots, columns in reversed(self._columns):
            x[pivots] -= columns.times(x[pivots.stop :])
        return x[self.plan.position]

    @cached_property
    def _columns(self) -> list[tuple[slice, Sparse]]:
        """Each round's pivots, with their rows of L' to the right of the round."""

        def matrix(step: Round) -> Sparse:
            shape = len(step.starts) - 1, self.plan.size - step.pivots.stop
            parts = self.entries[step.entries].numpy(), step.later, step.starts
            return Sparse(sparse.csr_array(parts, shape=shape))

        return [(step.pivots, matrix(step)) for step in self.plan.rounds]

    @cached_property
    def _inverse(self) -> Tensor:
        """Laid out as the entries. A column of it needs only those of later rounds."""
        found = torch.cat([self.entries, self.tail.inverse])
        for step in reversed(self.plan.rounds):
            scaled, between = self.entries[step.entries], found.index_select(0, step.targets)
            total = scaled * found.index_select(0, step.diagonals)
            total.index_add_(0, step.first, scaled.index_select(0, step.second).mul_(between))
            total.index_add_(0, step.second, scaled.index_select(0, step.first).mul_(between))
            found[step.entries], pivots = -total, self.pivots[step.pivots]
            found[step.pivots] = 1 / pivots + sum_by(step.owners, len(pivots), total * scaled)
        return found
