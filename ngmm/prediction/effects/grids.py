"""Posteriors of several effects as weighted points, and short rules for any combination of them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ngmm.likelihood.grids.refinement import Refinement
from ngmm.likelihood.grids.rules import gauss_hermite
from ngmm.prediction.effects.expectations import Function
from ngmm.prediction.effects.log_posterior import LogPosteriors
from ngmm.prediction.effects.marginals import posterior_mode, report, weigh
from ngmm.prediction.numerics.batches import chunks, concatenate, spans, starts_of, where
from ngmm.prediction.numerics.gauss_rules import SHORT, GaussRules
from ngmm.prediction.numerics.integrand import Integrand

_ORDERS = (9, 13, 19, 28, 42, 63, 94, 141, 211)
_MOST_NODES = 150_000
_SPARSEST = 0.7  # nodes this many of its widths apart still see all of a function
_UNEVEN = 1e-2  # about the root of the whole grid's error
_TOLERANCE = 1e-4  # between two grids' masses and moments, of which the finer is kept


@dataclass(frozen=True)
class PosteriorGrids:
    """Gauss-Hermite grids at `centre + root @ node`."""

    centre: Tensor  # (grids, rank)
    root: Tensor  # (grids, rank, rank)
    order: Tensor  # (grids,) nodes a dimension
    weights: Tensor  # (nodes of all grids,), normalised

    @cached_property
    def _sizes(self) -> Tensor:
        return self.order ** self.centre.shape[1]

    def take(self, index: Tensor) -> "PosteriorGrids":
        _, nodes = spans(starts_of(self._sizes)[index], self._sizes[index])
        return PosteriorGrids(
            self.centre[index], self.root[index], self.order[index], self.weights[nodes]
        )

    def moments(self, index: Tensor) -> tuple[Tensor, Tensor]:
        mean, covariance = self.centre[index], self.root[index]
        for at, nodes, weights in self._grids(index):
            root, first = covariance[at], weights @ nodes
            second = (weights[:, None] * nodes.T) @ nodes - first[..., None] * first[:, None]
            mean[at] += (root @ first[..., None])[..., 0]
            covariance[at] = root @ second @ root.transpose(1, 2)
        return mean, covariance

    def rules(self, index: Tensor, directions: Tensor, size: int) -> GaussRules:
        """Of each direction . gamma. The grids need more than `size` nodes on a side."""
        parts, places = [], []
        for at, nodes, weights in self._grids(index):
            reach = (directions[at, None] @ self.root[index[at]])[:, 0]
            middle = (directions[at] * self.centre[index[at]]).sum(dim=1, keepdim=True)
            parts.append(GaussRules.of(middle + reach @ nodes.T, weights, size))
            places.append(at)
        return concatenate(parts).take(torch.cat(places).argsort())

    def log_expect(self, index: Tensor, loadings: Tensor, integrand: Integrand) -> Tensor:
        """As a sum over all of a grid; NaN where its nodes are too sparse or end too soon."""
        result = torch.empty_like(integrand.width)
        for at, nodes, weights in self._grids(index):
            reach = (loadings[at, None] @ self.root[index[at]])[:, 0]
            middle = (loadings[at] * self.centre[index[at]]).sum(dim=1, keepdim=True)
            logs = integrand.log(at, middle + reach @ nodes.T) + weights.log()
            spacing = reach.abs().amax(dim=1) * math.pi / math.sqrt(self.order[index[at[0]]])
            width = integrand.width[at]
            good = (spacing < _SPARSEST * width) & width.isfinite()
            result[at] = _checked_sum(logs, nodes).where(good, torch.nan)
        return result

    def expect(self, index: Tensor, loadings: Tensor, function: Function) -> Tensor:
        """The same for several random parts a row, with loadings (rows, parts, rank)."""
        result = loadings.new_empty(len(index))
        for at, nodes, weights in self._grids(index):
            points = self.centre[index[at], :, None] + self.root[index[at]] @ nodes.T
            result[at] = _checked_sum((function(at, loadings[at] @ points) * weights).log(), nodes)
        return result.exp()

    def _grids(self, index: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        starts = starts_of(self._sizes)
        for order in self.order[index].unique().tolist():
            alike = where(self.order[index] == order)
            nodes = gauss_hermite(order, self.centre.shape[1]).points
            for part in chunks(len(alike), len(nodes)):
                at = alike[part]
                yield at, nodes, self.weights[starts[index[at], None] + torch.arange(len(nodes))]


def _checked_sum(logs: Tensor, nodes: Tensor) -> Tensor:
    """Of the terms at a grid's nodes; NaN where they reach its rim, or are uneven."""
    value, rim = logs.logsumexp(dim=1), nodes.abs().amax(dim=1) == nodes.max()
    good = logs[:, rim].logsumexp(dim=1) < value + math.log(_TOLERANCE)
    # Every other node along an axis should give the same sum, as a grid twice as coarse.
    parity = 1.0 - 2 * (nodes.unique(return_inverse=True)[1] % 2).double()
    good &= (logs.softmax(dim=1) @ parity).abs().amax(dim=1) < _UNEVEN
    return value.where(good, torch.nan)


def fit_grids(blocks: LogPosteriors, which: Tensor, size: int = SHORT) -> PosteriorGrids:
    """The grids of some blocks, as fine as their posteriors and rules of that size need."""
    peak, rank = posterior_mode(blocks, which), blocks.rank
    orders = [n for n in _ORDERS if n >= size * 2 // 3 and n**rank <= _MOST_NODES]
    steps = Refinement((gauss_hermite(n, rank) for n in orders), torch.arange(len(which)))
    parts, places = [], []
    for order, (rule, tasks) in zip(orders, steps, strict=False):
        logs = torch.cat(list(weigh(blocks, which, peak, tasks, rule)))
        weights, powers = logs.softmax(dim=1), torch.cat([rule.points, rule.points**2 / 2], dim=1)
        steps.error(logs.logsumexp(dim=1), weights @ powers)
        change, done = steps.change, steps.settle(~(steps.change < _TOLERANCE))
        report(change[done] / 10)
        places.append(at := tasks[done])
        sides = torch.full_like(at, order)
        parts.append(PosteriorGrids(peak.point[at], peak.root[at], sides, weights[done].flatten()))
    return concatenate(parts).take(torch.cat(places).argsort())
