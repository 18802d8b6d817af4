"""Restricted maximum likelihood for linear Gaussian models, and Satterthwaite's approximation."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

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
from ngmm.likelihood.precision.prior_scores import dispersion_move, loading_move, prior_moves
from ngmm.terms.model import Model

_MOST_CENTRAL = 20  # variance parameters; more are differenced on one side, in half of the time


@dataclass(frozen=True)
class TurnedColumns:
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
        self.integrator = ClosedForm(model.density, model.observations(design))
        zeros = torch.zeros(model.size, dtype=torch.float64)
        self.tangents, self.index = model.tangents(zeros, self.rows)
        self.columns = self.tangents.matrix[:, : model.linear.size].contiguous()
        self.constant = restricted_constant(model)

    def evaluate(
        self, params: Tensor, information: bool = True, coarse: bool = False
    ) -> Evaluation:
        predictor, model = self.model.predictor(params, self.rows), self.model
        mode = self.integrator.mode(predictor)
        fixed, tangents = self.fixed(mode), self.tangents if information else None
        integral = self.integrator.integral(mode, predictor, tangents, (fixed.effects, fixed.left))
        loglik = integral.loglik.sum() + fixed.turn.diagonal().log().sum() + self.constant
        integral = replace(integral, loglik=loglik)
        return fold(integral, self.tangents, self.index, model)

    def slopes(self, params: Tensor) -> Tensor:
        """Of the covariance of the linear term's parameters, in each variance parameter."""
        mode = self.integrator.mode(self.model.predictor(params, self.rows))
        fixed = self.fixed(mode)
        weighted = mode.precision.weigh(fixed.left)
        slopes = params.new_zeros(self.model.size, *fixed.turn.shape)
        for place, move in self.moves(mode, fixed):
            slopes[place] += weighted.T @ move
        return fixed.turn @ slopes[self.model.linear.size :] @ fixed.turn.T

    def moves(self, mode: Mode, fixed: TurnedColumns) -> Iterator[tuple[int, Tensor]]:
        """dV V^-1 D, in parts that each come with the place of their variance parameter."""
        precision, model, parts = mode.precision, self.model, (fixed.effects, fixed.left)
        factors = enumerate(precision.pattern.factors)
        effects = [(k, a) for k, factor in factors for a in range(factor.rank)]
        columns = self.tangents.matrix.T[:, :, None], self.tangents.channels().tolist()
        for column, channel, place in zip(*columns, self.index.tolist(), strict=True):
            if channel > len(effects):
                yield place, dispersion_move(precision, column, fixed.left)
            elif channel:
                factor, effect = effects[channel - 1]
                yield place, loading_move(precision, factor, effect, column, *parts)
        places = [x for own in model.prior_places for x in own.tolist()]
        yield from zip(places, prior_moves(precision, *parts), strict=True)
        if model.has_dispersion:
            yield model.size - 1, fixed.left

    def fixed(self, mode: Mode) -> TurnedColumns:
        precision = mode.precision
        effects, left = precision.regress(self.columns)
        root = torch.cat([precision.whiten(left), precision.loadings.prior.whiten(effects)])
        turn = inverse_upper_root(root.T @ root)
        return TurnedColumns(turn, effects @ turn, left @ turn)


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
    if not (model.random or model.parts or model.is_correlated):
        return RestrictedPlain(model, design)
    if Condensed.serves(model):
        return Condensed(model, design, reml=True)
    return Restricted(model, design)


def satterthwaite(model: Model, design: Design, params: Tensor) -> Satterthwaite:
    """At the REML fit, from the observed curvature of the restricted likelihood, as in lmerTest."""
    objective, first = restricted(model, design), model.linear.size
    here = objective.evaluate(params)
    information = here.information
    assert information is not None
    # The yardstick of a parameter is its standard error, or the effects' size if that is less.
    last, noise = model.slices[-1].stop, float(model.dispersion(params).sqrt()) / model.unit
    size = max(float(params[first:last].norm()), noise if model.has_dispersion else 1.0)
    sizes = params.new_tensor([size] * (last - first) + [1.0] * (model.size - last))
    scales = torch.minimum(information.diagonal()[first:].abs().rsqrt(), sizes)
    rows = scales[:, None] * information[first:]
    if not objective.exact_information:
        for place, step in enumerate(torch.nn.functional.pad(scales.diag(), (first, 0))):
            if len(scales) > _MOST_CENTRAL:
                ahead = objective.evaluate(params + 1e-5 * step, False).gradient
                rows[place] = (here.gradient - ahead) / 1e-5
            else:
                down, up = (objective.evaluate(params + x * step, False) for x in (-1e-3, 1e-3))
                rows[place] = (down.gradient - up.gradient) / 2e-3
    cross, own = rows.split([first, len(scales)], dim=1)
    profile = own * scales - cross @ torch.linalg.solve(information[:first, :first], cross.T)
    values, vectors = torch.linalg.eigh(0.5 * (profile + profile.T))
    # A singular fit has flat directions, along which the coefficients' covariance is flat too.
    curved = values > 1e-6
    root = scales[:, None] * vectors[:, curved] * values[curved].rsqrt()
    slopes = to_user(model) @ objective.slopes(params) @ to_user(model).T
    return Satterthwaite(slopes, root @ root.T)
