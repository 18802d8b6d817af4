"""What a fit leaves unexplained, as one scoring step of its marginal likelihood."""

import torch
from torch import Tensor

from ngmm.families.arguments import MAIN
from ngmm.fitting.estimate import Solution
from ngmm.fitting.gauss_newton.rows import RowLoglik
from ngmm.fitting.objectives.objective import Likelihood
from ngmm.formula.design import Design
from ngmm.likelihood.methods import Method


class Remainder:
    """Moving a row's main predictor by d gains about `score` d - `weight` d^2 / 2.

    The score is the marginal likelihood's. The weight is the row's curvature given the effects,
    less the average share of it that the effects take, so score / weight is the working residual
    of a row that is predicted from the others.
    """

    def __init__(self, solution: Solution, design: Design, method: Method) -> None:
        model = solution.model
        likelihood = Likelihood(model, design, method)
        integrator, rows = likelihood.integrator, likelihood.integrator.observations
        predictor = model.predictor(solution.params, likelihood.rows)
        self.score, eta = integrator.integrate(predictor).fixed_score, predictor.fixed
        moments = integrator.moments(predictor) if rows.factors else ()
        for z, factor, own in zip(predictor.loadings, rows.factors, moments, strict=True):
            is_main = z.new_tensor([part == MAIN for part in factor.targets])
            eta = eta + (z * own.mean[factor.codes]) @ is_main
        self._loglik, self._eta = RowLoglik(model, rows, predictor), eta[None]
        curvature = self._loglik.curvature(self._eta)[:, 0, 0]
        ratio = float((self.score.square() / rows.count).sum() / curvature.sum())
        # A ratio above 1 is overdispersion, unless it comes of correlated noise.
        self._left = ratio if rows.noise is not None else min(ratio, 1.0)
        self.weight, self.noise = curvature * self._left, ratio / self._left
        self.count = rows.count

    def gains(self, move: Tensor) -> Tensor:
        """Each row's gain, with the family's own curve in the place of the parabola."""
        here, there = self._loglik(self._eta), self._loglik(self._eta + move)
        bend = there.value - here.value - here.slopes[MAIN] * move
        return (self.score * move + self._left * bend).where(move != 0, 0)

    def root_mean_square(self, values: Tensor) -> float:
        return float(torch.sqrt(self.weight @ values.square() / self.weight.sum()))
