"""Random effects in several predictors, as more rows of a model with one.

A row's curvature is then a matrix W over those predictors. It is a sum of terms w d d', where d is
one predictor's axis or the sum of two: w = W_kl for a pair, and W_kk less its row's other entries
for an axis. Each term is a row with the loadings d' Lambda and the curvature w, so the precision
keeps its form, I + Lambda' W Lambda with W diagonal. With one predictor nothing is repeated.
"""

from dataclasses import replace
from itertools import combinations

import torch
from torch import Tensor

from ngmm.families.arguments import MAIN, Arguments, Expansion
from ngmm.likelihood.base import Observations, Predictor


class Stack:
    """Copies of the rows, one below another: one for each predictor, then one for each pair."""

    def __init__(self, observations: Observations) -> None:
        self.rows, self.parts = (
            len(observations.y),
            tuple(dict.fromkeys([MAIN, *observations.parts])),
        )
        self.pairs = list(combinations(self.parts, 2))
        self.copies: list[tuple[str, ...]] = [*((part,) for part in self.parts), *self.pairs]
        self.factors, self._masks = observations.factors, []
        if self.pairs:
            repeated = (replace(f, codes=f.codes.repeat(len(self.copies))) for f in self.factors)
            self.factors = tuple(repeated)
            self._masks = [
                torch.tensor([[[x in copy for x in f.targets]] for copy in self.copies]).double()
                for f in self.factors
            ]

    def loadings(self, loadings: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        if not self.pairs:
            return loadings
        return tuple(
            (z * mask).flatten(0, 1) for z, mask in zip(loadings, self._masks, strict=True)
        )

    def loading_scores(self, scores: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        """From those of the copies' loadings."""
        if not self.pairs:
            return scores
        pairs = zip(scores, self._masks, strict=True)
        return tuple((x.unflatten(0, (-1, self.rows)) * mask).sum(dim=0) for x, mask in pairs)

    def join(self, values: dict[str, Tensor]) -> Tensor:
        """A value or a slope of each predictor on its own copy, and zero elsewhere."""
        if not self.pairs:
            return values[MAIN]
        zero = torch.zeros_like(values[MAIN])
        return torch.cat(
            [*(values.get(part, zero) for part in self.parts), *[zero] * len(self.pairs)]
        )

    def split(self, values: Tensor) -> dict[str, Tensor]:
        return dict(zip(self.parts, values.split(self.rows), strict=False))

    def spread(self, part: str, moves: Tensor) -> Tensor:
        """How each copy moves when one predictor does."""
        if not self.pairs:
            return moves
        return torch.cat([moves * (part in copy) for copy in self.copies])

    def fixed(self, predictor: Predictor) -> Tensor:
        return self.join({MAIN: predictor.fixed, **predictor.others})

    def arguments(self, predictor: Predictor, eta: Tensor) -> Arguments:
        return Arguments.of(predictor.others | self.split(eta), predictor.dispersion)

    def curvature(self, rows: Expansion, mass: Tensor) -> Tensor:
        def entry(a: str, b: str) -> Tensor:
            return mass * (0 if (found := rows.curvature(a, b)) is None else found)

        across = {pair: entry(*pair) for pair in self.pairs}
        own = [entry(x, x) for x in self.parts]
        for pair, found in across.items():
            for part in pair:
                own[self.parts.index(part)] -= found
        return torch.cat([*own, *across.values()]) if across else own[0]

    def covariances(self, variance: Tensor) -> dict[tuple[str, str], Tensor]:
        """From the copies' variances: the predictors' own, and twice each pair's covariance."""
        own, sums = self.split(variance), variance.split(self.rows)[len(self.parts) :]
        found = {(part, part): x for part, x in own.items()}
        return found | {
            (a, b): x - own[a] - own[b] for (a, b), x in zip(self.pairs, sums, strict=True)
        }
