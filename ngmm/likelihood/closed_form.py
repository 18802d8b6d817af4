"""The exact likelihood of a Gaussian response with the identity link, for any structure."""

import math

import torch

from ngmm.families import Family
from ngmm.families.arguments import DISPERSION, MAIN, Expansion
from ngmm.likelihood.base import Integral, Observations, Predictor, Tangents
from ngmm.likelihood.precision.arrays import row_dots
from ngmm.likelihood.precision.information import average_information, gaussian_information
from ngmm.likelihood.precision.matrix import Loadings, Precision
from ngmm.likelihood.precision.posterior import GaussianPosterior, Mode


class ClosedForm(GaussianPosterior):
    """log p(y) = log p(y | mode) - |mode|^2 / 2 - log det H / 2."""

    name, description = "closed-form", "in closed form"

    def __init__(self, family: Family, observations: Observations) -> None:
        super().__init__(family, observations)
        self.exact_information = len(observations.factors) == 1
        count = observations.count
        self._constant = 0.5 * torch.xlogy(count, observations.weight / (2 * math.pi))

    def mode(self, predictor: Predictor) -> Mode:
        loadings = Loadings(self.pattern, predictor.loadings)
        curvature = self.mass / predictor.dispersion
        precision = Precision(loadings, curvature)
        gammas, residual = precision.regress(self.observations.y - predictor.fixed)
        score, eta = curvature * residual, self.observations.y - residual
        return Mode(gammas, eta, -0.5 * score * residual, score, curvature, precision)

    def integrate(
        self, predictor: Predictor, tangents: Tangents | None = None, coarse: bool = False
    ) -> Integral:
        return self.integral(self.mode(predictor), predictor, tangents)

    def integral(self, mode: Mode, predictor: Predictor, tangents: Tangents | None) -> Integral:
        """`integrate`, for a caller that has the mode."""
        count = self.observations.count
        loglik = self._loglik(mode, self._constant - 0.5 * predictor.dispersion.log() * count)
        solves = mode.precision.row_solves().mul_(mode.curvature[:, None])
        leverage = row_dots(solves, mode.precision.loadings.values)
        scores = self.pattern.at_rows(mode.gammas).mul_(mode.score[:, None]).sub_(solves)
        loading_scores = self.pattern.unjoin(scores)
        others = {DISPERSION: 0.5 * (leverage - count) - mode.kernel}
        information = None
        if tangents is not None and self.exact_information:
            information = gaussian_information(mode, tangents)
        elif tangents is not None:
            pairs = {(MAIN, DISPERSION): mode.score, (DISPERSION, DISPERSION): -mode.kernel}
            rows, directions = Expansion(mode.kernel, {}, pairs), tangents.with_dispersion
            information = average_information(mode, self.stack, directions, loading_scores, rows)
        return Integral(
            loglik, mode.precision.error, mode.score, loading_scores, others, information
        )
