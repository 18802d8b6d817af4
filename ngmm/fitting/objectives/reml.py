"""Restricted maximum likelihood for linear Gaussian models, and Satterthwaite's approximation."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ngmm.families.arguments import DISPERSION
from ngmm.fitting.degrees import Satterthwaite
from ngmm.fitting.objectives.gaussian import (
    Condensed,
    inverse_upper_root,
    restricted_constant,
    to_user,
)
from ngmm.fitting.objectives.objective import Evaluation, Likelihood, fold
from ngmm.formula.design import Design
from ngmm.likelihood.closed_form import ClosedForm
from ngmm.likelihood.precision.posterior import Mode
from ngmm.terms.model import Model


@dataclass(frozen=True)
class _Fixed:
    """The linear columns, turned so that D' V^-1 D = I, as D = Lambda `effects` + `left`."""

    turn: Tensor  # (p, p); turn @ turn.T is the covariance of the linear term's parameters
    effects: Tensor  # (gammas, p)
    left: Tensor  # (rows, p)


class Restricted:
    """The log-likelihood, less log det(X' V^-1 X / 2 pi) / 2, with X the user's kept columns.

    The correction does not involve the coefficients. So at the maximum they are those of
    generalised least squares, and the value is the restricted log-likelihood.
    """

    method = ClosedForm.name
    exact_information = False  # it leaves out the correction's curvature

    def __init__(self, model: Model, design: Design) -> None:
        self.model, self.rows = model, model.prepare(design)
        self.integrator = ClosedForm(model.family, model.observations(design))
        zeros = torch.zeros(model.size, dtype=torch.float64)
        self.tangents, self.index = model.tangents(zeros, self.rows)
        self.columns = self.tangents.matrix[:, : model.linear.size].contiguous()
        self.constant = restricted_constant(model)

    def evaluate(
        self, params: Tensor, information: bool = True, coarse: bool = False
    ) -> Evaluation:
        predictor = self.model.predictor(params, self.rows)
        mode, pattern = self.integrator.mode(predictor), self.integrator.pattern
        integral = self.integrator.integral(mode, predictor, self.tangents if information else None)
        fixed = self._fixed(mode)
        weighted = fixed.left * mode.curvature[:, None]
        parts = pattern.split(fixed.effects), pattern.factors, integral.loading_scores
        scores = tuple(
            score + torch.einsum("nap,np->na", effects[factor.codes], weighted)
            for effects, factor, score in zip(*parts, strict=True)
        )
        integral = replace(
            integral,
            loglik=integral.loglik.sum() + fixed.turn.diagonal().log().sum() + self.constant,
            loading_scores=scores,
            scores={
                DISPERSION: integral.scores[DISPERSION] + 0.5 * (weighted * fixed.left).sum(dim=1)
            },
        )
        return fold(integral, self.tangents, self.index, self.model.size, has_dispersion=True)

    def slopes(self, params: Tensor) -> Tensor:
        """Of the covariance of the linear term's parameters, in each variance parameter."""
        mode = self.integrator.mode(self.model.predictor(params, self.rows))
        fixed, pattern, first = self._fixed(mode), self.integrator.pattern, self.model.linear.size
        weighted = fixed.left * mode.curvature[:, None]
        slopes = params.new_zeros(self.model.size, first, first)
        channels = [
            (effect, factor.codes)
            for effects, factor in zip(pattern.split(fixed.effects), pattern.factors, strict=True)
            for effect in effects.unbind(1)
        ]
        for column, channel in enumerate(self.tangents.channels().tolist()[first:], first):
            effect, codes = channels[channel - 1]
            half = weighted.T @ (effect[codes] * self.tangents.matrix[:, column, None])
            slopes[self.index[column]] += half + half.T
        slopes[-1] = weighted.T @ fixed.left
        return fixed.turn @ slopes[first:] @ fixed.turn.T

    def _fixed(self, mode: Mode) -> _Fixed:
        effects, left = mode.precision.regress(self.columns)
        turn = inverse_upper_root(left.T @ (left * mode.curvature[:, None]) + effects.T @ effects)
        return _Fixed(turn, effects @ turn, left @ turn)


class RestrictedPlain:
    """With no random term it is least squares, whose variance is divided by n - p."""

    method, exact_information = ClosedForm.name, True

    def __init__(self, model: Model, design: Design) -> None:
        self.likelihood, self.constant = (
            Likelihood(model, design, "auto"),
            restricted_constant(model),
        )

    def evaluate(
        self, params: Tensor, information: bool = True, coarse: bool = False
    ) -> Evaluation:
        found = self.likelihood.evaluate(params)
        assert found.information is not None
        found.gradient[-1] += (len(params) - 1) / 2
        correction = self.constant - 0.5 * float(found.information[:-1, :-1].logdet())
        return replace(found, value=found.value + correction)

    def slopes(self, params: Tensor) -> Tensor:
        information = self.likelihood.evaluate(params).information
        assert information is not None
        return information[None, :-1, :-1].inverse()


def restricted(model: Model, design: Design) -> Condensed | Restricted | RestrictedPlain:
    """The quickest objective for REML."""
    if not model.random:
        return RestrictedPlain(model, design)
    if Condensed.serves(model):
        return Condensed(model, design, reml=True)
    return Restricted(model, design)


def satterthwaite(model: Model, design: Design, params: Tensor) -> Satterthwaite:
    """At the REML fit, from the observed curvature of the restricted likelihood, as in lmerTest."""
    objective, first = restricted(model, design), model.linear.size
    information = objective.evaluate(params).information
    assert information is not None
    # The yardstick of a parameter is its standard error, or the effects' size if that is less.
    size = max(float(params[first:-1].norm()), float(model.dispersion(params).sqrt()) / model.unit)
    sizes = params.new_tensor([size] * (model.size - first - 1) + [1.0])
    scales = torch.minimum(information.diagonal()[first:].abs().rsqrt(), sizes)
    rows = scales[:, None] * information[first:]
    if not objective.exact_information:
        for place, step in enumerate(torch.nn.functional.pad(1e-3 * scales.diag(), (first, 0))):
            down, up = (objective.evaluate(params + x, False).gradient for x in (-step, step))
            rows[place] = (down - up) / 2e-3
    cross, own = rows.split([first, len(scales)], dim=1)
    profile = own * scales - cross @ torch.linalg.solve(information[:first, :first], cross.T)
    values, vectors = torch.linalg.eigh(0.5 * (profile + profile.T))
    # A singular fit has flat directions, along which the coefficients' covariance is flat too.
    curved = values > 1e-6
    root = scales[:, None] * vectors[:, curved] * values[curved].rsqrt()
    slopes = to_user(model) @ objective.slopes(params) @ to_user(model).T
    return Satterthwaite(slopes, root @ root.T)
