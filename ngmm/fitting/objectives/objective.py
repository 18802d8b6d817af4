"""The log-likelihood as a function of the parameters."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ngmm.families.arguments import DISPERSION, MAIN
from ngmm.formula.design import Design
from ngmm.likelihood.base import Integral, Tangents
from ngmm.likelihood.choice import choose_integrator
from ngmm.likelihood.methods import Method
from ngmm.terms.model import Model


@dataclass(frozen=True)
class Evaluation:
    """Every part is a sum over groups, so those of several partitions add up."""

    value: float
    error: float
    gradient: Tensor  # (parameters,)
    # Minus the Hessian, less the terms' own second derivatives: those of linear terms are zero.
    information: Tensor | None

    def __add__(self, other: "Evaluation") -> "Evaluation":
        mine, theirs = self.information, other.information
        return Evaluation(
            self.value + other.value,
            self.error + other.error,
            self.gradient + other.gradient,
            None if mine is None or theirs is None else mine + theirs,
        )


class Objective(Protocol):
    method: str
    exact_information: bool

    def evaluate(
        self, params: Tensor, information: bool = True, coarse: bool = False
    ) -> Evaluation:
        """A coarse evaluation trades accuracy for speed, and compares only with its like."""


class Likelihood:
    """The objective of rows that are all in this process."""

    def __init__(
        self, model: Model, design: Design, method: Method, constant: bool | None = None
    ) -> None:
        constant = constant_loadings(model, design) if constant is None else constant
        self.model, self.rows = model, model.prepare(design)
        self.integrator = choose_integrator(
            method, model.density, model.observations(design), constant
        )
        self.method = self.integrator.name
        self.exact_information = self.integrator.exact_information
        self._tangents: tuple[Tangents, Tensor] | None = None

    def evaluate(
        self, params: Tensor, information: bool = True, coarse: bool = False
    ) -> Evaluation:
        tangents, index = self._tangents or self.model.tangents(params, self.rows)
        if self.model.is_linear:
            self._tangents = tangents, index
        predictor = self.model.predictor(params, self.rows)
        integral = self.integrator.integrate(predictor, tangents if information else None, coarse)
        found = fold(integral, tangents, index, self.model)
        return found + _penalty(self.model, params) if self.model.learned else found


def _penalty(model: Model, params: Tensor) -> Evaluation:
    """The log of the normal priors on a learnt distribution's parameters, up to a constant."""
    assert model.learned is not None
    precisions = torch.zeros_like(params)
    precisions[model.prior_span] = model.learned[1].penalties()
    slopes = -precisions * params
    return Evaluation(float(slopes @ params) / 2, 0.0, slopes, precisions.diag())


def constant_loadings(model: Model, design: Design) -> bool:
    """Whether there is one factor, in the main formula, with one z for each group's rows."""
    groups = list(model.layout.groups)
    return (
        len(groups) == 1
        and not model.is_correlated
        and model.rank(groups[0]) > 1
        and set(model.targets(groups[0])) == {MAIN}
        and all(design.constant_within(z, groups[0]) for z in design.random)
    )


def fold(integral: Integral, tangents: Tangents, index: Tensor, model: Model) -> Evaluation:
    """Add up the derivatives along the tangents by parameter. The dispersion is the last."""
    size, has_dispersion = model.size, model.has_dispersion
    scores = [integral.fixed_score, *(x for s in integral.loading_scores for x in s.unbind(1))]
    scores += [integral.scores[name] for name in tangents.others]
    channels = tangents.matrix.split(list(tangents.widths), dim=1)
    along = torch.cat([score @ columns for score, columns in zip(scores, channels, strict=True)])
    kept = torch.arange(len(index) + has_dispersion)
    if has_dispersion:
        along = torch.cat([along, integral.scores[DISPERSION].sum()[None]])
        index = torch.cat([index, index.new_tensor([size - 1])])
    if integral.prior_scores is not None:
        steps = torch.arange(integral.prior_scores.shape[1])
        kept = torch.cat([kept, len(index) + (not has_dispersion) + steps])
        along = torch.cat([along, integral.prior_scores.sum(dim=0)])
        index = torch.cat([index, *model.prior_places])
    information = integral.information
    if information is not None:
        information = information[kept][:, kept]
        information = along.new_zeros(size, len(index)).index_add_(0, index, information)
        information = along.new_zeros(size, size).index_add_(1, index, information)
    gradient = along.new_zeros(size).index_add_(0, index, along)
    return Evaluation(float(integral.loglik.sum()), integral.error, gradient, information)
