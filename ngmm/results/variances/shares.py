"""Shares of the variance on the scale of the link, after Nakagawa, Johnson and Schielzeth."""

import math

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ngmm.families.arguments import DISPERSION, MAIN, ZERO
from ngmm.families.links import Link
from ngmm.priors.neighbours import Leroux
from ngmm.results.record.fit import Fit
from ngmm.results.record.priors import has_correlated_residuals, process_places
from ngmm.results.variances.covariances import term_sd
from ngmm.results.variances.residuals import noise_variances

# The variances of the logistic, normal and Gumbel errors behind one binary trial.
_LATENT = {"logit": math.pi**2 / 3, "probit": 1.0, "cloglog": math.pi**2 / 6}


def icc(fit: Fit, group: str | None) -> float:
    fit.require_table("icc()")
    if not (known := list(fit.model.factors)):
        raise ValueError("icc() needs a random term, such as (1 | g). This fit has none.")
    if group is not None and group not in known:
        raise ValueError(f"group must be one of {', '.join(map(repr, known))}, not {group!r}.")
    _, random, residual = _components(fit)
    chosen = known if group is None else [group]
    return sum(random[name] for name in chosen) / (sum(random.values()) + residual)


def r2(fit: Fit) -> pd.Series:
    fit.require_table("r2()")
    fixed, random, residual = _components(fit)
    explained = fixed + sum(random.values())
    return pd.Series({"marginal": fixed, "conditional": explained}) / (explained + residual)


def _components(fit: Fit) -> tuple[float, dict[str, float], float]:
    """The variance of f over the rows, each factor's mean variance, and the response's own."""
    model, design = fit.model, fit.design
    predictor = model.predictor(fit.solution.params, model.prepare(design))
    fixed = predictor.fixed.numpy() - design.offset
    random = {}
    for group, loadings in zip(model.integrated, predictor.loadings, strict=True):
        own = loadings[:, [part == MAIN for part in model.targets(group)]]
        random[group] = float(np.average(own.square().sum(1).numpy(), weights=design.count))
        random[group] *= _level_variance(fit, group)
    if model.folded:
        random[model.folded] = term_sd(fit, process_places(fit)[model.folded]) ** 2
    dispersion = predictor.arguments().dispersion
    if has_correlated_residuals(fit):
        dispersion = dispersion.flatten() * noise_variances(fit)
    if DISPERSION in model.parts or has_correlated_residuals(fit):
        dispersion = dispersion.new_tensor(np.average(dispersion.numpy(), weights=design.count))
    return float(np.cov(fixed, aweights=design.count, ddof=0)), random, _residual(fit, dispersion)


def _level_variance(fit: Fit, group: str) -> float:
    """Return the variance that a factor's prior gives a typical level, before its loading."""
    if not isinstance(prior := fit.model.priors.get(group), Leroux):
        return 1.0 if prior is None else prior.typical_variance
    own = fit.solution.params[fit.model.prior_slices[group]]
    return prior.variance_between(own, fit.n_groups[group])


def _residual(fit: Fit, dispersion: Tensor) -> float:
    """Of the family without its zero part."""
    family, design = fit.family, fit.design
    link, weights = family.link, design.count * design.weight
    mean = dispersion.new_tensor(np.average(design.y, weights=weights))
    if ZERO in fit.model.parts:
        chance = fit.forecaster.predict(fit.require_table("this"), ZERO, "marginal")
        mean /= 1 - np.average(chance, weights=weights)
    if family.support in ("binomial", "ordinal") and link.name in _LATENT:
        between = family.chance_variance(mean, dispersion)
        return _LATENT[link.name] + (_on_link(link, mean, float(between)) if between else 0)
    variance = float(family.variance(mean, dispersion))
    if family.support not in ("count", "binomial"):
        variance *= float(np.average(1 / design.weight, weights=design.count))
    return _on_link(link, mean, variance)


def _on_link(link: Link, mean: Tensor, variance: float) -> float:
    if link.name == "identity":
        return variance
    if link.name == "log":
        return math.log1p(variance / float(mean) ** 2)
    step = 1e-6 * mean
    return variance * float(torch.square((link(mean + step) - link(mean - step)) / (2 * step)))
