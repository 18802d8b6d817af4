"""Priors that are given by a covariance function of points, independently in each group."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ngmm.priors import parents
from ngmm.priors.base import Conditional, Levels, Prior, PriorPrecision
from ngmm.priors.conditionals import Blocks, Conditionals, Graph, Regressions, regress
from ngmm.priors.standard import normal
from ngmm.sparse.batches import batches

_LEAST_INNOVATION = 1e-10  # of a chain's variance, so that its precision stays finite
_ROUNDING = 1e-13  # added to a variance, so that a correlation of 1 can be factorised
_KRIGING_NEIGHBOURS = 48  # the nearest that a new point of a large group is conditioned on
_FINER = 2  # times the neighbours, for the approximation that measures the fit's own


class CovariancePrior(Prior):
    """Rows of one group at one point share a level, unless the prior has a nugget."""

    exact = 10**9  # the most points of a group that are taken as one dense block
    neighbours = 0  # the parents of each point of a larger group
    is_markov = False  # whether each point of a line needs only the one before it
    repeats = False  # whether many groups have the same points, so that their algebra is shared

    @abstractmethod
    def covariance(self, params: Tensor, one: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
        """Between (sets, points, axes) of two kinds; and its slopes, with the parameters first."""

    def nugget(self, params: Tensor) -> float:
        """The variance that each level has to itself, besides `covariance`."""
        return 0.0

    @property
    def without_nugget(self) -> "CovariancePrior":
        """The prior of what rows at one point share. If that is all, they share their level."""
        return self

    def points(self, coordinates: Tensor) -> Tensor:
        """Where rows lie, for `covariance` and for finding neighbours."""
        return coordinates

    def notes(self, params: Tensor, groups: np.ndarray, points: Tensor) -> list[str]:
        """As `Levels.notes`."""
        return []

    def levels(self, groups: Tensor, size: int, coordinates: Tensor | None) -> Levels:
        assert coordinates is not None
        merges = self.without_nugget is self
        return Points(self, groups, self.points(coordinates), self.neighbours, merges)


class Points(Levels):
    """The levels are sorted by group, and then by their coordinates."""

    def __init__(
        self, prior: CovariancePrior, groups: Tensor, points: Tensor, neighbours: int, merges: bool
    ) -> None:
        self.prior, self.neighbours, self._given = prior, neighbours, (groups, points, merges)
        order = torch.from_numpy(np.lexsort([*points.numpy().T[::-1], groups.numpy()]))
        groups, points = groups[order], points[order]
        is_first = torch.ones_like(groups, dtype=torch.bool)
        if merges:
            is_first[1:] = (groups.diff() != 0) | (points.diff(dim=0) != 0).any(dim=1)
        self.codes = torch.empty_like(order).scatter_(0, order, is_first.cumsum(0) - 1)
        self.groups, self.points = groups[is_first].numpy(), points[is_first]
        self.size = len(self.points)
        self._latest: tuple[Tensor, Conditionals] | None = None

    @cached_property
    def graph(self) -> Graph:
        if self.prior.is_markov:
            return Graph(self.size, parents.chain(self.groups))
        sizes = self.prior.exact, self.neighbours
        return Graph(self.size, parents.vecchia(self.groups, self.points.numpy(), *sizes))

    @property
    def cliques(self) -> list[Tensor]:  # type: ignore[override]
        return [blocks.levels for blocks in self.graph.blocks]

    def precision(self, params: Tensor) -> PriorPrecision:
        if (latest := self._latest) is None or not torch.equal(latest[0], params):
            pairs = zip(self.graph.blocks, self._patterns, strict=True)
            found = Conditionals(self.graph, [self._regress(params, *pair) for pair in pairs])
            self._latest = latest = params.clone(), found
        return latest[1]

    def finer(self) -> Levels | None:
        if self.prior.is_markov or np.bincount(self.groups).max() <= self.prior.exact:
            return None
        groups, points, merges = self._given
        return Points(self.prior, groups, points, _FINER * self.neighbours, merges)

    def notes(self, params: Tensor) -> list[str]:
        return self.prior.notes(params, self.groups, self.points)

    def conditional(
        self, params: Tensor, groups: Tensor, coordinates: Tensor | None, known: bool
    ) -> Conditional:
        """Each new point is conditioned on the levels alone, whatever other points are new."""
        assert coordinates is not None
        new = Points(self.prior, groups, self.prior.points(coordinates), self.neighbours, True)
        own = new.points[:, None]
        variance = self.prior.covariance(params, own, own)[0][:, 0, 0].clone()
        none = torch.zeros(0, dtype=torch.int64)
        entries: list[tuple[Tensor, ...]] = [(variance[:0], none, none)]
        for levels, are_real, children in self._parents(new) if known else ():
            points, is_real = self.points[levels], torch.from_numpy(are_real)
            cross = self.prior.covariance(params, points, new.points[children])[0]
            cross = cross.nan_to_num(0) * is_real[:, :, None]
            among = self._among(params, points, is_real)[0]
            among.diagonal(dim1=1, dim2=2).add_(_ROUNDING)
            lower = torch.linalg.cholesky_ex(among).L
            half = torch.linalg.solve_triangular(lower, cross, upper=False)
            weights = torch.linalg.solve_triangular(lower.mT, half, upper=True)
            at, is_kept = torch.from_numpy(children), np.diff(children, prepend=-1) != 0
            variance[at[is_kept]] -= half.square().sum(dim=1)[is_kept]
            mask = is_real[:, :, None] & torch.from_numpy(is_kept)[:, None]
            places = at[:, None], torch.from_numpy(levels)[:, :, None]
            entries.append((weights[mask], *(x.expand_as(mask)[mask] for x in places)))
        values, rows, columns = (torch.cat(x).numpy() for x in zip(*entries, strict=True))
        matrix = sparse.csr_array((values, (rows, columns)), shape=(new.size, self.size))
        draw = partial(self._innovations, params, new, matrix, variance.clamp_(min=0))
        return Conditional(matrix[new.codes.numpy()], variance[new.codes], draw)

    def _innovations(
        self,
        params: Tensor,
        new: "Points",
        weights: sparse.csr_array,
        variance: Tensor,
        n: int,
        generator: torch.Generator,
    ) -> Tensor:
        """What kriging leaves of a draw from the prior, at the new points and their parents."""
        used, prior = np.unique(weights.indices), self.prior.without_nugget
        groups = torch.from_numpy(np.concatenate([new.groups, self.groups[used]]))
        points = torch.cat([new.points, self.points[used]])
        both = Points(prior, groups, points, max(self.neighbours, _KRIGING_NEIGHBOURS // 2), True)
        draws = both.precision(params).correlate(normal(generator, both.size, n))[both.codes]
        noise = max(self.prior.nugget(params) - prior.nugget(params), 0)
        own, given = draws.tensor_split([new.size])
        given = given + noise**0.5 * normal(generator, *given.shape)
        left = own - torch.from_numpy(weights[:, used] @ given.numpy())
        return (left * (variance > 0)[:, None])[new.codes]

    def _parents(self, new: "Points") -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Sets of levels, which of them are real, and the new points that each set explains."""
        sizes = np.bincount(self.groups, minlength=new.groups.max(initial=0) + 1)[new.groups]
        is_whole = (sizes > 0) & (sizes <= self.prior.exact) & (not self.prior.is_markov)
        if len(own := np.flatnonzero(is_whole)):
            for levels, is_real, children in parents.whole_groups(self.groups, new.groups[own]):
                yield levels, is_real, own[children]
        if len(own := np.flatnonzero((sizes > 0) & ~is_whole)):
            both = self.groups, self.points.numpy(), new.groups[own], new.points[own].numpy()
            find = parents.beside if self.prior.is_markov else _around
            levels, is_real = find(*both)
            for some in batches(np.full(len(own), levels.shape[1])):
                yield levels[some], is_real[some], own[some, None]

    @cached_property
    def _patterns(self) -> list[tuple[Tensor | slice, Tensor | None]]:
        """For each of the graph's `Blocks`: one block of each pattern, and each block's pattern."""
        if not self.prior.repeats:
            return [(slice(None), None)] * len(self.graph.blocks)
        found = []
        for blocks in self.graph.blocks:
            keys = torch.cat([self.points[blocks.levels].flatten(1), blocks.is_real], dim=1).numpy()
            _, first, pattern = np.unique(keys, axis=0, return_index=True, return_inverse=True)
            found.append((torch.from_numpy(first), torch.from_numpy(pattern.ravel())))
        return found  # type: ignore[return-value]

    def _regress(
        self, params: Tensor, blocks: Blocks, patterns: tuple[Tensor | slice, Tensor | None]
    ) -> Regressions:
        points, is_real = self.points[blocks.levels[patterns[0]]], blocks.is_real[patterns[0]]
        if self.prior.is_markov:
            found = self.prior.covariance(params, points[:, :1], points[:, 1:])
            return _steps(*(x * is_real[:, :1, None] for x in found))
        own = regress(*self._among(params, points, is_real), is_real, blocks.children)
        return Regressions(own.rows, own.slopes, patterns[1])

    def _among(self, params: Tensor, points: Tensor, is_real: Tensor) -> tuple[Tensor, Tensor]:
        """The covariance of some levels and its slopes, with the padding made independent."""
        covariance, slopes = self.prior.covariance(params, points, points)
        if not is_real.all():
            both = is_real[:, :, None] & is_real[:, None]
            covariance, slopes = covariance * both + (~is_real).diag_embed(), slopes * both
        covariance.diagonal(dim1=1, dim2=2).add_(self.prior.nugget(params))
        return covariance, slopes


_around = partial(parents.around, count=_KRIGING_NEIGHBOURS)


def _steps(correlation: Tensor, slopes: Tensor) -> Regressions:
    """Of a chain of unit variances, from each point's correlation with the one before it."""
    left = (1 - correlation) * (1 + correlation)
    scale, slopes = left.clamp(min=_LEAST_INNOVATION).rsqrt(), slopes * (left > _LEAST_INNOVATION)
    rows = torch.cat([-correlation * scale, scale], dim=2)
    return Regressions(rows, torch.cat([-slopes, slopes * correlation], dim=3) * scale**3)
