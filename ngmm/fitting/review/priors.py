"""What a finished fit owes to its priors: the rest of its likelihood, and notes on their limits."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from ngmm.fitting.estimate import Solution
from ngmm.fitting.source import Source
from ngmm.fitting.subsample import subsample
from ngmm.formula.design import Design
from ngmm.likelihood.base import Observations
from ngmm.likelihood.choice import choose_integrator
from ngmm.likelihood.methods import Method
from ngmm.priors.base import RESIDUAL
from ngmm.priors.process import Process
from ngmm.terms.linear import RandomLinear

_NO_NOISE = 1e-5  # of the variance of a typical effect
_DEPENDENT = 1e-9  # an eigenvalue of the variances' information, scaled to a unit diagonal
_ENOUGH_ROWS = 25_000  # of a larger table, to measure the error of an approximate prior
_INFORMED = 1e-2  # a parameter with less information is at a limit, and has its own note


def with_remainder(source: Source, solution: Solution, method: Method) -> Solution:
    """With what the integrator left for the end, and the error of any approximate prior."""
    if not solution.model.is_correlated:
        return solution
    rest, error, coarseness = np.sum(source.map(partial(_remainder, solution, method)), axis=0)
    error += solution.error + abs(coarseness)
    return replace(solution, loglik=float(solution.loglik + rest), error=float(error))


def review_priors(source: Source, solution: Solution) -> tuple[list[str], list[str]]:
    """Notes on parameters at their limits, and doubts of those that cannot be told apart."""
    model, params, notes = solution.model, solution.params, []
    if not model.is_correlated:
        return [], []
    data = model.observations(source.sample)
    levels = dict(zip(model.integrated, (x.levels for x in data.factors), strict=True))
    labels = {name: spec.label for name, spec in model.layout.processes.items()}
    places = dict(
        zip([*model.integrated, model.folded or RESIDUAL], model.prior_places, strict=False)
    )
    for name in model.priors:
        found, own = levels.get(name, data.noise), places[name]
        terms = [(model.terms[x], model.slices[x]) for x in model.factors.get(name, ())]
        if found and not any(
            isinstance(x, RandomLinear) and not params[at].any() for x, at in terms
        ):
            notes += [f"In {labels.get(name, name)}, {note}." for note in found.notes(params[own])]
    is_in_time = any(isinstance(x, Process) and x.axes == 1 for x in model.priors.values())
    if is_noiseless(solution):
        notes.append(
            "The residual variance is at zero: the correlated effects account for all the noise."
            + " Here residual='ou(t | g)' is the simpler model." * is_in_time
        )
    return notes, _confounded(source, solution)


def is_noiseless(solution: Solution) -> bool:
    """Whether correlated effects pass through every row, and so leave no residuals."""
    model = solution.model
    has_noise = model.has_dispersion and model.density._quadratic and RESIDUAL not in model.priors
    is_small = float(model.dispersion(solution.params)) < _NO_NOISE * model.unit**2
    return model.is_correlated and has_noise and is_small


def _remainder(solution: Solution, method: Method, design: Design) -> tuple[float, float, float]:
    model = solution.model
    data = model.observations(design)
    predictor = model.predictor(solution.params, model.prepare(design))
    rest, error = choose_integrator(method, model.density, data).remainder(predictor)
    if not any(isinstance(x, Process) and x.is_approximate for x in model.priors.values()):
        return rest, error, 0.0
    some = subsample(design, _ENOUGH_ROWS, seed=0)
    return rest, error, _coarseness(solution, some) * len(design) / len(some)


def _coarseness(solution: Solution, design: Design) -> float:
    """The error that approximate priors put in the log-likelihood, judged by finer ones."""
    model = solution.model
    data = model.observations(design)
    predictor = model.predictor(solution.params, model.prepare(design))
    factors = tuple(
        replace(x, prior=x.prior and (x.prior.finer() or x.prior)) for x in data.factors
    )
    finer = replace(data, factors=factors, noise=data.noise and (data.noise.finer() or data.noise))
    if finer.noise is data.noise and all(
        a.prior is b.prior for a, b in zip(factors, data.factors, strict=True)
    ):
        return 0.0

    def loglik(rows: Observations) -> float:
        """Laplace's own error is the same under both priors, and it is the quickest."""
        return float(
            choose_integrator("laplace", model.density, rows).integrate(predictor).loglik.sum()
        )

    # The finer approximation has an error too, which is taken to be half of the fit's.
    change = 2 * (loglik(finer) - loglik(data))
    return change if math.isfinite(change) else math.nan


def _confounded(source: Source, solution: Solution) -> list[str]:
    """The average information is singular just where two variances move the covariance alike."""
    model = solution.model
    if solution.trainer != "newton" or not model.density._quadratic or solution.covariance is None:
        return []
    information = source.objective(model, "auto").evaluate(solution.params).information
    assert information is not None
    own = (torch.arange(model.size) >= model.linear.size) & (information.diagonal() > _INFORMED)
    scale = information.diagonal()[own].rsqrt()
    if (
        not own.any()
        or torch.linalg.eigvalsh(information[own][:, own] * scale * scale[:, None])[0] > _DEPENDENT
    ):
        return []
    return [
        "The variances are not identified: other values fit exactly as well, though the "
        "coefficients do not change. Remove a random term or a dispersion term that the "
        "correlation already holds, as us and cs hold a random intercept."
    ]
