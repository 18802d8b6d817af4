"""Posterior expectations as plain sums over ever finer grids, with nothing tabulated.

This is the quickest way for a function that is cheap and smooth, as a mean is.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import takewhile

import torch
from torch import Tensor

from ngmm.likelihood.grids.refinement import Refinement
from ngmm.likelihood.grids.rules import Rule, ladder, stretched
from ngmm.prediction.effects.log_posterior import LogPosteriors
from ngmm.prediction.effects.marginals import posterior_mode
from ngmm.prediction.numerics.batches import chunks, where
from ngmm.priors.standard import log_normal

# Given some rows' numbers (rows,) and random parts for each (rows, points), positive values there.
# Loadings are (rows, rank); with (rows, parts, rank), the random parts are (rows, parts, points).
Function = Callable[[Tensor, Tensor], Tensor]

_TOLERANCE = 1e-5  # between two grids' log sums, of which the finer is kept
_MOST_NODES = 40_000
_EVEN_GRIDS = ((0.5, 7.0), (0.3, 7.2), (0.18, 7.6), (0.1, 8.0))  # spacing and radius
_LEAST = 1e-60
_ROWS_AT_ONCE = 2**16


@dataclass(frozen=True)
class AdaptiveGrids:
    """Each block's grid lies at `centre + root @ node`.

    LogPosteriors with one parent share their first effect, and their nodes for it.
    """

    blocks: LogPosteriors
    centre: Tensor  # (blocks, rank)
    root: Tensor  # (blocks, rank, rank)
    parents: Tensor | None = None  # (blocks,)

    def sums(
        self, rule: Rule, which: Tensor, loadings: Tensor, rows: Tensor, function: Function
    ) -> tuple[Tensor, Tensor]:
        """For rows in the order of their blocks: the expectation, and the posterior's log mass."""
        if self.parents is None:
            used, place = which.unique_consecutive(return_inverse=True)
            mass, given = self._conditional(rule, 1, used, place, loadings, rows, function)
            return given[:, 0], mass[place, 0]
        x, side = rule.points[:, 0], len(rule)
        pairs = Rule(torch.cartesian_prod(x, x), rule.log_weights.repeat(side))
        wanted = torch.isin(self.parents, self.parents[which]) & (self.blocks.sizes > 0)
        used = where(wanted.index_fill_(0, which, True))
        place = torch.searchsorted(used, which)
        mass, given = self._conditional(pairs, side, used, place, loadings, rows, function)
        prior = log_normal(self.centre[used, :1] + self.root[used, 0, :1] * x)
        families, family = self.parents[used].unique(return_inverse=True)
        terms = (mass - prior) * (self.blocks.sizes[used, None] > 0)
        total = mass.new_zeros(len(families), side).index_add_(0, family, terms)[family]
        total += prior + rule.log_weights
        return (total.softmax(dim=1)[place] * given).sum(dim=1), total.logsumexp(dim=1)[place]

    def univariate_sums(
        self, rule: Rule, which: Tensor, loadings: Tensor, rows: Tensor, function: Function
    ) -> tuple[Tensor, Tensor]:
        """With one effect, on an even grid: the expectation, and the error at twice the spacing."""
        order = torch.arange(len(rule) // 4 * 4).view(-1, 4).T.flatten()
        quarters = Rule(rule.points[order], rule.log_weights[order])
        used, place = which.unique_consecutive(return_inverse=True)
        mass, given = self._conditional(quarters, 4, used, place, loadings, rows, function)
        masses = mass.softmax(dim=1)
        terms = given.mul_(masses.index_select(0, place))
        value = terms.sum(dim=1)
        return value, _unevenness(terms / value[:, None]).maximum(_unevenness(masses)[place])

    def _conditional(
        self,
        rule: Rule,
        strata: int,
        used: Tensor,
        place: Tensor,
        loadings: Tensor,
        rows: Tensor,
        function: Function,
    ) -> tuple[Tensor, Tensor]:
        """Within each of equal strata of the nodes: each block's log mass, and each row's sum."""
        mass, given = loadings.new_empty(len(used), strata), loadings.new_empty(len(rows), strata)
        centre, root, nodes = self.centre[used], self.root[used], rule.points.T.contiguous()
        sets = loadings.view(len(loadings), -1, loadings.shape[-1])
        middle = (sets * centre.index_select(0, place)[:, None]).sum(dim=2, keepdim=True)
        reach = (sets[..., None] * root.index_select(0, place)[:, None]).sum(dim=2)
        ends = torch.searchsorted(place, torch.arange(len(used) + 1)).tolist()
        for some in _slices(0, len(used), len(rule)):
            points = (root[some] @ nodes).add_(centre[some, :, None]).mT
            logs = self.blocks.log_density(used[some], points).add_(rule.log_weights)
            logs = logs.unflatten(1, (strata, -1))
            top = logs.amax(dim=2, keepdim=True)
            weights = logs.sub_(top).clamp_(min=-700).exp_()  # denormal numbers would be slow
            area = weights.sum(dim=2, keepdim=True)
            mass[some], weights = (area.log() + top)[..., 0], weights.div_(area)
            for at in _slices(ends[some.start], ends[some.stop], len(rule)):
                u = torch.addmm(middle[at].flatten(0, 1), reach[at].flatten(0, 1), nodes)
                values = function(rows[at], u.view(*loadings[at].shape[:-1], -1))
                own = weights.index_select(0, place[at] - some.start)
                given[at] = own.mul_(values.unflatten(1, (strata, -1))).sum(dim=2)
        return mass, given


def expect_in_blocks(
    blocks: LogPosteriors,
    which: Tensor,
    loadings: Tensor,
    function: Function,
    threshold: Tensor | None = None,
) -> Tensor:
    """`expect` for independent blocks."""
    used, place = which.unique(return_inverse=True)
    blocks = blocks.take(used)
    peak = posterior_mode(blocks, torch.arange(len(used)))
    return expect(
        AdaptiveGrids(blocks, peak.point, peak.root), place, loadings, function, threshold
    )


def expect(
    grids: AdaptiveGrids,
    which: Tensor,
    loadings: Tensor,
    function: Function,
    threshold: Tensor | None = None,
) -> Tensor:
    """E function(loadings . gamma) in each row's block; NaN where the grids never agree.

    With a `threshold`, it is enough to know on which side of it each log expectation lies.
    """
    result, rank = loadings.new_full((len(which),), torch.nan), grids.blocks.rank
    levels = 1 if grids.parents is None else 2
    for some in which.argsort(stable=True).split(_ROWS_AT_ONCE):
        rules = takewhile(lambda x: len(x) ** levels <= _MOST_NODES, ladder(rank // levels))
        steps = Refinement((stretched(*x, 1) for x in _EVEN_GRIDS) if rank == 1 else rules, some)
        for rule, rows in steps:
            if rank == 1:  # an even grid's error is about the square of that of its halves
                value, error = grids.univariate_sums(
                    rule, which[rows], loadings[rows], rows, function
                )
                settled = error < _TOLERANCE / 4
            else:
                value, mass = grids.sums(rule, which[rows], loadings[rows], rows, function)
                # The mass shows a grid that has missed the posterior, whatever the function is.
                previous, settled = steps.change, steps.error(value.log(), mass / 10) < _TOLERANCE
                if threshold is not None:
                    gap = (value.log() - threshold[rows]).abs().clamp(max=3)
                    settled |= 10 * steps.change.maximum(previous) < gap
            # A sum this small is ruled by what lies beyond the grid, and soon underflows.
            usable = value > _LEAST
            result[rows[settled & usable]] = value[settled & usable]
            steps.settle(~settled & usable)
    return result


def _unevenness(masses: Tensor) -> Tensor:
    """The halves can agree by luck of phase. The quarters have both phases."""
    a, b, c, d = masses.unbind(dim=1)
    return (a + c - b - d).abs().maximum(torch.hypot(a - c, b - d) ** 4)


def _slices(start: int, stop: int, cost: int) -> Iterator[slice]:
    for part in chunks(stop - start, cost):
        yield slice(start + int(part[0]), start + int(part[-1]) + 1)
