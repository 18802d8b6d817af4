"""The predictive under a learnt density: the components' predictives, by each group's weights."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from scipy.special import ndtri_exp
from torch import Tensor

from ngmm.likelihood.mixed import first_scaled
from ngmm.prediction.effects.mixed import MixedPosteriors, draw_components
from ngmm.prediction.predictive.mixture import Mixture
from ngmm.prediction.predictive.rows import PredictiveRows
from ngmm.priors.learned import Components

_SLIGHT = 1e-3  # the weight under which a component's rough result does not matter


@dataclass(frozen=True)
class MixedRows(PredictiveRows):
    """What it inherits are the rows themselves, whose gamma has mean 0 and variance 1."""

    within: tuple[PredictiveRows, ...] = field(kw_only=True)
    log_weights: Tensor = field(kw_only=True)  # (components, rows)

    @classmethod
    def of(cls, rows: PredictiveRows, components: Components) -> "MixedRows":
        (loadings,), (codes,), given = rows.loadings, rows.codes, rows.posteriors
        assert given is None or isinstance(given, MixedPosteriors)
        within = tuple(
            replace(
                rows,
                fixed=rows.fixed + components.means[k] * loadings[:, 0],
                loadings=(first_scaled(loadings, sd),),
                posteriors=given and given.within[k],
            )
            for k, sd in enumerate(components.sds)
        )
        prior = components.log_weights.expand(len(codes), -1)
        weights = prior if given is None else given.log_weights_of(codes)
        own = rows.response, rows.fixed, rows.loadings, rows.codes, given, rows.parts
        return cls(*own, within=within, log_weights=weights.T)

    def average(self, values: Iterable[Tensor]) -> Tensor:
        """Return the weighted mean of a value for each component and row."""
        return (self.log_weights.exp() * torch.stack(list(values))).sum(dim=0)

    @cached_property
    def mean(self) -> Tensor:
        return self.average(x.mean for x in self.within)

    @cached_property
    def mixture(self) -> Mixture:
        rough = self.as_normal().mixture
        return _MixedMixture(rough.response, rough.fixed, rough.random, rows=self)

    def logp(self, y: Tensor) -> Tensor:
        return (self.log_weights + torch.stack([x.logp(y) for x in self.within])).logsumexp(dim=0)

    def draw_predictors(
        self, n: int, generator: torch.Generator
    ) -> tuple[Tensor, dict[str, Tensor]]:
        chosen = self._components(n, generator)[None]
        etas, shifts = zip(*(x.draw_predictors(n, generator) for x in self.within), strict=True)
        others = {k: torch.stack([x[k] for x in shifts]).gather(0, chosen)[0] for k in shifts[0]}
        return torch.stack(etas).gather(0, chosen)[0], others

    def sample(self, n: int, generators: tuple[np.random.Generator, torch.Generator]) -> np.ndarray:
        chosen, found = self._components(n, generators[1]).T.numpy(), np.empty(())
        for k, rows in enumerate(self.within):
            found = np.where(chosen == k, rows.sample(n, generators), found)
        return found

    def _components(self, n: int, generator: torch.Generator) -> Tensor:
        """(rows, n): within one draw, a group's rows share their component."""
        _, first, place = np.unique(self.codes[0].numpy(), return_index=True, return_inverse=True)
        return draw_components(self.log_weights.T[first].exp(), n, generator)[place]


@dataclass(frozen=True)
class _MixedMixture(Mixture):
    """What it inherits is normal, and serves only to start the search for a quantile."""

    rows: MixedRows = field(kw_only=True)

    @cached_property
    def mean(self) -> Tensor:
        return self.rows.mean

    @cached_property
    def variance(self) -> Tensor:
        each = (x.mixture.variance + (x.mean - self.mean).square() for x in self.rows.within)
        return self.rows.average(each)

    def score(self, rows: Tensor, y: Tensor, target: Tensor | None = None) -> tuple[Tensor, Tensor]:
        each = zip(*(x.mixture.score(rows, y) for x in self.rows.within), strict=True)
        (scores, doubtful), weights = map(torch.stack, each), self.rows.log_weights[:, rows]
        below, above = (
            (weights + torch.special.log_ndtr(x)).logsumexp(0) for x in (scores, -scores)
        )
        tail = torch.from_numpy(ndtri_exp(below.minimum(above).numpy()))
        return tail.where(below < above, -tail), (weights.exp() * doubtful).sum(dim=0) > _SLIGHT
