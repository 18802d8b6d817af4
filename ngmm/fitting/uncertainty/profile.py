"""Profile likelihood intervals for any smooth function of a linear model's parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from scipy import special
from torch import Tensor

from ngmm.fitting.estimate import Settings, Solution
from ngmm.fitting.linear.newton import fit_linear
from ngmm.fitting.linear.optimiser import maximise
from ngmm.fitting.linear.variances import diagonals
from ngmm.fitting.objectives.objective import Evaluation, Objective
from ngmm.fitting.progress import Progress
from ngmm.fitting.source import Source

_PENALTY_STRENGTH = 30.0  # of the penalty that moves a quantity, over the likelihood's curvature
_TOLERANCE = 2e-3  # in the root of the likelihood ratio; the last step squares it
_MOST_POINTS = 30
_LONGEST_STEP = 1.0  # in the parameters, which are scaled so that a change of 1 is large
_LEAST_START = 0.05  # for a standard deviation, since zero is a stationary point


@dataclass(frozen=True)
class Quantity:
    function: Callable[[Tensor], Tensor]  # of the parameters; autograd must follow it
    size: float  # a change that would count as large
    low: float = -math.inf
    high: float = math.inf

    def derivatives(self, params: Tensor) -> tuple[float, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            at = params.clone().requires_grad_()
            value = self.function(at)
            return float(value.detach()), torch.autograd.grad(value, at)[0].nan_to_num(0.0)


class Profiler:
    """As in lme4, the profile is that of maximum likelihood, for a REML fit too."""

    def __init__(self, source: Source, solution: Solution, settings: Settings) -> None:
        model, settings = solution.model, replace(settings, reml=False, cov_type="model")
        self.solution = fit_linear(source, model, solution.params, settings, Progress(False))
        self.objective = source.objective(model, settings.method)
        self.top = self.objective.evaluate(self.solution.params, information=False).value
        self.scales = diagonals(model)[0]

    def interval(self, quantity: Quantity, level: float) -> tuple[float, float]:
        """NaN for an end that could not be found."""
        assert self.solution.covariance is not None
        centre, gradient = quantity.derivatives(self.solution.params)
        se = float(gradient @ self.solution.covariance @ gradient) ** 0.5
        if math.isfinite(quantity.low) and not 1e-4 * quantity.size < se < quantity.size / 2:
            se = quantity.size / 4  # at or near a boundary, Wald's error is no guide
        # Under separation Wald's error is astronomical, and the finite end is a few steps away.
        se = min(se, quantity.size, _LONGEST_STEP * float(gradient.norm()) or math.inf)
        root = float(special.ndtri((1 + level) / 2))
        return self._end(quantity, centre, -se, root), self._end(quantity, centre, se, root)

    def _end(self, quantity: Quantity, centre: float, se: float, root: float) -> float:
        """Every maximum under a penalty on the quantity is a point of its profile."""
        limit = quantity.low if se < 0 else quantity.high
        params, inside, outside = self.solution.params, (0.0, centre, 0.0), None
        reach, strength = root, _PENALTY_STRENGTH / se**2
        for _ in range(_MOST_POINTS):
            start = params.clone()
            start[self.scales] = start[self.scales].where(
                start[self.scales].abs() > 1e-3, _LEAST_START
            )
            penalised = _PenalisedLikelihood(
                self.objective, quantity, centre + reach * se, strength
            )
            found = maximise(penalised, start, precision=1e-5)
            if not math.isfinite(found.value):
                reach = (reach + inside[0]) / 2
                continue
            params, value = found.params, quantity.derivatives(found.params)[0]
            loglik = found.value + strength * (value - penalised.target) ** 2 / 2
            point = reach, value, max(2 * (self.top - loglik), 0) ** 0.5
            if abs(point[2] - root) < _TOLERANCE:
                # Newton's step: at a maximum, the profile's slope balances the penalty's.
                return value + (root - point[2]) * point[2] / (
                    strength * (penalised.target - value)
                )
            if point[2] < root and abs(value - limit) < 1e-3 * abs(se):
                return limit
            inside, outside = (point, outside) if point[2] < root else (inside, point)
            if outside is None:
                reach *= min(max(root / max(point[2], 1e-3), 1.02), 3)
                if reach > 1e4:
                    return limit
                continue
            share = (root - inside[2]) / (outside[2] - inside[2])
            if abs(outside[1] - inside[1]) < 1e-2 * abs(se):
                return inside[1] + share * (outside[1] - inside[1])
            reach = inside[0] + min(max(share, 0.02), 0.98) * (outside[0] - inside[0])
        return math.nan if outside is None else inside[1] + share * (outside[1] - inside[1])


class _PenalisedLikelihood:
    """The log-likelihood, less strength (quantity - target)^2 / 2."""

    exact_information = False  # it leaves out the quantity's own curvature

    def __init__(self, objective: Objective, quantity: Quantity, target: float, strength: float):
        self.objective, self.method, self.quantity = objective, objective.method, quantity
        self.target, self.strength = target, strength

    def evaluate(
        self, params: Tensor, information: bool = True, coarse: bool = False
    ) -> Evaluation:
        found = self.objective.evaluate(params, information, coarse)
        value, slope = self.quantity.derivatives(params)
        pull, matrix = self.strength * (value - self.target), found.information
        return Evaluation(
            found.value - pull * (value - self.target) / 2,
            found.error,
            found.gradient - pull * slope,
            None if matrix is None else matrix + self.strength * slope.outer(slope),
        )
