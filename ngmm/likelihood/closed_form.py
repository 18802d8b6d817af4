"""The exact likelihood of a response that is normal around its predictor, for any structure."""

import torch
from torch import Tensor

from ngmm.families import Family
from ngmm.families.arguments import DISPERSION, MAIN, Arguments, Expansion
from ngmm.families.derivatives import peak_eta
from ngmm.likelihood.base import Integral, Observations, Predictor, Tangents
from ngmm.likelihood.precision.arrays import row_dots
from ngmm.likelihood.precision.frontal import FrontalCholesky
from ngmm.likelihood.precision.information import average_information, gaussian_information
from ngmm.likelihood.precision.matrix import Loadings, Precision
from ngmm.likelihood.precision.posterior import GaussianPosterior, Mode
from ngmm.likelihood.precision.prior_scores import (
    dispersion_move,
    noise_scores,
    prior_moves,
    prior_scores,
)


class ClosedForm(GaussianPosterior):
    """log p(y) = log p(y | mode) - mode' Q mode / 2 - log det(H Q^-1) / 2."""

    name, description = "closed-form", "in closed form"

    def __init__(self, family: Family, observations: Observations) -> None:
        super().__init__(family, observations)
        is_plain = family.fixed_dispersion is None and not self.pattern.is_correlated
        self.exact_information = is_plain and len(observations.factors) == 1
        y, weight = observations.y, observations.weight
        self.response = peak_eta(family, y, weight)  # on the scale of the predictor
        at = Arguments({MAIN: self.response, DISPERSION: y.new_ones(())})
        self._constant = observations.count * family.row_density(y, weight, at)

    def mode(self, predictor: Predictor) -> Mode:
        loadings = Loadings(self.pattern, predictor.loadings, predictor.priors)
        curvature = self.mass / predictor.arguments().dispersion
        precision = Precision(loadings, curvature)
        gammas, residual = precision.regress(self.response - predictor.fixed)
        score, eta = precision.weigh(residual), self.response - residual
        return Mode(gammas, eta, -0.5 * score * residual, score, curvature, precision)

    def integrate(
        self, predictor: Predictor, tangents: Tangents | None = None, coarse: bool = False
    ) -> Integral:
        return self.integral(self.mode(predictor), predictor, tangents)

    def integral(
        self,
        mode: Mode,
        predictor: Predictor,
        tangents: Tangents | None,
        restricted: tuple[Tensor, Tensor] | None = None,
    ) -> Integral:
        """`integrate`, for a caller that has the mode.

        `restricted` is `Precision.regress` of some columns, which enter the variances' scores just
        as the residual does. With the whitened linear columns, those scores are REML's.
        """
        count, precision, pattern = self.observations.count, mode.precision, self.pattern
        loglik = self._loglik(
            mode, self._constant - 0.5 * predictor.arguments().dispersion.log() * count
        )
        if (noise := precision.loadings.prior.noise) is None:
            solves = precision.row_solves().mul_(mode.curvature[:, None])
        else:
            assert isinstance(precision.cholesky, FrontalCholesky)
            solves, covariances = precision.cholesky.noise_solves()
            loglik = loglik + noise.precision.logdet / 2
        scores = pattern.at_rows(mode.gammas).mul_(mode.score[:, None]).sub_(solves)
        by_dispersion = 0.5 * (row_dots(solves, precision.loadings.values) - count) - mode.kernel
        effects, left = mode.gammas[:, None], None
        if pattern.is_correlated or not self.exact_information:
            left = self.residual(mode)
        if restricted is not None:
            weighted = precision.weigh(restricted[1])
            scores += torch.einsum("nap,np->na", pattern.at_rows(restricted[0]), weighted)
            by_dispersion += 0.5 * (weighted * restricted[1]).sum(dim=1)
        by_priors = None
        if pattern.is_correlated:
            assert left is not None
            pairs = zip((effects, left), restricted or (effects[:, :0], left[:, :0]), strict=True)
            all_effects, all_left = (torch.cat(pair, dim=1) for pair in pairs)
            by_priors = prior_scores(precision, all_effects)
            if noise is not None:
                by_priors = torch.cat(
                    [by_priors, noise_scores(precision, covariances, all_left)], 1
                )
        loading_scores, information = pattern.unjoin(scores), None
        if tangents is not None and left is None:
            information = gaussian_information(mode, tangents)
        elif tangents is not None and left is not None:
            directions = self.directions(predictor, tangents)
            assert directions is not None
            information = self._information(mode, directions, loading_scores, left)
        by_name = {MAIN: mode.score, DISPERSION: by_dispersion}
        found = loglik, precision.error, by_name, loading_scores, information
        return self.padded(predictor, *found, by_priors)

    def residual(self, mode: Mode) -> Tensor:
        """(rows, 1): the response less the predictor, at the effects' posterior means."""
        if self.pattern.noise is None:
            return (mode.score / mode.curvature.clamp(min=1e-300))[:, None]
        return (self.response - mode.eta)[:, None]

    def _information(
        self, mode: Mode, directions: Tangents, loading_scores: tuple[Tensor, ...], left: Tensor
    ) -> Tensor:
        """The average information, in which the dispersion is one more source of variance."""
        own, precision = directions.fixed_spans[DISPERSION], mode.precision
        columns = directions.matrix[:, own].T[:, :, None]
        moves = [dispersion_move(precision, x, left) for x in columns]
        moves += prior_moves(precision, mode.gammas[:, None], left)
        rest = Tangents(directions.matrix[:, : own.start], directions.widths[:-1])
        none = Expansion(mode.kernel, {}, {})
        return average_information(mode, self.stack, rest, loading_scores, none, moves)
