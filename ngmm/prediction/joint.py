"""The law of a combination of effects that are dependent in the posterior."""

from functools import cached_property

import torch
from torch import Tensor

from ngmm.prediction.batches import chunks, distinct, where
from ngmm.prediction.blocks import Blocks
from ngmm.prediction.clouds import Clouds, gather
from ngmm.prediction.curves import Curves
from ngmm.prediction.laws import Integrand, LineLaw, curve_law, polar
from ngmm.prediction.rules import Rules
from ngmm.prediction.sections import marginals

_ROUGHEST = 2e-3
_ROUGHEST_WITHOUT_ROWS = 5e-2  # where the only other choice is a normal approximation


class JointLaw:
    """A short Gauss rule serves most rows. The others get a curve, which costs far more."""

    def __init__(self, source: Blocks | Clouds, which: Tensor, loadings: Tensor) -> None:
        self._source = source
        self._scale, directions = polar(loadings)
        first, self._pair = distinct(which, directions)
        self._which, self._directions = which[first], directions[first]
        self._tabulated = Curves.empty(), torch.full_like(first, -1)

    def log_expect(self, rows: Tensor, integrand: Integrand) -> tuple[Tensor, Tensor]:
        scale, has_rows = self._scale[rows], isinstance(self._source, Blocks)
        value, roughness = self._rules.apply(
            self._pair[rows],
            lambda at, x: integrand.log(at, scale[at, None] * x),
            integrand.width / scale.abs(),
        )
        hard = where(roughness > (_ROUGHEST if has_rows else _ROUGHEST_WITHOUT_ROWS))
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
        pair, scale = self._pair[rows], self._scale[rows]
        if isinstance(self._source, Clouds):
            mean, sd = self._rules.take(pair).moments()
            return LineLaw(scale * mean, scale * sd)
        curves, slot = self._tabulated
        new = pair[slot[pair] < 0].unique()
        if len(new):
            slot = slot.index_put((new,), len(curves.sizes) + torch.arange(len(new)))
            found = marginals(self._source, self._which[new], self._directions[new])
            curves = Curves.join([curves, found])
            self._tabulated = curves, slot
        return curve_law(curves, slot[pair], scale)

    @cached_property
    def _rules(self) -> Rules:
        if isinstance(self._source, Clouds):
            return self._source.rules(self._which, self._directions)
        # The pairs are in the order of their blocks, so each cloud is made once and then let go.
        blocks, index = self._which.unique_consecutive(return_inverse=True)
        parts = []
        for some in chunks(len(blocks), 4**self._source.rank):
            at = where((index >= some[0]) & (index <= some[-1]))
            clouds = gather(self._source, blocks[some])
            parts.append(clouds.rules(index[at] - some[0], self._directions[at]))
        return Rules.join(parts)
