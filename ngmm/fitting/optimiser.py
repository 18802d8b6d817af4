"""Newton's method, made safe far from the maximum."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ngmm.fitting.objective import Evaluation, Objective

_MOST_ITERATIONS = 100


@dataclass(frozen=True)
class Optimum:
    params: Tensor
    value: float
    error: float
    information: Tensor
    converged: bool
    values: list[float]  # at each iteration


def maximise(
    objective: Objective,
    params: Tensor,
    *,
    draft: bool = False,
    rough: bool = False,
    precision: float = 1e-6,
    hessian: Tensor | None = None,
    tick: Callable[[], None] = lambda: None,
    hopeless: Callable[[Tensor], bool] = lambda _: False,
    propose: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor] | None = None,
) -> Optimum:
    """Parameters should be scaled so that a change of 1 is large.

    A `rough` search stops early, to give another its start. Otherwise the last step is shorter than
    `precision`. `hessian`, if known at `params`, replaces an approximate information there.
    `propose(params, gradient, information, step)` may improve on Newton's step.
    """
    here = objective.evaluate(params, draft=draft)
    values, reach = [here.value], 1.0
    if not _is_finite(here):
        return Optimum(params, here.value, here.error, _information(here), False, values)
    correction = 0 * _information(here) if hessian is None else hessian - _information(here)
    converged = stalled = False
    for _ in range(15 if rough else _MOST_ITERATIONS):
        tick()
        if hopeless(params):
            break
        information = _information(here) + correction
        step, downhill = _direction(information, here.gradient)
        gain, length = float(step @ here.gradient), float(step.norm())
        if rough and (gain < 1e-2 or length < 0.1) or draft and gain < 0.1 and length < 0.03:
            params = params + step * (length < 0.1)
            break
        trusted = objective.exact_information or hessian is not None
        if gain < (1e-4 if draft else 1e-12) or (gain < 0.05 and length < precision):
            escaped = _escape(objective, params, here, downhill, draft) if trusted else None
            if escaped is not None:
                params, here = escaped
                continue
            # The error after this last step is about its square, so it needs no evaluation.
            params = params + step if length < 1e-2 else params
            return Optimum(
                params, here.value + gain / 2, here.error, _information(here), True, values
            )

        if propose is not None:
            other = propose(params, here.gradient, information, step)
            step = other if other @ here.gradient > 0 else step
        step = step * min(1.0, reach / float(step.norm()))
        if stalled and here.error > 1e-3 and gain < min(here.error, 0.05) / 10:
            converged = True  # as far as so rough an integral can tell
            break
        found = _search(objective, params, here, step, draft)
        if found is None and correction.any() and gain > 1e-6:
            correction = 0 * correction
            continue
        if found is None:
            # No step helps. That is convergence if what is left is below what can be measured.
            converged = gain < 1e-5 + _noise(here)
            break
        step, there, whole = found
        stalled = not whole or len(values) > 6
        reach = max(reach, 2 * float(step.norm())) if whole else max(float(step.norm()), 0.05)
        if not objective.exact_information:
            near = gain < 4  # further out, the curvature changes faster than it can be learnt
            change = here.gradient - there.gradient
            correction = _secant(_information(there), correction * near, step, change) * near
        params, here = params + step, there
        values.append(here.value)
        if len(values) > 12 and abs(values[-1] - values[-12]) < 1e-9 and gain < 1e-6:
            converged = True
            break
    return Optimum(params, here.value, here.error, _information(here), converged, values)


def _direction(information: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
    """Newton's step with every curvature made positive, and the most negative one's direction."""
    if not len(gradient):
        return gradient, None
    diagonal = information.diagonal().abs()
    scale = diagonal.clamp(min=1e-8).rsqrt()
    curvatures, axes = torch.linalg.eigh(information * scale * scale[:, None])
    step = scale * (axes @ (axes.T @ (scale * gradient) / curvatures.abs().clamp(min=1e-10)))
    return step, scale * axes[:, 0] if curvatures[0] < -1e-6 else None


def _search(
    objective: Objective, params: Tensor, here: Evaluation, step: Tensor, draft: bool
) -> tuple[Tensor, Evaluation, bool] | None:
    """Shorten the step until it helps."""
    for attempt in range(25):
        there = objective.evaluate(params + step, draft=draft)
        promised, gained = float(step @ here.gradient), there.value - here.value
        if _is_finite(there):
            # Where the values cannot tell, a flatter slope along the step shows progress.
            flatter = abs(float(step @ there.gradient)) < 0.9 * promised
            if gained > 1e-4 * promised or (flatter and gained > -_noise(here)):
                return step, there, attempt == 0
        if promised < (1.0 if draft else _noise(here) / 1000):
            break
        parabola = 0.5 * promised / (promised - gained) if gained < 0 else 0.5
        step = step * min(max(parabola, 0.25), 0.5)
    return None


def _escape(
    objective: Objective, params: Tensor, here: Evaluation, downhill: Tensor | None, draft: bool
) -> tuple[Tensor, Evaluation] | None:
    """Leave a saddle. A zero variance is always stationary, even where it is not the best."""
    if downhill is None:
        return None
    for length in (0.3, 0.03, 0.003):
        trial = params + downhill * (length / float(downhill.norm()))
        there = objective.evaluate(trial, draft=draft)
        if _is_finite(there) and there.value > here.value + 1e-7:
            return trial, there
    return None


def _secant(information: Tensor, correction: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """The BFGS update of an approximate information, as a correction to it."""
    pushed = (information + correction) @ step
    if step @ change <= 0 or step @ pushed <= 0:
        return 0 * correction
    return (
        correction + change.outer(change) / (step @ change) - pushed.outer(pushed) / (step @ pushed)
    )


def _noise(evaluation: Evaluation) -> float:
    """How far values may disagree with gradients, through rounding and the grid's error."""
    error = evaluation.error if math.isfinite(evaluation.error) else 0.0
    return 1e-7 + 1e-11 * abs(evaluation.value) + min(10 * error, 0.05)


def _information(evaluation: Evaluation) -> Tensor:
    assert evaluation.information is not None
    return evaluation.information


def _is_finite(evaluation: Evaluation) -> bool:
    return math.isfinite(
        evaluation.value + float(evaluation.gradient.sum() + _information(evaluation).sum())
    )
