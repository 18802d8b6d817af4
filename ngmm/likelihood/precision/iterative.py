"""A remainder that would fill in, known only by its products (Kündig and Sigrist, 2025).

R whitens each group's own block of S, so A = R S R' has a unit diagonal, and is near I where levels
meet at random. Solves are by conjugate gradients. Random probes Z, with E[Z Z'] = I, estimate only
what A adds to I:

    log det A = tr(log A - A + I),    A^-1 = I + E[(A^-1 Z - Z) Z'].

The probes are the same in every call, so the estimates are smooth in the parameters.
"""

import math
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ngmm.likelihood.precision.arrays import CHUNK, Sparse, inverse_root, product, sum_by
from ngmm.likelihood.precision.chain import Chain, effects_by_group
from ngmm.likelihood.precision.edges import Edges
from ngmm.likelihood.precision.lanczos import Krylov, conjugate_gradients

_SOLVE_TOLERANCE, _PROBE_TOLERANCE = 1e-10, 1e-6
_COLUMNS_AT_ONCE = 32


class Iterative:
    """S = C - the sum of F'F. C has `entries`, and each F its values on some edges."""

    def __init__(
        self, chain: Chain, entries: Tensor, grams: list[tuple[Edges, Tensor]], probes: int
    ) -> None:
        self.cells, self.size, self.probes = chain.cells, chain.remainder, probes
        self.effects = effects_by_group(chain.others)
        parts = entries.numpy(), self.cells.columns, self.cells.starts
        self.own = Sparse(sparse.csr_array(parts, shape=(self.size, self.size)))
        self.grams = [edges.fill(values) for edges, values in grams]
        self.roots = []
        for effects, places in zip(self.effects, self.cells.of_groups, strict=True):
            blocks = entries[places]
            for edges, values in grams:
                groups, runs = edges.runs(effects)
                own = values.take(runs)
                blocks -= sum_by(groups, len(blocks), own[:, :, None] * own[:, None])
            self.roots.append(inverse_root(blocks))
        pairs = zip(self.effects, self.roots, strict=True)
        rows = [Sparse.of(x[:, None], root, self.size).matrix for x, root in pairs]
        self.root = Sparse(sparse.vstack(rows, "csr"))

    @cached_property
    def logdet(self) -> Tensor:
        blocks = sum(root.diagonal(dim1=1, dim2=2).log().sum() for root in self.roots)
        return self._probed[2].sum() - 2 * blocks

    @property
    def error(self) -> float:
        return float(self._probed[2][-self.probes :].std()) * math.sqrt(self.probes)

    def solve(self, right: Tensor) -> Tensor:
        parts = self.root.times(right).split(_COLUMNS_AT_ONCE, dim=1)
        found = [self._krylov(x, _SOLVE_TOLERANCE).solution for x in parts]
        return self.root.transposed_times(torch.cat(found, dim=1))

    def correlate(self, noise: Tensor) -> Tensor:
        parts = noise.split(max(1, min(_COLUMNS_AT_ONCE, CHUNK // self.size)), dim=1)
        found = [self._krylov(x, _PROBE_TOLERANCE, True).apply(lambda v: v**-0.5) for x in parts]
        return self.root.transposed_times(torch.cat(found, dim=1))

    @cached_property
    def inverse(self) -> Tensor:
        """S^-1 on the cells."""
        x, y = self._probed[:2]
        rows, columns = map(torch.from_numpy, (self.cells.rows, self.cells.columns))
        found = _sampled(torch.cat([x, y], 1), torch.cat([y, x], 1), rows, columns) / 2
        for places, root in zip(self.cells.of_groups, self.roots, strict=True):
            found[places] += product(root.mT, root)
        return found

    def on_edges(self, edges: Edges, values: Tensor) -> Tensor:
        """F S^-1 on the edges alone, where F has `values` on them."""
        x, y = self._probed[:2]
        left = edges.fill(values).times(torch.cat([x, y], dim=1))
        found = _sampled(left, torch.cat([y, x], dim=1), edges.groups, edges.columns) / 2
        for effects, root in zip(self.effects, self.roots, strict=True):
            groups, runs = edges.runs(effects)
            blocks = product(root.mT, root).index_select(0, groups)
            found.index_add_(
                0, runs.ravel(), product(blocks, values.take(runs)[:, :, None]).ravel()
            )
        return found

    def variances(self, left: sparse.csr_array, right: sparse.csr_array) -> Tensor:
        """The diagonal of B S^-1 B', for B = left @ right."""
        x, y = (right @ own.numpy() for own in self._probed[:2])
        whitened, found = right @ self.root.transpose.tocsr(), [np.zeros(0)]
        step = max(16, 8 * CHUNK // max(x.shape[1], int(np.diff(whitened.indptr).max())))
        for first in range(0, left.shape[0], step):
            rows = left[first : first + step]
            added = np.einsum("ik,ik->i", rows @ x, rows @ y)
            found.append((rows @ whitened).power(2).sum(axis=1) + added)
        return torch.from_numpy(np.concatenate(found)).clamp(min=0)

    @cached_property
    def _probed(self) -> tuple[Tensor, Tensor, Tensor]:
        """R'(A^-1 Z - Z), R'Z, and each probe's part of log det A."""
        probes = self._probes()
        runs = [self._krylov(z, _PROBE_TOLERANCE) for z in probes.split(2 * _COLUMNS_AT_ONCE, 1)]
        added = torch.cat([run.solution for run in runs], dim=1) - probes
        parts = torch.cat([run.quadrature(lambda v: np.log(v) - v + 1) for run in runs])
        return self.root.transposed_times(added), self.root.transposed_times(probes), parts

    def _probes(self) -> Tensor:
        """A is furthest from I where all of a factor's groups move alike. That part is exact."""
        exact = []
        for effects, root in zip(self.effects, self.roots, strict=True):
            alike = root.new_zeros(self.size, effects.shape[1])
            identity = torch.eye(effects.shape[1], dtype=torch.float64)
            alike[effects] = torch.linalg.solve_triangular(root.mT, identity, upper=True)
            exact.append(alike)
        basis = torch.linalg.qr(torch.cat(exact, dim=1)).Q
        signs = np.random.default_rng(0).integers(2, size=(self.size, self.probes), dtype=np.int8)
        noise = torch.from_numpy((2.0 * signs - 1) / math.sqrt(self.probes))
        return torch.cat([basis, noise.addmm_(basis, basis.T @ noise, alpha=-1)], dim=1)

    def _krylov(self, right: Tensor, tolerance: float, basis: bool = False) -> Krylov:
        return conjugate_gradients(self._times, right.contiguous(), tolerance, basis)

    def _times(self, x: Tensor) -> Tensor:
        x = self.root.transposed_times(x)
        total = self.own.times(x)
        for gram in self.grams:
            total -= gram.transposed_times(gram.times(x))
        return self.root.times(total)


def _sampled(left: Tensor, right: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Some entries of left @ right'."""
    step, ones = max(256, CHUNK // (16 * left.shape[1])), left.new_ones(left.shape[1])
    pairs = zip(rows.split(step), columns.split(step), strict=True)
    return torch.cat(
        [left.index_select(0, i).mul_(right.index_select(0, j)) @ ones for i, j in pairs]
    )
