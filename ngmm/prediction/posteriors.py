"""The posteriors of a fit's random effects, with or without its training rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ngmm.likelihood.base import Moments
from ngmm.likelihood.precision.matrix import Precision
from ngmm.likelihood.precision.spread import draw, row_variances
from ngmm.prediction.batches import chunks, where
from ngmm.prediction.blocks import Evidence
from ngmm.prediction.draws import draw_exact, matrix_root, normal
from ngmm.prediction.laws import Law, LineLaw, PointLaw
from ngmm.prediction.shapes import Part, Shapes
from ngmm.prediction.sums import Function


@dataclass(frozen=True)
class Spread:
    """The random parts of some rows."""

    mean: Tensor
    variance: Tensor
    skewed: tuple[Part, ...] = ()  # the rows that are not normal

    @cached_property
    def is_normal(self) -> Tensor:
        normal = torch.ones_like(self.mean, dtype=torch.bool)
        for rows, _ in self.skewed:
            normal[rows] = False
        return normal | (self.variance == 0)

    def split(self, rows: Tensor) -> Iterator[tuple[Law, Tensor, Tensor]]:
        """Each law, which of `rows` follow it, and their numbers under it."""
        laws, kind, place = self._laws
        for number, law in enumerate(laws):
            if len(at := where(kind[rows] == number)):
                yield law, at, place[rows[at]]

    @cached_property
    def _laws(self) -> tuple[list[Law], Tensor, Tensor]:
        kind, place = torch.zeros(len(self.mean), dtype=torch.int64), torch.arange(len(self.mean))
        laws: list[Law] = [LineLaw(self.mean, self.variance.sqrt())]
        sure = where(self.variance == 0)
        parts: list[Part] = [*self.skewed, (sure, PointLaw(self.mean[sure]))]
        for rows, law in parts:
            kind[rows], place[rows] = len(laws), torch.arange(len(rows))
            laws.append(law)
        return laws, kind, place


class Posteriors(ABC):
    """Everything is of gamma, and has one entry for each grouping factor."""

    @property
    @abstractmethod
    def moments(self) -> tuple[Moments, ...]: ...

    @property
    @abstractmethod
    def directions(self) -> tuple[Tensor, ...]:
        """(groups, effects, rank): the effects that users see are these times gamma."""

    @abstractmethod
    def exact_shapes(self, codes: Sequence[Tensor]) -> Shapes | None:
        """Of these groups at least. None where the posteriors are normal, or are taken to be."""

    @abstractmethod
    def joint_precision(self) -> Precision | None:
        """Of normal posteriors with several factors, which are then dependent; else None."""

    @abstractmethod
    def without_rows(self) -> "Posteriors": ...

    @property
    def rough_moments(self) -> tuple[Moments, ...]:
        """Exact wherever the posteriors are normal, or the link is the identity."""
        return self.moments

    def mean(self, loadings: Sequence[Tensor], codes: Sequence[Tensor]) -> Tensor:
        """The posterior mean of each row's random part."""
        return _mean(self.moments, loadings, codes)

    def spread(self, loadings: Sequence[Tensor], codes: Sequence[Tensor]) -> Spread:
        """The moments of rows that are not normal serve only to start searches."""
        moments = self.rough_moments
        seen = any((c < len(m.mean)).any() for c, m in zip(codes, moments, strict=True))
        shapes = self.exact_shapes(codes) if seen else None
        skewed = tuple(shapes.parts(loadings, codes)) if shapes else ()
        if seen and (precision := self.joint_precision()):
            variance = row_variances(precision, loadings, codes)
        else:
            variance = _separate_variance(moments, loadings, codes)
        return Spread(_mean(moments, loadings, codes), variance, skewed)

    def effect(self, factor: int, effect: int) -> Spread:
        """One effect of every group of a factor."""
        own = self.directions[factor][:, effect]
        loadings = [own.new_zeros(len(own), m.mean.shape[1]) for m in self.moments]
        codes = [torch.full((len(own),), len(m.mean)) for m in self.moments]
        loadings[factor], codes[factor] = own, torch.arange(len(own))
        shapes = self.exact_shapes(codes)
        skewed = tuple(shapes.parts(loadings, codes, effect)) if shapes else ()
        variance = _separate_variance(self.moments, loadings, codes)
        return Spread(self.mean(loadings, codes), variance, skewed)

    def expect(
        self, loadings: Sequence[Tensor], codes: Sequence[Tensor], function: Function
    ) -> Tensor:
        """E function(u) where plain sums serve, and NaN for the rows that need `spread`."""
        return loadings[0].new_full((len(codes[0]),), torch.nan)

    def log_ratio(self, new: Evidence, codes: Sequence[Tensor], focus: Tensor) -> Tensor:
        """Exact log predictive densities of rows that lie beyond the curves; NaN if unknown."""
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
        if shapes := self.exact_shapes(groups):
            draw_exact(shapes, groups, draws, generator)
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
            noise = precision.pattern.split(draw(precision, len(some), generator))
            parts.append([x[own].mT for x, own in zip(noise, groups, strict=True)])
        return [mean + torch.cat(x, dim=1) for mean, *x in zip(means, *parts, strict=True)]


def _mean(
    moments: Sequence[Moments], loadings: Sequence[Tensor], codes: Sequence[Tensor]
) -> Tensor:
    terms = [
        (z * _seen(own.mean, code, 0.0)).sum(dim=1)
        for z, code, own in zip(loadings, codes, moments, strict=True)
    ]
    return torch.stack(terms).sum(dim=0)


def _separate_variance(
    moments: Sequence[Moments], loadings: Sequence[Tensor], codes: Sequence[Tensor]
) -> Tensor:
    """The variance of each row's random part, but for covariances between factors."""
    terms = []
    for z, code, own in zip(loadings, codes, moments, strict=True):
        prior = torch.eye(z.shape[1], dtype=torch.float64)
        terms.append(z[:, None] @ _seen(own.covariance, code, prior) @ z[..., None])
    return torch.stack(terms).sum(dim=0)[:, 0, 0].clamp(min=0)


def _seen(values: Tensor, codes: Tensor, prior: Tensor | float) -> Tensor:
    found = values[codes.clamp(max=len(values) - 1)]
    found[codes >= len(values)] = prior
    return found
