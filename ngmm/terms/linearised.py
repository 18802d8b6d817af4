"""A model whose networks are replaced by their first-order expansions in the weights."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ngmm.terms.base import Term
from ngmm.terms.linear import RandomLinear
from ngmm.terms.model import Model

_STEP = 1e-6  # of the way from the centre to the parameters


@dataclass(frozen=True)
class Linearised(Term):
    term: Term
    centre: Tensor

    @property
    def size(self) -> int:
        return self.term.size

    @property
    def outputs(self) -> int:
        return self.term.outputs

    def prepare(self, inputs: Any) -> Any:
        return self.term.prepare(inputs)

    def value(self, params: Tensor, prepared: Any) -> Tensor:
        here = self.term.value(self.centre, prepared)
        return here + (self.term.value(self.centre.lerp(params, _STEP), prepared) - here) / _STEP

    def tangents(self, params: Tensor, prepared: Any) -> list[tuple[Tensor, Tensor]]:
        return self.term.tangents(self.centre, prepared)


def linearised(model: Model, centre: Tensor) -> Model:
    """The weights' covariance is that of this model. Drawn into the networks, they go wild."""
    terms = [
        term if isinstance(term, RandomLinear) else Linearised(term, centre[own])
        for term, own in zip(model.terms[1:], model.slices[1:], strict=True)
    ]
    split = len(model.networks)
    return replace(model, networks=tuple(terms[:split]), random=tuple(terms[split:]))
