"""The sparse matrix Lambda, with the priors of the effects that it loads on."""

from collections.abc import Sequence

from torch import Tensor

from ngmm.likelihood.precision.pattern import Pattern
from ngmm.likelihood.precision.prior import JointPrior


class Loadings:
    def __init__(
        self, pattern: Pattern, loadings: Sequence[Tensor], priors: Sequence[Tensor] = ()
    ) -> None:
        self.prior = JointPrior(pattern, priors)
        self.pattern, self.values = pattern, pattern.join(loadings)
        self.matrix = pattern.slots.fill(self.values)
