"""All the terms of a model's formulas, as one function of one vector of parameters."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ngmm.families import Family
from ngmm.families.arguments import DISPERSION, MAIN
from ngmm.families.parts import with_parts
from ngmm.families.support import WITH_ZERO
from ngmm.formula.design import Design, Layout
from ngmm.likelihood.base import Factor, Observations, Predictor, Tangents
from ngmm.priors.base import RESIDUAL, Levels, Prior
from ngmm.priors.learned import Learned
from ngmm.priors.process import Process, with_noise
from ngmm.terms.base import Term
from ngmm.terms.levels import levels_of
from ngmm.terms.linear import Linear, RandomLinear, as_tensor
from ngmm.terms.placeholders import Constant


@dataclass(frozen=True)
class Rows:
    """A design, prepared for one model."""

    offset: Tensor
    prepared: tuple[Any, ...]  # as `Model.terms`; without the random ones if they were not encoded
    parts: dict[str, tuple[Tensor, Tensor]]  # each further formula's linear columns and offset
    y: Tensor
    by: dict[int, Tensor] = field(
        default_factory=dict
    )  # (rows, 1) multipliers, by place in `terms`
    centre: Tensor | None = None  # `Learned.seen_outputs`, if the random terms were encoded


@dataclass(frozen=True)
class Model:
    """The parameters are those of each of `terms` in turn, then of each of `parts`, then the
    family's shapes, then those of `priors`, then the log dispersion if the rows share one that is
    estimated.

    A factor's gammas are the outputs of its random terms, in the order of `layout.random`.
    Factors come in the order of `layout.factors`.
    """

    layout: Layout
    family: Family
    unit: float  # the size of a typical effect on the main predictor; it multiplies its terms
    linear: Linear
    networks: tuple[Term, ...]  # as `layout.networks`
    random: tuple[Term, ...]  # as `layout.random`
    parts: dict[str, Linear] = field(default_factory=dict)  # the further formulas' linear terms
    # Those of the factors that are not standard, in their order; then under `RESIDUAL` the noise's.
    priors: dict[str, Prior] = field(default_factory=dict)
    # A large map of a normal response, which the likelihood takes as a part of the noise.
    folded: str | None = None

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self.linear, *self.networks, *self.random)

    @cached_property
    def slices(self) -> tuple[slice, ...]:
        """Where each of `terms` finds its parameters."""
        ends = accumulate((term.size for term in self.terms), initial=0)
        return tuple(slice(*pair) for pair in pairwise(ends))

    @cached_property
    def part_slices(self) -> dict[str, slice]:
        """Where the linear terms of each predictor find theirs, the main one first."""
        ends = accumulate((x.size for x in self.parts.values()), initial=self.slices[-1].stop)
        spans = (slice(*pair) for pair in pairwise(ends))
        return {MAIN: self.slices[0], **dict(zip(self.parts, spans, strict=True))}

    @cached_property
    def shape_slice(self) -> slice:
        first = self.slices[-1].stop + sum(term.size for term in self.parts.values())
        return slice(first, first + len(self.shape_names))

    @cached_property
    def prior_slices(self) -> dict[str, slice]:
        """Where each of `priors` finds its parameters."""
        ends = accumulate((x.size for x in self.priors.values()), initial=self.shape_slice.stop)
        return dict(zip(self.priors, (slice(*pair) for pair in pairwise(ends)), strict=True))

    @cached_property
    def prior_span(self) -> slice:
        first = self.shape_slice.stop
        return slice(first, max([first, *(own.stop for own in self.prior_slices.values())]))

    @cached_property
    def prior_places(self) -> list[Tensor]:
        """The parameters that each of `integrated` gives its prior, and then the noise."""
        every = torch.arange(self.size)
        found = [every[self.prior_slices.get(name, slice(0))] for name in self.integrated]
        if self.folded:
            spans = self.prior_slices[self.folded], self.slices[self.factors[self.folded][0]]
            return [*found, torch.cat([every[spans[0]], every[spans[1]], every[-1:]])]
        return found + [every[self.prior_slices[x]] for x in self.priors if x == RESIDUAL]

    def prior_params(self, params: Tensor) -> tuple[Tensor, ...]:
        """As `Predictor.priors`."""
        return tuple(params[own] for own in self.prior_places) if self.priors else ()

    @cached_property
    def noise_prior(self) -> Prior | None:
        """That of the standardised residuals, unless they are independent."""
        process = self.priors.get(self.folded or RESIDUAL)
        return (
            with_noise(process, self.unit)
            if self.folded and isinstance(process, Process)
            else process
        )

    @cached_property
    def integrated(self) -> dict[str, list[int]]:
        """The `factors` whose effects the likelihood integrates out."""
        return {name: places for name, places in self.factors.items() if name != self.folded}

    @property
    def is_correlated(self) -> bool:
        """Whether any prior links levels, or rows."""
        return not all(prior.is_independent for prior in self.priors.values())

    @cached_property
    def learned(self) -> tuple[str, Learned] | None:
        """The factor whose effects were learnt to be other than normal, and their prior."""
        found = ((name, x) for name, x in self.priors.items() if isinstance(x, Learned))
        return next(((name, x) for name, x in found if not x.is_normal), None)

    @property
    def choices(self) -> int:
        """The degrees of freedom that the priors' variants cost, beyond the parameters."""
        return sum(prior.choices for prior in self.priors.values())

    @property
    def splits_by_group(self) -> bool:
        """Whether the likelihood is a sum over the groups of one factor, or over the rows."""
        return len(self.layout.groups) < 2 and not self.layout.ties

    @property
    def shape_names(self) -> tuple[str, ...]:
        return tuple(self.family._shapes)

    @property
    def has_dispersion(self) -> bool:
        return self.family.fixed_dispersion is None and DISPERSION not in self.parts

    @cached_property
    def is_variance(self) -> Tensor:
        """Which parameters are those of linear random terms, shapes, priors, or the dispersion."""
        found = torch.arange(self.size) >= self.shape_slice.start
        for term, own in zip(self.terms, self.slices, strict=True):
            found[own] = isinstance(term, RandomLinear)
        return found

    @cached_property
    def density(self) -> Family:
        """The family with its parts, as the likelihood takes it."""
        return with_parts(self.family, self.layout.arguments)

    def fitted_density(self, params: Tensor) -> Family:
        """The same with its shapes known, so that its predictors are only the formulas'."""
        return with_parts(self.family._given(params[self.shape_slice]), self.layout.arguments)

    @property
    def is_simple(self) -> bool:
        """Whether one predictor and the family's `log_kernel` give the density."""
        return not self.parts and type(self.family).row_kernel is Family.row_kernel

    @property
    def is_truncated(self) -> bool:
        """Whether a hurdle takes the family's own zeros away."""
        return "hurdle" in self.layout.arguments and self.family.support not in WITH_ZERO

    def outside_columns(self) -> list[int]:
        """The main formula's linear columns that are not built from one network's own inputs."""
        inputs = [set(spec.columns) for spec in self.layout.networks if spec.part == MAIN]
        return [
            k
            for k, read in enumerate(self.layout.fixed_columns)
            if read and self.linear.kept[k] and not any(set(read) <= own for own in inputs)
        ]

    def linear_of(self, part: str) -> Linear:
        return self.linear if part == MAIN else self.parts[part]

    def part_of(self, place: int) -> str:
        """The predictor that one of `terms` adds to."""
        if not self.parts:
            return MAIN
        networks, random = self.layout.networks, self.layout.random
        return [MAIN, *(x.part for x in networks), *(x.part for x in random)][place]

    def unit_of(self, place: int) -> float:
        return self.unit if self.part_of(place) == MAIN else 1.0

    @property
    def is_linear(self) -> bool:
        """Whether the predictor is linear in the parameters, so its tangents never change."""
        return self.family.support != "ordinal" and all(
            isinstance(t, Linear | RandomLinear | Constant) or not t.size for t in self.terms
        )

    @property
    def size(self) -> int:
        return self.prior_span.stop + self.has_dispersion

    @cached_property
    def factors(self) -> dict[str, list[int]]:
        """The places in `terms` of each grouping factor's terms."""
        first, specs = 1 + len(self.networks), self.layout.random
        return {
            group: [first + place for place, spec in enumerate(specs) if spec.group == group]
            for group in self.layout.factors
        }

    def rank(self, group: str) -> int:
        return sum(self.terms[place].outputs for place in self.factors[group])

    def targets(self, group: str) -> tuple[str, ...]:
        """The predictor that each of a factor's gammas adds to."""
        places = self.factors[group]
        return tuple(self.part_of(x) for x in places for _ in range(self.terms[x].outputs))

    def prepare(self, design: Design) -> Rows:
        inputs = (design.fixed, *design.networks, *design.random)
        prepared = tuple(term.prepare(x) for term, x in zip(self.terms, inputs, strict=False))
        parts = {
            name: (term.prepare(design.parts[name].fixed), as_tensor(design.parts[name].offset))
            for name, term in self.parts.items()
        }
        by = {
            k: as_tensor(x.by)[:, None]
            for k, x in enumerate(design.networks, 1)
            if x.by is not None
        }
        centre = None
        if self.learned and design.random:
            name, prior = self.learned
            centre = prior.seen_outputs(as_tensor(design.labelled.get(name, design.codes[name])))
        return Rows(as_tensor(design.offset), prepared, parts, as_tensor(design.y), by, centre)

    def observations(self, design: Design) -> Observations:
        y, weight, count = map(as_tensor, (design.y, design.weight, design.count))
        return Observations(
            y, weight, count, *self.structure(design.codes, design.coordinates, len(y))
        )

    def structure(
        self, codes: dict[str, np.ndarray], coordinates: dict[str, np.ndarray], rows: int
    ) -> tuple[tuple[Factor, ...], Levels | None]:
        """The factors of some rows, and the levels of their noise if that is correlated."""

        def of(name: str, prior: Prior | None) -> tuple[np.ndarray, int, Levels | None]:
            group = self.layout.group_of(name)
            own = np.zeros(rows, dtype=np.int64) if group is None else codes[group]
            size = max(len(self.layout.groups.get(group or "", ())), int(own.max(initial=-1)) + 1)
            if prior is None or prior.is_independent:
                return own, size, None
            return own, size, levels_of(prior, own, size, coordinates.get(name))

        factors = []
        for name in self.integrated:
            own, size, levels = of(name, self.priors.get(name))
            where = (as_tensor(own), size) if levels is None else (levels.codes, levels.size)
            mixture = self.learned[1] if self.learned and self.learned[1].count > 1 else None
            factors.append(Factor(*where, self.rank(name), self.targets(name), levels, mixture))
        return tuple(factors), None if self.noise_prior is None else of(
            self.folded or RESIDUAL, self.noise_prior
        )[2]

    def value(self, place: int, params: Tensor, rows: Rows) -> Tensor:
        """One term's outputs, on the scale of the linear predictor."""
        own = self.terms[place].value(params[self.slices[place]], rows.prepared[place])
        return own * (self.unit_of(place) * rows.by.get(place, 1))

    def fixed(self, params: Tensor, rows: Rows, part: str = MAIN) -> Tensor:
        """One predictor's f and offset: (rows,)."""
        total = rows.offset
        if part != MAIN:
            columns, offset = rows.parts[part]
            total = offset + columns @ params[self.part_slices[part]]
        elif self.learned and rows.centre is not None:
            total = total + self.learned[1].mean(params[self.prior_span], rows.centre)
        return sum((self.value(x, params, rows)[:, 0] for x in self._fixed_places(part)), total)

    def loadings(self, params: Tensor, rows: Rows) -> tuple[Tensor, ...]:
        """(rows, rank) for each of `integrated`."""
        return tuple(
            torch.cat([self.value(place, params, rows) for place in places], dim=1)
            for places in self.integrated.values()
        )

    def dispersion(self, params: Tensor) -> Tensor:
        """The one that the rows share; 1 where it has a formula."""
        if self.has_dispersion:
            return params[-1].exp()
        return params.new_tensor(self.family.fixed_dispersion or 1.0)

    def predictor(self, params: Tensor, rows: Rows) -> Predictor:
        fixed, loadings = self.fixed(params, rows), self.loadings(params, rows)
        others = {part: self.fixed(params, rows, part) for part in self.parts}
        others |= self.family._shape_predictors(rows.y, params[self.shape_slice])
        return Predictor(
            fixed, loadings, self.dispersion(params), others, self.prior_params(params)
        )

    def tangents(self, params: Tensor, rows: Rows, random: bool = True) -> tuple[Tangents, Tensor]:
        """The derivatives of the predictors, and the parameter that each column is by.

        Without `random`, only those of the main predictor's fixed part.
        """
        channels = [self._fixed_tangents(params, rows, MAIN)]
        for places in self.integrated.values() if random else ():
            channels += [[x] for place in places for x in self._tangents(place, params, rows)]
        others = self._other_tangents(params, rows) if random else {}
        channels += others.values()
        matrices, indexes = zip(*(pair for channel in channels for pair in channel), strict=True)
        widths = tuple(sum(len(index) for _, index in channel) for channel in channels)
        return Tangents(torch.cat(matrices, dim=1), widths, tuple(others)), torch.cat(indexes)

    def fixed_tangents(self, params: Tensor, rows: Rows, part: str) -> tuple[Tensor, Tensor]:
        """The derivatives of one predictor's fixed part, and the parameter that each is by."""
        matrices, indexes = zip(*self._fixed_tangents(params, rows, part), strict=True)
        return torch.cat(matrices, dim=1), torch.cat(indexes)

    def _fixed_places(self, part: str) -> list[int]:
        return [place for place in range(1 + len(self.networks)) if self.part_of(place) == part]

    def _fixed_tangents(self, params: Tensor, rows: Rows, part: str) -> list[tuple[Tensor, Tensor]]:
        found, own = (
            [self._tangents(x, params, rows)[0] for x in self._fixed_places(part)],
            self.part_slices[part],
        )
        if part == MAIN and rows.centre is not None:  # its weights are the prior's last parameters
            weights = self.prior_span.stop + torch.arange(1 - rows.centre.shape[1], 0)
            found.append((rows.centre[:, 1:], weights))
        return (
            found
            if part == MAIN
            else [(rows.parts[part][0], torch.arange(own.start, own.stop)), *found]
        )

    def _other_tangents(self, params: Tensor, rows: Rows) -> dict[str, list[tuple[Tensor, Tensor]]]:
        found = {part: self._fixed_tangents(params, rows, part) for part in self.parts}
        shapes = self.family._shape_tangents(rows.y, params[self.shape_slice])
        return found | {k: [(x, self.shape_slice.start + by)] for k, (x, by) in shapes.items()}

    def _tangents(self, place: int, params: Tensor, rows: Rows) -> list[tuple[Tensor, Tensor]]:
        own, unit = self.slices[place], self.unit_of(place)
        found = self.terms[place].tangents(params[own], rows.prepared[place])
        if place in rows.by:
            found = [(matrix * rows.by[place], index) for matrix, index in found]
        return [
            (matrix if unit == 1 else matrix * unit, index + own.start) for matrix, index in found
        ]

    def effects(self, params: Tensor, group: str, part: str = MAIN) -> tuple[list[str], Tensor]:
        """The names of a factor's linear effects on a predictor, and B: they are B @ gamma."""
        names: list[str] = []
        blocks = []
        for place in self.factors[group]:
            term = self.terms[place]
            if isinstance(term, RandomLinear) and self.part_of(place) == part:
                names += self.layout.random[place - 1 - len(self.networks)].names
                root = term.whitening @ term.factor(params[self.slices[place]])
                blocks.append(self.unit_of(place) * root)
            else:
                blocks.append(params.new_zeros(0, term.outputs))
        return names, torch.block_diag(*blocks)
