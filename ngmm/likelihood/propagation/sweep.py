"""One sweep: the normal posterior of some sites, and the step that all of them should take."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ngmm.likelihood.base import Predictor
from ngmm.likelihood.precision.arrays import row_dots
from ngmm.likelihood.precision.matrix import Loadings, Precision
from ngmm.likelihood.precision.posterior import Mode
from ngmm.likelihood.propagation.tilted import Marginals, RowQuadrature, Tilted

FAR = 3.0  # standard deviations from a row's mean to its tilted mean, past which nodes mislead


@dataclass(frozen=True)
class MomentShift:
    """What to add to the moments that a sweep matches. All are (rows,)."""

    marginal_variance: Tensor
    mean: Tensor  # of the tilted distribution, standardised
    variance: Tensor


@dataclass(frozen=True)
class Sweep:
    mode: Mode  # the posterior mean, and the sites' slopes and curvatures there
    solves: Tensor  # the rows' own
    marginals: Marginals
    tilted: Tilted
    step: Tensor  # (2, rows) what the sites' slopes and curvatures should gain
    units: Tensor  # (2, rows) in which to judge a step
    mismatch: float  # the moments' sum of squared errors, which bounds what the value lacks

    @cached_property
    def shift(self) -> Tensor:
        """Of the gammas, by the slopes' last step, which needs no new factorisation."""
        precision = self.mode.precision
        return precision.solve(precision.loadings.matrix.transposed_times(self.step[0]))

    def size(self, step: Tensor) -> float:
        return float((step / self.units).square_().mean().sqrt())

    def moved(self, step: Tensor, length: float) -> Mode:
        """The sites, after a step."""
        score = self.mode.score.add(step[0], alpha=length)
        return replace(
            self.mode, score=score, curvature=self.mode.curvature.add(step[1], alpha=length)
        )


def sweep(
    quadrature: RowQuadrature,
    predictor: Predictor,
    loadings: Loadings,
    sites: Mode,
    moment_shift: MomentShift | None = None,
) -> Sweep:
    """The sites may be those of other parameters: they are curves in the whole predictor."""
    matrix, curvature = loadings.matrix, sites.curvature
    precision = Precision(loadings, curvature)
    eta = matrix.times(sites.gammas).add_(predictor.fixed)
    slope = sites.score.addcmul(curvature, sites.eta - eta)
    shift = precision.solve(matrix.transposed_times(slope) - loadings.prior.times(sites.gammas))
    moved, solves = matrix.times(shift), precision.row_solves()
    eta, slope = eta.add_(moved), slope.addcmul_(curvature, moved, value=-1)

    # Moments say nothing of a site over no width at all, and so little width changes no value.
    copies, variance = quadrature.copies, row_dots(solves, loadings.values)
    typical = float(curvature.abs().sum() / copies.sum()) + 1e-300
    least = 1e-7 / typical if quadrature.family.support == "real" else min(1e-7 / typical, 1e-5)
    variance = (
        variance if moment_shift is None else variance + moment_shift.marginal_variance
    ).clamp_(min=least)
    site = slope / copies, curvature / copies
    marginals = Marginals(predictor.arguments(eta), variance.sqrt(), *site)
    tilted = quadrature.tilted(marginals, adapt=moment_shift is None)
    mean, square = tilted.coefficients(slice(1, 3))
    excess = (square * 2**0.5).addcmul_(mean, mean, value=-1)
    if moment_shift is not None:
        mean, excess = mean + moment_shift.mean, excess.add_(moment_shift.variance)
    mismatch = float(mean.square().addcmul_(excess, excess, value=0.5) @ copies)

    spread = excess.clamp_(-0.8, 4).add(1).div_(copies)
    step = torch.stack([mean.clamp(-FAR, FAR).div_(marginals.sd), excess.div_(variance).neg_()])
    scale = marginals.curvature.abs().add_(0.3 * typical)
    mode = Mode(sites.gammas + shift, eta, tilted.log_area, slope, curvature, precision)
    units = torch.stack([scale.sqrt(), scale]).mul_((copies * copies.mean()).sqrt_())
    return Sweep(mode, solves, marginals, tilted, step.div_(spread), units, mismatch)
