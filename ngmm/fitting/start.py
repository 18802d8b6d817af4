"""The linear model of a formula, and a place for its optimiser to start."""

import math
import operator
from dataclasses import replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from ngmm.errors import DataError
from ngmm.families import Family
from ngmm.fitting.conditioning import Roots, whitening
from ngmm.fitting.optimiser import maximise
from ngmm.fitting.source import Source
from ngmm.formula.design import RandomSpec
from ngmm.likelihood.choice import has_closed_form
from ngmm.terms.base import Term
from ngmm.terms.linear import Linear, RandomLinear
from ngmm.terms.model import Model
from ngmm.terms.placeholders import Constant


def start(source: Source, family: Family) -> tuple[Model, Tensor]:
    """Each fixed network is zero here, and each random one a random intercept."""
    layout, roots = source.layout, reduce(operator.add, source.map(Roots.of))
    columns, (ones, offset, y) = roots.fixed[:, :-3], roots.fixed[:, -3:].T
    mass = ones @ ones
    matrix = whitening(columns[:-3], mass, layout.fixed_names[:1] == ("Intercept",))
    basis = columns @ matrix

    if has_closed_form(family):
        coefficients = basis.T @ (y - offset) / mass
        unit = np.linalg.norm(y - offset - basis @ coefficients) / math.sqrt(mass)
        if not unit > 1e-13 * np.linalg.norm(y) / math.sqrt(mass):
            raise DataError(
                "The linear terms give the response exactly, so no variance is left to estimate. "
                "Check that no predictor is computed from the response."
            )
        dispersion = unit**2 * mass / source.nobs
    else:
        mean = y @ ones / mass
        spread = np.linalg.norm(y - mean * ones) / math.sqrt(mass)
        level, unit, dispersion = _typical(family, mean, spread, mass / source.nobs)
        coefficients = basis.T @ (level * ones - offset) / mass

    pairs = zip(layout.random, roots.random, strict=True)
    random = tuple(random_term(spec, root, mass) for spec, root in pairs)
    networks = tuple(Constant(free=False) for _ in layout.networks)
    model = Model(layout, family, float(unit), Linear(torch.from_numpy(matrix)), networks, random)

    plain = torch.from_numpy(coefficients / unit)
    if model.has_dispersion:
        plain = torch.cat([plain, plain.new_tensor([math.log(dispersion)])])
    if random and not has_closed_form(family):
        objective = source.objective(without_random(model), "auto")
        plain = maximise(objective, plain, rough=True).params
    if random and model.has_dispersion:  # the random effects will take some of it
        floor = math.log(0.1) if family.support == "count" else -math.inf
        plain[-1] = plain[-1].clamp(min=floor) - math.log(2)
    size = model.linear.size
    return model, torch.cat([plain[:size], random_start(model, 0.7), plain[size:]])


def without_random(model: Model) -> Model:
    return replace(model, layout=replace(model.layout, random=(), groups={}), random=())


def random_start(model: Model, total_sd: float) -> Tensor:
    """The random terms' parameters for independent effects of equal size."""
    sd = total_sd / math.sqrt(max(1, sum(term.outputs for term in model.random)))
    parts = [
        term.start(sd)
        if isinstance(term, RandomLinear)
        else torch.full((term.size,), sd, dtype=torch.float64)
        for term in model.random
    ]
    return torch.cat([torch.zeros(0, dtype=torch.float64), *parts])


def _typical(family: Family, mean: float, spread: float, weight: float) -> tuple[float, ...]:
    """The linear predictor at the response's mean, the size of an effect, and the dispersion."""
    link = family.link
    if link.name != "identity" and not mean > 1e-3 * spread and family.support == "real":
        mean = -abs(mean) - spread if link.name == "inverse" and mean < 0 else spread
    means = torch.tensor([mean, mean + 1e-6 * abs(mean or 1)], dtype=torch.float64)
    level, nearby = link(means).tolist()
    unit = abs(nearby - level) / float(means[1] - means[0]) * spread
    if family._restricted:
        unit = min(unit, 0.3 * abs(level))
    elif family.support in ("count", "binomial"):
        unit = 1.0
    elif link.name != "identity":
        unit = min(unit, 1.0)
    dispersion = 0.5
    if family.support != "count":
        dispersion = weight * spread**2 / float(family.variance(means[0], means.new_ones(())))
    return level, unit or 0.3 * abs(level), dispersion


def random_term(spec: RandomSpec, root: np.ndarray | None, mass: float) -> Term:
    if root is None:
        return Constant(free=True)
    if spec.correlated:
        matrix = whitening(root, mass, spec.names[0] == "Intercept")
    else:
        sizes = np.linalg.norm(root, axis=0) / math.sqrt(mass)
        matrix = np.eye(len(sizes))[:, sizes > 0] / sizes[sizes > 0]
    if not matrix.shape[1]:
        raise DataError(
            f"The random effect '{spec.names[0]}' of '{spec.group}' is zero in every row, so its "
            "variance cannot be estimated. Remove the term."
        )
    return RandomLinear(torch.from_numpy(matrix), spec.correlated)
