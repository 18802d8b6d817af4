"""A few rows that have the same linear Gaussian likelihood as many.

Rotating a group's rows leaves its likelihood unchanged. A QR decomposition rotates the random
effects into as many rows as there are effects. The other rows of all groups then have no random
part, and a second decomposition pools them. No cross-product is formed, so no digits are lost.
"""

import numpy as np
import torch
from torch import Tensor

from ngmm.formula.design import Design
from ngmm.likelihood.precision.arrays import Slots, sum_by
from ngmm.terms.linear import as_tensor

_BLOCK = 2048  # rows that are decomposed at once, in cache
_LEAST_ROWS = 2000  # below this, an iteration's cost does not depend on the rows


def condense(design: Design) -> Design:
    """A design with the same ML and REML under the identity link; itself if none is shorter.

    The groups' posteriors are the same too. Anything about single rows is not.
    """
    random = [z for z in design.random if isinstance(z, np.ndarray)]
    if design.networks or not random or len(random) < len(design.random):
        return design
    finest = max(design.codes.values(), key=lambda codes: codes.max(initial=0))
    size, rank = int(finest.max(initial=0)) + 1, sum(z.shape[1] for z in random)
    most = size * rank + design.fixed.shape[1] + 2
    if min(len(design), design.count.sum()) < max(2 * most, _LEAST_ROWS):
        return design
    member = np.zeros(size, dtype=np.int64)  # a row of each group
    member[finest] = np.arange(len(design))
    if not all(np.array_equal(codes[member][finest], codes) for codes in design.codes.values()):
        return design

    root = torch.from_numpy(np.sqrt(design.weight * design.count))[:, None]
    effects = torch.cat([as_tensor(z) for z in random], dim=1).mul_(root)
    response = torch.from_numpy(design.y - design.offset)[:, None]
    columns = torch.cat([as_tensor(design.fixed), response], dim=1).mul_(root)
    codes = as_tensor(finest)
    slots = Slots(codes[:, None] * rank + torch.arange(rank), size * rank)
    basis = slots.fill(_orthonormal(effects, codes, size))
    loadings, between = basis.transposed_times(effects), basis.transposed_times(columns)
    columns -= basis.times(between)
    blocks = [torch.linalg.qr(block, mode="r").R for block in columns.split(_BLOCK)]
    within = torch.linalg.qr(torch.cat(blocks), mode="r").R

    # A last row of zeros stands for all that were rotated away, and holds their constants.
    kept, extra = loadings.any(dim=1), len(within) + 1
    table = torch.cat([between[kept], within, torch.zeros_like(within[:1])]).numpy()
    z = np.pad(loadings[kept].numpy(), ((0, extra), (0, 0)))
    rows = np.pad(member.repeat(rank)[kept.numpy()], (0, extra))
    weight, count = np.ones(len(rows)), np.ones(len(rows))
    count[-1] = design.count.sum() - (len(rows) - 1)
    weight[-1] = np.exp(
        torch.xlogy(as_tensor(design.count), as_tensor(design.weight)).sum().item() / count[-1]
    )
    return Design(
        rows=design.rows[rows],
        y=table[:, -1].copy(),
        weight=weight,
        count=count,
        offset=np.zeros(len(rows)),
        fixed=table[:, :-1].copy(),
        networks=(),
        random=tuple(np.split(z, np.cumsum([x.shape[1] for x in random])[:-1], axis=1)),
        codes={group: own[rows] for group, own in design.codes.items()},
    )


def _orthonormal(effects: Tensor, codes: Tensor, size: int) -> Tensor:
    """Gram-Schmidt within each group. A column that adds nothing there becomes zero."""
    found: list[Tensor] = []
    for column in effects.unbind(1):
        before = sum_by(codes, size, column.square())
        for earlier in found * 2:  # the second pass removes the rounding error of the first
            column = column - earlier * sum_by(codes, size, earlier * column)[codes]
        after = sum_by(codes, size, column.square())
        found.append(column * torch.where(after > 1e-28 * before, after.rsqrt(), 0)[codes])
    return torch.stack(found, dim=1)
