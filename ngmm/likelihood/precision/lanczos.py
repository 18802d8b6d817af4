"""Conjugate gradients on many columns at once, and the Lanczos matrices that come with them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

_MOST_STEPS = 3000


@dataclass(frozen=True)
class Krylov:
    """A^-1 b for each column b. With T its Lanczos matrix, f(A) b is about |b| V f(T) e1."""

    solution: Tensor  # NaN if A is not positive definite, or the iteration does not converge
    lengths: Tensor  # (steps, columns) of the steps; zero once a column is done
    squares: Tensor  # (steps + 1, columns) of the residuals
    residuals: list[Tensor]  # V, but for signs and sizes; empty unless it was asked for

    def quadrature(self, function: Callable[[np.ndarray], np.ndarray]) -> Tensor:
        """b' f(A) b for each column."""
        return self._weights(function)[0] * self.squares[0]

    def apply(self, function: Callable[[np.ndarray], np.ndarray]) -> Tensor:
        """f(A) b."""
        sizes = (self.squares[0] / self.squares[:-1]).sqrt().nan_to_num(0, 0)
        weights = self._weights(function) * sizes
        total = torch.zeros_like(self.solution)
        for residual, own in zip(self.residuals, weights, strict=False):
            total.addcmul_(residual, own)
        return total

    def _weights(self, function: Callable[[np.ndarray], np.ndarray]) -> Tensor:
        """f(T) e1: (steps, columns)."""
        from scipy.linalg import eigh_tridiagonal

        if not self.solution.isfinite().all():
            return torch.full_like(self.lengths, math.nan)
        found = np.zeros(self.lengths.shape)
        for column, steps in enumerate(self.lengths.count_nonzero(dim=0).tolist()):
            if steps:
                inverses = 1 / self.lengths[:steps, column].numpy()
                squares = self.squares[:steps, column].numpy()
                ratios = squares[1:] / squares[:-1]
                diagonal = inverses + np.append(0, ratios * inverses[:-1])
                values, vectors = eigh_tridiagonal(diagonal, -np.sqrt(ratios) * inverses[:-1])
                found[:steps, column] = vectors @ (function(values) * vectors[0])
        return torch.from_numpy(found)


def conjugate_gradients(
    times: Callable[[Tensor], Tensor], right: Tensor, tolerance: float, basis: bool = False
) -> Krylov:
    """Each column stops when its residual has shrunk by the tolerance."""
    solution, residual, direction = torch.zeros_like(right), right, right
    lengths, squares, residuals = [], [right.square().sum(dim=0)], []
    goal, active = tolerance**2 * squares[0], squares[0] != 0
    for _ in range(_MOST_STEPS):
        image = times(direction)
        bend = (direction * image).sum(dim=0)
        lengths.append(torch.where(active, squares[-1] / bend, 0))
        residuals += [residual] * basis
        solution.addcmul_(direction, lengths[-1])
        residual = residual.addcmul(image, lengths[-1], value=-1)
        squares.append(residual.square().sum(dim=0))
        if not (bend > 0)[active].all():
            break
        active = active & ~(squares[-1] <= goal)
        if not active.any():
            return Krylov(solution, torch.stack(lengths), torch.stack(squares), residuals)
        direction = residual.addcmul(direction, torch.where(active, squares[-1] / squares[-2], 0))
    return Krylov(solution.fill_(math.nan), torch.stack(lengths), torch.stack(squares), residuals)
