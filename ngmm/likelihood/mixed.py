"""One factor whose first gamma is drawn from a mixture of normals.

Within a component, gamma = mean + sd * (a standard normal). That only shifts the fixed part and
scales a loading, so a group's likelihood is a weighted sum of integrals that are already exact.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ngmm.families import Family
from ngmm.families.arguments import DISPERSION
from ngmm.likelihood.base import Integral, Integrator, Moments, Observations, Predictor, Tangents
from ngmm.likelihood.precision.arrays import sum_by
from ngmm.priors.learned import Components

_STEP = 1e-6  # of the differences that give the components' slopes in the parameters


def first_scaled(values: Tensor, factor: Tensor) -> Tensor:
    """Return a copy whose first entry along the last axis is multiplied."""
    return torch.cat([values[..., :1] * factor, values[..., 1:]], dim=-1)


def in_component(predictor: Predictor, mean: Tensor, sd: Tensor) -> Predictor:
    """Return the predictor in which that component's gamma is a standard normal."""
    (loadings,) = predictor.loadings
    fixed = predictor.fixed + mean * loadings[:, 0]
    return replace(predictor, fixed=fixed, loadings=(first_scaled(loadings, sd),), priors=())


def as_normal(observations: Observations) -> Observations:
    """Return the rows as each component sees them."""
    return replace(observations, factors=(replace(observations.factors[0], mixture=None),))


def blended(each: list[Moments], weights: Tensor, components: Components) -> Moments:
    """Return gamma's moments, from those within each component and its (groups, components)."""
    means, seconds = [], []
    for own, mean, sd in zip(each, components.means, components.sds, strict=True):
        means.append(first_scaled(own.mean, sd))
        means[-1][:, 0] += mean
        seconds.append(first_scaled(first_scaled(own.covariance, sd).mT, sd))
    mean = torch.einsum("gk,kga->ga", weights, torch.stack(means))
    gaps = torch.stack(means) - mean
    spreads = torch.stack(seconds) + gaps[..., None] * gaps[..., None, :]
    return Moments(mean, torch.einsum("gk,kgab->gab", weights, spreads))


class Mixed(Integrator):
    """Its information is Louis': the components' average, less the variance of their scores.

    That lacks terms which vanish at the maximum, and is only rough in a shared dispersion.
    """

    def __init__(
        self,
        family: Family,
        observations: Observations,
        build: Callable[[Observations], Integrator],
    ) -> None:
        super().__init__(family, observations)
        (self.factor,) = observations.factors
        assert self.factor.mixture is not None
        self.prior = self.factor.mixture
        self.inner = [build(as_normal(observations)) for _ in range(self.prior.count)]
        self.name = self.inner[0].name
        self.exact_information = self.inner[0].exact_information and bool(family.fixed_dispersion)

    def joint(self, predictor: Predictor, coarse: bool = False) -> tuple[Tensor, list[Integral]]:
        """Return log p(y, component), (groups, components), and each component's integral."""
        found = [x.integrate(own, None, coarse) for x, own in self._components(predictor)]
        log_weights = self.prior.components(predictor.priors[0]).log_weights
        return torch.stack([x.loglik for x in found], dim=1) + log_weights, found

    def integrate(
        self, predictor: Predictor, tangents: Tangents | None = None, coarse: bool = False
    ) -> Integral:
        joint, found = self.joint(predictor, coarse)
        weights, codes, loading = joint.softmax(dim=1), self.factor.codes, predictor.loadings[0]
        components, slopes = self.prior.components(predictor.priors[0]), self._slopes(predictor)
        share = 1 / codes.bincount()[codes].double()  # of its group, for each row
        each = []
        for k, own in enumerate(found):
            (inner,) = own.loading_scores
            by_loadings = first_scaled(inner, components.sds[k])
            by_loadings[:, 0] += components.means[k] * own.fixed_score
            moves = [share, own.fixed_score * loading[:, 0], inner[:, 0] * loading[:, 0]]
            by_prior = torch.stack(moves, dim=1) @ slopes[:, k]
            each.append(replace(own, loading_scores=(by_loadings,), prior_scores=by_prior))

        def average(read: Callable[[Integral], Tensor | None]) -> Tensor:
            values = torch.stack([torch.as_tensor(read(x)) for x in each])
            return torch.einsum("nk,kn...->n...", weights[codes], values)

        information = None
        if tangents is not None:
            information = self._expected(predictor, tangents, weights, slopes, coarse)
            scores = torch.stack([self._group_scores(x, tangents) for x in each])
            gaps = (scores - (weights.T[..., None] * scores).sum(dim=0)) * weights.T[
                ..., None
            ].sqrt()
            information -= gaps.flatten(0, 1).T @ gaps.flatten(0, 1)
        return Integral(
            joint.logsumexp(dim=1),
            float(torch.tensor([x.error for x in found]).max()),
            average(lambda x: x.fixed_score),
            (average(lambda x: x.loading_scores[0]),),
            {name: average(lambda x, name=name: x.scores[name]) for name in each[0].scores},  # type: ignore[misc]
            information,
            average(lambda x: x.prior_scores),
        )

    def moments(self, predictor: Predictor) -> tuple[Moments, ...]:
        each = [x.moments(own)[0] for x, own in self._components(predictor)]
        weights = self.joint(predictor)[0].softmax(dim=1)
        return (blended(each, weights, self.prior.components(predictor.priors[0])),)

    def _components(self, predictor: Predictor) -> list[tuple[Integrator, Predictor]]:
        _, means, sds = self.prior.components(predictor.priors[0])
        each = (in_component(predictor, *pair) for pair in zip(means, sds, strict=True))
        return list(zip(self.inner, each, strict=True))

    def _slopes(self, predictor: Predictor) -> Tensor:
        """(3, components, parameters): those of the log weights, the means and the sds."""
        params, prior = predictor.priors[0], self.prior
        found = params.new_zeros(3, prior.count, len(params))
        for k, step in enumerate(_STEP * torch.eye(len(params)).double()[: prior.shape_size]):
            above, below = (torch.stack(prior.components(params + x)) for x in (step, -step))
            found[..., k] = (above - below) / (2 * _STEP)
        return found

    def _group_scores(self, found: Integral, tangents: Tangents) -> Tensor:
        """(groups, directions), in the order of `Integral.information`."""
        channels = [found.fixed_score, *found.loading_scores[0].unbind(1)]
        channels += [found.scores[name] for name in tangents.others]
        rows = [
            tangents.matrix[:, x] * s[:, None]
            for x, s in zip(tangents.spans, channels, strict=True)
        ]
        is_shared = self.family.fixed_dispersion is None and DISPERSION not in tangents.others
        shared = found.scores[DISPERSION] if is_shared else torch.zeros_like(found.fixed_score)
        assert found.prior_scores is not None
        rows += [shared[:, None], found.prior_scores]
        return sum_by(self.factor.codes, self.factor.size, torch.cat(rows, dim=1))

    def _expected(
        self,
        predictor: Predictor,
        tangents: Tangents,
        weights: Tensor,
        slopes: Tensor,
        coarse: bool,
    ) -> Tensor:
        """Information is quadratic in a group's tangents, so those carry its weights' roots."""
        components, columns = self.prior.components(predictor.priors[0]), tangents.matrix.shape[1]
        fixed, first = tangents.spans[:2]
        loading, matrix = predictor.loadings[0][:, :1], tangents.matrix
        inner = [matrix[:, fixed], *[matrix[:, first], loading] * 2, matrix[:, first.stop :]]
        widths = first.stop + 1, tangents.widths[1] + 1, *tangents.widths[2:]
        axes = torch.eye(columns + 1 + slopes.shape[2], dtype=torch.float64)
        slopes = slopes @ axes[columns + 1 :]
        total = self.factor.size * slopes[0].T @ (components.log_weights.exp()[:, None] * slopes[0])
        for k, (integrator, own) in enumerate(self._components(predictor)):
            weighted = torch.cat(inner, dim=1) * weights[self.factor.codes, k, None].sqrt()
            found = integrator.integrate(own, Tangents(weighted, widths, tangents.others), coarse)
            assert found.information is not None
            through = [axes[fixed], components.means[k] * axes[first], slopes[1, k, None]]
            through += [components.sds[k] * axes[first], slopes[2, k, None]]
            through += [
                axes[first.stop : columns],
                axes[columns, None] * weights[:, k].mean().sqrt(),
            ]
            total += torch.cat(through).T @ found.information @ torch.cat(through)
        return total
