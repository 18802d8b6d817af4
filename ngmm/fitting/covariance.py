"""The covariance of the estimates."""

import torch
from torch import Tensor

from ngmm.fitting.objective import Objective

_STEP = 1e-3  # in standard errors
_MOST_CENTRAL = 8  # parameters for which the second set of evaluations is cheap
# Expectation propagation's gradient has a few digits, so its steps are long. One that is not also
# long in the parameter's own units needs only one side.
_LONG_STEP, _LONGEST, _LONGEST_ONE_SIDED = 0.1, 0.01, 0.004


def difference_hessian(objective: Objective, params: Tensor, guess: Tensor, first: int) -> Tensor:
    """Minus the Hessian, from the gradient. `guess` is right among the `first` parameters."""

    def gradient(at: Tensor) -> Tensor:
        return objective.evaluate(at, information=False).gradient

    errors = guess.diagonal().abs().rsqrt()[first:]
    sizes = (_STEP * errors).clamp(max=_STEP)
    central = torch.full_like(sizes, len(sizes) <= _MOST_CENTRAL, dtype=torch.bool)
    if objective.method == "ep":
        sizes = (_LONG_STEP * errors).clamp(max=_LONGEST)
        central = sizes > _LONGEST_ONE_SIDED
    here, found = None if central.all() else gradient(params), guess.clone()
    for place, (size, is_central) in enumerate(zip(sizes, central, strict=True), first):
        step = size * (torch.arange(len(params)) == place)
        behind = gradient(params - step) if is_central or here is None else here
        found[:, place] = (behind - gradient(params + step)) / (size * (1 + is_central))
    found[first:, :first] = found[:first, first:].T
    return (found + found.T) / 2 if found.isfinite().all() else guess


def invert(information: Tensor) -> Tensor:
    """A direction with no information gets a very large variance, not a pseudo-inverse's zero."""
    scale = information.diagonal().abs().clamp(min=1e-30).rsqrt()
    curvatures, axes = torch.linalg.eigh(information * scale * scale[:, None])
    return (axes / curvatures.abs().clamp(min=1e-12)) @ axes.T * scale * scale[:, None]
