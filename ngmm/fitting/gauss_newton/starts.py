"""Candidates with their first weights."""

from dataclasses import replace

import torch
from torch import Tensor

from ngmm.families.arguments import MAIN
from ngmm.fitting.estimate import Settings, Solution
from ngmm.fitting.gauss_newton.architecture import NetworkBuilder, NetworkForm
from ngmm.fitting.gauss_newton.candidate import CandidateModel, network_places, with_terms
from ngmm.fitting.gauss_newton.prior import Prior
from ngmm.fitting.gauss_newton.scope import network_specs
from ngmm.fitting.gauss_newton.variance_correction import first_rates, scales
from ngmm.fitting.linear.conditioning import spans_constant
from ngmm.fitting.source import Source
from ngmm.likelihood.choice import has_closed_form
from ngmm.terms.linear import RandomLinear
from ngmm.terms.smooth.network import Network
from ngmm.terms.smooth.parts import diagonal

_LEAST_SD = 0.2  # to start from, as a loading of zero is a stationary point
# The GLMM's lines run on for this many widths of the training range. Under other links than the
# identity they level off at once, since an exponential soon gives absurd means.
_REACH = 1.0
_FIRST_OUTPUTS = 0.1  # the size of a layer's first output weights, so that it starts near the GLMM


class Starts:
    def __init__(self, source: Source, baseline: Solution, settings: Settings) -> None:
        self.baseline, self.penalty = _in_natural_unit(source, baseline), settings.training.penalty
        self.generator = torch.Generator().manual_seed(settings.seed)
        self.builders, seen = {}, set()
        model, is_plain = baseline.model, self.penalty is not None
        for place, spec in zip(network_places(model), network_specs(source.layout), strict=True):
            # A formula's first network holds its constant, if the linear terms do not.
            has_constant = spans_constant(source.sample.part(spec.part).fixed) or spec.part in seen
            bias = not (has_constant or spec.by)
            seen |= {spec.part} if bias else set()
            self.builders[place] = NetworkBuilder(source, spec, place, bias, is_plain)
            if spec.part == MAIN and model.family.link.name == "identity":
                self.builders[place].reach = _REACH

    def candidate(
        self, form: NetworkForm, linear: CandidateModel | None, found: list[CandidateModel]
    ) -> CandidateModel:
        """It starts from `linear`. A focused form follows the structure of `found`."""
        terms = list(self.baseline.model.terms)
        for place, builder in self.builders.items():
            earlier = [t for m in found if isinstance(t := m.model.terms[place], Network)]
            slopes = torch.zeros((), dtype=torch.float64)
            if linear and isinstance(line := linear.model.terms[place], Network):
                slopes = line.split(linear.own(place))[1].norm(dim=1)
            terms[place] = builder.network(form, earlier, slopes)
        model, start = with_terms(self.baseline.model, terms), linear or self.baseline
        params = torch.zeros(model.size, dtype=torch.float64)
        places = zip(terms, model.slices, start.model.terms, start.model.slices, strict=True)
        for term, own, line, theirs in places:
            if isinstance(term, Network):
                self._draw(term, params[own])
            if linear and isinstance(term, Network) and isinstance(line, Network):
                # The bias and the skip are all that `linear` has.
                bias, direct, _ = term.split(params[own])
                old_bias, skip, _ = line.split(start.params[theirs])
                bias.copy_(old_bias)
                direct[: len(skip), : line.rank] = skip[:, : term.rank]
            else:
                params[own][: theirs.stop - theirs.start] = start.params[theirs]
        for term, own in zip(model.random, scales(model), strict=True):
            is_sd = term.start(1.0) > 0 if isinstance(term, RandomLinear) else True
            params[own].masked_fill_(is_sd & (params[own].abs() < _LEAST_SD), _LEAST_SD)
            if isinstance(term, Network):
                weights, at = params[own.start :][: term.size], diagonal(term)
                first = _LEAST_SD / torch.arange(1, len(at) + 1)
                weights[at] = weights[at].where(weights[at].abs() > first, first)
        params[model.slices[-1].stop :] = start.params[start.model.slices[-1].stop :]
        return CandidateModel(model, params, Prior.start(model, self.penalty), first_rates(model))

    def _draw(self, network: Network, params: Tensor) -> None:
        if layers := network.layers:
            *hidden, last = layers.split(network.split(params)[2])
            inputs = len(network.columns.sources[layers.columns].unique())
            # Deeper layers are doubled in variance, as a rectifier passes half of it on.
            for weights, fan in zip(
                hidden, (inputs, *(n / 2 for n in layers.hidden)), strict=False
            ):
                weights += self._noise(weights)
                weights[:-1] /= fan**0.5
            last += _FIRST_OUTPUTS * self._noise(last)

    def _noise(self, like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=self.generator, dtype=torch.float64)


def _in_natural_unit(source: Source, baseline: Solution) -> Solution:
    """With no intercept, a Gaussian's unit holds the mean that a network is about to take."""
    model, design = baseline.model, source.sample
    spread = float((design.y - design.offset).std())
    if not has_closed_form(model.family) or spans_constant(design.fixed) or not spread:
        return baseline
    params, unit = baseline.params.clone(), min(spread, model.unit)
    for place, own in enumerate(model.slices):
        params[own] *= model.unit / unit if model.part_of(place) == MAIN else 1
    return replace(baseline, model=replace(model, unit=unit), params=params)
