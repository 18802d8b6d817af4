"""The interface that every integrator shares.

Row i has the linear predictor  fixed[i] + sum over factors of loadings[i] . gamma[codes[i]],
where each group's gamma is standard normal.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ngmm.families import Family


@dataclass(frozen=True)
class Factor:
    codes: Tensor  # (rows,) int64
    size: int  # the number of groups; some may have no rows
    rank: int  # effects a group


@dataclass(frozen=True)
class Observations:
    y: Tensor  # (rows,)
    weight: Tensor  # (rows,) variance weights, or trials
    count: Tensor  # (rows,) frequency weights
    factors: tuple[Factor, ...]


@dataclass(frozen=True)
class Predictor:
    """What the terms hand to the likelihood."""

    fixed: Tensor  # (rows,) offsets included
    loadings: tuple[Tensor, ...]  # (rows, rank) a factor
    dispersion: Tensor  # ()


@dataclass(frozen=True)
class Tangents:
    """Directions in which the predictor can move, a column each.

    The columns come in channels. The first channel moves `fixed`; then each column of each
    factor's loadings has one. A channel may be empty.
    """

    matrix: Tensor  # (rows, columns)
    widths: tuple[int, ...]  # columns a channel

    def channels(self) -> Tensor:
        """Each column's channel."""
        return torch.repeat_interleave(torch.tensor(self.widths, dtype=torch.int64))


@dataclass(frozen=True)
class Integral:
    """The log-likelihood and its derivatives."""

    loglik: Tensor  # (groups,) of the outermost factor; (1,) where it does not split by group
    error: float  # in its sum: 0 for a closed form, NaN where unknown
    fixed_score: Tensor  # (rows,)
    loading_scores: tuple[Tensor, ...]  # as `Predictor.loadings`
    dispersion_score: Tensor  # as `loglik`; in the log dispersion, and 0 where that is fixed
    # (columns + 1, columns + 1) minus the Hessian along the tangents, then the log dispersion
    information: Tensor | None


@dataclass(frozen=True)
class Moments:
    """The posterior mean and covariance of one factor's gammas."""

    mean: Tensor  # (groups, rank)
    covariance: Tensor  # (groups, rank, rank)


@dataclass(frozen=True)
class Nodes:
    """The posteriors of some groups of one factor, as weighted points."""

    groups: Tensor  # (groups,) their codes
    points: Tensor  # (groups, nodes, rank)
    log_weights: Tensor  # (groups, nodes), normalised
    # (groups, rank, rank) the covariance of a Gaussian around every point, in the directions that
    # the group's rows do not inform
    spread: Tensor | None = None


class Integrator(ABC):
    """Integrates the random effects out of one set of rows.

    It keeps what it learns, such as modes, to start the next call, so it serves one thread.
    Inputs are float64 and carry no graph; nor do the results.
    """

    name: str  # as `results.method` shows it
    exact_information = True  # False where `Integral.information` only approximates the Hessian

    def __init__(self, family: Family, observations: Observations) -> None:
        self.family, self.observations = family, observations
        self._constants: tuple[float, Tensor] | None = None

    def constants(self, dispersion: Tensor) -> Tensor:
        """Each row's log constant at weight 1, kept for as long as the dispersion is."""
        if self._constants is None or self._constants[0] != float(dispersion):
            y, weight = self.observations.y, self.observations.weight
            found = self.family.log_constant(y, weight, dispersion) / weight
            self._constants = float(dispersion), found
        return self._constants[1]

    @abstractmethod
    def integrate(
        self, predictor: Predictor, tangents: Tangents | None = None, draft: bool = False
    ) -> Integral:
        """Information comes only with `tangents`. A draft may trade accuracy for speed."""

    @abstractmethod
    def moments(self, predictor: Predictor) -> tuple[Moments, ...]:
        """One for each factor."""

    def nodes(self, predictor: Predictor) -> Iterator[Nodes]:
        """The posteriors of a lone factor's groups that have rows, a few at a time."""
        raise NotImplementedError("Only the grid methods for one factor give nodes.")
