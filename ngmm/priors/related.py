"""What the priors of named, related groups share: their labels, and a precision without a root."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from ngmm.priors.base import Prior, PriorPrecision
from ngmm.priors.standard import Groups
from ngmm.sparse.cholesky import Cholesky
from ngmm.sparse.fronts import Fronts


@dataclass(frozen=True, eq=False)
class Related:
    """A prior, with the labels of its levels in their order. This is what `random=` takes."""

    labels: pd.Index
    _prior: Prior

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self.labels):,} levels>"


class Linked(Groups):
    """Levels whose precision has entries on its diagonal and at some `pairs`, each listed once."""

    def __init__(self, codes: Tensor, size: int, pairs: Tensor) -> None:
        super().__init__(codes, size)
        self.cliques = [torch.arange(size)[:, None], pairs]
        self.fronts = Fronts(size, self.cliques)
        self.places = [self.fronts.places(x) for x in self.cliques]

    def variances(self, params: Tensor) -> Tensor:
        precision = self.precision(params)
        assert isinstance(precision, SparsePrecision)
        found = precision.cholesky.inverse(self.places[0]).ravel()
        return torch.cat([found, found.mean()[None]])


class SparsePrecision(PriorPrecision):
    """Q and each of its slopes are given as their entries on the diagonal, and at the pairs."""

    def __init__(
        self, levels: Linked, entries: tuple[Tensor, Tensor], *slopes: tuple[Tensor, Tensor]
    ) -> None:
        self.levels, self._slopes = levels, slopes
        self.matrices, self._matrix = _on_cliques(*entries), self._sparse(*entries)
        self.cholesky = Cholesky(levels.fronts, zip(levels.places, self.matrices, strict=True))
        self.logdet = self.cholesky.logdet

    def times(self, columns: Tensor) -> Tensor:
        return torch.from_numpy(self._matrix @ columns.numpy())

    def solve(self, columns: Tensor) -> Tensor:
        return self.cholesky.solve(columns)

    def whiten(self, columns: Tensor) -> Tensor:
        return self.cholesky.whiten(self.times(columns))

    def correlate(self, noise: Tensor) -> Tensor:
        return self.cholesky.correlate(noise)

    def slopes(self, columns: Tensor) -> Iterator[Tensor]:
        return (torch.from_numpy(self._sparse(*x) @ columns.numpy()) for x in self._slopes)

    def scores(self, moments: Iterable[Tensor]) -> Tensor:
        """All of it stands on the first level, as the levels cannot be taken apart."""
        inverses = map(self.cholesky.inverse, self.levels.places)
        gaps = [(inverse - second) / 2 for inverse, second in zip(inverses, moments, strict=True)]
        found = gaps[0].new_zeros(self.levels.size, len(self._slopes))
        for k, slope in enumerate(self._slopes):
            found[0, k] = sum(
                (x * gap).sum() for x, gap in zip(_on_cliques(*slope), gaps, strict=True)
            )
        return found

    def _sparse(self, diagonal: Tensor, between: Tensor) -> sparse.csr_array:
        where, shape = tuple(self.levels.cliques[1].T.numpy()), (self.levels.size,) * 2
        upper = sparse.csr_array((between.numpy(), where), shape=shape)
        return (upper + upper.T + sparse.diags_array(diagonal.numpy())).tocsr()


def _on_cliques(diagonal: Tensor, between: Tensor) -> list[Tensor]:
    return [
        diagonal[:, None, None],
        between[:, None, None] * (1 - torch.eye(2, dtype=torch.float64)),
    ]
