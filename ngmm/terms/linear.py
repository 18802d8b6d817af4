"""Linear terms, in coordinates where the columns are uncorrelated and of unit size."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ngmm.terms.base import Term


@dataclass(frozen=True)
class Linear(Term):
    """The linear part of f. The user's coefficients are `unit * whitening @ params`."""

    whitening: Tensor  # (columns, kept); a dropped column's row is zero

    @property
    def size(self) -> int:
        return self.whitening.shape[1]

    @property
    def outputs(self) -> int:
        return 1

    @property
    def kept(self) -> np.ndarray:
        """Which columns were not dropped as collinear."""
        return self.whitening.any(dim=1).numpy()

    def prepare(self, inputs: np.ndarray) -> Tensor:
        return as_tensor(inputs) @ self.whitening

    def value(self, params: Tensor, prepared: Tensor) -> Tensor:
        return (prepared @ params)[:, None]

    def tangents(self, params: Tensor, prepared: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [(prepared, torch.arange(self.size))]


@dataclass(frozen=True)
class RandomLinear(Term):
    """Loadings z L, with L lower triangular, or diagonal for independent effects.

    L is unconstrained: a zero variance is an ordinary point, and a column's sign has no meaning.
    """

    whitening: Tensor  # (effects, rank); a dropped effect's row is zero
    correlated: bool

    @property
    def size(self) -> int:
        return self.outputs * (self.outputs + 1) // 2 if self.correlated else self.outputs

    @property
    def outputs(self) -> int:
        return self.whitening.shape[1]

    def entries(self) -> tuple[Tensor, Tensor]:
        """The row and column of each parameter in L, a column after another."""
        if not self.correlated:
            return torch.arange(self.outputs), torch.arange(self.outputs)
        columns, rows = torch.triu_indices(self.outputs, self.outputs)
        return rows, columns

    def factor(self, params: Tensor) -> Tensor:
        """L."""
        return params.new_zeros(self.outputs, self.outputs).index_put(self.entries(), params)

    def start(self, sd: float) -> Tensor:
        """The parameters of L = sd I."""
        rows, columns = self.entries()
        return sd * (rows == columns).double()

    def prepare(self, inputs: np.ndarray) -> Tensor:
        return as_tensor(inputs) @ self.whitening

    def value(self, params: Tensor, prepared: Tensor) -> Tensor:
        return prepared @ self.factor(params)

    def tangents(self, params: Tensor, prepared: Tensor) -> list[tuple[Tensor, Tensor]]:
        found, first = [], 0
        for a in range(self.outputs):
            columns = prepared[:, a:] if self.correlated else prepared[:, a : a + 1]
            found.append((columns, first + torch.arange(columns.shape[1])))
            first += columns.shape[1]
        return found


def as_tensor(array: np.ndarray) -> Tensor:
    """Share the memory where torch allows it."""
    shareable = array.flags.writeable and all(stride >= 0 for stride in array.strides)
    return torch.from_numpy(array if shareable else array.copy())
