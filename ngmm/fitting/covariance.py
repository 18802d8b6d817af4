"""The covariance of the estimates."""

import torch
from torch import Tensor

from ngmm.fitting.objective import Objective

_STEP = 1e-3  # in standard errors
_MOST_CENTRAL = 8  # parameters for which the second set of evaluations is cheap


def difference_hessian(objective: Objective, params: Tensor, guess: Tensor, first: int) -> Tensor:
    """Minus the Hessian, from the exact gradient. `guess` is right among the `first` parameters."""

    def gradient(at: Tensor) -> Tensor:
        return objective.evaluate(at, information=False).gradient

    steps = (_STEP * guess.diagonal().abs().rsqrt()).clamp(max=_STEP).diag()[first:]
    here = None if len(steps) <= _MOST_CENTRAL else gradient(params)
    found = guess.clone()
    for place, step in enumerate(steps, first):
        behind = gradient(params - step) if here is None else here
        span = step[place] * (2 if here is None else 1)
        found[:, place] = (behind - gradient(params + step)) / span
    found[first:, :first] = found[:first, first:].T
    return (found + found.T) / 2 if found.isfinite().all() else guess


def invert(information: Tensor) -> Tensor:
    """A direction with no information gets a very large variance, not a pseudo-inverse's zero."""
    scale = information.diagonal().abs().clamp(min=1e-30).rsqrt()
    curvatures, axes = torch.linalg.eigh(information * scale * scale[:, None])
    return (axes / curvatures.abs().clamp(min=1e-12)) @ axes.T * scale * scale[:, None]
