"""Levenberg-Marquardt steps on a candidate's penalised likelihood."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ngmm.fitting.gauss_newton.candidate import CandidateModel
from ngmm.fitting.gauss_newton.posterior import WeightPosterior
from ngmm.fitting.gauss_newton.spectrum import random_walk_prior
from ngmm.fitting.gauss_newton.variance_correction import reward
from ngmm.fitting.objectives.objective import Evaluation, Objective


class Marquardt:
    """`candidate` is the last point that was accepted. Its prior may be changed between steps."""

    def __init__(
        self, objective: Objective, candidate: CandidateModel, coarse: bool, damping: float = 0.0
    ) -> None:
        self.objective, self.candidate, self.coarse = objective, candidate, coarse
        self.damping, self.failures = damping, 0
        self._arrive(objective.evaluate(candidate.params, coarse=coarse))

    def _arrive(self, evaluation: Evaluation) -> None:
        assert evaluation.information is not None
        self.evaluation, self.information = evaluation, evaluation.information
        self.posterior = WeightPosterior(self.candidate, self.information)

    def step(self) -> float:
        """Try one step, and take it if it gains. Returns the gain that it promised."""
        candidate, posterior = self.candidate, self.posterior
        precision = candidate.prior.precision
        before, slope, curvature = _further(candidate, candidate.params)
        gradient = self.evaluation.gradient + slope - precision * candidate.params
        move, index = torch.zeros_like(gradient), posterior.index
        factor = posterior.factorise(precision + curvature + self.damping)
        move[index] = torch.cholesky_solve(gradient[index, None], factor)[:, 0]
        promised = float(gradient @ move + self.damping * move @ move) / 2
        # The variances take a bounded step of their own, and the weights follow them.
        own = candidate.model.is_variance.nonzero()[:, 0]
        cross = self.information[index][:, own] * (not candidate.has_random_network)
        follow = torch.cholesky_solve(cross, factor)
        block = self.information[own][:, own] + curvature[own].diag() - cross.T @ follow
        uphill = gradient[own] - move[index] @ cross
        move[own] = _bounded_step(block, uphill) / 4**self.failures
        move[index] -= follow @ move[own]
        promised += float(uphill @ move[own]) / 2
        params = candidate.params + move
        trial = self.objective.evaluate(params, coarse=self.coarse)
        gain = trial.value - self.evaluation.value + _further(candidate, params)[0] - before
        gain -= float(precision @ (params**2 - candidate.params**2)) / 2
        assert trial.information is not None
        if gain > 0 and math.isfinite(gain + float(trial.information.sum())):
            self.damping *= max(1 / 3, 1 - (2 * min(gain / max(promised, 1e-300), 1) - 1) ** 3)
            self.candidate, self.failures = replace(candidate, params=params), 0
            self._arrive(trial)
        else:
            self.failures += 1
            self.damping = max(self.damping, 0.1) * 2 ** (1 + self.failures)
        return promised


def _further(candidate: CandidateModel, params: Tensor) -> tuple[float, Tensor, Tensor]:
    """The objective's terms besides the likelihood and the normal prior, with derivatives."""
    first, second = reward(candidate, params), random_walk_prior(candidate, params)
    return first[0] + second[0], first[1] + second[1], first[2] + second[2]


def _bounded_step(information: Tensor, gradient: Tensor) -> Tensor:
    """Newton's step, uphill even where the curvature has the wrong sign, and at most 1 long."""
    values, vectors = torch.linalg.eigh(information)
    along = gradient @ vectors
    return vectors @ (along / torch.maximum(values.abs(), along.abs()).clamp(min=1e-12))
