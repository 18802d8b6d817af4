"""Which rows share groups, so that a sum over pairs of rows is a sum over cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, combinations

import numpy as np
import torch
from torch import Tensor

from ngmm.likelihood.base import Factor

_MOST_INTERSECTIONS = 6
_NEGLIGIBLE = 0.01  # of the most important factor's pairs


@dataclass(frozen=True)
class Partition:
    """The rows of a cell share their groups of some factors."""

    factors: frozenset[int]  # all that are constant in every cell
    effects: Tensor  # the places of those factors' among a row's effects
    codes: Tensor  # (rows,) each one's cell
    examples: Tensor  # (cells,) a row of each
    counts: Tensor  # (rows,) the copies in each one's cell


def partitions(factors: Sequence[Factor], copies: Tensor) -> tuple[list[Partition], np.ndarray]:
    """By each factor, and by those combinations of them that hold many pairs.

    With them comes the Moebius function m. If each pair of rows is to count once, as a pair of the
    finest partition that holds it, then s must count the pairs of t with the weight m[s, t].
    """
    own = [_partition(factors, copies, f.codes) for f in factors]
    found = {x.factors: x for x in own if x.counts.max() > 1}

    def importance(partition: Partition) -> float:
        """A row's skewness falls as its group's size to the power 3 / 2."""
        sizes = reduce(torch.minimum, (own[k].counts for k in partition.factors))
        return float((partition.counts - 1) / sizes**3 @ copies)

    least, tried = _NEGLIGIBLE * max(map(importance, found.values()), default=0), set(found)
    for _ in range(2):
        weighty = [x for x in found.values() if importance(x) > least]
        finer = []
        for a, b in combinations(found.values(), 2):
            if (both := a.factors | b.factors) not in tried and any(
                x is a or x is b for x in weighty
            ):
                tried.add(both)
                finer.append(_partition(factors, copies, a.codes * len(b.examples) + b.codes))
        for x in sorted(finer, key=importance, reverse=True):
            if importance(x) > least and len(found) < len(factors) + _MOST_INTERSECTIONS:
                found[x.factors] = x
    within = np.array([a <= b for a in found for b in found], float).reshape(len(found), len(found))
    return list(found.values()), np.linalg.inv(within).round()


def _partition(factors: Sequence[Factor], copies: Tensor, keys: Tensor) -> Partition:
    codes = torch.from_numpy(np.unique(keys.numpy(), return_inverse=True)[1])
    sizes = torch.bincount(codes, copies)
    examples = codes.new_empty(len(sizes)).scatter_(0, codes, torch.arange(len(codes)))
    shared = [k for k, f in enumerate(factors) if torch.equal(f.codes[examples][codes], f.codes)]
    starts = list(accumulate((f.rank for f in factors), initial=0))
    effects = torch.cat([torch.arange(starts[k], starts[k + 1]) for k in shared])
    return Partition(frozenset(shared), effects, codes, examples, sizes[codes])
