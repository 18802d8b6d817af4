"""Fitting a model that is linear in its parameters."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ngmm.errors import DataError
from ngmm.fitting.covariance import difference_hessian, invert
from ngmm.fitting.estimate import Settings, Solution
from ngmm.fitting.objective import Objective
from ngmm.fitting.optimiser import Optimum, maximise
from ngmm.fitting.progress import Progress
from ngmm.fitting.source import Source
from ngmm.fitting.start import random_start
from ngmm.likelihood.choice import has_closed_form
from ngmm.terms.linear import RandomLinear
from ngmm.terms.model import Model


def fit_linear(
    source: Source, model: Model, params: Tensor, settings: Settings, progress: Progress
) -> Solution:
    objective = likelihood = source.objective(model, settings.method)
    if settings.reml and likelihood.method == "closed-form":
        from ngmm.fitting.reml import Restricted

        objective = Restricted(model, source.sample)
    progress.stage("Fitting")
    best = _climb(objective, model, params, progress)
    if not math.isfinite(best.value):
        raise DataError(
            f"The likelihood cannot be evaluated for these data with {model.family!r}. Check the "
            "response and any offset for extreme values, or use the family's default link."
        )
    if len(_zero_variances(model, best)):
        # A zero variance can be a local maximum, so come at it once more from far above.
        again = best.params.clone()
        again[_random_span(model)] = random_start(model, 3.0)
        other = _climb(objective, model, again, progress)
        best = other if other.converged and other.value > best.value + 1e-6 else best
    params = best.params.index_fill(0, _zero_variances(model, best), 0)

    information = best.information
    if has_closed_form(model.family):
        # As in lme4, the coefficients' covariance is that of generalised least squares.
        size = model.linear.size
        fixed = likelihood.evaluate(params).information if settings.reml else information
        assert fixed is not None
        information = torch.block_diag(fixed[:size, :size], information[size:, size:])
    covariance, flat = invert(information)

    doubts = []
    if not best.converged:
        doubts.append(
            "The fit did not converge, so these are not the maximum likelihood estimates. "
            "Simplify the random terms, or look for extreme rows."
        )
    elif flat[model.linear.size :].any() and not is_singular(model, params):
        doubts.append(
            "The variances are not identified: other values fit exactly as well. Remove a random "
            "term that repeats another, or whose variable does not vary within its groups."
        )
    networks = [*model.networks, *(t for t in model.random if not isinstance(t, RandomLinear))]
    return Solution(
        model=model,
        params=params,
        covariance=covariance,
        loglik=best.value,
        error=best.error,
        method=likelihood.method,
        trainer="newton",
        converged=best.converged,
        edf=float(model.size),
        network_edf=tuple(float(term.size) for term in networks),
        trace={"training": [-value / source.nobs for value in best.values]},
        doubts=tuple(doubts),
    )


def is_singular(model: Model, params: Tensor) -> bool:
    """Whether a variance is zero, or a correlation is 1 or -1."""
    return bool((params[_diagonals(model)].abs() < 1e-7).any())


def _climb(objective: Objective, model: Model, params: Tensor, progress: Progress) -> Optimum:
    values: list[float] = []
    if objective.method in ("ode", "quadrature"):
        drafted = maximise(objective, params, draft=True, tick=progress.advance)
        params, values = drafted.params, drafted.values[:-1]
    best = maximise(objective, params, tick=progress.advance)
    values += best.values
    # The Gaussian information is exact among the coefficients, however many there are.
    first = model.linear.size if has_closed_form(model.family) else 0
    for _ in range(0 if objective.exact_information or not math.isfinite(best.value) else 3):
        hessian = difference_hessian(objective, best.params, best.information, first)
        polished = maximise(objective, best.params, hessian=hessian, tick=progress.advance)
        moved = polished.params - best.params
        best, values = replace(polished, information=hessian), values + polished.values[1:]
        if moved @ hessian.abs().diagonal().mul(moved) < 1e-3:
            break
    return replace(best, values=values)


def _random_span(model: Model) -> slice:
    return slice(model.slices[len(model.networks)].stop, model.slices[-1].stop)


def _diagonals(model: Model) -> Tensor:
    """The places of the diagonals of the linear random terms' Cholesky factors."""
    places = [
        span.start + place
        for term, span in zip(model.terms, model.slices, strict=True)
        if isinstance(term, RandomLinear)
        for place in term.start(1.0).nonzero()[:, 0].tolist()
    ]
    return torch.tensor(places, dtype=torch.int64)


def _zero_variances(model: Model, optimum: Optimum) -> Tensor:
    """The diagonals that are small, and that the likelihood cannot tell from zero."""
    places = _diagonals(model)
    sizes = optimum.params[places].abs()
    loss = optimum.information.diagonal()[places].abs() * sizes**2
    return places[(sizes < 1e-2) & (loss < 1e-8)]
