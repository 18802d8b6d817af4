"""A hurdle model's likelihood is a product: that of the zeros, and that of the other responses.

With effects of one factor in both, two integrals of few dimensions take the place of one of many.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ngmm.families import Binomial, Family
from ngmm.families.arguments import ZERO
from ngmm.likelihood.base import (
    Factor,
    Integral,
    Integrator,
    Moments,
    Nodes,
    Observations,
    Predictor,
    Tangents,
)

_SURE = 50.0  # a logit at which the zero part adds nothing to a row's log density


class Factorised(Integrator):
    """`joint` integrates over all the effects at once, and gives their posterior."""

    @staticmethod
    def serves(family: Family, observations: Observations) -> bool:
        parts = set(observations.parts)
        return family.is_hurdle and len(observations.factors) == 1 and {ZERO} < parts

    def __init__(
        self,
        family: Family,
        observations: Observations,
        joint: Integrator,
        build: Callable[[Family, Observations], Integrator],
    ) -> None:
        super().__init__(family, observations)
        (factor,), y = observations.factors, observations.y
        self.joint, self.name = joint, joint.name
        self.in_zeros = torch.tensor([part == ZERO for part in factor.targets])
        parts = tuple(part for part in factor.targets if part != ZERO)
        own = replace(factor, rank=len(parts), parts=parts)
        self.rest = build(family, replace(observations, factors=(own,)))
        count = observations.count * (observations.weight if family._weight_multiplies else 1)
        own = Factor(factor.codes, factor.size, factor.rank - len(parts))
        self.zeros = build(
            Binomial(), Observations((y == 0).double(), torch.ones_like(y), count, (own,))
        )
        self.exact_information = self.rest.exact_information
        self._sure = _SURE * (2 * self.zeros.observations.y - 1)

    def integrate(
        self, predictor: Predictor, tangents: Tangents | None = None, coarse: bool = False
    ) -> Integral:
        (loadings,), in_zeros = predictor.loadings, self.in_zeros
        first = Predictor(predictor.others[ZERO], (loadings[:, in_zeros],), loadings.new_ones(()))
        others = predictor.others | {ZERO: self._sure}
        second = replace(predictor, loadings=(loadings[:, ~in_zeros],), others=others)
        sides = self._split(tangents)
        zeros = self.zeros.integrate(first, sides[0][0], coarse)
        rest = self.rest.integrate(second, sides[1][0], coarse)

        scores = torch.empty_like(loadings)
        scores[:, in_zeros], scores[:, ~in_zeros] = *zeros.loading_scores, *rest.loading_scores
        information = None
        if tangents is not None:
            size = tangents.matrix.shape[1]
            information = loadings.new_zeros(size + 1, size + 1)
            for found, (_, columns) in zip((zeros, rest), sides, strict=True):
                assert columns is not None and found.information is not None
                places = torch.cat([columns, columns.new_tensor([size])])
                information[places[:, None], places] += found.information
        return Integral(
            zeros.loglik + rest.loglik,
            zeros.error + rest.error,
            rest.fixed_score,
            (scores,),
            rest.scores | {ZERO: zeros.fixed_score},
            information,
        )

    def moments(self, predictor: Predictor) -> tuple[Moments, ...]:
        return self.joint.moments(predictor)

    def nodes(self, predictor: Predictor) -> Iterator[Nodes]:
        return self.joint.nodes(predictor)

    def _split(self, tangents: Tangents | None) -> list[tuple[Tangents | None, Tensor | None]]:
        """For the zeros and then the rest: their tangents, and which columns those are."""
        if tangents is None:
            return [(None, None)] * 2

        def of(spans: list[slice], others: tuple[str, ...]) -> tuple[Tangents, Tensor]:
            columns = [torch.arange(span.start, span.stop) for span in spans]
            matrix = tangents.matrix[:, torch.cat(columns)]
            return Tangents(matrix, tuple(map(len, columns)), others), torch.cat(columns)

        main, *further = (slice(0, 0) if k == ZERO else x for k, x in tangents.fixed_spans.items())
        pairs = list(zip(tangents.loading_spans, self.in_zeros.tolist(), strict=True))
        return [
            of([tangents.fixed_spans[ZERO], *(span for span, is_own in pairs if is_own)], ()),
            of(
                [main, *(span for span, is_zero in pairs if not is_zero), *further], tangents.others
            ),
        ]
