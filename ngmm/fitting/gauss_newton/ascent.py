"""Levenberg-Marquardt steps on a member's penalised likelihood."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ngmm.fitting.gauss_newton.allowance import reward
from ngmm.fitting.gauss_newton.member import Member, variance_mask
from ngmm.fitting.gauss_newton.posterior import Posterior
from ngmm.fitting.objective import Evaluation, Objective


class Ascent:
    """`member` is the last point that was accepted. Its prior may be changed between steps."""

    def __init__(
        self, objective: Objective, member: Member, draft: bool, damping: float = 0.0
    ) -> None:
        self.objective, self.member, self.draft = objective, member, draft
        self.damping, self.failures = damping, 0
        self._arrive(objective.evaluate(member.params, draft=draft))

    def _arrive(self, evaluation: Evaluation) -> None:
        assert evaluation.information is not None
        self.evaluation, self.information = evaluation, evaluation.information
        self.posterior = Posterior(self.member, self.information)

    def step(self) -> float:
        """Try one step, and take it if it gains. Returns the gain that it promised."""
        member, posterior = self.member, self.posterior
        precision = member.prior.precision
        before, slope, curvature = reward(member, member.params)
        gradient = self.evaluation.gradient + slope - precision * member.params
        move, index = torch.zeros_like(gradient), posterior.index
        factor = posterior.factorise(precision + self.damping)
        move[index] = torch.cholesky_solve(gradient[index, None], factor)[:, 0]
        promised = float(gradient @ move + self.damping * move @ move) / 2
        # The variances move apart from the weights, to which they are orthogonal near the optimum.
        index = variance_mask(member.model).nonzero()[:, 0]
        block = self.information[index][:, index] + curvature[index].diag()
        move[index] = _bounded_step(block, gradient[index]) / 4**self.failures
        promised += float(gradient[index] @ move[index]) / 2
        params = member.params + move
        trial = self.objective.evaluate(params, draft=self.draft)
        gain = trial.value - self.evaluation.value + reward(member, params)[0] - before
        gain -= float(precision @ (params**2 - member.params**2)) / 2
        assert trial.information is not None
        if gain > 0 and math.isfinite(gain + float(trial.information.sum())):
            self.damping *= max(1 / 3, 1 - (2 * min(gain / max(promised, 1e-300), 1) - 1) ** 3)
            self.member, self.failures = replace(member, params=params), 0
            self._arrive(trial)
        else:
            self.failures += 1
            self.damping = max(self.damping, 0.1) * 2 ** (1 + self.failures)
        return promised


def _bounded_step(information: Tensor, gradient: Tensor) -> Tensor:
    """Newton's step, uphill even where the curvature has the wrong sign, and at most 1 long."""
    values, vectors = torch.linalg.eigh(information)
    along = gradient @ vectors
    return vectors @ (along / torch.maximum(values.abs(), along.abs()).clamp(min=1e-12))
