"""Members with their first weights."""

import torch
from torch import Tensor

from ngmm.fitting.conditioning import spans_constant
from ngmm.fitting.estimate import Settings, Solution
from ngmm.fitting.gauss_newton.allowance import first_rates, scales
from ngmm.fitting.gauss_newton.architecture import Architect, Recipe
from ngmm.fitting.gauss_newton.member import Member, network_places, with_terms
from ngmm.fitting.gauss_newton.prior import Prior
from ngmm.fitting.gauss_newton.scope import network_specs
from ngmm.fitting.source import Source
from ngmm.terms.linear import RandomLinear
from ngmm.terms.smooth.network import Network

_LEAST_SD = 0.2  # to start from, as a loading of zero is a stationary point
_FIRST_OUTPUTS = 0.1


class Starts:
    def __init__(self, source: Source, baseline: Solution, settings: Settings) -> None:
        self.baseline, self.penalty = baseline, settings.training.penalty
        self.generator = torch.Generator().manual_seed(settings.seed)
        needs_bias = not spans_constant(source.sample.fixed)
        places, specs = network_places(baseline.model), network_specs(source.layout)
        self.architects = {
            place: Architect(
                source, spec, place, needs_bias and place == 1, self.penalty is not None
            )
            for place, spec in zip(places, specs, strict=True)
        }

    def member(self, recipe: Recipe, linear: Member | None, found: list[Member]) -> Member:
        """It starts from `linear`. A focused recipe follows the structure of `found`."""
        terms = list(self.baseline.model.terms)
        for place, architect in self.architects.items():
            earlier = [t for m in found if isinstance(t := m.model.terms[place], Network)]
            slopes = torch.zeros((), dtype=torch.float64)
            if linear and isinstance(line := linear.model.terms[place], Network):
                slopes = line.split(linear.own(place))[1].norm(dim=1)
            terms[place] = architect.network(recipe, earlier, slopes)
        model, start = with_terms(self.baseline.model, terms), linear or self.baseline
        params = torch.zeros(model.size, dtype=torch.float64)
        for term, own, theirs in zip(terms, model.slices, start.model.slices, strict=True):
            if isinstance(term, Network):
                self._draw(term, params[own])
            # A network's first parameters are its bias and skip, which are all that `linear` has.
            params[own][: theirs.stop - theirs.start] = start.params[theirs]
        for term, own in zip(model.random, scales(model), strict=True):
            diagonal = term.start(1.0) > 0 if isinstance(term, RandomLinear) else True
            params[own].masked_fill_(diagonal & (params[own].abs() < _LEAST_SD), _LEAST_SD)
            if isinstance(term, Network):
                skip = term.split(params[own.start :][: term.size])[1][: term.direct_widths[0], 1:]
                skip += _LEAST_SD * self._noise(skip) * (skip.abs().sum(dim=0) < _LEAST_SD)
        if model.has_dispersion:
            params[-1] = start.params[-1]
        return Member(model, params, Prior.start(model, self.penalty), first_rates(model))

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
