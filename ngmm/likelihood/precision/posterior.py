"""What the integrators with a Gaussian posterior share."""

from abc import abstractmethod
from dataclasses import dataclass, replace

from torch import Tensor

from ngmm.families import Family
from ngmm.likelihood.base import Integrator, Moments, Observations, Predictor
from ngmm.likelihood.precision.arrays import row_dots, sum_by
from ngmm.likelihood.precision.matrix import Precision
from ngmm.likelihood.precision.pattern import Pattern
from ngmm.likelihood.precision.prior_scores import prior_scores
from ngmm.likelihood.precision.stack import Stack


@dataclass(frozen=True)
class Mode:
    """The peak of a normal posterior. Its rows are the `Stack`'s, and include their mass."""

    gammas: Tensor  # (gammas,)
    eta: Tensor  # (rows,)
    kernel: Tensor  # (rows,)
    score: Tensor  # (rows,)
    curvature: Tensor  # (rows,)
    precision: Precision

    def refined(self) -> "Mode":
        return replace(self, precision=self.precision.refined())

    def moments(self) -> tuple[Moments, ...]:
        means = self.precision.pattern.split(self.gammas)
        return tuple(map(Moments, means, self.precision.covariances()))


class Blocks:
    """The independent parts of the integral: the groups of a lone factor, or else the whole."""

    def __init__(self, pattern: Pattern) -> None:
        self.factor = (
            pattern.factors[0] if len(pattern.factors) == 1 and not pattern.is_correlated else None
        )

    def of_rows(self, values: Tensor) -> Tensor:
        if self.factor is None:
            return values.sum()[None]
        return sum_by(self.factor.codes, self.factor.size, values)

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """Of two vectors of gammas."""
        if self.factor is None:
            return (a @ b)[None]
        shape = self.factor.size, self.factor.rank
        return row_dots(a.view(shape), b.view(shape))

    def to_gammas(self, values: Tensor) -> Tensor:
        return values if self.factor is None else values.repeat_interleave(self.factor.rank)


class GaussianPosterior(Integrator):
    """The posterior is, or is taken to be, N(mode, H^-1)."""

    def __init__(self, family: Family, observations: Observations) -> None:
        super().__init__(family, observations)
        self.stack = Stack(observations)
        self.pattern = Pattern(self.stack.factors, observations.noise, len(observations.y))
        self.blocks = Blocks(self.pattern)

    @abstractmethod
    def mode(self, predictor: Predictor) -> Mode: ...

    def moments(self, predictor: Predictor) -> tuple[Moments, ...]:
        return self.mode(predictor).moments()

    def _prior_scores(
        self, mode: Mode, gammas: Tensor, shift: Tensor | None = None
    ) -> Tensor | None:
        if not self.pattern.is_correlated:
            return None
        return prior_scores(
            mode.precision, gammas[:, None], None if shift is None else shift[:, None]
        )

    def _loglik(self, mode: Mode, constant: Tensor) -> Tensor:
        whitened = mode.precision.loadings.prior.whiten(mode.gammas)
        penalty = self.blocks.dot(whitened, whitened) + mode.precision.logdet()
        return self.blocks.of_rows(mode.kernel + constant) - 0.5 * penalty
