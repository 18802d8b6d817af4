"""One effect of every group under a learnt density, as a mixture of the components' posteriors."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ngmm.prediction.effects.mixed import MixedPosteriors
from ngmm.prediction.random_part.rows import RandomParts, of_effect

_SCORES = torch.linspace(-6, 6, 121, dtype=torch.float64)  # at which quantiles are tabulated
_HALVINGS = 50


@dataclass(frozen=True)
class Blend:
    """It has the `quantile` and `log_density` of a `Distribution`."""

    within: tuple[RandomParts, ...]
    shifts: Tensor  # (groups, components)
    log_weights: Tensor  # (groups, components)

    @classmethod
    def of(cls, posteriors: MixedPosteriors, effect: int) -> "Blend":
        within = tuple(of_effect(x, 0, effect) for x in posteriors.within)
        shifts = posteriors.directions[0][:, effect, :1] * posteriors.components.means
        return cls(within, shifts, posteriors.log_weights)

    def split(self, rows: Tensor) -> list[tuple["Blend", Tensor, Tensor]]:
        """Return itself for all the rows, in the form of `RandomParts.split`."""
        return [(self, torch.arange(len(rows)), rows)]

    def log_density(self, rows: Tensor, u: Tensor) -> Tensor:
        found = u.new_empty(len(self.within), *u.shape)
        for k, part in enumerate(self.within):
            for distribution, at, own in part.split(rows):
                found[k, at] = distribution.log_density(own, u[at] - self.shifts[rows[at], k, None])
        return (found + self.log_weights[rows].T[..., None]).logsumexp(dim=0)

    def quantile(self, rows: Tensor, q: Tensor) -> Tensor:
        """By bisection. A component's normal score is nearly a line between its quantiles."""
        tables = q.new_empty(len(self.within), len(rows), len(_SCORES))
        levels = torch.special.ndtr(_SCORES)
        for k, part in enumerate(self.within):
            for distribution, at, own in part.split(rows):
                tables[k, at] = distribution.quantile(own, levels.repeat(len(at), 1))
        tables += self.shifts[rows].T[..., None]
        low, high = (x[:, None].expand_as(q) for x in (tables.amin((0, 2)), tables.amax((0, 2))))
        weights, step = self.log_weights[rows].exp().T[..., None], _SCORES[1] - _SCORES[0]
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            points = middle.repeat(len(tables), 1, 1)
            place = (torch.searchsorted(tables, points) - 1).clamp(0, len(_SCORES) - 2)
            left, right = tables.gather(2, place), tables.gather(2, place + 1)
            scores = _SCORES[place] + step * (points - left) / (right - left).clamp(
                min=np.spacing(0)
            )
            is_under = (weights * torch.special.ndtr(scores)).sum(dim=0) < q
            low, high = middle.where(is_under, low), high.where(is_under, middle)
        return (low + high) / 2
