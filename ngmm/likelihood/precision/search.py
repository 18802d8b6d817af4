"""Newton's method for the mode of the random effects, with a step length for each block."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ngmm.families.arguments import MAIN
from ngmm.families.derivatives import expand, peak_eta
from ngmm.likelihood.base import Predictor
from ngmm.likelihood.precision.matrix import Loadings, Precision
from ngmm.likelihood.precision.posterior import GaussianPosterior, Mode

_MOST_STEPS = 200  # from far above, a log link's mode comes down by one unit a step
_MOST_HALVINGS = 50
_MOST_PULLS = 25
_MOST_CONJUGATE_STEPS = 12
_LAST_STEP = 1e-11  # a squared length in posterior deviations; the error left is about this size


@dataclass(frozen=True)
class _Point:
    gammas: Tensor
    eta: Tensor
    kernel: Tensor
    score: Tensor
    curvature: Tensor
    value: Tensor  # (blocks,) the log joint density, less constants


class Search:
    """One search. `previous` is the mode at nearby parameters, if there is one."""

    def __init__(
        self, integrator: GaussianPosterior, predictor: Predictor, previous: Mode | None
    ) -> None:
        self.integrator, self.predictor, self.previous = integrator, predictor, previous
        self.blocks, self.stack = integrator.blocks, integrator.stack
        self.fixed = self.stack.fixed(predictor)
        self.loadings = Loadings(
            integrator.pattern, self.stack.loadings(predictor.loadings), predictor.priors
        )
        self.prior = self.loadings.prior
        self.stale = None if previous is None else previous.precision

    def run(self) -> Mode:
        """A block with no smooth peak to be found has NaN for its gammas."""
        point = self._start()
        active = point.value.isfinite()
        stuck = torch.zeros_like(active)
        for _ in range(_MOST_STEPS):
            gradient = self.loadings.matrix.transposed_times(point.score) - self.prior.times(
                point.gammas
            )
            step = self._direction(point, gradient)
            decrement = self.blocks.dot(step, gradient)
            active = active & decrement.isfinite()
            point, moved = self._advance(point, step, decrement, active)
            if self.integrator.family._restricted:
                # At the edge of the mean's range the density has a kink, and so no curvature.
                stuck = stuck | (active & ~moved & (decrement > 1e-4))
            active = active & moved & (decrement > _LAST_STEP)
            if not active.any():
                break
        gammas = point.gammas.masked_fill(self.blocks.to_gammas(active | stuck), math.nan)
        precision = Precision(self.loadings, point.curvature)
        return Mode(gammas, point.eta, point.kernel, point.score, point.curvature, precision)

    def _at(self, gammas: Tensor) -> _Point:
        integrator, stack, data = self.integrator, self.stack, self.integrator.observations
        eta, mass = self.loadings.matrix.times(gammas).add_(self.fixed), integrator.mass
        at = stack.arguments(self.predictor, eta)
        rows = expand(integrator.family, data.y, data.weight, at, stack.parts)
        kernel, curvature = stack.join({MAIN: rows.value * mass}), stack.curvature(rows, mass)
        score = stack.join({part: mass * rows.slopes.get(part, 0) for part in stack.parts})
        whitened = self.prior.whiten(gammas)
        value = self.blocks.of_rows(kernel) - 0.5 * self.blocks.dot(whitened, whitened)
        return _Point(gammas, eta, kernel, score, curvature, value)

    def _start(self) -> _Point:
        """The last mode, in the blocks where it beats zero."""
        point = self._at(self.predictor.fixed.new_zeros(self.integrator.pattern.size))
        if self.previous is not None:
            warm = self._at(self.previous.gammas)
            point = self._either(warm.value >= point.value, warm, point)
        if self.integrator.family._multimodal and self.integrator.family.support == "real":
            fitted = self._least_squares()
            point = self._either(fitted.value > point.value, fitted, point)
        return self._within_range(point) if self.integrator.family._restricted else point

    def _least_squares(self) -> _Point:
        """Under heavy tails, a climb from zero may stop at the first outlier on its way."""
        family, data, stack = self.integrator.family, self.integrator.observations, self.stack
        peaks = peak_eta(family, data.y, data.weight)
        rows = expand(family, data.y, data.weight, self.predictor.arguments(peaks), (MAIN,))
        weight = stack.join({MAIN: rows.curvatures[MAIN, MAIN].abs() * self.integrator.mass})
        gaps = stack.join({MAIN: peaks - self.predictor.fixed})
        return self._at(Precision(self.loadings, weight).regress(gaps)[0])

    def _either(self, chosen: Tensor, first: _Point, second: _Point) -> _Point:
        if chosen.all() or not chosen.any():
            return first if chosen.all() else second
        return self._at(torch.where(self.blocks.to_gammas(chosen), first.gammas, second.gammas))

    def _within_range(self, point: _Point) -> _Point:
        """Bring back the rows whose mean has left its range, where no slope shows the way.

        They are pulled, ever harder, toward the linear predictor of the average response.
        """
        family, matrix = self.integrator.family, self.loadings.matrix
        data, mass = self.integrator.observations, self.integrator.mass
        target = family.link(data.y @ mass / mass.sum())
        at = self.predictor.arguments(family.link(data.y))
        best = mass * family.row_kernel(data.y, data.weight, at)
        best = torch.nn.functional.pad(best, (0, len(point.eta) - len(best)), value=-math.inf)

        def outside(at: _Point) -> Tensor:
            return (at.score == 0) & (at.curvature == 0) & ~(at.kernel >= best - 1e-9)

        pull, trial = torch.zeros_like(best), point
        for _ in range(_MOST_PULLS):
            if not (lost := outside(trial)).any():
                break
            pull = torch.where(lost, 2 * pull + 0.1 / target.square(), pull)
            step = matrix.transposed_times(pull * (target - point.eta))
            trial = self._at(point.gammas + Precision(self.loadings, pull).solve(step))
        rescued = self.blocks.of_rows(outside(point).double() - outside(trial).double()) > 0
        return self._either(rescued & trial.value.isfinite(), trial, point)

    def _direction(self, point: _Point, gradient: Tensor) -> Tensor:
        pattern = self.integrator.pattern
        if pattern.fills_in and not pattern.is_iterative and self.stale is not None:
            step = self._conjugate(self.stale, point.curvature, gradient)
            if step is not None:
                return step
        self.stale = Precision(self.loadings, point.curvature)
        step = self.stale.solve(gradient)
        failed = ~self.blocks.dot(step, step).isfinite()
        if failed.any():
            # Where the density is not concave, Newton's step could lead downhill.
            self.stale = Precision(self.loadings, point.curvature.clamp(min=0))
            step = torch.where(self.blocks.to_gammas(failed), self.stale.solve(gradient), step)
        return step

    def _conjugate(self, stale: Precision, curvature: Tensor, gradient: Tensor) -> Tensor | None:
        """Newton's step by conjugate gradients, which an old factorisation makes quick."""
        matrix = self.loadings.matrix
        step, residual, direction = torch.zeros_like(gradient), gradient, stale.solve(gradient)
        size = float(residual @ direction)
        goal = max(size * min(1e-3, size), _LAST_STEP**2)
        for _ in range(_MOST_CONJUGATE_STEPS):
            image = matrix.transposed_times(matrix.times(direction).mul_(curvature))
            image += self.prior.times(direction)
            bend = float(direction @ image)
            if not bend > 0:
                return None
            step, residual = step + size / bend * direction, residual - size / bend * image
            solved = stale.solve(residual)
            size, before = float(residual @ solved), size
            if size <= goal:
                return step
            direction = solved + size / before * direction
        return None

    def _advance(
        self, point: _Point, step: Tensor, decrement: Tensor, active: Tensor
    ) -> tuple[_Point, Tensor]:
        """Halve each block's step until it gains. Also says which blocks really moved."""
        rounding = 1e-14 * self.blocks.of_rows(point.kernel.abs()) + 1e-11
        length = active.double()
        step = step.masked_fill(self.blocks.to_gammas(~active), 0)
        for _ in range(_MOST_HALVINGS):
            trial = self._at(point.gammas + self.blocks.to_gammas(length) * step)
            gain = trial.value - point.value
            short = active & ~(gain >= 0.1 * length * decrement - rounding)
            if not short.any():
                # A shortened step that gains nothing has met a kink, or the limit of precision.
                return trial, (length == 1) | (gain > rounding + 1e-3 * (length < 1e-3))
            length = torch.where(short, length / 2, length)
        length = length.masked_fill(short, 0)
        return self._at(point.gammas + self.blocks.to_gammas(length) * step), ~short
