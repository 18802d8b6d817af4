"""Posteriors under a learnt density: each group's own mixture of the components' posteriors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ngmm.likelihood.base import Moments
from ngmm.likelihood.mixed import blended, first_scaled
from ngmm.prediction.effects.base import Posteriors
from ngmm.prediction.effects.draws import uniform
from ngmm.priors.learned import Components


def draw_components(weights: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """Return (groups, n) draws of a component, from (groups, components) chances."""
    chance = uniform(generator, len(weights), n)
    return (chance[..., None] > weights.cumsum(dim=1)[:, None, :-1]).sum(dim=2)


@dataclass(frozen=True)
class MixedPosteriors(Posteriors):
    """Each of `within` is that of a standard normal, which its component shifts and scales."""

    within: tuple[Posteriors, ...]
    log_weights: Tensor  # (groups, components), given each group's rows
    prior: Tensor  # (3, components), as `Components`

    @property
    def components(self) -> Components:
        return Components(*self.prior)

    def log_weights_of(self, codes: Tensor) -> Tensor:
        """Return those of some groups. A new one has the prior's."""
        every = torch.cat([self.log_weights, self.prior[:1]])
        return every[codes.clamp(max=len(self.log_weights))]

    @cached_property
    def moments(self) -> tuple[Moments, ...]:
        each = [x.moments[0] for x in self.within]
        return (blended(each, self.log_weights.exp(), self.components),)

    @cached_property
    def directions(self) -> tuple[Tensor, ...]:
        return (first_scaled(self.within[0].directions[0], 1 / self.components.sds[0]),)

    @property
    def is_exact(self) -> bool:
        return self.within[0].is_exact

    def exact(self, codes: Sequence[Tensor]) -> None:
        """Only the components have tables."""

    def joint_precision(self) -> None:
        """There is one factor."""

    def without_rows(self) -> "MixedPosteriors":
        return replace(self, within=tuple(x.without_rows() for x in self.within))

    def draw(self, groups: Sequence[Tensor], n: int, generator: torch.Generator) -> list[Tensor]:
        chosen = draw_components(self.log_weights_of(groups[0]).exp(), n, generator)
        found = self.prior.new_zeros(())
        for k, own in enumerate(self.within):
            draws = first_scaled(own.draw(groups, n, generator)[0], self.components.sds[k])
            draws[..., 0] += self.components.means[k]
            found = draws.where(chosen[..., None] == k, found)
        return [found]
