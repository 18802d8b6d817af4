"""The covariance that `residual=` fitted: as matrices, and as named parameters."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ngmm.families.arguments import DISPERSION, MAIN
from ngmm.fitting.uncertainty.profile import Quantity
from ngmm.priors import base
from ngmm.priors.covariance import CovariancePrior
from ngmm.priors.visits import ByArm, Visits
from ngmm.results.display.formatting import label
from ngmm.results.record.fit import Fit
from ngmm.results.record.priors import has_correlated_residuals, placed_rows, sites, time_labels
from ngmm.results.variances.record import RESIDUAL, VarianceParameter

MOST_TIMES = 2000  # of `residual_cov`, whose matrix then takes 32 MB
HETEROGENEOUS = ("us", "csh", "toeph", "ar1h")  # the structures with a variance for each visit


@dataclass(frozen=True)
class Arm:
    """The residuals of one arm, or of all rows, as functions of all the model's parameters."""

    fit: Fit
    number: int
    label: Any  # None where there are no arms

    @property
    def prior(self) -> CovariancePrior:
        prior = self.fit.model.priors[base.RESIDUAL]
        assert isinstance(prior, CovariancePrior)
        return prior.within if isinstance(prior, ByArm) else prior

    @property
    def visits(self) -> list[str]:
        """The names of the visits, where the structure has a schedule of them."""
        if not isinstance(self.prior, Visits):
            return []
        return [label(x) for x in time_labels(self.fit, base.RESIDUAL, self.prior.visits.numpy())]

    def split(self, params: Tensor) -> tuple[Tensor, Tensor]:
        """Return the parameters of `prior`, and the variance that multiplies it."""
        model = self.fit.model
        prior, own = model.priors[base.RESIDUAL], params[model.prior_slices[base.RESIDUAL]]
        own, scale = prior.of_arm(own, self.number) if isinstance(prior, ByArm) else (own, 1.0)
        return own, scale * model.dispersion(params)

    def matrix(self, params: Tensor) -> Tensor:
        """Return the covariance over a schedule of visits, in a form that autograd can follow."""
        own, scale = self.split(params)
        assert isinstance(self.prior, Visits)
        return scale * self.prior.matrices(own[None])[0]


def arms(fit: Fit) -> list[Arm]:
    """List the arms that have a covariance of their own; without any, one for all rows."""
    labels = fit.model.layout.processes[base.RESIDUAL].arms
    return [Arm(fit, *pair) for pair in enumerate([None] if labels is None else labels.tolist())]


def residual_cov(fit: Fit) -> pd.DataFrame | dict[Any, pd.DataFrame]:
    """Return the labelled covariance over the visits; with arms, one for each."""
    if not has_correlated_residuals(fit):
        raise AttributeError("Only a fit with residual= has residual_cov. See scale and cov_re.")
    places = placed_rows(fit).coordinates[base.RESIDUAL]
    times, visit = np.unique(places[:, 0], return_inverse=True)
    if len(times) > MOST_TIMES:
        raise ValueError(
            f"The rows have {len(times):,} different times, and residual_cov holds at most "
            f"{MOST_TIMES:,}. tidy() has the standard deviation and the correlation's parameter."
        )
    names, points = time_labels(fit, base.RESIDUAL, times), torch.tensor(times)[None, :, None]
    found = {}
    for arm in arms(fit):
        own, scale = arm.split(fit.solution.params)
        matrix = (scale * arm.prior.covariance(own, points, points)[0][0]).numpy()
        if DISPERSION in fit.model.parts:
            rows = slice(None) if arm.label is None else places[:, -1] == arm.number
            variances = pd.Series(1 / sites(fit).curvature[:, 0].numpy()[rows])
            sd = np.sqrt(variances.groupby(visit[rows]).mean().reindex(range(len(times))))
            matrix = matrix * np.outer(sd, sd)
        found[arm.label] = pd.DataFrame(matrix, names.copy(), names.copy())
    return found.get(None, found)


def residual_parameters(arm: Arm) -> Iterator[VarianceParameter]:
    """List an arm's standard deviations, and then what gives its correlations.

    Under a dispersion formula, the standard deviations are ratios to the first.
    """
    fit, prior, params = arm.fit, arm.prior, arm.fit.solution.params
    kind = fit.model.layout.processes[base.RESIDUAL].kind
    group = RESIDUAL if arm.label is None else f"{RESIDUAL}, {label(arm.label)}"

    def named(name: str, effects: Any, function: Callable[[Tensor], Tensor]) -> VarianceParameter:
        value = float(function(params))
        return VarianceParameter(MAIN, group, name, effects, value, bounded(name, function, value))

    def visit_sd(k: int, at: Tensor) -> Tensor:
        return (arm.matrix(at)[k, k] if kind in HETEROGENEOUS else arm.split(at)[1]).sqrt()

    def correlation(j: int, k: int, at: Tensor) -> Tensor:
        matrix = arm.matrix(at)
        return matrix[j, k] / (matrix[j, j] * matrix[k, k]).sqrt()

    def reported(name: str, at: Tensor) -> Tensor:
        return prior.report(arm.split(at)[0])[name]

    visits = arm.visits
    for k, visit in enumerate(visits if kind in HETEROGENEOUS else ["residual"]):
        if fit.model.has_dispersion or k or arm.number:
            name = "sd" if fit.model.has_dispersion else "sd ratio"
            yield named(name, (visit,), partial(visit_sd, k))
    for j, k in combinations(range(len(visits)), 2) if kind == "us" else ():
        yield named("corr", (visits[j], visits[k]), partial(correlation, j, k))
    for lag in range(1, len(visits)) if kind in ("toep", "toeph") else ():
        yield named("corr", (f"lag {lag}",), partial(correlation, 0, lag))
    for name in prior.report(arm.split(params)[0]):
        yield named(name, (), partial(reported, name))


def bounded(name: str, function: Callable[[Tensor], Tensor], value: float) -> Quantity:
    """Return a correlation with its range from -1 to 1, and anything else as a positive size."""
    if name in ("corr", "rho"):
        return Quantity(function, 1.0, -1, 1)
    return Quantity(function, value if 0 < value < math.inf else 1.0, 0)


def noise_variances(fit: Fit) -> Tensor:
    """Return what `residual=` multiplies each training row's variance by."""
    model, points = fit.model, torch.tensor(fit.design.coordinates[base.RESIDUAL])
    prior, own = model.priors[base.RESIDUAL], model.prior_slices[base.RESIDUAL]
    assert isinstance(prior, CovariancePrior)
    distinct, place = points.unique(dim=0, return_inverse=True)
    found = prior.covariance(fit.solution.params[own], distinct[:, None], distinct[:, None])[0]
    return found[place, 0, 0]
