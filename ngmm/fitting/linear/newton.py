"""Fitting a model that is linear in its parameters."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ngmm.errors import DataError
from ngmm.families.support import DISCRETE
from ngmm.fitting.estimate import Settings, Solution
from ngmm.fitting.linear.covariance import checked_hessian, difference_hessian, invert
from ngmm.fitting.linear.optimiser import Optimum, maximise
from ngmm.fitting.linear.start import random_start
from ngmm.fitting.linear.variances import diagonals, long_step, random_span, zeros
from ngmm.fitting.objectives.objective import Objective
from ngmm.fitting.objectives.reml import Restricted, restricted
from ngmm.fitting.progress import Progress
from ngmm.fitting.source import Source
from ngmm.likelihood.choice import has_closed_form, integrator_named
from ngmm.likelihood.closed_form import ClosedForm
from ngmm.terms.linear import RandomLinear
from ngmm.terms.model import Model

_RUNAWAY_SD = 40.0  # on a log or logit scale; past it, the estimate is taken to be infinite
_TRUSTED_COARSE_ERROR = 0.1  # an error with which a coarse search that runs away can be believed
_MANY_ROWS = 2000
# A range or a residual variance may be best at its limit. It is followed until this much is left to
# gain, since nearer to the limit the precision can no longer be factorised.
_LEAST_CORRELATED_GAIN = 1e-6
# The error a group at which expectation propagation's correction is under 1% of the curvature.
_SMALL_CORRECTION = 1.5e-4
_FELL_BACK = "Expectation propagation did not converge, so Laplace's approximation was used."


def objective_of(source: Source, model: Model, settings: Settings) -> Objective:
    """The likelihood, or the restricted one."""
    return (
        restricted(model, source.sample)
        if settings.reml
        else source.objective(model, settings.method)
    )


def search_of(objective: Objective, model: Model) -> Callable[..., Optimum]:
    """`maximise`, with what it should know of this model."""
    return partial(
        maximise,
        objective,
        hopeless=partial(_runs_away, model),
        propose=partial(long_step, model),
        has_poles=not integrator_named(objective.method).knows_error and model.density._multimodal,
        least_gain=_LEAST_CORRELATED_GAIN if model.is_correlated else 1e-12,
    )


def fit_linear(
    source: Source,
    model: Model,
    params: Tensor,
    settings: Settings,
    progress: Progress,
    is_start: bool = False,
) -> Solution:
    """`is_start` says that the fit only starts a trainer, so that a rough one may do."""
    objective = objective_of(source, model, settings)
    progress.stage("Fitting")
    best = None
    if is_start and model.is_correlated:
        best = replace(search_of(objective, model)(params, coarse=True, rough=True), converged=True)
    if best is None or not math.isfinite(best.value):
        best = _maximise(objective, model, params, source.nobs, progress)
    has_failed = not (best.converged or _runs_away(model, best.params))
    if has_failed and objective.method == "ep" and settings.method == "auto":
        rough = fit_linear(source, model, params, replace(settings, method="laplace"), progress)
        if rough.converged or not math.isfinite(best.value):
            return replace(rough, notes=(*rough.notes, _FELL_BACK))
    if not math.isfinite(best.value):  # large effects may have pushed a mean out of its range
        best = _maximise(objective, model, _with_sd(model, params, 0.05), source.nobs, progress)
    if not math.isfinite(best.value) and settings.method == "ep":
        raise DataError(
            f"Expectation propagation does not converge for these data with {model.family!r}, as "
            "happens where a posterior has several modes. Use method='auto'."
        )
    if not math.isfinite(best.value):
        raise DataError(
            f"The likelihood cannot be evaluated for these data with {model.family!r}. Check the "
            "response and any offset for extreme values, or use the family's default link."
        )
    if len(zeros(model, best.params, best.information)) and not _runs_away(model, best.params):
        # A zero variance can be a local maximum, so come at it once more from far above.
        again = _with_sd(model, best.params, 3.0)
        other = _maximise(objective, model, again, source.nobs, progress)
        best = other if other.converged and other.value > best.value + 1e-6 else best
    params = best.params.index_fill(0, zeros(model, best.params, best.information), 0)

    information = best.information
    if _is_least_squares(objective, model):
        # As in lme4, the coefficients' covariance is that of generalised least squares.
        size = model.linear.size
        information = torch.block_diag(information[:size, :size], information[size:, size:])

    doubts = []
    if best.met_pole:
        doubts.append(
            "The fit did not converge: Laplace's approximation breaks down for these data, as some "
            "group's posterior has a flat top or two modes. Use method='auto' or 'quadrature'."
        )
    elif not best.converged:
        doubts.append(
            "The fit did not converge, so these are not the maximum likelihood estimates. "
            "Simplify the random terms, or look for extreme rows."
        )
    networks = [*model.networks, *(t for t in model.random if not isinstance(t, RandomLinear))]
    return Solution(
        model=model,
        params=params,
        covariance=invert(information),
        loglik=best.value,
        error=best.error,
        method=objective.method,
        trainer="newton",
        converged=best.converged,
        edf=float(model.size + model.choices),
        network_edf=tuple(float(term.size) for term in networks),
        trace={"training": [-value / source.nobs for value in best.values]},
        doubts=tuple(doubts),
    )


def _is_least_squares(objective: Objective, model: Model) -> bool:
    """Whether the coefficients are those of generalised least squares at the fitted variances."""
    if model.learned:
        return False
    is_linked = model.is_correlated and objective.method == ClosedForm.name
    return has_closed_form(model.density) or is_linked or isinstance(objective, Restricted)


def _runs_away(model: Model, params: Tensor) -> bool:
    is_discrete = model.family.support in DISCRETE
    return is_discrete and float(params[random_span(model)].norm()) > _RUNAWAY_SD


def _with_sd(model: Model, params: Tensor, sd: float) -> Tensor:
    changed = params.clone()
    changed[random_span(model)] = random_start(model, sd)
    return changed


def _maximise(
    objective: Objective, model: Model, params: Tensor, rows: float, progress: Progress
) -> Optimum:
    """Coarse evaluations first, then the exact likelihood, then if need be its exact Hessian."""

    search = partial(search_of(objective, model), tick=progress.advance)
    kind = integrator_named(objective.method)
    values: list[float] = []
    precision = 1e-6
    if kind.on_grid:
        first_pass = search(params, coarse=True)
        values = first_pass.values[:-1]
        is_misled = (
            _runs_away(model, first_pass.params) and not first_pass.error < _TRUSTED_COARSE_ERROR
        )
        params = params if is_misled else first_pass.params
        # A pass over many rows is dear, and the error after the last step is about its square.
        precision = 1e-5 if rows < 20_000 else 3e-4
    if kind.noisy_gradient:
        first_pass, precision = search(params, coarse=True, rough=True), 3e-3
        params, search = first_pass.params, partial(search, learnt=first_pass.learnt)
    best = search(params, precision=precision)
    values += best.values

    # The Gaussian information is exact among the coefficients. The rest of it is needed only to
    # tell a saddle from a maximum, near a zero variance.
    gaussian = _is_least_squares(objective, model)
    first = model.linear.size if gaussian else 0
    if model.learned and model.has_dispersion and (kind.on_grid or has_closed_form(model.density)):
        first = 0 if model.family._restricted else model.size - 1  # `Mixed` has all but that
    is_clear = best.converged and bool((best.params[diagonals(model)[0]].abs() > 0.03).all())
    enough = objective.exact_information or (gaussian and is_clear and not model.parts)
    for _ in range(0 if enough or not math.isfinite(best.value) else 3):
        progress.stage("Standard errors")
        if kind.noisy_gradient and is_clear and rows > _MANY_ROWS:
            coarse = best.error < _SMALL_CORRECTION * sum(map(len, model.layout.groups.values()))
            hessian = checked_hessian(
                objective, best.params, best.information, model.linear.size, coarse
            )
        else:
            hessian = difference_hessian(objective, best.params, best.information, first)
        if is_clear and torch.linalg.cholesky_ex(hessian).info == 0:
            best = replace(best, information=hessian)
            break
        if best.met_pole:
            break
        polished = search(best.params, hessian=hessian)
        moved = polished.params - best.params
        best, values = replace(polished, information=hessian), values + polished.values[1:]
        if moved.square() @ hessian.diagonal().abs() < 1e-5:
            break
    return replace(best, values=values)
