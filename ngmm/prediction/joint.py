"""The law of a combination of effects that are dependent in the posterior."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import torch
from torch import Tensor

from ngmm.prediction.batches import chunks, distinct, where
from ngmm.prediction.blocks import Blocks
from ngmm.prediction.clouds import Clouds, gather
from ngmm.prediction.curves import Curves
from ngmm.prediction.laws import Integrand, LineLaw, curve_law, polar
from ngmm.prediction.rules import LONG, SHORT, Rules
from ngmm.prediction.sections import marginals
from ngmm.prediction.sums import expect_in_blocks

_ROUGHEST = 1e-3
_ROUGHEST_WITHOUT_ROWS = 5e-2  # where the only other choice is a normal approximation


T = TypeVar("T")


class _Growing(Generic[T]):
    """Rules or curves, each made when it is first asked for."""

    def __init__(self, size: int, join: Callable[[Sequence[T]], T]) -> None:
        self._join: Callable[[Sequence[T]], T] = join
        self._state: tuple[list[T], Tensor] = ([], torch.full((size,), -1))

    def get(self, keys: Tensor, make: Callable[[Tensor], T]) -> tuple[T, Tensor]:
        made, slot = self._state
        if len(new := keys[slot[keys] < 0].unique()):
            slot = slot.index_put((new,), slot.max() + 1 + torch.arange(len(new)))
            made = [self._join([*made, make(new)])]
            self._state = made, slot
        return made[0], slot[keys]


class JointLaw:
    """Gauss rules serve most rows of a costly function, and plain sums most others.

    The rest need a curve.
    """

    def __init__(self, source: Blocks | Clouds, which: Tensor, loadings: Tensor) -> None:
        self._source = source
        self._scale, directions = polar(loadings)
        first, self._pair = distinct(which, directions)
        self._which, self._directions = which[first], directions[first]
        # With three effects, the cloud that a long rule needs costs as much as a curve.
        sizes = (SHORT, LONG) if isinstance(source, Blocks) and source.rank == 2 else (SHORT,)
        self._rules = {size: _Growing(len(first), Rules.join) for size in sizes}
        self._curves = _Growing(len(first), Curves.join)

    def log_expect(self, rows: Tensor, integrand: Integrand) -> tuple[Tensor, Tensor]:
        has_rows = isinstance(self._source, Blocks)
        smooth = isinstance(self._source, Blocks) and self._source.is_smooth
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
            found = self._by_sums(rows[tried], integrand.take(tried))
            done = ~found.isnan()
            value[tried[done]], hard = found[done], hard[~torch.isin(hard, tried[done])]
        if not has_rows:
            hard = hard[roughness[hard] > _ROUGHEST_WITHOUT_ROWS]
        doubtful = torch.zeros_like(rows, dtype=torch.bool)
        if len(hard):
            line = self.line(rows[hard])
            value[hard], strayed = line.integrate(torch.arange(len(hard)), integrand.take(hard))
            doubtful[hard] = strayed | (not has_rows)
        return value, doubtful

    def quantile(self, rows: Tensor, q: Tensor) -> Tensor:
        return self.line(rows).quantile(torch.arange(len(rows)), q)

    def log_density(self, rows: Tensor, u: Tensor) -> Tensor:
        return self.line(rows).log_density(torch.arange(len(rows)), u)

    def line(self, rows: Tensor) -> LineLaw:
        """The law of some rows in full; from clouds alone, the normal with its moments."""
        source, scale = self._source, self._scale[rows]
        if isinstance(source, Clouds):
            rules, index = self._get_rules(rows, SHORT)
            mean, sd = rules.take(index).moments()
            return LineLaw(scale * mean, scale * sd)
        curves, index = self._curves.get(
            self._pair[rows], lambda new: marginals(source, self._which[new], self._directions[new])
        )
        return curve_law(curves, index, scale)

    def _by_rules(self, rows: Tensor, integrand: Integrand, size: int) -> tuple[Tensor, Tensor]:
        (rules, index), scale = self._get_rules(rows, size), self._scale[rows]
        standard = integrand.standardise(torch.zeros_like(scale), scale)
        return rules.apply(index, standard.log, standard.width)

    def _by_sums(self, rows: Tensor, integrand: Integrand) -> Tensor:
        pairs = self._pair[rows]
        which, loadings = self._which[pairs], self._scale[rows, None] * self._directions[pairs]
        if isinstance(self._source, Clouds):
            return self._source.log_expect(which, loadings, integrand)
        return expect_in_blocks(
            self._source,
            which,
            loadings,
            lambda at, u: integrand.log(at, u).exp(),
            integrand.threshold,
        ).log()

    def _get_rules(self, rows: Tensor, size: int) -> tuple[Rules, Tensor]:
        return self._rules[size].get(self._pair[rows], lambda new: self._make_rules(new, size))

    def _make_rules(self, pairs: Tensor, size: int) -> Rules:
        which, directions = self._which[pairs], self._directions[pairs]
        if isinstance(self._source, Clouds):
            return self._source.rules(which, directions, size)
        # The pairs are in the order of their blocks, so each cloud is made once and then let go.
        blocks, index = which.unique_consecutive(return_inverse=True)
        parts = []
        for some in chunks(len(blocks), size**self._source.rank // 2):
            at = where((index >= some[0]) & (index <= some[-1]))
            clouds = gather(self._source, blocks[some], size)
            parts.append(clouds.rules(index[at] - some[0], directions[at], size))
        return Rules.join(parts)
