"""The priors of all the factors together, and that of the rows' noise."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from ngmm.likelihood.precision.pattern import Pattern
from ngmm.priors.base import Levels, PriorPrecision

_Action = Callable[[PriorPrecision, Tensor], Tensor]


class JointPrior:
    """Q over the vector of all gammas. Where every prior is standard it is I, and costs nothing.

    `params` has each factor's, and then the noise's. The methods take a vector or columns.
    """

    def __init__(self, pattern: Pattern, params: Sequence[Tensor]) -> None:
        self.pattern, self.params, self.noise = pattern, params, None
        self.parts: list[PriorPrecision] = []
        if pattern.is_correlated:
            pairs = zip(pattern.factors, params, strict=False)
            self.parts = [factor.levels.precision(own) for factor, own in pairs]
        if pattern.noise is not None:
            self.noise = Noise(pattern.noise, params[-1])

    @property
    def logdet(self) -> Tensor | float:
        pairs = zip(self.parts, self.pattern.factors, strict=False)
        return sum(part.logdet * factor.rank for part, factor in pairs)

    def times(self, gammas: Tensor) -> Tensor:
        return self._each(lambda part, x: part.times(x), gammas)

    def solve(self, gammas: Tensor) -> Tensor:
        """Factors whose part of the argument is zero cost nothing."""
        return self._each(lambda part, x: part.solve(x) if x.any() else x, gammas)

    def whiten(self, gammas: Tensor) -> Tensor:
        return self._each(lambda part, x: part.whiten(x), gammas)

    def moves(self, gammas: Tensor) -> Iterator[Tensor]:
        """d(Q^-1) Q gammas, for each parameter of each factor's prior in turn."""
        for k, (part, own) in enumerate(zip(self.parts, self.pattern.split(gammas), strict=False)):
            for slope in part.slopes(own.reshape(len(own), -1)):
                found = torch.zeros_like(gammas)
                self.pattern.split(found)[k].copy_(part.solve(-slope).view(own.shape))
                yield found

    def _each(self, action: _Action, gammas: Tensor) -> Tensor:
        if not self.parts:
            return gammas
        pairs = zip(self.parts, self.pattern.split(gammas.contiguous()), strict=True)
        found = [action(part, x.reshape(len(x), -1)).reshape(-1) for part, x in pairs]
        return torch.cat(found).view(gammas.shape)


class Noise:
    """The prior of the rows' standardised residuals, each row being one of its levels."""

    def __init__(self, levels: Levels, params: Tensor) -> None:
        self.levels, self.precision = levels, levels.precision(params)
        self.rows = levels.codes.argsort()  # of each level

    def apply(self, action: _Action, values: Tensor) -> Tensor:
        """One of the precision's methods, on a vector or columns in the order of the rows.

        Any further rows, as the working model of a dispersion formula has, are left as they are.
        """
        found = action(self.precision, values.reshape(len(values), -1).index_select(0, self.rows))
        found = found.index_select(0, self.levels.codes).view(-1, *values.shape[1:])
        return found if len(found) == len(values) else torch.cat([found, values[len(found) :]])

    def moves(self, columns: Tensor) -> Iterator[Tensor]:
        """d(Q^-1) Q columns, for each parameter in turn."""
        slopes = self.precision.slopes(columns.index_select(0, self.rows))
        if columns.shape[1] == 1 and (joined := list(slopes)):  # one solve then serves them all
            solved = iter(self.precision.solve(torch.cat(joined, dim=1)).split(1, dim=1))
        else:
            solved = map(self.precision.solve, slopes)
        return (-x.index_select(0, self.levels.codes) for x in solved)
