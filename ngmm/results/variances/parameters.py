"""The one list of a fit's variance parameters, which every table of them reads."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from ngmm.families.arguments import MAIN
from ngmm.fitting.subsample import subsample
from ngmm.fitting.uncertainty.profile import Quantity
from ngmm.results.record.fit import Fit
from ngmm.results.record.names import in_part
from ngmm.results.variances.covariances import term_covariance
from ngmm.terms.linear import RandomLinear

RESIDUAL = "Residual"  # stands in the place of a grouping factor
_ROWS = 20_000  # over which a random network's root mean square is differentiated
_TINY = 1e-150  # keeps the correlation with an effect of no variance from dividing by zero


@dataclass(frozen=True)
class VarianceParameter:
    """A standard deviation, a correlation, or anything else that describes a random term."""

    part: str
    group: str
    kind: str  # such as "sd" or "corr"
    effects: tuple[str, ...]
    estimate: float  # exactly 0 on that boundary, and NaN for a correlation with such an effect
    quantity: Quantity | None  # as a function of the parameters, with its range; None if unknown

    @property
    def term(self) -> str:
        """Its name within its group, as in "sd(Days)"."""
        return f"{self.kind}({', '.join(self.effects)})"

    @property
    def label(self) -> str:
        """Its name among all of a fit's, as in "sd(Days | Subject)"."""
        name = f"{self.kind}({', '.join(self.effects)} | {self.group})"
        return in_part(self.term if self.is_residual else name, self.part)

    @property
    def is_residual(self) -> bool:
        return (self.group, self.effects) == (RESIDUAL, ("residual",))


def variance_parameters(fit: Fit) -> list[VarianceParameter]:
    """List the parameters of each random term in turn, and then of any normal residual.

    `variance_components`, `tidy` and `bootstrap` show whatever is listed here.
    """
    model = fit.model
    found: list[VarianceParameter] = []
    for place, term in enumerate(model.random):
        found += (_linear_term if isinstance(term, RandomLinear) else _network)(fit, place)
    if model.has_dispersion and model.family.normal_scale:
        sd = Quantity(lambda params: (params[-1] / 2).exp(), model.unit, 0)
        estimate = math.sqrt(fit.dispersion)
        found.append(VarianceParameter(MAIN, RESIDUAL, "sd", ("residual",), estimate, sd))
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
