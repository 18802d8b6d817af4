"""All the terms of a formula, as one function of one vector of parameters."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from ngmm.families import Family
from ngmm.formula.design import Design, Layout
from ngmm.likelihood.base import Factor, Observations, Predictor, Tangents
from ngmm.terms.base import Term
from ngmm.terms.linear import Linear, RandomLinear, as_tensor
from ngmm.terms.placeholders import Constant


@dataclass(frozen=True)
class Rows:
    """A design, prepared for one model."""

    offset: Tensor
    prepared: tuple[Any, ...]  # as `Model.terms`; without the random ones if they were not encoded


@dataclass(frozen=True)
class Model:
    """The parameters are those of each term in turn, then the log dispersion if it is estimated.

    A factor's gammas are the outputs of its random terms, in the order of `layout.random`.
    Factors come in the order of `layout.groups`.
    """

    layout: Layout
    family: Family
    unit: float  # the size of a typical effect on the linear predictor; it multiplies every term
    linear: Linear
    networks: tuple[Term, ...]  # as `layout.networks`
    random: tuple[Term, ...]  # as `layout.random`

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self.linear, *self.networks, *self.random)

    @cached_property
    def slices(self) -> tuple[slice, ...]:
        """Where each of `terms` finds its parameters."""
        ends = accumulate((term.size for term in self.terms), initial=0)
        return tuple(slice(*pair) for pair in pairwise(ends))

    @property
    def has_dispersion(self) -> bool:
        return self.family.fixed_dispersion is None

    @property
    def is_linear(self) -> bool:
        """Whether the predictor is linear in the parameters, so its tangents never change."""
        return all(
            isinstance(t, Linear | RandomLinear | Constant) or not t.size for t in self.terms
        )

    @property
    def size(self) -> int:
        return self.slices[-1].stop + self.has_dispersion

    @cached_property
    def factors(self) -> dict[str, list[int]]:
        """The places in `terms` of each grouping factor's terms."""
        first, specs = 1 + len(self.networks), self.layout.random
        return {
            group: [first + place for place, spec in enumerate(specs) if spec.group == group]
            for group in self.layout.groups
        }

    def rank(self, group: str) -> int:
        return sum(self.terms[place].outputs for place in self.factors[group])

    def prepare(self, design: Design) -> Rows:
        inputs = (design.fixed, *design.networks, *design.random)
        prepared = tuple(term.prepare(x) for term, x in zip(self.terms, inputs, strict=False))
        return Rows(as_tensor(design.offset), prepared)

    def observations(self, design: Design) -> Observations:
        factors = []
        for group, labels in self.layout.groups.items():
            codes = design.codes[group]
            size = max(len(labels), int(codes.max(initial=-1)) + 1)
            factors.append(Factor(as_tensor(codes), size, self.rank(group)))
        y, weight, count = map(as_tensor, (design.y, design.weight, design.count))
        return Observations(y, weight, count, tuple(factors))

    def value(self, place: int, params: Tensor, rows: Rows) -> Tensor:
        """One term's outputs, on the scale of the linear predictor."""
        return self.terms[place].value(params[self.slices[place]], rows.prepared[place]) * self.unit

    def fixed(self, params: Tensor, rows: Rows) -> Tensor:
        """f and the offset: (rows,)."""
        parts = (self.value(place, params, rows)[:, 0] for place in range(1 + len(self.networks)))
        return sum(parts, rows.offset)

    def loadings(self, params: Tensor, rows: Rows) -> tuple[Tensor, ...]:
        return tuple(
            torch.cat([self.value(place, params, rows) for place in places], dim=1)
            for places in self.factors.values()
        )

    def dispersion(self, params: Tensor) -> Tensor:
        given = self.family.fixed_dispersion
        return params[-1].exp() if given is None else params.new_tensor(given)

    def predictor(self, params: Tensor, rows: Rows) -> Predictor:
        fixed, loadings = self.fixed(params, rows), self.loadings(params, rows)
        return Predictor(fixed, loadings, self.dispersion(params))

    def tangents(self, params: Tensor, rows: Rows, random: bool = True) -> tuple[Tangents, Tensor]:
        """The derivatives of the predictor, and the parameter that each column is by."""
        fixed = range(1 + len(self.networks))
        channels = [[self._tangents(place, params, rows)[0] for place in fixed]]
        for places in self.factors.values() if random else ():
            channels += [[x] for place in places for x in self._tangents(place, params, rows)]
        matrices, indexes = zip(*(pair for channel in channels for pair in channel), strict=True)
        widths = tuple(sum(len(index) for _, index in channel) for channel in channels)
        matrix = torch.cat(matrices, dim=1)
        return Tangents(matrix if self.unit == 1 else matrix * self.unit, widths), torch.cat(
            indexes
        )

    def _tangents(self, place: int, params: Tensor, rows: Rows) -> list[tuple[Tensor, Tensor]]:
        own = self.slices[place]
        found = self.terms[place].tangents(params[own], rows.prepared[place])
        return [(matrix, index + own.start) for matrix, index in found]

    def effects(self, params: Tensor, group: str) -> tuple[list[str], Tensor]:
        """The names of a factor's linear effects, and B, such that they are B @ gamma."""
        names: list[str] = []
        blocks = []
        for place in self.factors[group]:
            term = self.terms[place]
            if isinstance(term, RandomLinear):
                names += self.layout.random[place - 1 - len(self.networks)].names
                blocks.append(self.unit * term.whitening @ term.factor(params[self.slices[place]]))
            else:
                blocks.append(params.new_zeros(0, term.outputs))
        return names, torch.block_diag(*blocks)
