"""The frame of every grid method for one grouping factor. A method only places the nodes."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from ngmm.families import Family
from ngmm.likelihood.base import (
    Integral,
    Integrator,
    Moments,
    Nodes,
    Observations,
    Predictor,
    Tangents,
)
from ngmm.likelihood.grids.adapted import AdaptedRule
from ngmm.likelihood.grids.blocks import Block, make_blocks
from ngmm.likelihood.grids.integrand import Integrand
from ngmm.likelihood.grids.louis import differentiate
from ngmm.likelihood.grids.modes import MODE_TOLERANCE, Modes
from ngmm.likelihood.grids.multimodal import best_modes
from ngmm.likelihood.grids.rules import coarse_rule


class GridIntegrator(Integrator):
    on_grid = follows_posterior = True

    @classmethod
    def serves(cls, family: Family, observations: Observations) -> bool:
        return [factor.rank for factor in observations.factors] == [
            1
        ] and not observations.is_correlated

    def __init__(self, family: Family, observations: Observations) -> None:
        super().__init__(family, observations)
        (self.factor,) = observations.factors
        self.blocks = make_blocks(self, self.factor)
        # A mean held at the edge of its range makes a kink, which Louis' identity cannot see.
        self.exact_information = not self.family._restricted
        self._starts = torch.zeros(self.factor.size, self.factor.rank, dtype=torch.float64)

    @abstractmethod
    def place(self, integrands: Iterable[Integrand]) -> Iterable[AdaptedRule]: ...

    def place_coarse(self, integrands: Iterable[Integrand]) -> Iterable[AdaptedRule]:
        for integrand in integrands:
            modes = self.modes(integrand)
            yield AdaptedRule(integrand, modes.point, modes.scale(), coarse_rule(self.factor.rank))

    def modes(self, integrand: Integrand, tolerance: float = MODE_TOLERANCE) -> Modes:
        groups = integrand.block.groups
        modes = best_modes(integrand, self._starts[groups], tolerance)
        # Wild trial parameters give wild modes, which would be a poor start for the next call.
        self._starts = self._starts.index_copy(
            0, groups, modes.point.where(modes.point.abs() < 30, 0)
        )
        return modes

    def integrate(
        self, predictor: Predictor, tangents: Tangents | None = None, coarse: bool = False
    ) -> Integral:
        loglik = predictor.fixed.new_zeros(self.factor.size)
        rows, tangents = (
            RowScores(predictor, self.names(predictor)),
            self.directions(predictor, tangents),
        )
        columns = 0 if tangents is None else tangents.matrix.shape[1]
        information, error = loglik.new_zeros(columns, columns), 0.0
        for adapted in (self.place_coarse if coarse else self.place)(self._integrands(predictor)):
            for part, points, log_weights in adapted.chunks(adapted.rule, columns):
                found = differentiate(
                    part, points, log_weights, tangents, shifted=self.follows_posterior
                )
                loglik[part.block.groups] = found.loglik[:, 0]
                rows.add(part.block, found.rows)
                if found.information is not None:
                    information += found.information
            if adapted.loglik is not None:
                loglik[adapted.integrand.block.groups] = adapted.loglik
            error += torch.nan if adapted.error is None else float(adapted.error.sum())
        known = None if tangents is None else information
        return self.completed(predictor, tangents, loglik, error, *rows.split(), known)

    def nodes(self, predictor: Predictor) -> Iterator[Nodes]:
        for adapted in self.place(self._integrands(predictor)):
            for part, points, log_weights in adapted.chunks(adapted.finer or adapted.rule):
                joint = part.loglik(points) + log_weights
                yield Nodes(part.block.groups, points, joint.log_softmax(dim=1))

    def moments(self, predictor: Predictor) -> tuple[Moments, ...]:
        return (moments_of(self.nodes(predictor), self.factor.size, self.factor.rank),)

    def _integrands(self, predictor: Predictor) -> Iterator[Integrand]:
        return Integrand.all_of(self, self.blocks, predictor)


class RowScores:
    """Collects the blocks' scores in the order of the data."""

    def __init__(self, predictor: Predictor, names: tuple[str, ...]) -> None:
        self._names, self._ranks = names, [loadings.shape[1] for loadings in predictor.loadings]
        self._scores = predictor.fixed.new_zeros(
            len(names) + sum(self._ranks), len(predictor.fixed)
        )

    def add(self, block: Block, scores: Tensor) -> None:
        for total, part in zip(self._scores, scores.unbind(1), strict=True):
            total.scatter_add_(0, block.rows.flatten(), part.flatten())

    def split(self) -> tuple[dict[str, Tensor], tuple[Tensor, ...]]:
        """Of each predictor's fixed part, and of each factor's loadings."""
        main, loadings, others = self._scores.split([1, sum(self._ranks), len(self._names) - 1])
        scores = dict(zip(self._names, [*main, *others], strict=True))
        return scores, loadings.T.split(self._ranks, dim=1)


def _weighted_moments(points: Tensor, log_weights: Tensor) -> Moments:
    weights = log_weights.softmax(dim=1)[:, None]
    mean = (points.mT * weights).sum(dim=2)
    centred = points.mT - mean[:, :, None]
    return Moments(mean, (centred * weights) @ centred.mT)


def moments_of(nodes: Iterable[Nodes], size: int, rank: int) -> Moments:
    """Groups with no nodes keep the prior."""
    mean = torch.zeros(size, rank, dtype=torch.float64)
    covariance = torch.eye(rank, dtype=torch.float64).repeat(size, 1, 1)
    for some in nodes:
        found = _weighted_moments(some.points, some.log_weights)
        mean[some.groups] = found.mean
        covariance[some.groups] = found.covariance + (0 if some.spread is None else some.spread)
    return Moments(mean, covariance)
