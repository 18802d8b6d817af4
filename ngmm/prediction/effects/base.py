"""The posteriors of a fit's random effects, with or without its training rows."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ngmm.likelihood.base import Moments
from ngmm.likelihood.precision.matrix import Precision
from ngmm.prediction.effects.draws import draw_exact, matrix_root, normal
from ngmm.prediction.effects.expectations import Function
from ngmm.prediction.effects.log_posterior import RowLikelihoods
from ngmm.prediction.effects.tabulated import ExactPosteriors
from ngmm.prediction.numerics.batches import chunks, where


class Posteriors(ABC):
    """Everything is of gamma, and has one entry for each grouping factor."""

    @property
    @abstractmethod
    def moments(self) -> tuple[Moments, ...]: ...

    @property
    @abstractmethod
    def directions(self) -> tuple[Tensor, ...]:
        """(groups, effects, rank): the effects that users see are these times gamma."""

    @property
    @abstractmethod
    def is_exact(self) -> bool:
        """False where the posteriors are normal, or are taken to be."""

    @abstractmethod
    def exact(self, codes: Sequence[Tensor]) -> ExactPosteriors | None:
        """Of these groups at least. None where the posteriors are normal, or are taken to be."""

    @abstractmethod
    def joint_precision(self) -> Precision | None:
        """Of normal posteriors with several factors, which are then dependent; else None."""

    @abstractmethod
    def without_rows(self) -> "Posteriors": ...

    def stored(self) -> Any:
        """What a file or a partition keeps, from which `restore` gives them back."""
        return self.without_rows()

    @property
    def rough_moments(self) -> tuple[Moments, ...]:
        """Exact wherever the posteriors are normal, or the link is the identity."""
        return self.moments

    def expect(
        self, loadings: Sequence[Tensor], codes: Sequence[Tensor], function: Function
    ) -> Tensor:
        """E function(u) where plain sums serve, and NaN for the other rows."""
        return loadings[0].new_full((len(codes[0]),), torch.nan)

    def expect_jointly(
        self, loadings: Sequence[Tensor], codes: Sequence[Tensor], function: Function
    ) -> Tensor:
        """As `expect`, for several random parts a row: the loadings are (rows, parts, rank)."""
        return loadings[0].new_full((len(codes[0]),), torch.nan)

    def log_ratio(self, new: RowLikelihoods, codes: Sequence[Tensor], focus: Tensor) -> Tensor:
        """Exact log predictive densities of rows beyond what is tabulated; NaN if unknown."""
        return torch.full_like(new.columns[:, 0], torch.nan)

    def draw(self, groups: Sequence[Tensor], n: int, generator: torch.Generator) -> list[Tensor]:
        """(groups, n, rank) for distinct groups of each factor, new ones included."""
        draws = [
            normal(generator, len(codes), n, moments.mean.shape[1])
            for codes, moments in zip(groups, self.rough_moments, strict=True)
        ]
        seen = [where(c < len(m.mean)) for c, m in zip(groups, self.rough_moments, strict=True)]
        if not any(map(len, seen)):
            return draws
        if exact := self.exact(groups):
            draw_exact(exact, groups, draws, generator)
            return draws
        found = self._draw_normal([c[at] for c, at in zip(groups, seen, strict=True)], n, generator)
        for whole, at, own in zip(draws, seen, found, strict=True):
            whole[at] = own
        return draws

    def _draw_normal(
        self, groups: Sequence[Tensor], n: int, generator: torch.Generator
    ) -> list[Tensor]:
        means = [moments.mean[own, None] for own, moments in zip(groups, self.moments, strict=True)]
        precision = self.joint_precision()
        if precision is None:
            root = matrix_root(self.moments[0].covariance[groups[0]])
            return [means[0] + normal(generator, len(root), n, root.shape[1]) @ root]
        parts = []
        for some in chunks(n, precision.pattern.size // 16):
            noise = precision.pattern.split(precision.draw(len(some), generator))
            parts.append([x[own].mT for x, own in zip(noise, groups, strict=True)])
        return [mean + torch.cat(x, dim=1) for mean, *x in zip(means, *parts, strict=True)]
