"""The data columns whose effects can be shown, and the values at which to show them."""

import ast
from collections.abc import Iterable
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from ngmm.families.arguments import MAIN
from ngmm.formula import Table
from ngmm.formula.encodings.linear import CodedVariable
from ngmm.formula.plan import columns_of
from ngmm.results.record.fit import Fit

_STEP_FUNCTIONS = {"floor", "ceil", "round", "rint", "trunc", "sign", "isin", "between", "digitize"}
_FEW_VALUES = 10
_TAIL = 0.005  # of the rows at each end, where one outlier would stretch a whole curve


def fixed_columns(fit: Fit, aliased: bool = False) -> list[str]:
    """Return what the networks and the linear terms read, but no images, which cannot be varied.

    With `aliased`, the terms that were dropped as collinear count too.
    """
    layout = fit.model.layout
    linear = compress(
        layout.part(fit.part).fixed_columns, fit.model.linear_of(fit.part).kept | aliased
    )
    read = [*(spec.columns for spec in layout.networks if spec.part == fit.part), *linear]
    kinds = fit.encoder.predictors
    return [name for name in dict.fromkeys(c for r in read for c in r) if kinds[name] != "image"]


def random_columns(fit: Fit, group: str) -> list[str]:
    """Return what a grouping factor's slopes and networks read."""
    blocks = [x.block for x in fit.encoder.plan.random if (x.group, x.part) == (group, fit.part)]
    return list(dict.fromkeys(columns_of(v for block in blocks for v in block.variables)))


def check_columns(fit: Fit, names: Iterable[Any], aliased: bool = False) -> None:
    """Raise an error unless all the names are among `fixed_columns`."""
    known, whole = (
        fixed_columns(fit, aliased),
        "model" if fit.part == MAIN else f"{fit.part} formula",
    )
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise ValueError(
                f"{name!r} is not a column of numbers, dates or labels in the fixed part of the "
                f"{whole}. Choose from: {', '.join(map(repr, known)) or 'none'}."
            )


def is_categorical(fit: Fit, name: str) -> bool:
    """Return whether a column holds labels. True and False count as labels."""
    kind = fit.encoder.predictors[name]
    if kind == "numeric" and fit.table is not None:
        return fit.table.values(name).dtype.kind == "b"
    return kind == "categorical"


def is_stepped(fit: Fit, name: str) -> bool:
    """Return whether some term jumps as the column moves, as `I(x > 3)` and `floor(x)` do."""
    variables = (v for block in fit.encoder.plan.blocks() for v in block.variables)
    return any(
        v.levels is not None or any(map(_jumps, ast.walk(v.expression.tree)))
        for v in variables
        if name in v.expression.columns
    )


def _jumps(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return ast.unparse(node.func).rpartition(".")[2] in _STEP_FUNCTIONS
    return isinstance(node, ast.Compare | ast.FloorDiv | ast.Mod)


def offset_columns(fit: Fit) -> list[str]:
    """Return the columns that the exposure and the offsets of any formula read."""
    given = (fit.encoder.arguments[name] for name in ("offset", "exposure"))
    return [*filter(None, given), *columns_of(fit.encoder.plan.all_offsets)]


def own_offset_columns(fit: Fit) -> list[str]:
    """Return those of `offset_columns` that add to this part's predictor."""
    plan = fit.encoder.plan
    if fit.part != MAIN:
        return columns_of(plan.parts[fit.part].offsets)
    given = (plan.arguments.get(name) for name in ("offset", "exposure"))
    return [*filter(None, given), *columns_of(plan.offsets)]


def spans_constant(fit: Fit) -> bool:
    """Return whether the main formula's columns add up to a constant, as those of `0 + a` do."""
    linear = fit.encoder.plan.fixed

    def is_whole(part: CodedVariable) -> bool:
        variable = linear.variables[part.variable]
        if variable.levels is not None:
            return len(part.suffixes) == len(variable.levels)
        return len(part.suffixes) >= len(variable.suffixes) + (not variable.spans_intercept)

    if any(all(map(is_whole, parts)) for parts in linear.products):
        return True
    if fit.table is None or not linear.products:
        return False
    whitened = fit.design.fixed @ fit.model.linear.whitening.numpy()
    return bool(np.allclose(whitened @ np.linalg.lstsq(whitened, np.ones(len(whitened)))[0], 1))


def observed(table: Table, name: str) -> pd.Series:
    values = table.values(name)
    assert isinstance(values, pd.Series)
    return values.dropna()


def distinct(table: Table, name: str) -> pd.Index:
    """Return the values that occur, in order."""
    return pd.Index(observed(table, name).drop_duplicates().sort_values().tolist())


def default_grid(fit: Fit, table: Table, name: str, points: int = 50) -> pd.Index:
    """Return every level, or every value if they are few, or else steps over the data's bulk."""
    values = distinct(table, name)
    if is_categorical(fit, name) or len(values) <= _FEW_VALUES:
        return values
    if is_stepped(fit, name):  # Values in between may be levels that were never seen.
        return values[np.linspace(0, len(values) - 1, points).round().astype(int)].unique()
    low, high = observed(table, name).quantile([_TAIL, 1 - _TAIL], interpolation="nearest")
    low, high = (low, high) if low < high else (values[0], values[-1])
    return pd.Index([low + (high - low) * share for share in np.linspace(0, 1, points)])
