"""Intervals that respect the likelihood's shape: for coefficients, and for variance components."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ngmm.errors import ConvergenceWarning, warn
from ngmm.families.arguments import MAIN
from ngmm.fitting.linear.covariance import invert
from ngmm.fitting.objectives.objective import Likelihood
from ngmm.fitting.progress import Progress
from ngmm.fitting.source import LocalSource
from ngmm.fitting.subsample import subsample
from ngmm.fitting.uncertainty.profile import Profiler, Quantity
from ngmm.results.display.report import Report
from ngmm.results.record.coefficients import check_share, critical
from ngmm.results.record.fit import Fit
from ngmm.terms.linear import RandomLinear

_LARGE = 2.0  # a change in a logit or a log
_ROWS = 20_000  # over which a random network's root mean square is differentiated


def profile_coefficients(fit: Fit, alpha: float) -> pd.DataFrame:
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
    check_share("level", level, 0.95)
    fit.require_table("variance_components()")
    quantities, params = dict(_components(fit)), fit.solution.params
    if not quantities:
        raise ValueError("This model has no variance components. Add a term such as (1 | g).")
    ends = (_wald if fit.is_neural else _profiles)(fit, quantities, level)
    frame = ends.set_axis(["lower", "upper"], axis=1).rename_axis("component")
    frame.insert(0, "estimate", [float(x.function(params)) for x in quantities.values()])
    notes = ["The estimates are REML's, and the intervals maximum likelihood's."] * fit.reml
    if fit.estimate.settings.cov_type == "cluster":
        notes.append("These intervals trust the model of the variance, whatever cov_type says.")
    if frame.isna().any(axis=None):
        notes.append("An end that is missing cannot be found in this way. Use bootstrap().")
    method = "Wald intervals on the log scale" if fit.is_neural else "profile intervals"
    return Report.of(frame, f"Variance components, with {100 * level:g}% {method}", notes)


def _components(fit: Fit) -> Iterator[tuple[str, Quantity]]:
    model = fit.model
    for place, spec in enumerate(model.layout.random, start=1 + len(model.networks)):
        term, own, unit = model.terms[place], model.slices[place], model.unit_of(place)
        prefix = "" if spec.part == MAIN else f"{spec.part}: "
        if not isinstance(term, RandomLinear):
            yield f"{prefix}sd({spec.names[0]} | {spec.group})", _network_sd(fit, place)
            continue

        def root(params: Tensor, k: int, term: RandomLinear = term, own: slice = own) -> Tensor:
            return term.whitening[k] @ term.factor(params[own])

        kept = np.flatnonzero(term.whitening.any(dim=1).numpy()).tolist()
        for k in kept:
            size = unit * float(term.whitening[k].norm())
            sd = Quantity(lambda x, k=k, root=root, unit=unit: unit * root(x, k).norm(), size, 0)  # type: ignore[misc]
            yield f"{prefix}sd({spec.names[k]} | {spec.group})", sd
        for j, k in combinations(kept if spec.correlated else (), 2):

            def correlation(params: Tensor, j: int = j, k: int = k, root=root) -> Tensor:  # type: ignore[no-untyped-def]
                return torch.cosine_similarity(root(params, j), root(params, k), 0, 1e-150)

            name = f"{prefix}corr({spec.names[j]}, {spec.names[k]} | {spec.group})"
            yield name, Quantity(correlation, 1.0, -1, 1)
    if model.has_dispersion and model.family.normal_scale:
        yield "sd(residual)", Quantity(lambda params: (params[-1] / 2).exp(), model.unit, 0)


def _network_sd(fit: Fit, place: int) -> Quantity:
    """To first order about the fit, which is all that a Wald interval needs."""
    model, params, own = fit.model, fit.solution.params, fit.model.slices[place]
    sd, slope = fit.rows.spreads[place - 1 - len(model.networks)].typical, torch.zeros_like(params)
    if model.terms[place].size:
        rows = model.prepare(subsample(fit.design, _ROWS, 0))
        values, tangents = model.value(place, params, rows), model.terms[place].tangents
        for value, (x, by) in zip(
            values.T, tangents(params[own], rows.prepared[place]), strict=True
        ):
            slope.index_add_(0, own.start + by, model.unit_of(place) * value @ x / (len(x) * sd))
    return Quantity(lambda at: sd + slope @ (at - params), sd, 0)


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


def _wald(fit: Fit, quantities: dict[str, Quantity], level: float) -> pd.DataFrame:
    """A correlation's is on Fisher's scale. At a boundary there is none."""
    covariance, params, found = fit.solution.covariance, fit.solution.params, {}
    if covariance is None:
        likelihood = Likelihood(fit.model, fit.design, fit.estimate.settings.method)
        information = likelihood.evaluate(params).information
        assert information is not None
        covariance = invert(information)
    for name, quantity in quantities.items():
        value, gradient = quantity.derivatives(params)
        margin = float((gradient @ covariance @ gradient).sqrt()) * critical(np.inf, level)
        steps, is_sd = np.array([-margin, margin]), math.isinf(quantity.high)
        room = value if is_sd else 1 - value**2
        if not 0 < margin < 10 * room:
            found[name] = np.full(2, np.nan)
        else:
            found[name] = (
                value * np.exp(steps / room) if is_sd else np.tanh(np.arctanh(value) + steps / room)
            )
    return pd.DataFrame.from_dict(found, "index", float, [0, 1])
