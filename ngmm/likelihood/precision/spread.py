"""Draws from N(0, H^-1), and the variance that it gives to new rows."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ngmm.likelihood.precision.arrays import CHUNK, Slots, product, row_dots
from ngmm.likelihood.precision.matrix import Precision


def draw(precision: Precision, n: int, generator: torch.Generator) -> Tensor:
    """(gammas, n)."""
    pattern = precision.pattern
    noise = torch.randn(pattern.size, n, dtype=torch.float64, generator=generator)
    parts = pattern.split(noise)
    pairs = zip(precision.levels, pattern.order, strict=False)
    levels = [product(level.root.mT, parts[k]) for level, k in pairs]
    return precision.substitute(levels, noise[pattern.nested :])


def row_variances(
    precision: Precision, loadings: Sequence[Tensor], codes: Sequence[Tensor]
) -> Tensor:
    """lambda' H^-1 lambda for each row. A code past a factor's last is a new group."""
    total = loadings[0].new_zeros(len(loadings[0]))
    known, places = [], []
    for factor, values, code in zip(precision.pattern.factors, loadings, codes, strict=True):
        new = code >= factor.size
        total += row_dots(values, values) * new
        known.append(values.masked_fill(new[:, None], 0))
        places.append(code.masked_fill(new, 0))
    total += _given_remainder(precision, known, places)
    if precision.pattern.dense:
        total += _from_remainder(precision, known, places)
    return total


def _given_remainder(precision: Precision, loadings: list[Tensor], codes: list[Tensor]) -> Tensor:
    """New rows need not respect the nesting, so each of their groups has its own path upward."""
    pattern = precision.pattern
    total = loadings[0].new_zeros(len(loadings[0]))
    paths: list[tuple[Tensor, Tensor]] = []  # groups, and loadings on them and their ancestors
    width = pattern.width
    for place, level in enumerate(precision.levels):
        k, rank = pattern.order[place], level.rank
        paths.append((codes[k], torch.nn.functional.pad(loadings[k], (0, width - rank))[:, None]))
        whitened = [product(x[:, :, :rank], level.root[groups].mT)[:, 0] for groups, x in paths]
        for (groups, _), a in zip(paths, whitened, strict=True):
            for (others, _), b in zip(paths, whitened, strict=True):
                total += row_dots(a, b) * (groups == others)
        if place < len(pattern.parents):
            parent, width = pattern.parents[place], width - rank
            paths = [
                (parent[groups], x[:, :, rank:] - product(x[:, :, :rank], level.upward[groups]))
                for groups, x in paths
            ]
    return total


def _from_remainder(precision: Precision, loadings: list[Tensor], codes: list[Tensor]) -> Tensor:
    """The squares of the rows' responses to each of the remainder's independent noises."""
    pattern = precision.pattern
    columns, values = pattern.columns(codes), pattern.join(loadings)
    width = min(pattern.dense, max(16, min(128, 8 * CHUNK // pattern.size)))
    step = CHUNK // (4 * width)
    pieces = zip(columns.split(step), values.split(step), strict=True)
    blocks = [Slots(own, pattern.size).fill(x) for own, x in pieces]
    total = values.new_zeros(len(values))
    for effects in torch.arange(pattern.dense).split(width):
        noise = (torch.arange(pattern.dense)[:, None] == effects).double()
        levels = [noise.new_zeros(f.size, f.rank, len(effects)) for f in pattern.chain]
        moves = precision.substitute(levels, noise)
        total += torch.cat([block.times(moves).square_().sum(dim=1) for block in blocks])
    return total
