"""The distribution of a response with a zero part."""

from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ngmm.families.arguments import ZERO, Arguments
from ngmm.families.base import Family
from ngmm.families.distributions import Conditional, least_with_tail
from ngmm.families.support import DISCRETE

_REDRAWS = 8  # of a truncated response that came out zero, before its tail is inverted instead


class _Part(Protocol):
    inner: Family
    has_zeros: bool

    @property
    def argument(self) -> str: ...

    def scaling(self, weight: Tensor, at: Arguments) -> Tensor: ...


class WithZeros(Conditional):
    """Above zero, the inner family's tail times a factor."""

    def __init__(self, part: _Part, weight: Tensor, at: Arguments) -> None:
        self.family, self.weight, self.at = part.inner, weight, at
        self.inner, self.chance = (
            part.inner.row_distribution(weight, at),
            at[ZERO].sigmoid().numpy(),
        )
        self.is_discrete = part.inner.support in DISCRETE
        self.is_truncated = part.argument == "hurdle" and part.has_zeros
        self.scaling = part.scaling(weight, at).numpy()

    def cdf(self, y: Any) -> np.ndarray:
        if self.is_truncated:
            return np.where(np.less(y, 0), 0, np.maximum(1 - self.sf(y), self.chance))
        return np.where(np.less(y, 0), 0, self.chance + self.scaling * self.inner.cdf(y))

    def sf(self, y: Any) -> np.ndarray:
        return np.where(np.less(y, 0), 1, np.minimum(self.scaling * self.inner.sf(y), 1))

    def rvs(self, size: Any, random_state: np.random.Generator) -> np.ndarray:
        is_zero = random_state.random(size) < self.chance
        draws = np.array(self.inner.rvs(size=size, random_state=random_state), dtype=np.float64)
        for attempt in range(_REDRAWS + 1 if self.is_truncated else 0):
            if not (cells := (draws == 0) & ~is_zero).any():
                break
            inner, count = self._at(cells), int(cells.sum())
            if attempt < _REDRAWS:
                draws[cells] = inner.rvs(size=count, random_state=random_state)
            else:
                tail = inner.sf(0.0) * random_state.random(count)
                found = least_with_tail(inner, tail, self.is_discrete)
                draws[cells] = np.maximum(found, 1 if self.is_discrete else 1e-300)
        return np.where(is_zero, 0.0, draws)

    def _at(self, cells: np.ndarray) -> Any:
        def pick(x: Tensor) -> Tensor:
            return x.expand(cells.shape)[torch.from_numpy(cells)] if x.ndim else x

        at = Arguments({name: pick(x) for name, x in self.at.items()})
        return self.family.row_distribution(pick(self.weight), at)
