"""A rule, shifted and scaled onto each of some groups' posteriors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ngmm.likelihood.grids.integrand import Integrand
from ngmm.likelihood.grids.rules import Rule
from ngmm.likelihood.grids.separable import separable_loglik


@dataclass(frozen=True)
class AdaptedRule:
    """Some groups, and where their nodes go."""

    integrand: Integrand
    centre: Tensor  # (groups, rank)
    scale: Tensor  # (groups, rank, rank)
    rule: Rule  # gives the derivatives
    finer: Rule | None = None  # gives the posterior, where `rule` is not fine enough for it
    loglik: Tensor | None = None  # by a finer rule
    error: Tensor | None = None

    def where(self, chosen: Tensor) -> "AdaptedRule":
        if chosen.all():
            return self
        tensors: dict[str, Any] = {
            name: x[chosen] for name, x in vars(self).items() if isinstance(x, Tensor)
        }
        return replace(self, integrand=self.integrand.where(chosen), **tensors)

    def chunks(self, rule: Rule, columns: int = 0) -> Iterator[tuple[Integrand, Tensor, Tensor]]:
        """A few groups at a time, with their points and log weights."""
        cells = max(len(rule), columns // 4) * max(self.integrand.width, columns)
        for groups in self.integrand.group_chunks(cells):
            yield self.integrand.take(groups), *rule.placed(self.centre[groups], self.scale[groups])

    def summary(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each group's log-likelihood, and its posterior's moments in the rule's coordinates."""
        rule, rank, peaks, sums = self.rule, self.centre.shape[1], [], []
        for groups in self.integrand.group_chunks(len(rule) * max(1, self.integrand.width // 8)):
            part, frame = self.integrand.take(groups), (self.centre[groups], self.scale[groups])
            joint = separable_loglik(part, *frame, rule)
            if joint is None:
                points, joint = rule.placed(*frame)
                joint += part.loglik(points)
            peaks.append(joint.amax(dim=1))
            sums.append(joint.sub_(peaks[-1][:, None]).clamp_(min=-600).exp_() @ rule.powers)
        area, mean, square = torch.cat(sums).split([1, rank, rank**2], dim=1)
        mean = mean / area
        covariance = (square / area).view(-1, rank, rank) - mean[:, :, None] * mean[:, None]
        return torch.cat(peaks) + area[:, 0].log(), mean, covariance
