"""The likelihood of a model's parameters and the unknown difficulties together."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.linalg import null_space
from torch import Tensor

from ngmm.fitting.objectives.objective import Evaluation, Likelihood, Objective
from ngmm.fitting.source import LocalSource
from ngmm.formula import Design, Layout
from ngmm.likelihood.base import Integrator
from ngmm.likelihood.fixed_grid import FixedGrid
from ngmm.likelihood.methods import Method, Quadrature
from ngmm.likelihood.quadrature import GaussHermiteIntegrator
from ngmm.proficiency.family import Proficiency
from ngmm.proficiency.items import Items
from ngmm.proficiency.rasch import Rasch
from ngmm.proficiency.steps import Steps
from ngmm.terms.model import Model

# Nodes a side, by rank. A step costs far more than a kernel at each node, and needs fewer of them.
_ROUGH_NODES = {1: 7, 2: 5, 3: 3, 4: 3}
_HESSIAN_NODES = {1: 9, 2: 6, 3: 4, 4: 3}
_GRADIENT_NODES = {3: 7, 4: 6}  # otherwise those of the likelihood


@dataclass(frozen=True)
class Unknowns:
    """Coordinates for the estimated difficulties, in which every constraint holds."""

    items: Items  # at coordinates of zero
    estimated: np.ndarray  # as `items.difficulties`
    basis: Tensor  # (estimated steps, coordinates)

    @classmethod
    def centred(cls, items: Items, estimated: np.ndarray, domains: np.ndarray) -> "Unknowns":
        """In each of these domains, the items' mean step difficulties average zero."""
        difficulties, item = items.difficulties.copy(), estimated.nonzero()[0]
        constraints = (items.domain[item] == domains[:, None]) / items.steps[item]
        means = constraints @ difficulties[estimated] / constraints.sum(axis=1)
        difficulties[estimated] -= means @ (constraints > 0)
        basis = null_space(constraints) if len(domains) else np.eye(len(item))
        return cls(replace(items, difficulties=difficulties), estimated, torch.tensor(basis))

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    def at(self, coordinates: Tensor) -> Items:
        difficulties = self.items.difficulties.copy()
        difficulties[self.estimated] += (self.basis @ coordinates).numpy()
        return replace(self.items, difficulties=difficulties)

    def errors(self, covariance: Tensor) -> np.ndarray:
        """The estimated steps' standard errors, from the covariance of the coordinates."""
        return ((self.basis @ covariance) * self.basis).sum(dim=1).sqrt().numpy()


class JointSource(LocalSource):
    """Its objectives take a model's parameters, followed by the coordinates of `unknowns`."""

    def __init__(self, layout: Layout, design: Design, unknowns: Unknowns) -> None:
        super().__init__(layout, design)
        self.unknowns = unknowns

    def objective(self, model: Model, method: Method) -> Objective:
        likelihood = Likelihood(model, self.sample, method)
        return Joint(likelihood, self.unknowns, method) if self.unknowns.size else likelihood


class Joint:
    def __init__(self, likelihood: Likelihood, unknowns: Unknowns, method: Method) -> None:
        self.likelihood, self.unknowns = likelihood, unknowns
        self.method, self.exact_information = likelihood.method, likelihood.exact_information
        self.on_prior = on_prior(method)
        self.rough, self.fair, self.fine = map(
            self._integrator, (_ROUGH_NODES, _HESSIAN_NODES, _GRADIENT_NODES)
        )

    def _integrator(self, nodes: dict[int, int]) -> Integrator:
        own = self.likelihood.integrator
        if self.on_prior and isinstance(own, FixedGrid):
            return own.chosen
        if (rank := sum(factor.rank for factor in own.observations.factors)) in nodes:
            return GaussHermiteIntegrator(own.family, own.observations, Quadrature(nodes[rank]))
        return own

    def evaluate(
        self, params: Tensor, information: bool = True, coarse: bool = False
    ) -> Evaluation:
        model, rows, unknowns = self.likelihood.model, self.likelihood.rows, self.unknowns
        family, own, basis = model.family, params[: model.size], unknowns.basis
        assert isinstance(family, Proficiency)
        family.calibrate(Rasch(unknowns.at(params[model.size :]), family.rasch.answers))
        found = self.likelihood.evaluate(own, information, coarse or self.on_prior)
        y = self.fine.observations.y
        steps = Steps(family, unknowns.estimated, y, model.predictor(own, rows))
        gradient = steps.gradient(self.fair if coarse else self.fine) @ basis
        found = replace(found, gradient=torch.cat([found.gradient, gradient]))
        if found.information is None:
            return found
        tangents, index = model.tangents(own, rows)
        among, along = steps.information(self.rough if coarse else self.fair, tangents)
        across = among.new_zeros(model.size, len(among)).index_add_(0, index, along[:-1])
        if model.has_dispersion:
            across[-1] = along[-1]
        upper = torch.cat([found.information, across @ basis], dim=1)
        lower = torch.cat([(across @ basis).T, basis.T @ among @ basis], dim=1)
        return replace(found, information=torch.cat([upper, lower]))


class Partial:
    """An objective in which only the `free` parameters move from `params`."""

    def __init__(self, objective: Objective, params: Tensor, free: Tensor) -> None:
        self.objective, self.params, self.free = objective, params, free
        self.method, self.exact_information = objective.method, objective.exact_information

    def evaluate(
        self, params: Tensor, information: bool = True, coarse: bool = False
    ) -> Evaluation:
        whole, free = self.params.masked_scatter(self.free, params), self.free
        found = self.objective.evaluate(whole, information, coarse)
        block = None if found.information is None else found.information[free][:, free]
        return replace(found, gradient=found.gradient[free], information=block)


def on_prior(method: Method) -> bool:
    """Whether this is the paper's rule, whose nodes stay on the prior at both levels."""
    return isinstance(method, Quadrature) and not method.adaptive
