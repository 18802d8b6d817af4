"""The sparse matrix Lambda."""

from collections.abc import Sequence

from torch import Tensor

from ngmm.likelihood.precision.pattern import Pattern


class Loadings:
    def __init__(self, pattern: Pattern, loadings: Sequence[Tensor]) -> None:
        self.pattern, self.values = pattern, pattern.join(loadings)
        self.matrix = pattern.slots.fill(self.values)
