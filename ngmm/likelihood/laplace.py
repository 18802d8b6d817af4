"""Laplace's approximation, with the observed curvature at the mode, for any structure."""

import math

import torch
from torch import Tensor

from ngmm.families import Family
from ngmm.families.derivatives import constant_in_dispersion, curvature_slope, kernel_in_dispersion
from ngmm.likelihood.base import Integral, Observations, Predictor, Tangents
from ngmm.likelihood.precision.arrays import row_dots
from ngmm.likelihood.precision.information import average_information
from ngmm.likelihood.precision.posterior import GaussianPosterior, Mode
from ngmm.likelihood.precision.search import Search


class Laplace(GaussianPosterior):
    """log p(y) is taken as log p(y | mode) - |mode|^2 / 2 - log det H / 2.

    The gradient is exact for that: it follows the mode, and H with it, as the predictor moves.
    """

    name = "laplace"
    exact_information = False

    def __init__(self, family: Family, observations: Observations) -> None:
        super().__init__(family, observations)
        self._previous: Mode | None = None

    def mode(self, predictor: Predictor) -> Mode:
        mode = Search(self, predictor, self._previous).run()
        if (mode.gammas.sum() + mode.precision.logdet().sum()).isfinite():
            self._previous = mode
        return mode

    def integrate(
        self, predictor: Predictor, tangents: Tangents | None = None, draft: bool = False
    ) -> Integral:
        mode, pattern, dispersion = self.mode(predictor), self.pattern, predictor.dispersion
        precision, loadings = mode.precision, mode.precision.loadings
        loglik = self._loglik(mode, self.weight * self.constants(dispersion))

        solves = precision.row_solves()
        variance = row_dots(solves, loadings.values)  # of each row's eta
        third = curvature_slope(self.family, self.observations.y, mode.eta, dispersion)
        tilt = -0.5 * self.weight * third * variance  # the slope of -log det H / 2 in eta
        # The score less gamma is zero at the mode. Kept, it cancels the rounding of huge counts.
        shift = precision.solve(loadings.matrix.transposed_times(tilt + mode.score) - mode.gammas)
        moved = loadings.matrix.times(shift)
        fixed_score = mode.score + tilt - mode.curvature * moved
        scores = pattern.at_rows(mode.gammas).mul_(fixed_score[:, None])
        scores.addcmul_(solves, mode.curvature[:, None], value=-1)
        loading_scores = pattern.unjoin(
            scores.addcmul_(pattern.at_rows(shift), mode.score[:, None])
        )

        slope, bend, score_slope, curvature_change = self._in_dispersion(mode, dispersion)
        slope = slope - 0.5 * variance * curvature_change + moved * score_slope
        information = None
        if tangents is not None:
            information = average_information(
                mode, tangents, loading_scores, score_slope, -bend.sum()
            )
        dispersion_score = self.blocks.of_rows(slope)
        return Integral(
            loglik, math.nan, fixed_score, loading_scores, dispersion_score, information
        )

    def _in_dispersion(self, mode: Mode, dispersion: Tensor) -> tuple[Tensor, ...]:
        """Each row's derivatives: of its log density, once and twice; its score; its curvature."""
        if self.family.fixed_dispersion is not None:
            return (torch.zeros_like(mode.eta),) * 4
        rows = self.observations
        kernel = kernel_in_dispersion(self.family, rows.y, mode.eta, dispersion, curvature=True)
        first, second, score, curvature = (self.weight * x for x in kernel)
        slope, bend = constant_in_dispersion(self.family, rows.y, rows.weight, dispersion)
        return first + rows.count * slope, second + rows.count * bend, score, curvature
