"""The fixed point of the sweeps, and the corrected integral there."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ngmm.families import Family
from ngmm.families.arguments import MAIN
from ngmm.families.derivatives import expand
from ngmm.likelihood.base import Integral, Observations, Predictor, Tangents
from ngmm.likelihood.precision.information import average_information
from ngmm.likelihood.precision.matrix import Loadings
from ngmm.likelihood.precision.posterior import GaussianPosterior, Mode
from ngmm.likelihood.precision.search import Search
from ngmm.likelihood.propagation.correction import Correction, Pairs
from ngmm.likelihood.propagation.linked import linked_correction
from ngmm.likelihood.propagation.sweep import FAR, Sweep, sweep
from ngmm.likelihood.propagation.tilted import RowQuadrature

_MOST_SWEEPS = 80
_LEAST_DAMPING = 0.1
_MOST_FAILURES = 4  # with several modes to a posterior, after which it gives up
_SETTLED = 1e-8  # a step of the sites that rounding could make
_SHARE = 0.01  # of the correction, by which it is differenced


class Propagation(GaussianPosterior):
    """The uncorrected value is stationary in the sites, so its gradient is a Gaussian model's.

    So is the value with a small share of the correction, at a fixed point of its own. The
    difference of those two gradients gives the correction's. A coarse call is uncorrected.
    """

    name, description = "ep", "by expectation propagation"
    scope = (
        "needs all random effects in the main formula, and a link that keeps the mean in its range"
    )
    is_approximation, noisy_gradient, exact_information = True, True, False

    def __init__(self, family: Family, observations: Observations) -> None:
        super().__init__(family, observations)
        self.quadrature, self._damping, self._failures = RowQuadrature(self), 1.0, 0
        self._previous: Mode | None = None
        self._offset = self.mass.new_zeros(2, len(self.mass))  # from one fixed point to the other

    @classmethod
    def serves(cls, family: Family, observations: Observations) -> bool:
        """A site has one predictor, and quadrature needs a density without kinks."""
        return set(observations.parts) <= {MAIN} and not family._restricted

    @classmethod
    def is_default(cls, observations: Observations) -> bool:
        """A lone factor with many effects keeps Laplace's exact gradient, unless asked."""
        return len(observations.factors) > 1 or observations.is_correlated

    def mode(self, predictor: Predictor) -> Mode:
        """Laplace's, should the sweeps fail from a cold start where the fit's did not."""
        found = self._settle(predictor, coarse=False)
        return found.mode if math.isfinite(found.mismatch) else Search(self, predictor, None).run()

    def integrate(
        self, predictor: Predictor, tangents: Tangents | None = None, coarse: bool = False
    ) -> Integral:
        found, data, names = (
            self._settle(predictor, coarse),
            self.observations,
            self.names(predictor),
        )
        mode, at, error = found.mode, found.marginals.at, math.nan
        by_row, scores = self.mass * self.constants.values(at), self._scores(found, names)
        if self.pattern.is_correlated:  # its correction is the `remainder`
            error = found.tilted.error + found.mismatch
        elif not coarse and math.isfinite(found.mismatch):
            correction = self._pairs.correction(found)
            shifted = self._shifted(predictor, found, correction)
            scores.lerp_(self._scores(shifted, names, correction), 1 / _SHARE)
            scores[len(names) :] += correction.loading_scores(mode.curvature).T
            by_row += correction.terms
            # A second mode that the normal posterior misses shows only in part.
            error = correction.error * (3 if self.family._multimodal else 1)
            error += found.tilted.error + found.mismatch + mode.precision.error
        by_factor, by_name = (
            self.pattern.unjoin(scores[len(names) :].T),
            dict(zip(names, scores, strict=False)),
        )
        if constant := self.constants.expansion(at, names):
            constant *= data.count
            by_name |= {name: by_name[name] + x for name, x in constant.slopes.items()}
        information = None
        if (directions := self.directions(predictor, tangents)) is not None:
            rows = expand(self.family, data.y, data.weight, at, names) * self.mass
            rows = rows + constant if constant else rows
            information = average_information(mode, self.stack, directions, by_factor, rows)
        by_priors = (
            self._prior_scores(mode, mode.gammas + found.shift)
            if self.pattern.is_correlated
            else None
        )
        loglik = self._loglik(mode, by_row)
        return self.padded(predictor, loglik, error, by_name, by_factor, information, by_priors)

    def remainder(self, predictor: Predictor) -> tuple[float, float]:
        if not self.pattern.is_correlated:
            return super().remainder(predictor)
        found = self._settle(predictor, coarse=False)
        if not math.isfinite(found.mismatch):
            return 0.0, math.nan
        return linked_correction(found, self.quadrature.copies)

    @cached_property
    def _pairs(self) -> Pairs:
        return Pairs(self.pattern, self.quadrature.copies)

    def _scores(
        self, at: Sweep, names: tuple[str, ...], correction: Correction | None = None
    ) -> Tensor:
        """In each predictor, then in each loading: (names + total rank, rows)."""
        mode, others = at.mode, []
        if len(names) > 1:
            series = None if correction is None else _SHARE * correction.influence
            others = self.quadrature.scores(at.marginals, names, series)
        matrix, shift = mode.precision.loadings.matrix, at.shift
        score = (mode.score + at.step[0]).addcmul_(mode.curvature, matrix.times(shift), value=-1)
        joined = self.pattern.at_rows(mode.gammas + shift).mul_(score[:, None])
        joined.addcmul_(at.solves, mode.curvature[:, None], value=-1)
        return torch.stack([score, *others, *joined.unbind(1)])

    def _settle(self, predictor: Predictor, coarse: bool) -> Sweep:
        """From the last call's sites if they serve, else from Laplace's. NaN if neither do."""
        loadings = Loadings(self.pattern, predictor.loadings, predictor.priors)
        if self._previous is not None:
            self.quadrature.relax()
            found = sweep(self.quadrature, predictor, loadings, self._previous)
            if found.tilted.coefficients(slice(1, 2)).abs().max() < FAR:
                found = self._iterate(predictor, found, 0.1 if coarse else 0.02, coarse)
                if math.isfinite(found.mismatch):
                    return found
        self.quadrature = RowQuadrature(self)
        found = sweep(
            self.quadrature, predictor, loadings, Search(self, predictor, self._previous).run()
        )
        return self._iterate(predictor, found, 1e-2 if coarse else 1e-5, coarse)

    def _iterate(self, predictor: Predictor, here: Sweep, fall: float, coarse: bool) -> Sweep:
        """Until the step has fallen by a factor, which is then the error in differences."""
        size, self._damping = here.size(here.step), 1.0
        goal, loadings = max(fall * size, _SETTLED), here.mode.precision.loadings
        most = _MOST_SWEEPS if self._failures < _MOST_FAILURES else 0
        for count in range(most):
            if (size <= goal or count == most - 1) and here.mismatch < (1e-2 if coarse else 1e-4):
                self._previous = here.mode
                return here
            if self._damping < _LEAST_DAMPING or not math.isfinite(size):
                break
            there = sweep(
                self.quadrature, predictor, loadings, here.moved(here.step, self._damping)
            )
            following = there.size(there.step)
            # Sites that move together overshoot together, and then turn back.
            turned = following > 0.6 * size and (there.step * here.step / here.units**2).sum() < 0
            self._damping *= 0.7 if turned or not math.isfinite(following) else 1
            here, size = (there, following) if math.isfinite(following) else (here, size)
        self._failures += self.family._multimodal
        return replace(
            here, mode=replace(here.mode, gammas=here.mode.gammas * math.nan), mismatch=math.nan
        )

    def _shifted(self, predictor: Predictor, base: Sweep, correction: Correction) -> Sweep:
        """The fixed point with a share of the correction. What `base` lacks, it lacks too."""
        moment_shift, loadings, sizes = (
            correction.moment_shift(_SHARE),
            base.mode.precision.loadings,
            [],
        )
        for _ in range(_MOST_SWEEPS):
            found = sweep(
                self.quadrature, predictor, loadings, base.moved(self._offset, _SHARE), moment_shift
            )
            step = (found.step - base.step).div_(_SHARE)
            self._offset = self._offset.add(step, alpha=self._damping).nan_to_num_(0, 0, 0)
            sizes.append(base.size(step))
            goal = min(0.2 * sizes[0], 0.01 * base.size(self._offset))
            if not sizes[-1] > max(goal, _SETTLED / _SHARE):
                break
        return found
