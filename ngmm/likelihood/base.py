"""The interface that every integrator shares.

Row i has the linear predictor  fixed[i] + sum over factors of loadings[i] . gamma[codes[i]],
where each factor's gammas are drawn from its prior. A density may take further predictors. Each has
a fixed part, and each coordinate of a gamma adds to one predictor.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ngmm.families import Family
from ngmm.families.arguments import DISPERSION, MAIN, Arguments
from ngmm.families.derivatives import mass
from ngmm.likelihood.constants import Constants, WholeDensity
from ngmm.likelihood.tangents import Tangents
from ngmm.priors.base import Levels
from ngmm.priors.learned import Learned
from ngmm.priors.standard import Groups


@dataclass(frozen=True)
class Factor:
    codes: Tensor  # (rows,) int64
    size: int  # the number of groups; some may have no rows
    rank: int  # effects a group
    parts: tuple[str, ...] = ()  # the predictor that each adds to; none if all add to the main one
    prior: Levels | None = None  # None for independent effects
    mixture: Learned | None = None  # the density of the first of those, unless it is normal

    @property
    def levels(self) -> Levels:
        return Groups(self.codes, self.size) if self.prior is None else self.prior

    @property
    def targets(self) -> tuple[str, ...]:
        return self.parts or (MAIN,) * self.rank

    def parents(self, outer: "Factor") -> Tensor | None:
        """Each group's group of another factor, or None if some group has rows in two."""
        found = outer.codes.new_zeros(self.size).scatter_(0, self.codes, outer.codes)
        return found if torch.equal(found[self.codes], outer.codes) else None


@dataclass(frozen=True)
class Observations:
    y: Tensor  # (rows,)
    weight: Tensor  # (rows,) variance weights, or trials
    count: Tensor  # (rows,) frequency weights
    factors: tuple[Factor, ...]
    noise: Levels | None = None  # the prior of a normal response's standardised residuals

    @property
    def is_correlated(self) -> bool:
        """Whether any prior is not that of independent standard normals."""
        return self.noise is not None or any(x.prior is not None for x in self.factors)

    @property
    def parts(self) -> tuple[str, ...]:
        """The predictor that each of a row's effects adds to, factor after factor."""
        return tuple(part for factor in self.factors for part in factor.targets)

    @property
    def is_nested(self) -> bool:
        """Whether there are two factors of one effect each, and one lies within the other."""
        if [factor.rank for factor in self.factors] != [1, 1] or self.is_correlated:
            return False
        first, second = self.factors
        return first.parents(second) is not None or second.parents(first) is not None


@dataclass(frozen=True)
class Predictor:
    """What the terms hand to the likelihood."""

    fixed: Tensor  # (rows,) offsets included
    loadings: tuple[Tensor, ...]  # (rows, rank) a factor
    dispersion: Tensor  # (); not read if its logarithm is among the others
    others: dict[str, Tensor] = field(default_factory=dict)  # (rows,) the further fixed parts
    priors: tuple[Tensor, ...] = ()  # the parameters of each factor's, then of the noise's

    def arguments(self, eta: Tensor | None = None) -> Arguments:
        """With every effect at zero, but for what `eta` holds."""
        main = self.fixed if eta is None else eta
        return Arguments.of({MAIN: main, **self.others}, self.dispersion)


@dataclass(frozen=True)
class Integral:
    """The log-likelihood and its derivatives."""

    loglik: Tensor  # (groups,) of the outermost factor; (1,) where it does not split by group
    error: float  # in its sum: 0 for a closed form, NaN where unknown
    fixed_score: Tensor  # (rows,)
    loading_scores: tuple[Tensor, ...]  # as `Predictor.loadings`
    scores: dict[str, Tensor]  # (rows,) in the other predictors, and an estimated log dispersion
    # Minus the Hessian along the tangents, a shared log dispersion, and the priors' parameters
    information: Tensor | None
    prior_scores: Tensor | None = None  # (rows, those parameters), under correlated ones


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

    name: str  # as `method=` asks for it, and `results.method` shows it
    description = ""  # as the summary says it: "by ODE"
    scope = ""  # what it serves, for the error that says it does not
    on_grid = False  # whether posteriors are exact, and searches begin on a coarse grid
    is_approximation = False  # whether it takes a posterior that is not normal to be so
    knows_error = True  # whether `Integral.error` counts the method's own
    noisy_gradient = False  # whether an inner iteration leaves the gradient only a few digits
    exact_information = True  # False where `Integral.information` only approximates the Hessian

    @classmethod
    def serves(cls, family: Family, observations: Observations) -> bool:
        """Whether it can integrate this structure."""
        return True

    @classmethod
    def is_default(cls, observations: Observations) -> bool:
        """Whether method="auto" may choose it, where it serves."""
        return True

    def __init__(self, family: Family, observations: Observations) -> None:
        if DISPERSION in observations.parts and not isinstance(family, WholeDensity):
            family = WholeDensity(family)
        self.family, self.observations = family, observations
        self.mass = mass(family, observations.weight, observations.count)  # of each row's kernel
        self.constants = Constants(family, observations.y, observations.weight)

    def names(self, predictor: Predictor) -> tuple[str, ...]:
        """The predictors in which derivatives are wanted."""
        return MAIN, *predictor.others, *[DISPERSION] * self._shares_dispersion(predictor)

    def directions(self, predictor: Predictor, tangents: Tangents | None) -> Tangents | None:
        """The tangents, with a channel for each of `names`."""
        shared = tangents is not None and self._shares_dispersion(predictor)
        return tangents.with_dispersion if tangents is not None and shared else tangents

    def completed(
        self,
        predictor: Predictor,
        directions: Tangents | None,
        loglik: Tensor,
        error: float,
        scores: dict[str, Tensor],
        loading_scores: tuple[Tensor, ...],
        information: Tensor | None,
    ) -> Integral:
        """From the kernel's derivatives along `directions`, to which it adds the constant's."""
        count = self.observations.count
        if rows := self.constants.expansion(predictor.arguments(), self.names(predictor)):
            scores |= {name: scores[name] + count * x for name, x in rows.slopes.items()}
            if directions is not None and information is not None:
                information = information + directions.information(rows, count)
        return self.padded(predictor, loglik, error, scores, loading_scores, information)

    def padded(
        self,
        predictor: Predictor,
        loglik: Tensor,
        error: float,
        scores: dict[str, Tensor],
        loading_scores: tuple[Tensor, ...],
        information: Tensor | None,
        prior_scores: Tensor | None = None,
    ) -> Integral:
        """From the whole derivatives along `directions`, which may have no shared dispersion."""
        later = 0 if prior_scores is None else prior_scores.shape[1]
        if information is not None and not self._shares_dispersion(predictor):
            order = list(range(len(information)))
            order.insert(len(order) - later, len(order))
            information = torch.nn.functional.pad(information, (0, 1, 0, 1))[order][:, order]
        if prior_scores is not None:  # a row may have a copy for each predictor
            prior_scores = prior_scores.unflatten(0, (-1, len(predictor.fixed))).sum(dim=0)
        if information is not None and prior_scores is not None:
            # A log's likelihood levels off at the end of its range, where its curvature is its
            # slope. The average information lacks that, and would promise a gain for ever.
            shared = scores[DISPERSION].sum() if self._shares_dispersion(predictor) else 0.0
            slopes = torch.cat([information.new_tensor([shared]), prior_scores.sum(dim=0)])
            information.diagonal()[-1 - later :].clamp_(min=slopes.abs())
        main = scores.pop(MAIN)
        return Integral(loglik, error, main, loading_scores, scores, information, prior_scores)

    def remainder(self, predictor: Predictor) -> tuple[float, float]:
        """What `integrate` leaves out of its value for the sake of speed, and its error."""
        return 0.0, 0.0

    def _shares_dispersion(self, predictor: Predictor) -> bool:
        return self.family.fixed_dispersion is None and DISPERSION not in predictor.others

    @abstractmethod
    def integrate(
        self, predictor: Predictor, tangents: Tangents | None = None, coarse: bool = False
    ) -> Integral:
        """Information comes only with `tangents`. A coarse call may trade accuracy for speed."""

    @abstractmethod
    def moments(self, predictor: Predictor) -> tuple[Moments, ...]:
        """One for each factor."""

    def nodes(self, predictor: Predictor) -> Iterator[Nodes]:
        """The posteriors of a lone factor's groups that have rows, a few at a time."""
        raise NotImplementedError("Only the grid methods for one factor give nodes.")
