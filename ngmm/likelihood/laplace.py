"""Laplace's approximation, with the observed curvature at the mode, for any structure."""

import math

from torch import Tensor

from ngmm.families import Family
from ngmm.families.arguments import MAIN, Expansion
from ngmm.families.derivatives import differentiate
from ngmm.likelihood.base import Integral, Observations, Predictor, Tangents
from ngmm.likelihood.precision.arrays import row_dots
from ngmm.likelihood.precision.information import average_information
from ngmm.likelihood.precision.posterior import GaussianPosterior, Mode
from ngmm.likelihood.precision.search import Search


class Laplace(GaussianPosterior):
    """log p(y) is taken as log p(y | mode) - mode' Q mode / 2 - log det(H Q^-1) / 2.

    The gradient is exact for that: it follows the mode, and H with it, as the predictor moves.
    Where the kernel is a parabola in the effects, nothing is approximated.
    """

    name, description = "laplace", "by the Laplace approximation"
    is_approximation, knows_error, exact_information = True, False, False

    def __init__(self, family: Family, observations: Observations) -> None:
        super().__init__(family, observations)
        self._previous: Mode | None = None
        self.is_exact = is_gaussian(family, observations)
        self.name = "closed-form" if self.is_exact else self.name

    def mode(self, predictor: Predictor) -> Mode:
        mode = Search(self, predictor, self._previous).run()
        if (mode.gammas.sum() + mode.precision.logdet().sum()).isfinite():
            self._previous = mode
        return mode

    def integrate(
        self, predictor: Predictor, tangents: Tangents | None = None, coarse: bool = False
    ) -> Integral:
        mode, pattern, stack, data = (
            self.mode(predictor),
            self.pattern,
            self.stack,
            self.observations,
        )
        precision, loadings, mass = mode.precision, mode.precision.loadings, self.mass
        at, names = stack.arguments(predictor, mode.eta), self.names(predictor)
        loglik = self._loglik(mode, stack.join({MAIN: mass * self.constants.values(at)}))

        solves = precision.row_solves()
        spread = stack.covariances(row_dots(solves, loadings.values))  # of each row's predictors
        against = spread | {
            (b, a): x for (a, b), x in spread.items()
        }  # in whichever order they come
        rows, third = differentiate(self.family.row_kernel, data.y, data.weight, at, names, against)
        rows, own = rows * mass, stack.split(mode.score)
        # Each predictor's slope, with that of -log det H / 2, while the gammas stay put.
        slopes = rows.slopes | own
        direct = {x: slopes.get(x, 0) - 0.5 * mass * third.get(x, 0) for x in names}
        # The score less gamma is zero at the mode. Kept, it cancels the rounding of huge counts.
        pull = loadings.matrix.transposed_times(stack.join(direct))
        shift = precision.solve(pull - loadings.prior.times(mode.gammas))
        scores = _following(direct, rows, stack.split(loadings.matrix.times(shift)))

        joined = pattern.at_rows(mode.gammas).mul_(stack.join(scores)[:, None])
        joined.addcmul_(solves, mode.curvature[:, None], value=-1)
        by_copy = pattern.unjoin(joined.addcmul_(pattern.at_rows(shift), mode.score[:, None]))
        loading_scores = stack.loading_scores(by_copy)
        if constant := self.constants.expansion(at, names):
            constant *= data.count
            scores |= {name: scores[name] + x for name, x in constant.slopes.items()}
            rows += constant

        information = None
        if (directions := self.directions(predictor, tangents)) is not None:
            information = average_information(mode, stack, directions, by_copy, rows)
        # Laplace's own error is unknown. That of an estimated determinant is not.
        error = precision.error if self.is_exact or pattern.is_iterative else math.nan
        by_priors = self._prior_scores(mode, mode.gammas, shift)
        return self.padded(predictor, loglik, error, scores, loading_scores, information, by_priors)


def is_gaussian(family: Family, observations: Observations) -> bool:
    """Whether the effects' posterior is exactly so."""
    return family._quadratic and set(observations.parts) <= {MAIN}


def _following(
    direct: dict[str, Tensor], rows: Expansion, moved: dict[str, Tensor]
) -> dict[str, Tensor]:
    """The scores, once the mode follows the predictors."""
    scores = dict(direct)
    for name in scores:
        for part, change in moved.items():
            if (curvature := rows.curvature(part, name)) is not None:
                scores[name] = scores[name] - curvature * change
    return scores
