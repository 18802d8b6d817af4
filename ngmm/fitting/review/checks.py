"""Reasons to refuse a model, or to doubt its fit."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ngmm.errors import DataError
from ngmm.families import Family
from ngmm.families.arguments import DISPERSION, MAIN
from ngmm.families.support import DISCRETE
from ngmm.fitting.estimate import Settings, Solution
from ngmm.fitting.linear.covariance import invert
from ngmm.fitting.linear.optimiser import maximise
from ngmm.fitting.linear.start import without_random
from ngmm.fitting.review.accuracy import review_integral
from ngmm.fitting.review.boundaries import is_log_series
from ngmm.fitting.review.identification import unidentified
from ngmm.fitting.source import Source
from ngmm.formula.design import Design
from ngmm.likelihood.choice import has_closed_form
from ngmm.priors.base import RESIDUAL
from ngmm.terms.linear import RandomLinear
from ngmm.terms.model import Model

_HUGE_VARIANCE = 30.0**2  # of a coefficient's effect on a log or logit scale
_HUGE_SD = 15.0
_FEW_ROWS = 10
_NEGLIGIBLE_SD = 1e-3  # in the model's unit


def refuse(source: Source, family: Family, settings: Settings) -> None:
    layout = source.layout
    _refuse_single_trials(source, family)
    _refuse_residual(source, family, settings)
    if settings.reml:
        if others := [name for name in layout.arguments if name != "dispersion"]:
            raise ValueError(f"reml=True is not offered with {others[0]}=. Leave it out.")
        if any(spec.part != MAIN for spec in layout.random):
            raise ValueError("reml=True is not offered with random terms in dispersion=.")
        if not has_closed_form(family):
            raise ValueError(
                f"reml=True is for the Gaussian family with the identity link, not {family!r}. "
                "Leave it out to fit by maximum likelihood."
            )
        if layout.networks or any(spec.network for spec in layout.random):
            raise ValueError("reml=True is for models without nn() terms. Leave it out.")
        if not source.is_local:
            raise ValueError("reml=True is not offered on Dask. Leave it out, or use pandas.")
        if settings.method != "auto":
            raise ValueError(
                f"reml=True uses the closed form, not method={settings.method!r}. "
                "Use method='auto'."
            )
    is_known = DISPERSION in layout.parts and not layout.parts[DISPERSION].fixed_names
    for spec in layout.random if family._quadratic and not is_known else ():
        has_intercept = spec.part == MAIN and ("Intercept" in spec.names or spec.network)
        if (
            has_intercept
            and spec.group in layout.groups.keys() - layout.priors.keys()
            and len(layout.groups[spec.group]) == source.nobs
        ):
            raise DataError(
                f"Every group of '{spec.group}' has one row, so in a Gaussian model its variance "
                "cannot be told from the residual variance. Remove its random term."
            )


def _refuse_residual(source: Source, family: Family, settings: Settings) -> None:
    if (spec := source.layout.processes.get(RESIDUAL)) is None:
        return
    if not family._quadratic:
        raise ValueError(
            f"residual= is for the Gaussian and lognormal families, not {family!r}. Put a process "
            f"in the formula instead, such as ar1({spec.axes[0]} | {spec.group or 'g'})."
        )
    layout = source.layout
    if set(layout.arguments) - {"dispersion"} or any(x.part != MAIN for x in layout.random):
        raise ValueError(
            "residual= cannot be combined with a zero part, or with random terms in dispersion=. "
            "Put a process in the formula instead, such as ar1(t | g)."
        )
    if settings.method not in ("auto", "laplace"):
        raise ValueError(
            "residual= has a closed form, and nothing to integrate. Use method='auto'."
        )


def _refuse_single_trials(source: Source, family: Family) -> None:
    extras = [f"{name}=" for name in source.layout.arguments]
    extras += [f"the {family.name} family"] * family.needs_several_trials
    if family.support == "binomial" and extras and max(source.map(lambda x: x.weight.max())) == 1:
        raise DataError(
            f"Every row has one trial, and one chance says all about that, so {extras[0]} cannot "
            "be estimated. Fit a plain binomial, or count each unit's trials with cbind()."
        )


def dropped_columns(model: Model) -> list[str]:
    """A message for each linear term that lost columns."""
    terms = [("linear terms", model.layout.fixed_names, model.linear.whitening)]
    for part, own in model.layout.parts.items():
        terms.append((f"terms of {own.argument}=", own.fixed_names, model.parts[part].whitening))
    for spec, term in zip(model.layout.random, model.random, strict=True):
        if isinstance(term, RandomLinear):
            terms.append((f"random effects of '{spec.group}'", spec.names, term.whitening))
    messages = []
    for what, names, whitening in terms:
        if dropped := [name for name, row in zip(names, whitening, strict=True) if not row.any()]:
            messages.append(
                f"Dropped from the {what}, as zero in every row or collinear with earlier "
                f"columns: {_listing(dropped)}."
            )
    return messages


def separation(source: Source, solution: Solution) -> list[str]:
    """Coefficients with no finite estimate. That depends on the linear columns and y alone."""
    model, size = solution.model, solution.model.linear.size
    if model.family.support not in DISCRETE or not size or is_log_series(source, solution):
        return []
    assert solution.covariance is not None
    if solution.converged and solution.covariance.diagonal()[:size].max() < _HUGE_VARIANCE:
        return []
    plain = without_random(model)
    found = maximise(source.objective(plain, "auto"), solution.params.new_zeros(plain.size))
    variances, axes = torch.linalg.eigh(invert(found.information)[:size, :size])
    free = variances > 100 * _HUGE_VARIANCE
    if model.family._restricted or not free.any():
        return []
    whitening = model.linear.whitening
    involved = (whitening @ axes[:, free]).norm(dim=1) > 0.01 * whitening.norm(dim=1)
    names = [name for name, yes in zip(model.layout.fixed_names, involved, strict=True) if yes]
    return [
        f"Separation: {_listing(names)} can predict some responses perfectly, so the estimates are "
        "infinite and their sizes and standard errors mean nothing. Merge rare levels, or drop "
        "the term."
    ]


def review(source: Source, solution: Solution) -> tuple[list[str], list[str]]:
    """Notes and doubts on a finished fit."""
    model, family = solution.model, solution.model.family
    notes, doubts = review_integral(source, solution)
    groups = model.layout.groups.items()
    sizes = {x: len(labels) for x, labels in groups if x in model.factors and x not in model.priors}
    if vague := unidentified(source, model):
        doubts.append(
            f"The variances are not identified for {_listing(vague)}: other values fit exactly as "
            "well. Remove a random term that repeats another, or a slope whose variable does not "
            "vary within its groups."
        )
    if family.support in DISCRETE:
        # Not dot products: numpy's BLAS threads would then spin, and hold up torch's.
        trials = sum(source.map(lambda x: float((x.weight * x.count).sum())))
        events = sum(source.map(lambda x: float((x.y * x.weight * x.count).sum())))
        for group, size in sizes.items():
            scarce = 4 * events if family.support == "count" else trials
            if not solution.integrator.knows_error and scarce < _FEW_ROWS * size:
                notes.append(
                    f"Laplace's approximation is likely to be rough: the groups of '{group}' hold "
                    "few rows or events each, and it then misjudges the variances."
                )
            if family.support == "binomial" and trials == size:
                doubts.append(
                    f"Every group of '{group}' has one binary row, which says next to nothing "
                    "about its variance. Remove its random term."
                )
            if not family._restricted and _typical_sd(model, solution.params, group) > _HUGE_SD:
                doubts.append(
                    f"Separation by groups: the standard deviation for '{group}' is over "
                    f"{_HUGE_SD:g} and may be infinite, as the response hardly varies within its "
                    "groups. Analyse one row a group instead."
                )
    if model.has_dispersion:
        dispersion = float(model.dispersion(solution.params))
        if (
            has_closed_form(family)
            and not model.is_correlated
            and dispersion * source.sample.weight.mean() ** -1 < 1e-13 * model.unit**2
        ):
            doubts.append(
                "The residual variance is zero: the terms give the response exactly. Check that "
                "the response varies within groups."
            )
    if family._restricted and (rows := sum(source.map(partial(_out_of_range, solution)))):
        doubts.append(
            f"With the {family.link} link, the mean of {rows:,} rows is at the edge of its range, "
            f"where standard errors are not valid. The {family.default_link} link avoids this."
        )
    return notes, doubts


def vanished(source: Source, solution: Solution) -> list[str]:
    """A note for each random network that is zero in every row."""
    model = solution.model
    specs = enumerate(model.layout.random, start=1 + len(model.networks))
    terms = {place: f"({s.network.label} | {s.group})" for place, s in specs if s.network}
    if not terms:
        return []
    rows = model.prepare(source.sample)
    return [
        f"The network in {term} has shrunk to zero. Its shape means nothing, and the term can be "
        "removed."
        for place, term in terms.items()
        if model.value(place, solution.params, rows).abs().max()
        < _NEGLIGIBLE_SD * model.unit_of(place)
    ]


def _typical_sd(model: Model, params: Tensor, group: str) -> float:
    """The root mean square loading, which in whitened coordinates is the parameters' norm."""
    linear = [p for p in model.factors[group] if isinstance(model.terms[p], RandomLinear)]
    return float(
        np.sqrt(
            sum(float((model.unit_of(p) * params[model.slices[p]]).square().sum()) for p in linear)
        )
    )


def _out_of_range(solution: Solution, design: Design) -> int:
    """Rows at the edge. Laplace cannot see an edge that the random effects reach, so those too."""
    model, link = solution.model, solution.model.family.link
    predictor = model.predictor(solution.params, model.prepare(design))
    variance = sum((z.square().sum(dim=1) for z in predictor.loadings), 0 * predictor.fixed)
    margin = 1e-6 * model.unit + (0 if solution.integrator.knows_error else 2 * variance.sqrt())
    low, high = predictor.fixed - margin, predictor.fixed + margin
    inside = low > 0
    if link.name == "log" or (link.name == "inverse" and model.family.support == "real"):
        inside = (high < 0) | (inside & (link.name != "log"))
    if model.family.support == "binomial":
        inside &= torch.maximum(link.mean(low), link.mean(high)) < 1
    return int((~inside).sum())


def _listing(names: list[str]) -> str:
    return ", ".join(map(repr, names[:10])) + (f" and {len(names) - 10} more" if names[10:] else "")
