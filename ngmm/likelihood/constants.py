"""The part of the log-likelihood that no random effect moves, and so is never integrated."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ngmm.families import Family
from ngmm.families.arguments import DISPERSION, MAIN, ZERO, Arguments, Expansion
from ngmm.families.derivatives import differentiate


class Constants:
    """Each row's log constant."""

    def __init__(self, family: Family, y: Tensor, weight: Tensor) -> None:
        self.family, self.y, self.weight = family, y, weight
        self._kept: tuple[float, Tensor] | None = None

    def values(self, at: Arguments) -> Tensor:
        """In the units of the kernel. They are kept while one number is all that they depend on."""
        is_keyed = not at.dispersion.ndim and set(at) <= {MAIN, ZERO, DISPERSION}
        key = float(at.dispersion) if is_keyed else np.nan
        if self._kept is None or self._kept[0] != key:
            found = self.family.row_constant(self.y, self.weight, at)
            self._kept = key, found / self.weight if self.family._weight_multiplies else found
        return self._kept[1]

    def expansion(self, at: Arguments, names: tuple[str, ...]) -> Expansion | None:
        """In those of the named predictors that it may depend on."""
        if not (names := tuple(name for name in names if name not in (MAIN, ZERO))):
            return None
        if at.dispersion.ndim or self._distinct is None:
            return differentiate(self.family.row_constant, self.y, self.weight, at, names)[0]
        rows, places = self._distinct
        few = Arguments({name: x[rows] if x.ndim else x for name, x in at.items()})
        y, weight = self.y[rows], self.weight[rows]
        found = differentiate(self.family.row_constant, y, weight, few, names)[0]
        return Expansion(
            found.value[places],
            {name: x[places] for name, x in found.slopes.items()},
            {pair: x[places] for pair, x in found.curvatures.items()},
        )

    @cached_property
    def _distinct(self) -> tuple[Tensor, Tensor] | None:
        """A row for each value that occurs, and each row's place among those."""
        is_same = not self.family.constant_reads_response
        is_few = is_same or self.family.support in ("count", "ordinal")
        if not is_few or len(self.y) < 2000 or (self.weight != 1).any():
            return None
        values = self.y.numpy() * (not is_same)
        _, rows, places = np.unique(values, return_index=True, return_inverse=True)
        return torch.from_numpy(rows), torch.from_numpy(places)


class WholeDensity(Family):
    """A family with its constant moved into its kernel, for a dispersion with random effects."""

    _weight_multiplies, _multimodal = False, True

    def __init__(self, inner: Family) -> None:
        self.inner, self.link, self.support = inner, inner.link, inner.support
        self.fixed_dispersion = inner.fixed_dispersion

    def row_kernel(self, y: Tensor, weight: Tensor, at: Arguments) -> Tensor:
        return self.inner.row_density(y, weight, at)

    @property
    def _restricted(self) -> bool:
        return self.inner._restricted
