"""Intervals that respect the likelihood's shape: for coefficients, and for variance components."""

import math
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ngmm.errors import ConvergenceWarning, warn
from ngmm.families.arguments import MAIN
from ngmm.fitting.progress import Progress
from ngmm.fitting.source import LocalSource
from ngmm.fitting.uncertainty.profile import Profiler, Quantity
from ngmm.results.display.report import Report
from ngmm.results.record.coefficients import check_share
from ngmm.results.record.doubts import doubt_notes
from ngmm.results.record.fit import Fit
from ngmm.results.variances.parameters import variance_parameters
from ngmm.results.variances.record import VarianceParameter
from ngmm.results.variances.wald import parameter_covariance, wald_table

_LARGE = 2.0  # a change in a logit or a log
_MOST_PROFILES = 30  # an unstructured covariance of eight visits has more, and would take minutes


def profile_coefficients(fit: Fit, alpha: float) -> pd.DataFrame:
    """Return the profile interval of each of this part's coefficients."""
    check_share("alpha", alpha, 0.05)
    if fit.is_neural or fit.estimate.settings.cov_type == "cluster":
        what = "a penalised one" if fit.is_neural else "one that cov_type='cluster' distrusts"
        raise ValueError(
            f"This fit's likelihood is {what}, so it has no profile. Use method='wald'."
        )
    model, own = fit.model, fit.model.part_slices[fit.part]
    rows = model.linear_of(fit.part).whitening * (model.unit if fit.part == MAIN else 1)
    by_name = dict(zip(model.layout.part(fit.part).fixed_names, rows, strict=True))
    # A further formula's coefficient may be at infinity, where its standard error is no guide.
    reach = math.inf if fit.part == MAIN else _LARGE
    quantities = {
        name: Quantity(partial(_along, by_name[name], own), reach * float(by_name[name].norm()))
        for name in fit.coefficients.names
    }
    return _profiles(fit, quantities, 1 - alpha).set_axis(fit.coefficients.names.copy())


def _along(row: Tensor, own: slice, params: Tensor) -> Tensor:
    return row @ params[own]


def variance_components(fit: Fit, level: float) -> Report:
    """Return each variance parameter with its profile interval, or with Wald's if neural."""
    check_share("level", level, 0.95)
    fit.require_table("variance_components()")
    if not (parameters := variance_parameters(fit)):
        raise ValueError("This model has no variance components. Add a term such as (1 | g).")
    is_wald = fit.is_neural or (fit.model.is_correlated and len(parameters) > _MOST_PROFILES)
    if is_wald:
        frame = wald_table(fit, parameters, parameter_covariance(fit), level).drop(columns="se")
    else:
        frame = profile_table(fit, parameters, level)
    notes = doubt_notes(fit)
    if fit.reml and not is_wald:
        notes.append("The estimates are REML's, and the intervals maximum likelihood's.")
    if fit.estimate.settings.cov_type == "cluster":
        notes.append("These intervals trust the model of the variance, whatever cov_type says.")
    if frame.isna().any(axis=None):
        notes.append("An end that is missing cannot be found in this way. Use bootstrap().")
    method = "Wald intervals on the log scale" if is_wald else "profile intervals"
    return Report.of(
        frame.rename_axis("component"),
        f"Variance components, with {100 * level:g}% {method}",
        notes,
    )


def profile_table(fit: Fit, parameters: list[VarianceParameter], level: float) -> pd.DataFrame:
    """Return each variance parameter's estimate, with its profile interval."""
    # Two terms of one factor may have effects of one name, which their places then tell apart.
    names = [x.label for x in parameters]
    names = [x if names.count(x) == 1 else f"{x} [{k + 1}]" for k, x in enumerate(names)]
    quantities = {k: x.quantity for k, x in zip(names, parameters, strict=True) if x.quantity}
    frame = _profiles(fit, quantities, level).reindex(names).set_axis(["lower", "upper"], axis=1)
    frame.insert(0, "estimate", [x.estimate for x in parameters])
    return frame


def _profiles(fit: Fit, quantities: dict[str, Quantity], level: float) -> pd.DataFrame:
    fit.require_table("a profile interval")
    source, found = LocalSource(fit.model.layout, fit.design), {}
    with torch.inference_mode(False), torch.no_grad(), Progress() as bar:
        bar.stage("Profiling", len(quantities))
        profiler = Profiler(source, fit.solution, fit.estimate.settings)
        for name, quantity in quantities.items():
            found[name] = profiler.interval(quantity, level)
            bar.advance()
    if lost := [name for name, ends in found.items() if np.isnan(ends).any()]:
        warn(f"The profile of {lost[0]} did not reach an end. Use bootstrap().", ConvergenceWarning)
    return pd.DataFrame.from_dict(found, "index", float, [0, 1])
