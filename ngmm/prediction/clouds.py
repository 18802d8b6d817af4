"""Posteriors of several effects as weighted points, and short rules for any combination of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import torch
from torch import Tensor

from ngmm.prediction.batches import chunks, spans, starts_of, where
from ngmm.prediction.blocks import Blocks
from ngmm.prediction.sections import grid, orders, report, summit, weigh

RULE = 12  # points in a rule; fewer than a cloud has on a side
_TOLERANCE = 1e-4  # between two clouds' masses and moments, of which the finer is kept


@dataclass(frozen=True)
class Clouds:
    """Gauss-Hermite grids at `centre + root @ node`."""

    centre: Tensor  # (clouds, rank)
    root: Tensor  # (clouds, rank, rank)
    order: Tensor  # (clouds,) nodes a dimension
    weights: Tensor  # (nodes of all clouds,), normalised

    @cached_property
    def _sizes(self) -> Tensor:
        return self.order ** self.centre.shape[1]

    def take(self, index: Tensor) -> "Clouds":
        _, nodes = spans(starts_of(self._sizes)[index], self._sizes[index])
        return Clouds(self.centre[index], self.root[index], self.order[index], self.weights[nodes])

    @staticmethod
    def join(parts: Sequence["Clouds"]) -> "Clouds":
        return Clouds(*(torch.cat([getattr(p, f.name) for p in parts]) for f in fields(Clouds)))

    def moments(self, index: Tensor) -> tuple[Tensor, Tensor]:
        mean, covariance = self.centre[index], self.root[index]
        for at, nodes, weights in self._grids(index):
            root, first = covariance[at], weights @ nodes
            second = (weights[:, None] * nodes.T) @ nodes - first[..., None] * first[:, None]
            mean[at] += (root @ first[..., None])[..., 0]
            covariance[at] = root @ second @ root.transpose(1, 2)
        return mean, covariance

    def rules(self, index: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """The Gauss rule of the distribution of direction . gamma.

        Returns its points (tasks, RULE), and three sets of weights (tasks, 3, RULE). The first
        integrates; the others give the last two terms of the integrand's orthogonal series.
        """
        points = directions.new_empty(len(index), RULE)
        probes = directions.new_empty(len(index), 3, RULE)
        for at, nodes, weights in self._grids(index):
            reach = (directions[at, None] @ self.root[index[at]])[:, 0]
            size = reach.norm(dim=1, keepdim=True)
            roots, vectors = torch.linalg.eigh(_jacobi((reach / size) @ nodes.T, weights))
            middle = (directions[at] * self.centre[index[at]]).sum(dim=1, keepdim=True)
            points[at], probes[at] = middle + size * roots, vectors[:, :1] * vectors[:, [0, -2, -1]]
        return points, probes

    def _grids(self, index: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        starts = starts_of(self._sizes)
        for order in self.order[index].unique().tolist():
            alike, (nodes, _) = where(self.order[index] == order), grid(order, self.centre.shape[1])
            for part in chunks(len(alike), len(nodes)):
                at = alike[part]
                yield at, nodes, self.weights[starts[index[at], None] + torch.arange(len(nodes))]


def gather(blocks: Blocks, which: Tensor) -> Clouds:
    """The clouds of some blocks, each as fine as its posterior needs."""
    peak, rank = summit(blocks, which), blocks.rank
    tasks = torch.arange(len(which))
    summary = peak.point.new_full((len(which), 1 + 2 * rank), torch.inf)
    parts, places = [], []
    ladder = orders(rank, least=9)
    for order in ladder:
        nodes, _ = grid(order, rank)
        unsettled = [tasks[:0]]
        for at, logs in weigh(blocks, which, peak, tasks, order):
            weights = logs.softmax(dim=1)
            moments = weights @ torch.cat([nodes, nodes.square() / 2], dim=1)
            found = torch.cat([logs.logsumexp(dim=1, keepdim=True), moments], dim=1)
            change, summary[at] = (found - summary[at]).abs().amax(dim=1), found
            settled = (change < _TOLERANCE) | (order == ladder[-1])
            report(change[settled] / 10)
            done = at[settled]
            size = torch.full_like(done, order)
            parts.append(
                Clouds(peak.point[done], peak.root[done], size, weights[settled].flatten())
            )
            places.append(done)
            unsettled.append(at[~settled])
        tasks = torch.cat(unsettled)
    return Clouds.join(parts).take(torch.cat(places).argsort())


def _jacobi(x: Tensor, weights: Tensor) -> Tensor:
    """Lanczos' recurrence for the polynomials that are orthogonal under the weighted points."""
    matrix = x.new_zeros(len(x), RULE, RULE)
    current, previous, step = weights.sqrt(), torch.zeros_like(x), x.new_zeros(len(x), 1)
    for degree in range(RULE):
        following = x * current
        matrix[:, degree, degree] = level = torch.linalg.vecdot(following, current)
        if degree + 1 < RULE:
            following.addcmul_(level[:, None], current, value=-1).addcmul_(step, previous, value=-1)
            step = following.norm(dim=1, keepdim=True).clamp(min=1e-150)
            matrix[:, degree + 1, degree] = step[:, 0]
            previous, current = current, following.div_(step)
    return matrix
