"""A prior that draws each level given some earlier ones, its parents:

    B gamma = independent standard normals,    Q = B'B,

where a level's row of B holds minus its regression on its parents, and 1, over the standard
deviation that is left. Chains in time, pedigrees and Vecchia's approximation all have this form.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ngmm.priors.base import PriorPrecision


@dataclass(frozen=True)
class Blocks:
    """Sets of levels in the order in which they are drawn. The last few are the block's children.

    A short set is padded in front of its children, with any of its own levels.
    """

    levels: Tensor  # (blocks, width)
    is_real: Tensor  # (blocks, width)
    children: int

    def of_children(self, values: Tensor) -> Tensor:
        """Each child's own entry of (..., children, width) rows."""
        return values[..., -self.children :].diagonal(dim1=-2, dim2=-1)


@dataclass(frozen=True)
class Regressions:
    """The rows of B for the children of some `Blocks`. They are zero in the padding."""

    rows: Tensor  # (patterns, children, width)
    slopes: Tensor  # (parameters, patterns, children, width)
    pattern: Tensor | None = None  # (blocks,) each one's, if they share any


def regress(covariance: Tensor, slopes: Tensor, is_real: Tensor, children: int) -> Regressions:
    """From blocks' covariances, (blocks, width, width), and their slopes in each parameter.

    The padding must be independent of the rest.
    """
    upper, failed = torch.linalg.cholesky_ex(covariance.mT, upper=True)  # in LAPACK's own order
    lower = (upper.fill_(torch.nan) if failed.any() else upper).mT
    picks = torch.eye(lower.shape[1], dtype=torch.float64)[-children:]
    rows = torch.linalg.solve_triangular(lower, picks, upper=False, left=False)
    # The inverse factor moves by minus the lower half of (inverse dK inverse'), times itself.
    half, moved = picks.flip(1).cumsum(1).flip(1) - picks / 2, rows @ slopes
    if children == lower.shape[1]:
        moved = (moved @ rows.mT).mul_(half) @ rows
    else:
        # All parameters' rows stand in one matrix a block, or its factor would be copied for each.
        joined = moved.transpose(0, 1).flatten(1, 2).mT
        joined = torch.linalg.solve_triangular(lower, joined, upper=False)
        joined = joined.mul_(half.repeat(len(slopes), 1).T)
        joined = torch.linalg.solve_triangular(lower.mT, joined, upper=True).mT
        moved = joined.unflatten(1, (len(slopes), children)).transpose(0, 1).contiguous()
    return Regressions(rows * is_real[:, -children:, None], moved.neg_())


class Graph:
    """Where the entries of B lie. Each level is a child once, and after its parents."""

    def __init__(self, size: int, blocks: list[Blocks]) -> None:
        self.size, self.blocks = size, blocks
        self.is_child = [x.is_real[:, -x.children :] for x in blocks]
        self.order = self.children([x.levels[:, -x.children :] for x in blocks])
        self.position = torch.empty_like(self.order).scatter_(0, self.order, torch.arange(size))
        self.is_ordered = bool((self.order.diff() > 0).all())

    def children(self, values: list[Tensor]) -> Tensor:
        """From (blocks, children, ...) for each of `blocks`, to the levels in their order."""
        return torch.cat([x[real] for x, real in zip(values, self.is_child, strict=True)])

    def matrix(self, rows: list[Tensor]) -> sparse.csr_array:
        """B, with its rows and columns in the order of drawing, and so lower triangular."""
        places, columns, starts = self._entries
        values = torch.cat([x.ravel() for x in rows]).numpy()[places]
        return sparse.csr_array((values, columns, starts), shape=(self.size, self.size))

    @cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, columns, kept = [], [], []
        for x, is_child in zip(self.blocks, self.is_child, strict=True):
            width, at = x.levels.shape[1], self.position[x.levels]
            is_earlier = torch.ones(width, width, dtype=torch.bool).tril()[-x.children :]
            kept.append(own := is_child[:, :, None] & x.is_real[:, None] & is_earlier)
            rows.append(at[:, -x.children :, None].expand_as(own)[own])
            columns.append(at[:, None].expand_as(own)[own])
        places = np.flatnonzero(torch.cat([x.ravel() for x in kept]))
        where = tuple(torch.cat(x).int().numpy() for x in (rows, columns))
        found = sparse.csr_array((places + 1, where), shape=(self.size, self.size))
        found.sort_indices()  # or scipy 1.13 would do so later, to indices that every B shares
        return found.data - 1, found.indices, found.indptr


class Conditionals(PriorPrecision):
    """Q = B'B."""

    def __init__(self, graph: Graph, regressions: list[Regressions]) -> None:
        self.graph, self.regressions = graph, regressions
        self._rows = [_by_block(x.rows, x) for x in regressions]
        diagonal = [x.of_children(rows) for x, rows in zip(graph.blocks, self._rows, strict=True)]
        self.logdet = 2 * graph.children(diagonal).log().sum()

    @cached_property
    def matrices(self) -> list[Tensor]:  # type: ignore[override]
        return [_by_block(_products(x.rows), x) for x in self.regressions]

    def times(self, columns: Tensor) -> Tensor:
        return self._restored(self._transpose @ (self._root @ self._ordered(columns)))

    def solve(self, columns: Tensor) -> Tensor:
        half = self._triangle.solve(self._ordered(columns))
        return self._restored(self._triangle.solve(half, trans="T"))

    def whiten(self, columns: Tensor) -> Tensor:
        return self._restored(self._root @ self._ordered(columns))

    def correlate(self, noise: Tensor) -> Tensor:
        return self._restored(self._triangle.solve(self._ordered(noise), trans="T"))

    def as_sparse(self) -> sparse.csr_array:
        root = self._root[:, self.graph.position.numpy()]
        return (root.T @ root).tocsr()

    def slopes(self, columns: Tensor) -> Iterator[Tensor]:
        x = self._ordered(columns)
        whitened = self._root @ x
        for k in range(len(self.regressions[0].slopes)):
            moved = self.graph.matrix([_by_block(own.slopes[k], own) for own in self.regressions])
            yield self._restored(moved.T @ whitened + self._transpose @ (moved @ x))

    def scores(self, moments: Iterable[Tensor]) -> Tensor:
        """Blocks that share a pattern have their scores on the first of them."""
        found = []
        parts = self.graph.blocks, self.regressions, self._rows, moments
        for blocks, own, rows, second in zip(*parts, strict=True):
            pull = (rows @ second).neg_()
            blocks.of_children(pull).add_(blocks.of_children(rows).reciprocal().nan_to_num(0, 0))
            if own.pattern is None:
                found.append((own.slopes * pull).sum(dim=3).permute(1, 2, 0))
                continue
            pulls = torch.zeros_like(own.rows).index_add_(0, own.pattern, pull)
            found.append(shares := pull.new_zeros(*pull.shape[:2], len(own.slopes)))
            shares[0, -1] = own.slopes.flatten(1) @ pulls.ravel()
        return self.graph.children(found)[self.graph.position]

    @cached_property
    def _root(self) -> sparse.csr_array:
        return self.graph.matrix(self._rows)

    @cached_property
    def _transpose(self) -> sparse.csc_array:
        return self._root.T

    @cached_property
    def _triangle(self) -> Any:
        """SuperLU's handle on B', which is its own factor. A B that is NaN stands as I."""
        from scipy.sparse.linalg import splu

        matrix = self._transpose if self.logdet.isfinite() else sparse.eye_array(self.graph.size)
        options = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0, "relax": 1, "panel_size": 1}
        return splu(matrix.tocsc(), **options, options={"Equil": False, "SymmetricMode": True})

    def __getstate__(self) -> dict[str, Any]:
        """SuperLU cannot be pickled, and Dask would try for ever to move a worker's objective."""
        return {name: value for name, value in self.__dict__.items() if name != "_triangle"}

    def _ordered(self, columns: Tensor) -> np.ndarray:
        graph = self.graph
        return (columns if graph.is_ordered else columns.index_select(0, graph.order)).numpy()

    def _restored(self, columns: np.ndarray) -> Tensor:
        found, graph = torch.from_numpy(np.ascontiguousarray(columns)), self.graph
        return found if graph.is_ordered else found.index_select(0, graph.position)


def _by_block(values: Tensor, regressions: Regressions) -> Tensor:
    return values if regressions.pattern is None else values.index_select(0, regressions.pattern)


def _products(rows: Tensor) -> Tensor:
    return rows.mT * rows if rows.shape[1] == 1 else rows.mT @ rows
