"""The distribution of a combination of effects that are dependent in the posterior."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ngmm.prediction.effects.expectations import expect_in_blocks
from ngmm.prediction.effects.grids import PosteriorGrids, fit_grids
from ngmm.prediction.effects.log_posterior import LogPosteriors
from ngmm.prediction.effects.marginals import marginals
from ngmm.prediction.numerics.batches import chunks, concatenate, distinct, polar, where
from ngmm.prediction.numerics.gauss_rules import LONG, SHORT, GaussRules
from ngmm.prediction.numerics.integrand import Integrand
from ngmm.prediction.random_part.distributions import LocationScale, scaled_spline

_ROUGHEST = 1e-3
# Without the rows: a rule rougher than the first may be off by 1e-4, so it warns; one rougher than
# the second is worse than a normal approximation.
_DOUBTFUL, _USELESS = 3e-3, 0.1


class _Growing:
    """Rules or splines, each made when it is first asked for."""

    def __init__(self, size: int) -> None:
        self._state: tuple[Any, Tensor] = (None, torch.full((size,), -1))

    def get(self, keys: Tensor, make: Callable[[Tensor], Any]) -> tuple[Any, Tensor]:
        made, slot = self._state
        if len(new := keys[slot[keys] < 0].unique()):
            slot = slot.index_put((new,), slot.max() + 1 + torch.arange(len(new)))
            self._state = made, slot = concatenate([made, make(new)]), slot
        return made, slot[keys]


class LinearCombination:
    """Gauss rules serve most rows of a costly function, and plain sums most others.

    The rest need a log-spline.
    """

    def __init__(
        self, source: LogPosteriors | PosteriorGrids, which: Tensor, loadings: Tensor
    ) -> None:
        self._source = source
        self._scale, directions = polar(loadings)
        first, self._pair = distinct(which, directions)
        self._which, self._directions = which[first], directions[first]
        # With three effects, the grid that a long rule needs costs as much as a log-spline.
        sizes = (
            (SHORT, LONG) if isinstance(source, LogPosteriors) and source.rank == 2 else (SHORT,)
        )
        self._rules = {size: _Growing(len(first)) for size in sizes}
        self._densities = _Growing(len(first))

    def log_expect(self, rows: Tensor, integrand: Integrand) -> tuple[Tensor, Tensor]:
        has_rows = isinstance(self._source, LogPosteriors)
        smooth = isinstance(self._source, LogPosteriors) and self._source.is_smooth
        value, hard = torch.empty_like(integrand.width), torch.arange(len(rows))
        roughness = torch.full_like(value, torch.inf)
        for size in () if smooth and integrand.cheap else self._rules:
            if len(hard):
                own = integrand.take(hard)
                value[hard], roughness[hard] = self._by_rules(rows[hard], own, size)
                hard = hard[own.is_rough(value[hard], roughness[hard], _ROUGHEST)]
        # A costly function that is narrow as well would use up every grid to no purpose.
        tried = hard[roughness[hard].isfinite() | integrand.cheap] if has_rows else hard
        if len(tried) and (smooth or not has_rows):
            found = self._by_grids(rows[tried], integrand.take(tried))
            done = ~found.isnan()
            value[tried[done]], hard = found[done], hard[~torch.isin(hard, tried[done])]
        doubtful = torch.zeros_like(rows, dtype=torch.bool)
        if not has_rows:
            doubtful[hard] = roughness[hard] > _DOUBTFUL
            hard = hard[roughness[hard] > _USELESS]
        if len(hard):
            line = self.line(rows[hard])
            value[hard], strayed = line.integrate(torch.arange(len(hard)), integrand.take(hard))
            doubtful[hard] = strayed | (not has_rows)
        return value, doubtful

    def quantile(self, rows: Tensor, q: Tensor) -> Tensor:
        return self.line(rows).quantile(torch.arange(len(rows)), q)

    def log_density(self, rows: Tensor, u: Tensor) -> Tensor:
        return self.line(rows).log_density(torch.arange(len(rows)), u)

    def line(self, rows: Tensor) -> LocationScale:
        """The distribution of some rows in full; from grids alone, the normal with its moments."""
        source, scale = self._source, self._scale[rows]
        if isinstance(source, PosteriorGrids):
            rules, index = self._get_rules(rows, SHORT)
            mean, sd = rules.take(index).moments()
            return LocationScale(scale * mean, scale * sd)
        densities, index = self._densities.get(
            self._pair[rows], lambda new: marginals(source, self._which[new], self._directions[new])
        )
        return scaled_spline(densities, index, scale)

    def _by_rules(self, rows: Tensor, integrand: Integrand, size: int) -> tuple[Tensor, Tensor]:
        (rules, index), scale = self._get_rules(rows, size), self._scale[rows]
        standard = integrand.standardise(torch.zeros_like(scale), scale)
        return rules.apply(index, standard.log, standard.width)

    def _by_grids(self, rows: Tensor, integrand: Integrand) -> Tensor:
        pairs = self._pair[rows]
        which, loadings = self._which[pairs], self._scale[rows, None] * self._directions[pairs]
        if isinstance(self._source, PosteriorGrids):
            return self._source.log_expect(which, loadings, integrand)
        return expect_in_blocks(
            self._source,
            which,
            loadings,
            lambda at, u: integrand.log(at, u).exp(),
            integrand.threshold,
        ).log()

    def _get_rules(self, rows: Tensor, size: int) -> tuple[GaussRules, Tensor]:
        return self._rules[size].get(self._pair[rows], lambda new: self._make_rules(new, size))

    def _make_rules(self, pairs: Tensor, size: int) -> GaussRules:
        which, directions = self._which[pairs], self._directions[pairs]
        if isinstance(self._source, PosteriorGrids):
            return self._source.rules(which, directions, size)
        # The pairs are in the order of their blocks, so each grid is made once and then let go.
        blocks, index = which.unique_consecutive(return_inverse=True)
        parts = []
        for some in chunks(len(blocks), size**self._source.rank // 2):
            at = where((index >= some[0]) & (index <= some[-1]))
            grids = fit_grids(self._source, blocks[some], size)
            parts.append(grids.rules(index[at] - some[0], directions[at], size))
        return concatenate(parts)
