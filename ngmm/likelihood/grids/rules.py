"""Standard grids, which each group shifts and scales onto its own posterior."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from ngmm.priors.standard import log_prior

MOST_NODES = 400_000
_LAST_SHORT_RUNG, _HIGHEST_RUNG = 5, 18  # of an axis: past the first, its corners are cut off
_SHARE_WITHOUT_CORNERS = 0.6  # about what is left of a product for each further long axis
_STRETCH = 3.0  # beyond this many standard deviations, the even grid's spacing widens


@dataclass(frozen=True)
class Rule:
    """The integral of F is about the sum of exp(log_weights) * F(points)."""

    points: Tensor  # (nodes, rank)
    log_weights: Tensor  # (nodes,)
    spacing: float = math.inf  # between points, within a few units of the centre

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def sides(self) -> tuple[Tensor, Tensor]:
        """In two dimensions: the values that a coordinate takes, and each point's pair of them."""
        with torch.inference_mode(False):
            side, places = self.points.unique(return_inverse=True)
            return side, places[:, 0] * len(side) + places[:, 1]

    @cached_property
    def powers(self) -> Tensor:
        """1, x and x x' at each point: (nodes, 1 + rank + rank^2)."""
        with torch.inference_mode(False):
            x = self.points
            return torch.cat(
                [torch.ones_like(x[:, :1]), x, (x[:, :, None] * x[:, None]).flatten(1)], 1
            )

    def placed(self, centre: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """Each group's points, and log weights that include the prior."""
        if scale.shape[1] == 1:
            points = torch.addcmul(centre[:, None], self.points, scale)
        else:
            points = (scale @ self.points.T).add_(centre[:, :, None]).mT
        return points, log_prior(points) + log_volume(scale) + self.log_weights


def log_volume(scale: Tensor) -> Tensor:
    """(groups, 1). With one or two effects, a scale is always triangular."""
    if scale.shape[1] > 2:
        return torch.linalg.slogdet(scale).logabsdet[:, None]
    return scale.diagonal(dim1=1, dim2=2).log().sum(dim=1, keepdim=True)


@cache
def uniform(steps: int) -> Rule:
    """Euler's steps across [0, 1]."""
    return _rule(np.arange(steps)[:, None] / steps, np.full(steps, -math.log(steps)))


@cache
def normal_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Hermite points and probabilities that stand for a standard normal."""
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    return points, weights / weights.sum()


@cache
def gauss_hermite(side: int, rank: int) -> Rule:
    if side**rank > MOST_NODES:
        raise ValueError(
            f"{side} nodes in each of {rank} dimensions make {side**rank:,}, past the limit of "
            f"{MOST_NODES:,}. Use nodes={int(MOST_NODES ** (1 / rank))} or fewer."
        )
    (points, weights), places = normal_nodes(side), _product(side, rank)
    log_weights = np.log(weights) + (points**2 + math.log(2 * math.pi)) / 2
    return _rule(points[places], log_weights[places].sum(axis=1))


@cache
def stretched(spacing: float, radius: float, rank: int) -> Rule:
    """An even grid in a ball, through sinh so that it reaches an exponential tail."""
    half = int(radius / spacing)
    even = (_product(2 * half + 1, rank) - half) * spacing
    even = even[np.square(even).sum(axis=1) <= radius**2] / _STRETCH
    return _rule(
        _STRETCH * np.sinh(even), np.log(spacing * np.cosh(even)).sum(axis=1), 1.4 * spacing
    )


def ladder(rank: int) -> Iterator[Rule]:
    """Ever finer rules. Gauss-Hermite suits a near-Gaussian posterior, and an even grid a cliff."""
    for side in (3, 5, 7, 10, 14):
        yield gauss_hermite(side, rank)
    ball = math.pi ** (rank / 2) / math.gamma(rank / 2 + 1)
    for level in range(14):
        # The radius grows too, so that a tail cut off shows as a difference between rules.
        spacing, radius = 0.6 * 0.75**level, 6.6 + 0.3 * level
        if ball * (radius / spacing) ** rank > MOST_NODES:
            return
        yield stretched(spacing, radius, rank)


@cache
def _rung(place: int) -> Rule:
    """Of the ladder for one axis, which starts lower."""
    if place < 2:
        return gauss_hermite(place + 1, 1)
    return list(itertools.islice(ladder(1), place - 1))[-1]


def product_size(rungs: tuple[int, ...]) -> float:
    """About the nodes of `product_rule`; infinite near the ladder's top."""
    if max(rungs) > _HIGHEST_RUNG:
        return math.inf
    long_axes = sum(x > _LAST_SHORT_RUNG for x in sorted(rungs)[:-1])
    return math.prod(len(_rung(x)) for x in rungs) * _SHARE_WITHOUT_CORNERS**long_axes


@lru_cache(maxsize=32)
def product_rule(rungs: tuple[int, ...]) -> Rule:
    """Without the corners, which lie further out than any axis reaches."""
    sides = [_rung(x) for x in rungs]
    reach = max(7.0, *(float(x.points.max()) for x in sides)) * 1.001
    points, log_weights = np.zeros((1, 0)), np.zeros(1)
    for side in sides:
        old, new = np.indices((len(points), len(side))).reshape(2, -1)
        points = np.column_stack([points[old], side.points.numpy()[new]])
        log_weights = log_weights[old] + side.log_weights.numpy()[new]
        inside = (
            np.square(np.arcsinh(points / _STRETCH)).sum(axis=1)
            <= 1.1 * math.asinh(reach / _STRETCH) ** 2
        )
        points, log_weights = points[inside], log_weights[inside]
    return _rule(points, log_weights)


@cache
def coarse_rule(rank: int) -> Rule:
    return _in_ball(gauss_hermite(7 if rank <= 2 else 3, rank), 4.5)


def _in_ball(rule: Rule, radius: float) -> Rule:
    """Without the corners, which hold many nodes and next to no weight."""
    inside = (rule.points.norm(dim=1) <= radius).numpy()
    return _rule(rule.points.numpy()[inside], rule.log_weights.numpy()[inside])


def _product(side: int, rank: int) -> np.ndarray:
    return np.indices(tuple(itertools.repeat(side, rank)), dtype=np.int32).reshape(rank, -1).T


def _rule(points: np.ndarray, log_weights: np.ndarray, spacing: float = math.inf) -> Rule:
    with torch.inference_mode(False):  # the cache outlives the caller's mode
        return Rule(
            torch.from_numpy(np.ascontiguousarray(points)), torch.from_numpy(log_weights), spacing
        )
