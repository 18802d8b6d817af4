"""A few rows that have the same linear Gaussian likelihood as many.

Rotating a group's rows leaves its likelihood unchanged. A QR decomposition rotates the random
effects into as many rows as there are effects. The other rows of all groups then have no random
part, and a second decomposition pools them. No cross-product is formed, so no digits are lost.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ngmm.formula.design import Design
from ngmm.likelihood.precision.arrays import Slots, sum_by
from ngmm.terms.linear import as_tensor
from ngmm.terms.model import Model

_ROWS_AT_ONCE = 4096  # so that they stay in cache


@dataclass(frozen=True)
class CondensedRows:
    """Columns are in the model's coordinates, and every row has weight 1."""

    effects: Tensor  # (rank, rank, groups) each group's rows, by its random columns
    data: Tensor  # (linear columns + 1, rank, groups) the response is last
    pooled: Tensor  # (linear columns + 1, rows) those with no random part
    spare: float  # how many rows the pooled ones stand for
    constant: float  # of the log-likelihood


def condense(model: Model, design: Design) -> CondensedRows:
    """For a model with one factor and linear terms only."""
    rows = model.observations(design)
    (factor,) = rows.factors
    codes, size, rank = factor.codes, factor.size, factor.rank
    root = (rows.weight * rows.count).sqrt_()
    terms = zip(model.random, design.random, strict=True)
    effects = torch.cat([term.prepare(z).T for term, z in terms]).mul_(root * model.unit)
    basis, triangles = _decompose(effects, codes, size)
    columns, response = as_tensor(design.fixed), rows.y - as_tensor(design.offset)
    places = codes[:, None] * rank + torch.arange(rank)
    weighted = Slots(places, size * rank).fill(basis * root[:, None])
    between = torch.column_stack([weighted.transposed_times(x) for x in (columns, response)])

    within, step = [], max(_ROWS_AT_ONCE, 8 * between.shape[1])
    for own in (slice(first, first + step) for first in range(0, len(root), step)):
        block = torch.column_stack([columns[own], response[own]]).mul_(root[own, None])
        block -= Slots(places[own], size * rank).fill(basis[own]).times(between)
        within.append(torch.linalg.qr(block, mode="r").R)
    pooled = torch.linalg.qr(torch.cat(within), mode="r").R

    whitening = torch.block_diag(model.unit * model.linear.whitening, root.new_ones(1, 1))
    data = (between @ whitening).view(size, rank, -1).permute(2, 1, 0).contiguous()
    spare = float(rows.count.sum()) - size * rank
    constant = 0.5 * float(torch.xlogy(rows.count, rows.weight / (2 * math.pi)).sum())
    return CondensedRows(triangles, data, (pooled @ whitening).T, spare, constant)


def _decompose(effects: Tensor, codes: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Q and R of each group, by Gram-Schmidt. A column that adds nothing there is zero in Q."""
    found: list[Tensor] = []
    triangles = effects.new_zeros(len(effects), len(effects), size)
    for b, column in enumerate(effects):
        before = sum_by(codes, size, column.square())
        for a in [*range(b)] * 2:  # the second pass removes the rounding error of the first
            overlap = sum_by(codes, size, found[a] * column)
            triangles[a, b] += overlap
            column = column - found[a] * overlap.index_select(0, codes)
        after = sum_by(codes, size, column.square())
        scale = torch.where(after > 1e-28 * before, after.rsqrt(), 0)
        triangles[b, b] = after * scale
        found.append(column * scale.index_select(0, codes))
    return torch.stack(found, dim=1), triangles
