"""Newton's method, made safe far from the maximum."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ngmm.fitting.linear.steps import (
    information_of,
    is_finite,
    leave_saddle,
    line_search,
    newton_step,
    noise,
    secant,
)
from ngmm.fitting.objectives.objective import Evaluation, Objective
from ngmm.likelihood.choice import integrator_named

_MOST_ITERATIONS, _MOST_ROUGH_ITERATIONS = 100, 15
_RIDGE_STEPS = 8  # so many steps that fall short, on a slope that steepens, show a pole


@dataclass(frozen=True)
class Optimum:
    params: Tensor
    value: float
    error: float
    information: Tensor
    converged: bool
    values: list[float]  # at each iteration
    learnt: Tensor | None = None  # what the steps suggest that an approximate information lacks
    met_pole: bool = False  # whether the search gave up on a value that rises without bound


@dataclass(frozen=True)
class _StoppingRules:
    """`gain` is twice the rise that Newton's step promises, and `length` is the step's."""

    coarse: bool
    rough: bool
    precision: float
    least_gain: float

    def is_good_start(self, gain: float, length: float) -> bool:
        """For a search whose result only starts another."""
        if self.rough and (gain < 1e-2 or length < 0.1):
            return True
        # What a step leaves is about its square, however many rows make its gain large.
        return self.coarse and length < (0.03 if gain < 0.1 else 0.01)

    def is_stationary(self, gain: float, length: float) -> bool:
        return gain < (1e-4 if self.coarse else self.least_gain) or (
            gain < 0.05 and length < self.precision
        )

    def is_within_error(self, gain: float, here: Evaluation) -> bool:
        """Converged, as far as so rough an integral can tell."""
        return here.error > 1e-3 and gain < min(here.error, 0.05) / 10

    def is_within_noise(self, gain: float, here: Evaluation) -> bool:
        """When no step helps: whether what is left is below what can be measured."""
        return gain < 1e-5 + noise(here)

    def is_level(self, gain: float, values: list[float]) -> bool:
        """A dozen steps have gained nothing."""
        return len(values) > 12 and abs(values[-1] - values[-12]) < 1e-9 and gain < 1e-6


def maximise(
    objective: Objective,
    params: Tensor,
    *,
    coarse: bool = False,
    rough: bool = False,
    has_poles: bool = False,
    precision: float = 1e-6,
    least_gain: float = 1e-12,
    hessian: Tensor | None = None,
    learnt: Tensor | None = None,
    tick: Callable[[], None] = lambda: None,
    hopeless: Callable[[Tensor], bool] = lambda _: False,
    propose: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor] | None = None,
) -> Optimum:
    """Parameters should be scaled so that a change of 1 is large.

    A `rough` search stops early, to give another its start. Otherwise the last step is shorter than
    `precision`. `hessian`, if known at `params`, replaces an approximate information there;
    an earlier search's `learnt` adds to it.
    `propose(params, gradient, information, step)` may improve on Newton's step.
    If the objective `has_poles`, the search gives up on nearing one.
    """
    path, rules = (
        _Path(objective, params, coarse, hessian),
        _StoppingRules(coarse, rough, precision, least_gain),
    )
    if hessian is None and learnt is not None:
        path.correction = learnt
    if not is_finite(path.here):
        return path.end(converged=False)
    for _ in range(_MOST_ROUGH_ITERATIONS if rough else _MOST_ITERATIONS):
        tick()
        if hopeless(path.params):
            break
        if has_poles and path.nears_pole():
            return replace(path.end(converged=False), met_pole=True)
        here, information = path.here, information_of(path.here) + path.correction
        step, downhill = newton_step(information, here.gradient)
        gain, length = float(step @ here.gradient), float(step.norm())
        if rules.is_good_start(gain, length):
            return path.end(converged=False, step=step * (length < 0.1))
        if rules.is_stationary(gain, length):
            if path.escapes(downhill):
                continue
            # The error after this last step is about its square, so it needs no evaluation.
            return path.end(converged=True, step=step * (length < 1e-2), rise=gain / 2)
        if (
            path.is_slow
            and not integrator_named(objective.method).noisy_gradient
            and rules.is_within_error(gain, here)
        ):
            return path.end(converged=True)
        if propose is not None:
            other = propose(path.params, here.gradient, information, step)
            step = other if other @ here.gradient > 0 else step
        if path.advances(step, gain):
            if rules.is_level(gain, path.values):
                return path.end(converged=True)
        elif path.correction.any() and gain > 1e-6:
            path.correction = torch.zeros_like(path.correction)
        else:
            return path.end(converged=rules.is_within_noise(gain, here))
    return path.end(converged=False)


class _Path:
    """Where a search is, and what it has learnt on the way."""

    def __init__(
        self, objective: Objective, params: Tensor, coarse: bool, hessian: Tensor | None
    ) -> None:
        self.objective, self.params, self.coarse = objective, params, coarse
        self.here = objective.evaluate(params, coarse=coarse)
        self.values, self.is_slow = [self.here.value], False
        self.radius = 1.0  # the longest step that is trusted
        self.short_slopes: list[float] = []  # the gradient's size after each step that fell short
        self.is_trusted = objective.exact_information or hessian is not None
        own = information_of(self.here)
        self.correction = torch.zeros_like(own) if hessian is None else hessian - own

    def nears_pole(self) -> bool:
        """Whether the slope grows as the steps shrink.

        Laplace's value has a pole wherever a group's posterior turns flat at its mode, as it does
        on its way to two modes. A search would creep towards that for ever.
        """
        slopes = self.short_slopes
        return len(slopes) >= _RIDGE_STEPS and min(slopes[-3:]) > max(2 * min(slopes), 1)

    def escapes(self, downhill: Tensor | None) -> bool:
        """Leave a saddle, if this is one."""
        if downhill is None or not self.is_trusted:
            return False
        found = leave_saddle(self.objective, self.params, self.here, downhill, self.coarse)
        self.params, self.here = found or (self.params, self.here)
        return found is not None

    def advances(self, step: Tensor, gain: float) -> bool:
        """Take as much of the step as helps, if any does."""
        step = step * min(1.0, self.radius / float(step.norm()))
        if (
            found := line_search(self.objective, self.params, self.here, step, self.coarse)
        ) is None:
            return False
        step, there, whole = found
        self.is_slow, length = not whole or len(self.values) > 6, float(step.norm())
        if not whole:
            self.short_slopes.append(float(there.gradient.norm()))
        self.radius = max(self.radius, 2 * length) if whole else max(length, 0.05)
        if not self.objective.exact_information:
            near = gain < 4  # further out, the curvature changes faster than it can be learnt
            change = self.here.gradient - there.gradient
            learnt = secant(information_of(there), self.correction * near, step, change)
            self.correction = learnt * near
        self.params, self.here = self.params + step, there
        self.values.append(there.value)
        return True

    def end(self, converged: bool, step: Tensor | float = 0.0, rise: float = 0.0) -> Optimum:
        here = self.here
        found = self.params + step, here.value + rise, here.error, information_of(here)
        return Optimum(*found, converged, self.values, self.correction)
