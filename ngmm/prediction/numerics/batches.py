"""Index arithmetic for ragged batches, in bounded memory."""

from collections.abc import Iterator, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

BUDGET = 2**17  # numbers in one working array, so that a few such arrays stay in the cache


def chunks(size: int, cost: int) -> Iterator[Tensor]:
    """The positions 0..size-1, so many at a time that `cost` numbers for each fit the budget."""
    if size:
        yield from torch.arange(size).split(max(1, BUDGET // max(1, cost)))


def where(mask: Tensor) -> Tensor:
    return mask.nonzero()[:, 0]


def starts_of(sizes: Tensor) -> Tensor:
    return sizes.cumsum(0) - sizes


def spans(starts: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """Several ranges laid end to end: which range each position is in, and the positions."""
    owner = torch.repeat_interleave(sizes)
    return owner, torch.arange(len(owner)) + (starts - starts_of(sizes))[owner]


def padded(starts: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """Non-empty ranges as rows of a matrix, the last position repeated; and which are real."""
    steps = torch.arange(int(sizes.max()))
    return starts[:, None] + steps.minimum(sizes[:, None] - 1), steps < sizes[:, None]


def find(known: Tensor, codes: Tensor) -> Tensor:
    """The position of each code in `known`, or -1."""
    if not len(known):
        return torch.full_like(codes, -1)
    ordered, order = known.sort()
    at = torch.searchsorted(ordered, codes.contiguous()).clamp(max=len(known) - 1)
    return torch.where(ordered[at] == codes, order[at], -1)


def distinct(codes: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """A position for each distinct pair of a code and a row of values; and each row's pair."""
    key = codes.unique(return_inverse=True)[1]
    for column in values.T:
        key = (key * len(codes) + column.unique(return_inverse=True)[1]).unique(
            return_inverse=True
        )[1]
    first = key.new_zeros(int(key.max()) + 1).scatter_(0, key, torch.arange(len(key)))
    return first, key


def polar(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Signed lengths and unit directions. One effect always has the direction +1."""
    size = vectors.norm(dim=1)
    size = torch.where(vectors.sum(dim=1) < 0, -size, size)
    first = torch.eye(vectors.shape[1], dtype=torch.float64)[0]
    return size, torch.where(size[:, None] == 0, first, vectors / size[:, None])


def concatenate(parts: Sequence[Any]) -> Any:
    """Arrays, or like records of arrays, one below another. Parts that are None are left out."""
    if not (parts := [part for part in parts if part is not None]):
        return None
    first = parts[0]
    if is_dataclass(first):
        columns = ([getattr(part, field.name) for part in parts] for field in fields(first))
        return type(first)(*map(concatenate, columns))  # type: ignore[misc]
    if isinstance(first, tuple):
        return tuple(map(concatenate, zip(*parts, strict=True)))
    if isinstance(first, dict):
        return {key: concatenate([part[key] for part in parts]) for key in first}
    if isinstance(first, int):  # a setting that the parts share
        return first
    return torch.cat(parts) if isinstance(first, Tensor) else np.concatenate(parts)
