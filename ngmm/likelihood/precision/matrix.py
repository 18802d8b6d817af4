"""The precision, factorised: its determinant, solves, and the entries of its inverse."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ngmm.likelihood.precision.arrays import product, row_dots, sum_by
from ngmm.likelihood.precision.level import Level
from ngmm.likelihood.precision.pattern import Pattern


class Loadings:
    """Lambda."""

    def __init__(self, pattern: Pattern, loadings: Sequence[Tensor]) -> None:
        self.pattern, self.values = pattern, pattern.join(loadings)
        self.matrix = self.fronts = pattern.slots.fill(self.values)
        self.chain = self.values[:, : pattern.width].contiguous()
        self.rest = self.values[:, pattern.width :]
        if len(loadings) > 1:
            self.fronts = pattern.front_slots.fill(self.chain)
        if pattern.dense:
            self.borders = pattern.edge_slots.fill(self.rest)


class Precision:
    """H = I + Lambda' W Lambda. Where it is not positive definite, results are NaN."""

    def __init__(self, loadings: Loadings, curvature: Tensor) -> None:
        self.loadings, self.pattern, self.curvature = loadings, loadings.pattern, curvature
        pattern, weighted = self.pattern, loadings.chain * curvature[:, None]
        front = loadings.fronts.transposed_times(weighted)
        front = front.view(pattern.chain[0].size, pattern.width, pattern.width)
        border = remainder = curvature.new_zeros(0, 0)
        if pattern.dense:
            border = loadings.borders.transposed_times(weighted)
            remainder = self._remainder()
        self.levels: list[Level] = []
        for k, factor in enumerate(pattern.chain):
            edges = pattern.edges[k] if pattern.dense else None
            if k:
                front = sum_by(pattern.parents[k - 1], factor.size, self.levels[-1].front)
            if k and edges is not None:
                border = sum_by(edges.place, len(edges.groups), self.levels[-1].border)
            self.levels.append(Level(front, factor.rank, edges, border))
            self.levels[-1].reduce(remainder)
        self.lower = remainder  # the Cholesky factor of what the chain leaves
        if pattern.dense:
            self.lower, failed = torch.linalg.cholesky_ex(remainder)
            if failed:
                self.lower.fill_(math.nan)

    def logdet(self) -> Tensor:
        """For each group if there is one factor; else (1,)."""
        if len(self.pattern.factors) == 1:
            return self.levels[0].logdet
        chain = sum(level.logdet.sum() for level in self.levels)
        return (chain + 2 * self.lower.diagonal().log().sum())[None]

    def solve(self, right: Tensor) -> Tensor:
        """H^-1 right, for a vector or a matrix."""
        pattern, columns = self.pattern, right if right.dim() == 2 else right[:, None]
        parts, remainder = pattern.split(columns), columns[pattern.nested :].clone()
        solved, passed = [], None
        for k, level in enumerate(self.levels):
            own = parts[pattern.order[k]]
            if passed is not None:
                passed = sum_by(pattern.parents[k - 1], len(own), passed)
                own, passed = own - passed[:, : level.rank], passed[:, level.rank :]
            upward = level.forward(own, remainder)
            passed = upward if passed is None else passed + upward
            solved.append(product(level.inverse, own))
        if pattern.dense:
            remainder = torch.linalg.solve_triangular(self.lower, remainder, upper=False)
        return self.substitute(solved, remainder).view(right.shape)

    def regress(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """H^-1 Lambda' W columns, and what is left of the columns without Lambda times that."""
        matrix = self.loadings.matrix
        weights = self.curvature if columns.dim() == 1 else self.curvature[:, None]
        effects = self.solve(matrix.transposed_times(weights * columns))
        left = columns - matrix.times(effects)
        # Where the effects dwarf the noise, gradients would magnify that line's rounding.
        again = self.solve(matrix.transposed_times(weights * left) - effects)
        return effects + again, left.sub_(matrix.times(again))

    def substitute(self, levels: Sequence[Tensor], remainder: Tensor) -> Tensor:
        """The backward half of a solve: (gammas, columns)."""
        columns = remainder.shape[1]
        if self.pattern.dense:
            remainder = torch.linalg.solve_triangular(self.lower.T, remainder, upper=True)
            remainder = remainder.contiguous()
        found = [remainder]
        ancestors = remainder.new_zeros(len(levels[-1]), 0, columns)
        for k in reversed(range(len(levels))):
            own = self.levels[k].backward(levels[k], ancestors, remainder)
            found.insert(0, own.flatten(0, 1))
            if k:
                ancestors = torch.cat([own, ancestors], dim=1)[self.pattern.parents[k - 1]]
        return torch.cat(found)

    def covariances(self) -> tuple[Tensor, ...]:
        """Each factor's (groups, rank, rank) blocks on the diagonal of H^-1."""
        pattern, (fronts, _, remainder) = self.pattern, self._selected
        found = {}
        for place, k in enumerate(pattern.order):
            size, rank = pattern.factors[k].size, pattern.factors[k].rank
            if place < len(fronts):
                found[k] = fronts[place][:, :rank, :rank]
            else:
                own = pattern.starts[place] - pattern.nested + torch.arange(size * rank)
                found[k] = remainder[own.view(size, rank, 1), own.view(size, 1, rank)]
        return tuple(found[k] for k in range(len(found)))

    def row_solves(self) -> Tensor:
        """H^-1 lambda_i for each row i, at that row's own gammas: (rows, total rank)."""
        loadings, (fronts, border, remainder) = self.loadings, self._selected
        chain = loadings.fronts.times(fronts[0].flatten(0, 1))
        if not self.pattern.dense:
            return chain
        found = [chain + loadings.borders.times(border)]
        places, columns = self.pattern.edges[0].place, self.pattern.remainder
        for place, column in zip(places.unbind(1), columns.unbind(1), strict=True):
            within = row_dots(remainder[column[:, None], columns], loadings.rest)
            found.append((within + row_dots(border[place], loadings.chain))[:, None])
        return torch.cat(found, dim=1)

    @cached_property
    def _selected(self) -> tuple[list[Tensor], Tensor, Tensor]:
        """H^-1 on each level's fronts, on the finest level's border, and on the remainder."""
        pattern, remainder = self.pattern, self.lower
        front = remainder.new_zeros(pattern.chain[-1].size, 0, 0)
        border = remainder.new_zeros(len(pattern.edges[-1].groups) if pattern.dense else 0, 0)
        if pattern.dense:
            # It is symmetric, and the transpose is the one laid out by rows.
            remainder = torch.cholesky_inverse(self.lower).T.contiguous()
        fronts: list[Tensor] = []
        for k in reversed(range(len(self.levels))):
            front, border = self.levels[k].covariance(front, border, remainder)
            fronts.insert(0, front)
            if k:
                front = front[pattern.parents[k - 1]]
                border = border[pattern.edges[k].place] if pattern.dense else border
        return fronts, border, remainder

    def _remainder(self) -> Tensor:
        size, columns, rest = self.pattern.dense, self.pattern.remainder, self.loadings.rest
        total = torch.eye(size, dtype=rest.dtype)
        for column, values in zip(columns.unbind(1), rest.unbind(1), strict=True):
            entries = rest * (values * self.curvature)[:, None]
            total.view(-1).scatter_add_(
                0, (column[:, None] * size + columns).ravel(), entries.ravel()
            )
        return total
