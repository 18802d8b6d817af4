"""The precision, factorised: its determinant, solves, and the entries of its inverse."""

import copy
from collections.abc import Sequence
from typing import Self

import torch
from scipy import sparse
from torch import Tensor

from ngmm.likelihood.precision.chain import Chain
from ngmm.likelihood.precision.chained import ChainCholesky
from ngmm.likelihood.precision.frontal import FrontalCholesky
from ngmm.likelihood.precision.frontal_plan import FrontalPlan
from ngmm.likelihood.precision.loadings import Loadings
from ngmm.likelihood.precision.sparse import SparseCholesky

__all__ = ["Loadings", "Precision"]

_MOST_PROBES, _MOST_PROBE_ENTRIES = 256, 1 << 25


class Precision:
    """H = Q + Lambda' W Lambda. Where it is not positive definite, results are NaN.

    Solves and draws are exact. Under an iterative plan the rest is estimated from fixed probes.
    """

    def __init__(self, loadings: Loadings, curvature: Tensor, extra: Tensor | None = None) -> None:
        """`extra` adds a matrix among each row's own gammas: (rows, total rank, total rank)."""
        self.loadings, self.pattern, self.curvature = loadings, loadings.pattern, curvature
        self.cholesky: ChainCholesky | SparseCholesky | FrontalCholesky
        if isinstance(plan := self.pattern.plan, Chain):
            self.cholesky = ChainCholesky(plan, loadings, curvature, plan.probes, extra)
        elif isinstance(plan, FrontalPlan):
            self.cholesky = FrontalCholesky(plan, loadings, curvature, extra)
        else:
            self.cholesky = SparseCholesky(plan, loadings, curvature, extra)

    def refined(self) -> Self:
        """With as many probes as can be afforded once, for variances that are shown singly."""
        if not (isinstance(plan := self.pattern.plan, Chain) and plan.probes):
            return self
        probes = max(plan.probes, min(_MOST_PROBES, _MOST_PROBE_ENTRIES // self.pattern.size))
        found = copy.copy(self)
        found.cholesky = ChainCholesky(plan, self.loadings, self.curvature, probes, None)
        return found

    def logdet(self) -> Tensor:
        """Of H Q^-1: for each group if there is one standard factor, and else (1,)."""
        return self.cholesky.logdet()

    @property
    def error(self) -> float:
        """The standard error of `logdet`, and so two of those of a log-likelihood."""
        return self.cholesky.error

    def solve(self, right: Tensor) -> Tensor:
        """H^-1 right, for a vector or a matrix."""
        return self.cholesky.solve(right if right.dim() == 2 else right[:, None]).view(right.shape)

    def weigh(self, values: Tensor) -> Tensor:
        """W values, for a vector or columns."""
        weights = self.curvature if values.dim() == 1 else self.curvature[:, None]
        if (noise := self.loadings.prior.noise) is None:
            return weights * values
        return weights.sqrt() * noise.apply(lambda q, x: q.times(x), weights.sqrt() * values)

    def unweigh(self, values: Tensor) -> Tensor:
        """W^-1 values."""
        weights = self.curvature if values.dim() == 1 else self.curvature[:, None]
        if (noise := self.loadings.prior.noise) is None:
            return values / weights
        return weights.rsqrt() * noise.apply(lambda q, x: q.solve(x), weights.rsqrt() * values)

    def whiten(self, values: Tensor) -> Tensor:
        """A root of W, times the values."""
        scaled = values * (self.curvature if values.dim() == 1 else self.curvature[:, None]).sqrt()
        noise = self.loadings.prior.noise
        return scaled if noise is None else noise.apply(lambda q, x: q.whiten(x), scaled)

    def regress(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """H^-1 Lambda' W columns, and what is left of the columns without Lambda times that."""
        matrix, prior = self.loadings.matrix, self.loadings.prior
        if not self.pattern.size:
            return columns[:0], columns.clone()
        effects = self.solve(matrix.transposed_times(self.weigh(columns)))
        left = columns - matrix.times(effects)
        if self.pattern.is_iterative and columns.dim() == 2:
            return effects, left
        # Where the effects dwarf the noise, gradients would magnify that line's rounding.
        again = self.solve(matrix.transposed_times(self.weigh(left)) - prior.times(effects))
        return effects + again, left.sub_(matrix.times(again))

    def left_out_precisions(self) -> Tensor:
        """Under correlated noise, each row's precision given all others: the diagonal of V^-1."""
        noise, size = self.loadings.prior.noise, len(self.curvature)
        assert noise is not None and isinstance(self.cholesky, FrontalCholesky)
        others = sparse.eye_array(size - len(noise.rows), format="csr")
        codes = noise.levels.codes.numpy()
        matrix = sparse.block_diag([noise.precision.as_sparse()[codes][:, codes], others], "csr")
        scaled = sparse.diags_array(self.curvature.sqrt().numpy()) @ self.loadings.matrix.matrix
        absorbed = self.cholesky.cholesky.variances((matrix @ scaled).tocsr())
        return self.curvature * (torch.from_numpy(matrix.diagonal()) - absorbed)

    def draw(self, n: int, generator: torch.Generator) -> Tensor:
        """From N(0, H^-1): (gammas, n)."""
        noise = torch.randn(self.pattern.size, n, dtype=torch.float64, generator=generator)
        return self.cholesky.correlate(noise)

    def covariances(self) -> tuple[Tensor, ...]:
        """Each factor's (groups, rank, rank) blocks on the diagonal of H^-1."""
        found, order = self.cholesky.covariances(), self.pattern.order
        return tuple(found[order.index(k)] for k in range(len(order)))

    def row_covariances(self, rows: Tensor) -> Tensor:
        """H^-1 among each of these rows' own gammas: (rows, total rank, total rank)."""
        return self.cholesky.row_covariances(rows)

    def row_solves(self, values: Tensor | None = None) -> Tensor:
        """H^-1 lambda_i for each row i, at that row's own gammas: (rows, total rank).

        Other `values` may stand in for the loadings.
        """
        return self.cholesky.row_solves(self.loadings.values if values is None else values)

    def variances(self, loadings: Sequence[Tensor], codes: Sequence[Tensor]) -> Tensor:
        """lambda' H^-1 lambda for any rows. A code past a factor's last is a new group."""
        total = loadings[0].new_zeros(len(loadings[0]))
        known, places = [], []
        for factor, values, code in zip(self.pattern.factors, loadings, codes, strict=True):
            new = code >= factor.size
            total += values.square().sum(dim=1) * new
            known.append(values.masked_fill(new[:, None], 0))
            places.append(code.masked_fill(new, 0))
        return total + self.cholesky.variances(
            self.pattern.join(known), self.pattern.columns(places)
        )
