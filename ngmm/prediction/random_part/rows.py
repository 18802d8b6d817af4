"""The random parts of some rows: their moments, and each one's distribution."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ngmm.likelihood.base import Moments
from ngmm.prediction.effects.base import Posteriors
from ngmm.prediction.numerics.batches import where
from ngmm.prediction.random_part.distributions import Distribution, LocationScale, PointMass
from ngmm.prediction.random_part.projection import Part, exact_parts


@dataclass(frozen=True)
class RandomParts:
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

    def split(self, rows: Tensor) -> Iterator[tuple[Distribution, Tensor, Tensor]]:
        """Each distribution, which of `rows` follow it, and their numbers under it."""
        distributions, kind, place = self._distributions
        for number, distribution in enumerate(distributions):
            if len(at := where(kind[rows] == number)):
                yield distribution, at, place[rows[at]]

    @cached_property
    def _distributions(self) -> tuple[list[Distribution], Tensor, Tensor]:
        kind, place = torch.zeros(len(self.mean), dtype=torch.int64), torch.arange(len(self.mean))
        distributions: list[Distribution] = [LocationScale(self.mean, self.variance.sqrt())]
        sure = where(self.variance == 0)
        parts: list[Part] = [*self.skewed, (sure, PointMass(self.mean[sure]))]
        for rows, distribution in parts:
            kind[rows], place[rows] = len(distributions), torch.arange(len(rows))
            distributions.append(distribution)
        return distributions, kind, place


def of_rows(
    posteriors: Posteriors, loadings: Sequence[Tensor], codes: Sequence[Tensor]
) -> RandomParts:
    """The moments of rows that are not normal serve only to start searches."""
    moments = posteriors.rough_moments
    seen = any((c < len(m.mean)).any() for c, m in zip(codes, moments, strict=True))
    exact = posteriors.exact(codes) if seen else None
    skewed = tuple(exact_parts(exact, loadings, codes)) if exact else ()
    if seen and (precision := posteriors.joint_precision()):
        variance = precision.variances(loadings, codes)
    else:
        variance = _separate_variance(moments, loadings, codes)
    return RandomParts(posterior_mean(moments, loadings, codes), variance, skewed)


def normal_moments(
    posteriors: Posteriors | None, loadings: Sequence[Tensor], codes: Sequence[Tensor]
) -> tuple[Tensor, Tensor]:
    """Each row's mean and variance; without `posteriors`, under the prior."""
    if posteriors is None:
        variance = torch.cat(list(loadings), dim=1).square().sum(dim=1)
        return torch.zeros_like(variance), variance
    mean, precision = (
        posterior_mean(posteriors.moments, loadings, codes),
        posteriors.joint_precision(),
    )
    if precision is None:
        return mean, _separate_variance(posteriors.moments, loadings, codes)
    return mean, precision.variances(loadings, codes)


def of_effect(posteriors: Posteriors, factor: int, effect: int) -> RandomParts:
    """One effect of every group of a factor."""
    own = posteriors.directions[factor][:, effect]
    loadings = [own.new_zeros(len(own), m.mean.shape[1]) for m in posteriors.moments]
    codes = [torch.full((len(own),), len(m.mean)) for m in posteriors.moments]
    loadings[factor], codes[factor] = own, torch.arange(len(own))
    exact = posteriors.exact(codes)
    skewed = tuple(exact_parts(exact, loadings, codes, effect)) if exact else ()
    variance = _separate_variance(posteriors.moments, loadings, codes)
    return RandomParts(posterior_mean(posteriors.moments, loadings, codes), variance, skewed)


def posterior_mean(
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
