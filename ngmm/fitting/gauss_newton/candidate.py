"""One candidate model."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ngmm.fitting.gauss_newton.prior import Prior
from ngmm.terms.base import Term
from ngmm.terms.linear import RandomLinear
from ngmm.terms.model import Model
from ngmm.terms.smooth.ensemble import Held
from ngmm.terms.smooth.network import Network
from ngmm.terms.smooth.parts import without


@dataclass(frozen=True)
class HeldOut:
    """Each row's predictors, by a fit that never saw its cluster.

    The ways are: as if its groups were new; and, if it has any, given their other rows.
    """

    predictors: Tensor  # (ways, names, rows), as `RowLoglik` takes them
    inflation: Tensor  # (ways, rows) how many times the effects' uncertainty multiplies the noise


@dataclass(frozen=True)
class CandidateModel:
    model: Model
    params: Tensor
    prior: Prior
    # For each random term and the dispersion: its correction for each degree of freedom spent.
    rates: Tensor
    spent: float = 0.0  # the degrees of freedom that are allowed for
    evidence: tuple[float, float] = (-torch.inf, 0.0)  # as `WeightPosterior.evidence`
    held_out: HeldOut | None = None  # once trained
    edf: Tensor = field(default_factory=lambda: torch.zeros(0))  # (parameters,) once trained
    converged: bool = False
    damping: float = 10.0  # of its next step
    losses: tuple[float, ...] = ()  # minus the log-likelihood at each step

    def own(self, place: int) -> Tensor:
        return self.params[self.model.slices[place]]

    @property
    def corrections(self) -> Tensor:
        return self.rates * self.spent

    @property
    def networks(self) -> list[Network]:
        return [term for term in self.model.terms if isinstance(term, Network)]

    @property
    def has_layers(self) -> bool:
        return any(network.layers for network in self.networks)

    @property
    def has_random_network(self) -> bool:
        return has_random_network(self.model)

    @property
    def is_curved(self) -> bool:
        return any(network.layers or network.blocks for network in self.networks)

    def pruned(self, idle: Tensor) -> "CandidateModel":
        terms, masks = [], []
        for term, own in zip(self.model.terms, self.model.slices, strict=True):
            mask = torch.ones_like(idle[own])
            if isinstance(term, Network):
                term, mask = without(term, idle[own])
            terms.append(term)
            masks.append(mask)
        kept = torch.cat([*masks, idle.new_ones(self.model.size - self.model.slices[-1].stop)])
        if kept.all():
            return self
        model = with_terms(self.model, terms)
        return replace(self, model=model, params=self.params[kept], prior=self.prior.take(kept))


def has_random_network(model: Model) -> bool:
    return any(term.size and not isinstance(term, RandomLinear) for term in model.random)


def with_terms(model: Model, terms: list[Term]) -> Model:
    """`terms` is as `Model.terms`."""
    split = 1 + len(model.networks)
    return replace(model, networks=tuple(terms[1:split]), random=tuple(terms[split:]))


def hold_networks(model: Model, params: Tensor) -> tuple[Model, Tensor]:
    """The model with its networks held at `params`, and which of those are still free."""
    terms, free = list(model.terms), torch.ones(model.size, dtype=torch.bool)
    for place in network_places(model):
        terms[place] = Held(terms[place], params[model.slices[place]])
        free[model.slices[place]] = False
    return with_terms(model, terms), free


def network_places(model: Model) -> list[int]:
    """The places in `Model.terms` of the formula's networks."""
    first = 1 + len(model.networks)
    random = [first + k for k, spec in enumerate(model.layout.random) if spec.network]
    return [*range(1, first), *random]


def layer_mask(model: Model) -> Tensor:
    """Which parameters are those of hidden layers."""
    mask = torch.zeros(model.size, dtype=torch.bool)
    for term, own in zip(model.terms, model.slices, strict=True):
        if isinstance(term, Network):
            term.split(mask[own])[2].fill_(True)
    return mask


def skip_mask(model: Model) -> Tensor:
    """Which parameters are the networks' linear effects."""
    mask = torch.zeros(model.size, dtype=torch.bool)
    for term, own in zip(model.terms, model.slices, strict=True):
        if isinstance(term, Network):
            term.split(mask[own])[1][: term.direct_widths[0]].fill_(True)
    return mask
