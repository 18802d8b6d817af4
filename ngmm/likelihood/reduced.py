"""The paper's Lemma 1: where a group's rows share their loadings g, only ||g|| matters."""

from collections.abc import Callable, Iterator
from dataclasses import replace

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
from ngmm.likelihood.grids.single import moments_of


class Reduced(Integrator):
    """Integrates along each group's g. Across it, the posterior is the prior."""

    def __init__(
        self,
        family: Family,
        observations: Observations,
        build: Callable[[Observations], Integrator],
    ) -> None:
        super().__init__(family, observations)
        (self.factor,) = observations.factors
        self.scalar = build(with_one_effect(observations))
        self.name, self.exact_information = self.scalar.name, self.scalar.exact_information

    def integrate(
        self, predictor: Predictor, tangents: Tangents | None = None, coarse: bool = False
    ) -> Integral:
        scalar, direction = _split(predictor)
        if tangents is None:
            found = self.scalar.integrate(scalar, None, coarse)
            return replace(found, loading_scores=(found.loading_scores[0] * direction,))
        first, last = tangents.widths[0], tangents.loading_spans[-1].stop
        axes, moving = tangents.channels()[first:last] - 1, tangents.matrix[:, first:last]
        along = moving * direction[:, axes]
        matrix = torch.cat([tangents.matrix[:, :first], along, tangents.matrix[:, last:]], dim=1)
        widths = first, len(axes), *tangents.widths[1 + self.factor.rank :]
        found = self.scalar.integrate(scalar, Tangents(matrix, widths, tangents.others), coarse)
        assert found.information is not None
        # The norm has its own second derivative: (I - u u') / ||g||.
        bend = found.loading_scores[0] / scalar.loadings[0]
        same_axis = axes[:, None] == axes
        across = (moving.T @ (bend * moving)) * same_axis - along.T @ (bend * along)
        found.information[first:last, first:last] -= across
        return replace(found, loading_scores=(found.loading_scores[0] * direction,))

    def nodes(self, predictor: Predictor) -> Iterator[Nodes]:
        scalar, direction = _split(predictor)
        directions = direction.new_zeros(self.factor.size, self.factor.rank)
        directions[self.factor.codes] = direction
        identity = torch.eye(self.factor.rank, dtype=torch.float64)
        for some in self.scalar.nodes(scalar):
            u = directions[some.groups, None]
            yield Nodes(some.groups, some.points * u, some.log_weights, identity - u.mT @ u)

    def moments(self, predictor: Predictor) -> tuple[Moments, ...]:
        return (moments_of(self.nodes(predictor), self.factor.size, self.factor.rank),)


def with_one_effect(observations: Observations) -> Observations:
    """The rows of a lone factor, as the scalar problem sees them."""
    (factor,) = observations.factors
    return replace(observations, factors=(replace(factor, rank=1, parts=factor.parts[:1]),))


def _split(predictor: Predictor) -> tuple[Predictor, Tensor]:
    """The scalar problem, and each row's unit direction."""
    loadings = predictor.loadings[0].clone()
    loadings[loadings.norm(dim=1) < 1e-150, 0] = 1e-150  # zero has no direction; any will do
    norm = loadings.norm(dim=1, keepdim=True)
    return replace(predictor, loadings=(norm,)), loadings / norm
