"""The rows of a stacked design at the nodes of their groups' posteriors, a few groups at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ngmm.likelihood.base import Integrator, Nodes, Predictor

_NODES_AT_ONCE = 8192  # of groups, and of rows: each has a grid or a score for every step


@dataclass(frozen=True)
class Batch:
    """Some groups' nodes, and their rows."""

    points: Tensor  # (groups, nodes, rank)
    weights: Tensor  # (groups, nodes)
    rows: Tensor  # (rows,) positions in the design
    group: Tensor  # (rows,) positions in `points`


def batches(integrator: Integrator, predictor: Predictor) -> Iterator[Batch]:
    """Every row once. Without a factor, all are one group with a single node."""
    fixed, factors = predictor.fixed, integrator.observations.factors
    codes = factors[0].codes if factors else torch.zeros(len(fixed), dtype=torch.int64)
    found: Iterable[Nodes] = [Nodes(codes[:1], fixed.new_zeros(1, 1, 0), fixed.new_zeros(1, 1))]
    for nodes in integrator.nodes(predictor) if factors else found:
        for some in torch.arange(len(nodes.groups)).split(at_once(nodes.points)):
            place = codes.new_full((int(codes.max()) + 1,), -1)
            place[nodes.groups[some]] = some - some[0]
            rows = (place[codes] >= 0).nonzero()[:, 0]
            yield Batch(nodes.points[some], nodes.log_weights[some].exp(), rows, place[codes[rows]])


def at_once(points: Tensor, most: int = _NODES_AT_ONCE) -> int:
    """How many groups or rows have, between them, `most` nodes."""
    return max(1, most // points.shape[1])


def linear_predictor(predictor: Predictor, rows: Tensor, gamma: Tensor) -> Tensor:
    """These rows' eta, (rows, nodes), at their groups' effects, (rows, nodes, rank)."""
    parts = ((gamma @ loading[rows, :, None])[..., 0] for loading in predictor.loadings)
    return sum(parts, predictor.fixed[rows, None])
