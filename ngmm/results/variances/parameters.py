"""The one list of a fit's variance parameters, which every table of them reads."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from ngmm.families.arguments import MAIN
from ngmm.fitting.subsample import subsample
from ngmm.fitting.uncertainty.profile import Quantity
from ngmm.priors.neighbours import Leroux
from ngmm.results.record.fit import Fit
from ngmm.results.record.priors import has_correlated_residuals
from ngmm.results.variances.covariances import term_covariance
from ngmm.results.variances.record import RESIDUAL, VarianceParameter
from ngmm.results.variances.residuals import arms, bounded, residual_parameters
from ngmm.terms.linear import RandomLinear

_ROWS = 20_000  # over which a random network's root mean square is differentiated
_TINY = 1e-150  # keeps the correlation with an effect of no variance from dividing by zero


def variance_parameters(fit: Fit) -> list[VarianceParameter]:
    """List the parameters of each random term in turn, and then of any normal residual.

    `variance_components`, `tidy` and `bootstrap` show whatever is listed here.
    """
    model = fit.model
    found: list[VarianceParameter] = []
    for place, term in enumerate(model.random):
        own = list((_linear_term if isinstance(term, RandomLinear) else _network)(fit, place))
        name = model.layout.random[place].group
        if name in model.layout.processes:
            own = [replace(x, group=model.layout.processes[name].label, effects=()) for x in own]
        found += own
        if name in model.priors and 1 + len(model.networks) + place == model.factors[name][-1]:
            found += _prior(fit, name, model.layout.random[place].part, found)
    if has_correlated_residuals(fit):
        found += [x for arm in arms(fit) for x in residual_parameters(arm)]
    elif model.has_dispersion and model.family.normal_scale:
        sd = Quantity(lambda params: (params[-1] / 2).exp(), model.unit, 0)
        estimate = math.sqrt(fit.dispersion)
        found.append(VarianceParameter(MAIN, RESIDUAL, "sd", ("residual",), estimate, sd))
    return found


def _prior(
    fit: Fit, name: str, part: str, earlier: list[VarianceParameter]
) -> list[VarianceParameter]:
    """List what a factor's prior reports, such as a range. With no variance, that is unknown."""
    model, found = fit.model, []
    prior, own = model.priors[name], model.prior_slices[name]
    group = model.layout.processes[name].label if name in model.layout.processes else name
    is_absent = not any(
        x.estimate for x in earlier if (x.part, x.group, x.kind) == (part, group, "sd")
    )

    def reported(kind: str, params: Tensor) -> Tensor:
        return prior.report(params[own])[kind]

    for kind, value in prior.report(fit.solution.params[own]).items():
        quantity = bounded(kind, partial(reported, kind), float(value))
        quantity = replace(quantity, low=0) if isinstance(prior, Leroux) else quantity
        known = (math.nan, None) if is_absent else (float(value), quantity)
        found.append(VarianceParameter(part, group, kind, (), *known))
    return found


def _linear_term(fit: Fit, place: int) -> Iterator[VarianceParameter]:
    """List the standard deviations and correlations of one of `layout.random`."""
    model, position = fit.model, 1 + len(fit.model.networks) + place
    spec, term = model.layout.random[place], model.random[place]
    own, unit = model.slices[position], model.unit_of(position)
    assert isinstance(term, RandomLinear)

    def root(k: int, params: Tensor) -> Tensor:
        return term.whitening[k] @ term.factor(params[own])

    def sd(k: int, params: Tensor) -> Tensor:
        return unit * root(k, params).norm()

    def correlation(j: int, k: int, params: Tensor) -> Tensor:
        return torch.cosine_similarity(root(j, params), root(k, params), 0, _TINY)

    covariance = term_covariance(fit, place)
    sds, named = np.sqrt(covariance.diagonal()), partial(VarianceParameter, spec.part, spec.group)
    kept = np.flatnonzero(term.whitening.any(dim=1).numpy()).tolist()
    for k in kept:
        quantity = Quantity(partial(sd, k), unit * float(term.whitening[k].norm()), 0)
        yield named("sd", (spec.names[k],), float(sds[k]), quantity)
    for j, k in combinations(kept if spec.correlated else (), 2):
        estimate = covariance[j, k] / (sds[j] * sds[k]) if sds[j] * sds[k] else math.nan
        quantity = Quantity(partial(correlation, j, k), 1.0, -1, 1)
        yield named("corr", (spec.names[j], spec.names[k]), float(estimate), quantity)


def _network(fit: Fit, place: int) -> Iterator[VarianceParameter]:
    """List a random network's root mean square. It is linearised, as a Wald interval allows."""
    model, params, spec = fit.model, fit.solution.params, fit.model.layout.random[place]
    position, term = 1 + len(model.networks) + place, model.random[place]
    sd = fit.rows.spreads[place].typical if place in fit.rows.spreads else math.nan
    quantity, slope, own = None, torch.zeros_like(params), model.slices[position]
    if fit.table is not None:
        if term.size:
            rows = model.prepare(subsample(fit.design, _ROWS, 0))
            values = model.unit_of(position) * model.value(position, params, rows)
            tangents = term.tangents(params[own], rows.prepared[position])
            for value, (x, by) in zip(values.T, tangents, strict=True):
                slope.index_add_(0, own.start + by, value @ x / (len(x) * sd))
        quantity = Quantity(lambda at: sd + slope @ (at - params), sd, 0)
    yield VarianceParameter(spec.part, spec.group, "sd", spec.names[:1], sd, quantity)
