"""One candidate model."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ngmm.fitting.gauss_newton.prior import Prior
from ngmm.terms.base import Term
from ngmm.terms.linear import RandomLinear
from ngmm.terms.model import Model
from ngmm.terms.smooth.network import Network
from ngmm.terms.smooth.parts import without


@dataclass(frozen=True)
class Member:
    model: Model
    params: Tensor
    prior: Prior
    # For each random term and the dispersion: its allowance for each degree of freedom spent.
    rates: Tensor
    spent: float = 0.0  # the degrees of freedom that are allowed for
    loglik: float = -torch.inf
    evidence: float = -torch.inf
    edf: Tensor = field(default_factory=lambda: torch.zeros(0))  # (parameters,) once trained
    converged: bool = False
    damping: float = 10.0  # of its next step
    losses: tuple[float, ...] = ()  # minus the log-likelihood at each step

    def own(self, place: int) -> Tensor:
        return self.params[self.model.slices[place]]

    @property
    def allowances(self) -> Tensor:
        return self.rates * self.spent

    @property
    def networks(self) -> list[Network]:
        return [term for term in self.model.terms if isinstance(term, Network)]

    @property
    def has_layers(self) -> bool:
        return any(network.layers for network in self.networks)

    @property
    def has_random_network(self) -> bool:
        return any(isinstance(term, Network) for term in self.model.random)

    @property
    def is_curved(self) -> bool:
        return any(network.layers or network.blocks for network in self.networks)

    def pruned(self, idle: Tensor) -> "Member":
        terms, masks = [], []
        for term, own in zip(self.model.terms, self.model.slices, strict=True):
            mask = torch.ones_like(idle[own])
            if isinstance(term, Network):
                term, mask = without(term, idle[own])
            terms.append(term)
            masks.append(mask)
        kept = torch.cat([*masks, idle.new_ones(int(self.model.has_dispersion))])
        if kept.all():
            return self
        model = with_terms(self.model, terms)
        return replace(self, model=model, params=self.params[kept], prior=self.prior.take(kept))


def with_terms(model: Model, terms: list[Term]) -> Model:
    """`terms` is as `Model.terms`."""
    split = 1 + len(model.networks)
    return replace(model, networks=tuple(terms[1:split]), random=tuple(terms[split:]))


def network_places(model: Model) -> list[int]:
    """The places in `Model.terms` of the formula's networks."""
    first = 1 + len(model.networks)
    random = [first + k for k, spec in enumerate(model.layout.random) if spec.network]
    return [*range(1, first), *random]


def variance_mask(model: Model) -> Tensor:
    """Which parameters are those of linear random terms, or the dispersion."""
    mask = torch.ones(model.size, dtype=torch.bool)
    for term, own in zip(model.terms, model.slices, strict=True):
        mask[own] = isinstance(term, RandomLinear)
    return mask


def layer_mask(model: Model) -> Tensor:
    """Which parameters are those of hidden layers."""
    mask = torch.zeros(model.size, dtype=torch.bool)
    for term, own in zip(model.terms, model.slices, strict=True):
        if isinstance(term, Network):
            term.split(mask[own])[2].fill_(True)
    return mask
