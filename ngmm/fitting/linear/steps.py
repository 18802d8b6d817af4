"""The moves of Newton's method."""

import math

import torch
from torch import Tensor

from ngmm.fitting.objectives.objective import Evaluation, Objective


def newton_step(information: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
    """Newton's step with every curvature made positive, and the most negative one's direction."""
    if not len(gradient):
        return gradient, None
    diagonal = information.diagonal().abs()
    scale = diagonal.clamp(min=1e-8).rsqrt()
    curvatures, axes = torch.linalg.eigh(information * scale * scale[:, None])
    step = scale * (axes @ (axes.T @ (scale * gradient) / curvatures.abs().clamp(min=1e-10)))
    return step, scale * axes[:, 0] if curvatures[0] < -1e-6 else None


def line_search(
    objective: Objective, params: Tensor, here: Evaluation, step: Tensor, coarse: bool
) -> tuple[Tensor, Evaluation, bool] | None:
    """Shorten the step until it helps."""
    for attempt in range(25):
        there = objective.evaluate(params + step, coarse=coarse)
        promised, gained = float(step @ here.gradient), there.value - here.value
        if is_finite(there):
            # Where the values cannot tell, a flatter slope along the step shows progress.
            flatter = abs(float(step @ there.gradient)) < 0.9 * promised
            if gained > 1e-4 * promised or (flatter and gained > -noise(here)):
                return step, there, attempt == 0
        if promised < (1.0 if coarse else noise(here) / 1000):
            break
        parabola = 0.5 * promised / (promised - gained) if gained < 0 else 0.5
        step = step * min(max(parabola, 0.25), 0.5)
    return None


def leave_saddle(
    objective: Objective, params: Tensor, here: Evaluation, downhill: Tensor, coarse: bool
) -> tuple[Tensor, Evaluation] | None:
    """Leave a saddle. A zero variance is always stationary, even where it is not the best."""
    for length in (0.3, 0.03, 0.003):
        trial = params + downhill * (length / float(downhill.norm()))
        there = objective.evaluate(trial, coarse=coarse)
        if is_finite(there) and there.value > here.value + 1e-7:
            return trial, there
    return None


def secant(information: Tensor, correction: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """The BFGS update of an approximate information, as a correction to it."""
    pushed = (information + correction) @ step
    if step @ change <= 0 or step @ pushed <= 0:
        return 0 * correction
    return (
        correction + change.outer(change) / (step @ change) - pushed.outer(pushed) / (step @ pushed)
    )


def noise(evaluation: Evaluation) -> float:
    """How far values may disagree with gradients, through rounding and the grid's error."""
    error = evaluation.error if math.isfinite(evaluation.error) else 0.0
    return 1e-7 + 1e-11 * abs(evaluation.value) + max(min(10 * error, 0.05), error / 2)


def information_of(evaluation: Evaluation) -> Tensor:
    assert evaluation.information is not None
    return evaluation.information


def is_finite(evaluation: Evaluation) -> bool:
    return math.isfinite(
        evaluation.value + float(evaluation.gradient.sum() + information_of(evaluation).sum())
    )
