"""H, factorised a level of the chain at a time. The remainder is dense, or is left to iteration."""

from collections.abc import Sequence
from functools import cached_property

import torch
from scipy import sparse
from torch import Tensor

from ngmm.likelihood.precision.arrays import Sparse, product, row_dots, sum_by
from ngmm.likelihood.precision.chain import Chain, effects_by_group
from ngmm.likelihood.precision.dense import Dense
from ngmm.likelihood.precision.iterative import Iterative
from ngmm.likelihood.precision.level import Level
from ngmm.likelihood.precision.loadings import Loadings


class ChainCholesky:
    """The methods are those of `Precision`, with the factors in the pattern's order."""

    def __init__(
        self, chain: Chain, loadings: Loadings, curvature: Tensor, probes: int, extra: Tensor | None
    ) -> None:
        self.chain, self.is_lone = chain, len(loadings.pattern.factors) == 1
        self.front_slots = loadings.pattern.slots if self.is_lone else chain.front_slots
        width, leaf = chain.width, chain.factors[0]
        own, rest = loadings.values[:, :width], loadings.values[:, width:]
        weighted = own * curvature[:, None]
        front = self.front_slots.fill(own).transposed_times(weighted).view(-1, width, width)
        if extra is not None:
            front += sum_by(leaf.codes, leaf.size, extra[:, :width, :width])
        border = curvature.new_zeros(0, 0)
        if chain.remainder:
            border = chain.edge_slots.fill(rest).transposed_times(weighted)
        if chain.remainder and extra is not None:
            border += sum_by(
                chain.edges[0].place.ravel(), len(border), extra[:, width:, :width].flatten(0, 1)
            )
        self.levels: list[Level] = []
        for k, factor in enumerate(chain.factors):
            edges = chain.edges[k] if chain.remainder else None
            if k:
                front = sum_by(chain.parents[k - 1], factor.size, self.levels[-1].front)
            if k and edges is not None:
                border = sum_by(edges.place, len(edges.groups), self.levels[-1].border)
            self.levels.append(Level(front, factor.rank, edges, border))
        self.remainder: Dense | Iterative | None = None
        if chain.remainder:
            blocks = rest[:, :, None] * (rest * curvature[:, None])[:, None]
            blocks = blocks if extra is None else blocks.add_(extra[:, width:, width:])
            self.remainder = self._remainder(blocks, probes)

    def logdet(self) -> Tensor:
        if self.is_lone:
            return self.levels[0].logdet
        total = torch.stack([level.logdet.sum() for level in self.levels]).sum()
        return (total + (self.remainder.logdet if self.remainder else 0))[None]

    @property
    def error(self) -> float:
        return self.remainder.error if self.remainder else 0.0

    def solve(self, right: Tensor) -> Tensor:
        parts, remainder = self._split(right), right[self.chain.nested :].clone()
        solved, passed = [], None
        for k, (level, own) in enumerate(zip(self.levels, parts, strict=True)):
            if passed is not None:
                passed = sum_by(self.chain.parents[k - 1], len(own), passed)
                own, passed = own - passed[:, : level.rank], passed[:, level.rank :]
            upward = level.forward(own, remainder)
            passed = upward if passed is None else passed + upward
            solved.append(product(level.inverse, own))
        return self._backward(
            solved, self.remainder.solve(remainder) if self.remainder else remainder
        )

    def correlate(self, noise: Tensor) -> Tensor:
        pairs, rest = zip(self.levels, self._split(noise), strict=True), noise[self.chain.nested :]
        levels = [product(level.root.mT, own) for level, own in pairs]
        return self._backward(levels, self.remainder.correlate(rest) if self.remainder else rest)

    def covariances(self) -> list[Tensor]:
        pairs = zip(self._selected[0], self.chain.factors, strict=True)
        found = [front[:, : f.rank, : f.rank] for front, f in pairs]
        if self.remainder:
            found += [self.remainder.inverse[x] for x in self.chain.cells.of_groups]
        return found

    def row_covariances(self, rows: Tensor) -> Tensor:
        chain, (fronts, border) = self.chain, self._selected
        front = fronts[0][chain.factors[0].codes[rows]]
        if not self.remainder:
            return front
        below = border[chain.edges[0].place[rows]]
        corner = self.remainder.inverse[chain.cells.of_rows[rows]]
        return torch.cat([torch.cat([front, below.mT], 2), torch.cat([below, corner], 2)], dim=1)

    def row_solves(self, values: Tensor) -> Tensor:
        chain, (fronts, border) = self.chain, self._selected
        own, rest = values[:, : chain.width], values[:, chain.width :]
        found = [self.front_slots.fill(own).times(fronts[0].flatten(0, 1))]
        if not self.remainder:
            return found[0]
        found[0] += chain.edge_slots.fill(rest).times(border)
        for place, cells in zip(
            chain.edges[0].place.unbind(1), chain.cells.of_rows.unbind(1), strict=True
        ):
            within = row_dots(self.remainder.inverse.take(cells), rest)
            found.append((within + row_dots(border.index_select(0, place), own))[:, None])
        return torch.cat(found, dim=1)

    def variances(self, values: Tensor, columns: Tensor) -> Tensor:
        """New rows need not respect the nesting, so this takes any gammas together."""
        chain = self.chain
        left = Sparse.of(columns, values, chain.nested + chain.remainder).matrix
        roots, upward, outward = self._matrices()
        nested, paths = left[:, : chain.nested], sparse.eye_array(chain.nested, format="csr")
        for _ in chain.parents:
            paths = sparse.eye_array(chain.nested, format="csr") - upward @ paths
        total = torch.from_numpy((nested @ (paths @ roots.T)).power(2).sum(axis=1))
        if self.remainder:
            right = sparse.vstack([-paths @ outward, sparse.eye_array(chain.remainder)], "csr")
            total += self.remainder.variances(left, right)
        return total

    def _matrices(self) -> tuple[sparse.csr_array, ...]:
        """Of all levels: the inverse roots, and K to the ancestors and to the remainder."""
        chain, effects = self.chain, effects_by_group(self.chain.factors)
        ancestors, found = effects[-1][:, :0], []
        for k, level in reversed(list(enumerate(self.levels))):
            found.append(level.as_matrices(effects[k], ancestors, chain.nested))
            if k:
                ancestors = torch.cat([effects[k], ancestors], dim=1)[chain.parents[k - 1]]
        return tuple(sparse.vstack(x, "csr") for x in zip(*found[::-1], strict=True))

    def _split(self, gammas: Tensor) -> list[Tensor]:
        factors = self.chain.factors
        parts = gammas[: self.chain.nested].split([f.size * f.rank for f in factors])
        return [x.unflatten(0, (f.size, f.rank)) for x, f in zip(parts, factors, strict=True)]

    def _backward(self, levels: Sequence[Tensor], remainder: Tensor) -> Tensor:
        found = [remainder]
        ancestors = remainder.new_zeros(len(levels[-1]), 0, remainder.shape[1])
        for k in reversed(range(len(levels))):
            own = self.levels[k].backward(levels[k], ancestors, remainder)
            found.insert(0, own.flatten(0, 1))
            if k:
                ancestors = torch.cat([own, ancestors], dim=1)[self.chain.parents[k - 1]]
        return torch.cat(found)

    @cached_property
    def _selected(self) -> tuple[list[Tensor], Tensor]:
        """H^-1 on each level's fronts, and on the finest level's border."""
        chain, fronts = self.chain, list[Tensor]()
        front = self.levels[0].root.new_zeros(chain.factors[-1].size, 0, 0)
        border = front.new_zeros(len(chain.edges[-1].groups) if chain.remainder else 0, 0)
        for k in reversed(range(len(self.levels))):
            front, border = self.levels[k].covariance(front, border, self.remainder)
            fronts.insert(0, front)
            if k:
                front = front[chain.parents[k - 1]]
                border = border[chain.edges[k].place] if chain.remainder else border
        return fronts, border

    def _remainder(self, blocks: Tensor, probes: int) -> Dense | Iterative:
        """S = C - the sum of F'F, where C is I plus each row's block among the remainder."""
        chain, cells = self.chain, self.chain.cells
        entries = sum_by(cells.of_rows.ravel(), cells.count, blocks.ravel())
        for places in cells.of_groups:
            entries[places.diagonal(dim1=1, dim2=2)] += 1
        pairs = zip(chain.edges, self.levels, strict=True)
        grams = [(edges, x) for edges, level in pairs for x in level.whitened.unbind(1)]
        if probes:
            return Iterative(chain, entries, grams, probes)
        matrix = entries.view(chain.remainder, chain.remainder)
        for edges, values in grams:
            edges.subtract_gram(values, matrix)
        return Dense(matrix)
