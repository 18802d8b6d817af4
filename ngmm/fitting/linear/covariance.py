"""The covariance of the estimates."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ngmm.fitting.objectives.objective import Objective
from ngmm.likelihood.choice import integrator_named

_STEP = 1e-3  # in standard errors
_MOST_CENTRAL = 8  # parameters for which the second set of evaluations is cheap
# Expectation propagation's gradient has a few digits, so its steps are long. With a small standard
# error they are still short in the parameter's own units, and need only one side.
_LONG_STEP, _LONGEST, _SURE = 0.1, 0.004, 0.1
_CHECKS, _CHECKED_ERROR = 2, 0.01  # a standard error is then within half a percent


def difference_hessian(
    objective: Objective, params: Tensor, guess: Tensor, first: int, coarse: bool = False
) -> Tensor:
    """Minus the Hessian, from the gradient. `guess` is right among the `first` parameters."""
    return _Differences(objective, params, guess, coarse).hessian(range(first, len(params)))


def checked_hessian(
    objective: Objective, params: Tensor, guess: Tensor, linear: int, coarse: bool
) -> Tensor:
    """The same in fewer steps, if `guess` proves right among the linear terms after the first.

    Along a random direction of unit standard errors, its error is about the norm of all its errors.
    """
    differences = _Differences(objective, params, guess, coarse)
    lower, failed = torch.linalg.cholesky_ex(guess[1:linear, 1:linear])
    if linear <= _CHECKS + 2 or failed:
        return differences.hessian(range(len(params)))
    signs = torch.tensor(np.random.default_rng(0).choice([-1.0, 1.0], (linear - 1, _CHECKS)))
    for direction in torch.linalg.solve_triangular(lower.T, signs, upper=True).T:
        whole = torch.nn.functional.pad(direction, (1, len(params) - linear))
        gap = (differences.along(whole) - guess @ whole)[1:linear, None]
        if not torch.linalg.solve_triangular(lower, gap, upper=False).norm() < _CHECKED_ERROR:
            return differences.hessian(range(len(params)))
    return differences.hessian([0, *range(linear, len(params))])


class _Differences:
    def __init__(self, objective: Objective, params: Tensor, guess: Tensor, coarse: bool) -> None:
        self.objective, self.params, self.guess, self.coarse = objective, params, guess, coarse

    def hessian(self, places: Sequence[int]) -> Tensor:
        """The guess, with these rows and columns replaced."""
        found, axes = self.guess.clone(), torch.eye(len(self.params), dtype=torch.float64)
        own = list(places)
        columns = torch.stack([self.along(axes[k], len(own) <= _MOST_CENTRAL) for k in own])
        found[own], found[:, own] = columns, columns.T
        return (found + found.T) / 2 if found.isfinite().all() else self.guess

    def along(self, direction: Tensor, is_central: bool = True) -> Tensor:
        """Minus the Hessian times a direction."""
        error, length = (direction @ self.guess @ direction).abs().rsqrt(), direction.norm()
        size = _STEP * torch.fmin(error, 1 / length)
        if integrator_named(self.objective.method).noisy_gradient:
            is_central = not error * length < _SURE
            size = torch.fmin(_LONG_STEP * error, _LONGEST * (1 + 2 * is_central) / length)
        behind = self._gradient(-size * direction) if is_central else self._here
        return (behind - self._gradient(size * direction)) / (size * (1 + is_central))

    @cached_property
    def _here(self) -> Tensor:
        return self._gradient(torch.zeros_like(self.params))

    def _gradient(self, step: Tensor) -> Tensor:
        return self.objective.evaluate(self.params + step, False, self.coarse).gradient


def invert(information: Tensor) -> Tensor:
    """A direction with no information gets a very large variance, not a pseudo-inverse's zero."""
    scale = information.diagonal().abs().clamp(min=1e-30).rsqrt()
    curvatures, axes = torch.linalg.eigh(information * scale * scale[:, None])
    return (axes / curvatures.abs().clamp(min=1e-12)) @ axes.T * scale * scale[:, None]
