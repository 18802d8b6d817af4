"""The law of a combination of effects that are dependent in the posterior."""

from functools import cached_property

import torch
from torch import Tensor

from ngmm.prediction.batches import chunks, distinct, where
from ngmm.prediction.blocks import Blocks
from ngmm.prediction.clouds import RULE, Clouds, gather
from ngmm.prediction.curves import Curves
from ngmm.prediction.laws import Integrand, LineLaw, curve_law, polar
from ngmm.prediction.sections import marginals

# A Gauss rule's error is about the square of the last terms of the series that it can see.
_LAST_TERMS = 2e-3
_LAST_TERMS_WITHOUT_ROWS = 5e-2


class JointLaw:
    """A short Gauss rule serves most rows. The others get a curve, which costs far more."""

    def __init__(self, source: Blocks | Clouds, which: Tensor, loadings: Tensor) -> None:
        self._source = source
        self._scale, directions = polar(loadings)
        first, self._pair = distinct(which, directions)
        self._which, self._directions = which[first], directions[first]
        self._tabulated = Curves.empty(), torch.full_like(first, -1)

    def log_expect(self, rows: Tensor, integrand: Integrand) -> tuple[Tensor, Tensor]:
        points, probes = self._rules
        value, last = torch.empty_like(integrand.centre), torch.empty_like(integrand.centre)
        for at in chunks(len(rows), RULE):
            pair = self._pair[rows[at]]
            u = self._scale[rows[at], None] * points[pair]
            logs = integrand.log(at, u)
            top = logs.amax(dim=1, keepdim=True)
            terms = (probes[pair] @ (logs - top).exp()[..., None])[..., 0]
            value[at] = terms[:, 0].log() + top[:, 0]
            last[at] = terms[:, 1:].abs().amax(dim=1) / terms[:, 0]
        has_rows = isinstance(self._source, Blocks)
        hard = where(~(last < (_LAST_TERMS if has_rows else _LAST_TERMS_WITHOUT_ROWS)))
        doubtful = torch.zeros_like(rows, dtype=torch.bool)
        if len(hard):
            line = self.line(rows[hard])
            value[hard], strayed = line.log_expect(torch.arange(len(hard)), integrand.take(hard))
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
            points, weights = self._rules[0][pair], self._rules[1][pair, 0]
            mean = (weights * points).sum(dim=1)
            variance = (weights * (points - mean[:, None]).square()).sum(dim=1)
            return LineLaw(scale * mean, scale * variance.sqrt())
        curves, slot = self._tabulated
        new = pair[slot[pair] < 0].unique()
        if len(new):
            slot = slot.index_put((new,), len(curves.sizes) + torch.arange(len(new)))
            found = marginals(self._source, self._which[new], self._directions[new])
            curves = Curves.join([curves, found])
            self._tabulated = curves, slot
        return curve_law(curves, slot[pair], scale)

    @cached_property
    def _rules(self) -> tuple[Tensor, Tensor]:
        if isinstance(self._source, Clouds):
            return self._source.rules(self._which, self._directions)
        # The pairs are in the order of their blocks, so each cloud is made once and then let go.
        blocks, index = self._which.unique_consecutive(return_inverse=True)
        parts = []
        for some in chunks(len(blocks), 4**self._source.rank):
            at = where((index >= some[0]) & (index <= some[-1]))
            clouds = gather(self._source, blocks[some])
            parts.append(clouds.rules(index[at] - some[0], self._directions[at]))
        points, probes = map(torch.cat, zip(*parts, strict=True))
        return points, probes
