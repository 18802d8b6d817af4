"""Standard errors and Wald intervals of variance parameters, and of the family's own."""

import math

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ngmm.fitting.linear.covariance import invert
from ngmm.fitting.objectives.objective import Likelihood
from ngmm.results.record.coefficients import critical
from ngmm.results.record.fit import Fit
from ngmm.results.variances.record import VarianceParameter

_COLUMNS = ["estimate", "se", "lower", "upper"]
_WIDEST = 10.0  # a larger margin, in a logarithm, shows a parameter that is at its boundary
_STEP = 1e-4  # in an unconstrained parameter, for a central difference


def parameter_covariance(fit: Fit) -> Tensor | None:
    """Return the covariance of all parameters. Under Adam it takes the networks as known."""
    if fit.solution.covariance is not None or fit.table is None:
        return fit.solution.covariance
    likelihood = Likelihood(fit.model, fit.design, fit.estimate.settings.method)
    information = likelihood.evaluate(fit.solution.params).information
    assert information is not None
    return invert(information)


def wald_table(
    fit: Fit, parameters: list[VarianceParameter], covariance: Tensor | None, level: float
) -> pd.DataFrame:
    """Return a row for each parameter, whose interval is found where its range has no ends.

    That is the log scale for a standard deviation, and Fisher's for a correlation. At a boundary
    there is no standard error, and no interval.
    """
    rows = [[x.estimate, *_wald(fit, x, covariance, level)] for x in parameters]
    return pd.DataFrame(rows, [x.label for x in parameters], _COLUMNS, float)


def _wald(
    fit: Fit, parameter: VarianceParameter, covariance: Tensor | None, level: float
) -> list[float]:
    quantity, value = parameter.quantity, parameter.estimate
    if quantity is None or covariance is None or not quantity.low < value < quantity.high:
        return [math.nan] * 3
    gradient = quantity.derivatives(fit.solution.params)[1]
    used = gradient != 0  # another parameter may have no variance
    se = float((gradient[used] @ covariance[used][:, used] @ gradient[used]).sqrt())
    margins = np.array([-se, se]) * critical(np.inf, level)
    if math.isinf(quantity.low):
        return [se, *(value + margins)]
    below, above = value - quantity.low, quantity.high - value
    margins *= 1 / below + 1 / above  # in the log of below / above
    if not 0 < margins[1] < _WIDEST * (1 + math.isfinite(above)):
        return [math.nan] * 3
    if math.isinf(above):
        return [se, *(quantity.low + below * np.exp(margins))]
    return [se, *(quantity.low + (below + above) / (1 + above / below * np.exp(-margins)))]


def family_values(fit: Fit, params: Tensor) -> dict[str, float]:
    """Return the family's estimated shapes, and the dispersion if the rows share one."""
    model = fit.model
    found: dict[str, float] = {}
    if model.shape_names:
        found |= model.family.at_estimates(params[model.shape_slice], None).shape_values
    if model.has_dispersion:
        found["alpha" if model.family.support == "count" else "scale"] = float(params[-1].exp())
    return found


def family_table(fit: Fit, covariance: Tensor | None, level: float) -> pd.DataFrame:
    """Return a row for each of `family_values`, which are each monotone in one parameter."""
    params, rows = fit.solution.params, {}
    values = family_values(fit, params)
    places = [*range(len(params))[fit.model.shape_slice], len(params) - 1]
    shared = places[-1:] * fit.model.has_dispersion
    places = places[: len(values) - len(shared)] + shared
    for place, (name, value) in zip(places, values.items(), strict=True):
        se = math.nan if covariance is None else float(covariance[place, place].sqrt())
        rows[name] = [value, math.nan, math.nan, math.nan]
        if 0 < (margin := se * float(critical(np.inf, level))) < _WIDEST:
            axis = (torch.arange(len(params)) == place).double()
            steps = (-_STEP, _STEP, -margin, margin)
            down, up, *ends = (family_values(fit, params + x * axis)[name] for x in steps)
            rows[name] = [value, se * abs(up - down) / (2 * _STEP), *sorted(ends)]
    return pd.DataFrame.from_dict(rows, "index", float, _COLUMNS)
