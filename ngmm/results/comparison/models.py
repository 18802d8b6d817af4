"""What a comparison needs to know of a fit, whether ours or statsmodels'."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from ngmm.families import Family, Gaussian
from ngmm.families.arguments import MAIN
from ngmm.families.lookup import as_family
from ngmm.families.support import WITH_ZERO
from ngmm.formula.design import PartColumns
from ngmm.priors.base import Prior
from ngmm.results.comparison.structures import Structure, structures
from ngmm.results.record.fit import Fit


class Block(NamedTuple):
    """One set of correlated effects of a grouping factor."""

    part: str
    codes: np.ndarray  # (rows,)
    columns: np.ndarray  # (rows, effects)
    prior: Prior | None = None  # None for independent normal effects


@dataclass(frozen=True)
class Arrays:
    """The rows behind a likelihood."""

    index: pd.Index
    y: np.ndarray  # (rows,) a binomial's successes
    weight: np.ndarray  # (rows,) variance weights, or trials
    count: np.ndarray  # (rows,) frequency weights
    offset: np.ndarray  # (rows,)
    fixed: np.ndarray  # (rows, columns)
    blocks: list[Block] | None  # None if unknown
    parts: dict[str, PartColumns] = field(default_factory=dict)  # by `glmm`'s argument
    structures: list[Structure] = field(default_factory=list)

    def take(self, rows: np.ndarray) -> "Arrays":
        blocks = self.blocks and [
            x._replace(codes=x.codes[rows], columns=x.columns[rows]) for x in self.blocks
        ]
        parts = {name: part.take(rows) for name, part in self.parts.items()}
        arrays = (self.y, self.weight, self.count, self.offset, self.fixed)
        y, weight, count, offset, fixed = (x[rows] for x in arrays)
        linked = [x.take(rows) for x in self.structures]
        return Arrays(self.index[rows], y, weight, count, offset, fixed, blocks, parts, linked)


@dataclass(frozen=True)
class ComparedModel:
    """One row of a comparison: a likelihood, and what decides which others it compares with."""

    formula: str
    response: str | None
    family: Family
    llf: float
    edf: float
    nobs: float
    arrays: Arrays | None  # None where the rows are not at hand
    linear: bool = True
    reml: bool = False
    laplace: bool = False
    converged: bool = True
    doubts: tuple[str, ...] = ()
    has_atom: bool = False  # whether it is a density but for a mass at zero
    label: str = ""  # of its row in the table


def read_model(fit: Any) -> ComparedModel:
    """Describe the record of one of our fits, or the results of one of statsmodels'."""
    if isinstance(fit, Fit):
        return _ours(fit)
    kinds = {kind.__name__ for kind in type(getattr(fit, "model", None)).__mro__}
    if type(fit).__module__.startswith("statsmodels.") and "GEE" not in kinds:
        for kind, read in (("MixedLM", _mixed), ("GLM", _glm), ("WLS", _least_squares)):
            if kind in kinds and hasattr(fit, "llf"):
                return read(fit)
    raise TypeError(
        f"compare() takes the results of ngmm.glmm, or of statsmodels' GLM, OLS, WLS or MixedLM, "
        f"not a {type(fit).__name__}. Pass fitted models, as in compare(first, second)."
    )


def _ours(fit: Fit) -> ComparedModel:
    arrays, linear = None, not fit.is_neural
    if fit.table is not None:
        design, blocks = fit.design, []
        for spec, z in zip(fit.model.layout.random, design.random, strict=True):
            if isinstance(z, np.ndarray) and spec.group in design.codes:
                parts = [z] if spec.correlated else np.hsplit(z, z.shape[1])
                codes, prior = design.codes[spec.group], fit.model.priors.get(spec.group)
                blocks += [Block(spec.part, codes, part, prior) for part in parts]
        y = _observed(fit.family, design.y, design.weight)
        if (categories := fit.encoder.categories) is not None and categories.dtype.kind in "biuf":
            y = categories.to_numpy(float)[y.astype(np.int64)]
        further = dict(zip(fit.model.layout.arguments, design.parts.values(), strict=True))
        sides = (design.weight, design.count, design.offset)
        arrays = Arrays(fit.table.index, y, *sides, design.fixed, blocks, further, structures(fit))
    solution = fit.solution
    laplace = not solution.integrator.knows_error and solution.error != 0
    facts = (
        solution.loglik,
        solution.edf,
        fit.estimate.nobs,
        arrays,
        linear,
        fit.reml,
        laplace,
        fit.converged,
    )
    extras = [f"{k} {x}" for k, x in fit.encoder.part_formulas.items()]
    extras += [f"random= for {name}" for name in fit.model.layout.priors]
    extras += [f"learned effects for {name}" for name in fit.model.layout.learned]
    formula = "; ".join([fit.encoder.formula, *extras])
    support = fit.model.density.support
    return ComparedModel(
        formula,
        fit.encoder.response,
        fit.model.family,
        *facts,
        doubts=solution.doubts,
        has_atom=support in WITH_ZERO.values(),
    )


def _observed(family: Family, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return np.round(y * weight) if family.support == "binomial" else y


def _foreign(
    fit: Any, family: Family, llf: float, edf: float, sides: dict[str, Any], **facts: Any
) -> ComparedModel:
    model, ones = fit.model, np.ones(len(fit.model.endog))
    labels = model.data.row_labels
    index = pd.RangeIndex(len(ones)) if labels is None else labels
    sides = {"weight": ones, "count": ones, "offset": 0 * ones, "blocks": [], **sides}
    y = _observed(family, np.asarray(model.endog, dtype=float), sides["weight"])
    arrays = Arrays(index, y, fixed=np.asarray(model.exog, dtype=float), **sides)
    formula = getattr(model, "formula", None)
    label = f"{type(model).__name__}{f'({formula})' if isinstance(formula, str) else ''}"
    return ComparedModel(label, None, family, llf, edf, arrays.count.sum(), arrays, **facts)


def _least_squares(fit: Any) -> ComparedModel:
    """statsmodels leaves the variance out of its count of parameters; we count it."""
    weight = fit.model.weights * np.ones(len(fit.model.endog))
    rank = np.linalg.matrix_rank(fit.model.exog)
    return _foreign(fit, Gaussian(), float(fit.llf), rank + 1, {"weight": weight})


def _mixed(fit: Any) -> ComparedModel:
    model, free = fit.model, fit.freepat
    edf = model.k_fe + model.k_re2 + model.k_vc
    if free is not None:
        edf = np.count_nonzero(free.get_packed(use_sqrt=False, has_fe=True))
    plain = free is None and model.k_vc == 0
    blocks = [Block(MAIN, pd.factorize(model.groups)[0], model.exog_re)] if plain else None
    facts = {"reml": bool(model.reml), "converged": bool(fit.converged)}
    return _foreign(fit, Gaussian(), float(fit.llf), edf + 1, {"blocks": blocks}, **facts)


def _glm(fit: Any) -> ComparedModel:
    """Its `llf` takes the dispersion from Pearson's statistic, and so is not the maximum."""
    from scipy.optimize import minimize_scalar

    model, family = fit.model, as_family(fit.model.family)
    weight, count = model.var_weights * model.n_trials * 1.0, model.freq_weights * 1.0
    arrays = (model.endog, np.asarray(model.family.link(fit.mu)), weight)
    y, eta, w = (torch.tensor(x, dtype=torch.float64) for x in arrays)

    def loss(log_dispersion: float) -> float:
        density = family.log_density(y, eta, w, y.new_tensor(log_dispersion).exp())
        return -float(count @ density.numpy())

    if family.fixed_dispersion is None:
        start = math.log(fit.pearson_chi2 / count.sum())
        llf = -minimize_scalar(loss, bracket=(start - 1, start)).fun
    else:
        llf = -loss(math.log(family.fixed_dispersion))
    offsets = (getattr(model, name, None) for name in ("offset", "exposure"))  # It keeps the log.
    offset = sum((x for x in offsets if x is not None), np.zeros(len(y)))
    edf = np.linalg.matrix_rank(model.exog) + (family.fixed_dispersion is None)
    sides = {"weight": weight, "count": count, "offset": offset}
    return _foreign(fit, family, llf, edf, sides, converged=bool(getattr(fit, "converged", True)))
