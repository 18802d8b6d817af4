"""Shares of the variance on the scale of the link, after Nakagawa, Johnson and Schielzeth."""

import math

import numpy as np
import pandas as pd
import torch

from ngmm.results.fitted import Fitted

# The variances of the logistic, normal and Gumbel errors behind one binary trial.
_LATENT = {"logit": math.pi**2 / 3, "probit": 1.0, "cloglog": math.pi**2 / 6}


def icc(fit: Fitted, group: str | None) -> float:
    fit._rows("icc()")
    chosen = fit._factors(group, "icc()")
    _, random, residual = _components(fit)
    return sum(random[name] for name in chosen) / (sum(random.values()) + residual)


def r2(fit: Fitted) -> pd.Series:
    fit._rows("r2()")
    fixed, random, residual = _components(fit)
    explained = fixed + sum(random.values())
    return pd.Series({"marginal": fixed, "conditional": explained}) / (explained + residual)


def _components(fit: Fitted) -> tuple[float, dict[str, float], float]:
    """The variance of f over the rows, each factor's mean variance, and the response's own."""
    model, design = fit._model, fit._design
    predictor = model.predictor(fit._solution.params, model.prepare(design))
    fixed = predictor.fixed.numpy() - design.offset
    random = {
        group: float(np.average(loadings.square().sum(1).numpy(), weights=design.count))
        for group, loadings in zip(model.layout.groups, predictor.loadings, strict=True)
    }
    return float(np.cov(fixed, aweights=design.count, ddof=0)), random, _residual(fit)


def _residual(fit: Fitted) -> float:
    family, design, params = fit._model.family, fit._design, fit._solution.params
    link = family.link
    if family.support == "binomial" and link.name in _LATENT:
        return _LATENT[link.name]
    mean = params.new_tensor(np.average(design.y, weights=design.count * design.weight))
    variance = float(family.variance(mean, fit._model.dispersion(params)))
    if family.support in ("real", "positive"):
        variance *= float(np.average(1 / design.weight, weights=design.count))
    if link.name == "identity":
        return variance
    if link.name == "log":
        return math.log1p(variance / float(mean) ** 2)
    step = 1e-6 * mean
    return variance * float(torch.square((link(mean + step) - link(mean - step)) / (2 * step)))
