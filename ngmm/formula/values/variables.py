"""An expression together with what the training rows taught about it."""

import ast
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ngmm.errors import DataError, FormulaError
from ngmm.formula import limits
from ngmm.formula.data import labels
from ngmm.formula.data.columns import Column, Kind, holes, kind_of
from ngmm.formula.data.numeric import as_floats, not_numbers, require
from ngmm.formula.data.table import Table
from ngmm.formula.language.expression import Expression, called
from ngmm.formula.values import transforms
from ngmm.formula.values.evaluation import TICKS, Memory, compute, evaluate

_DESCRIBED = {"numeric": "numbers", "categorical": "labels", "date": "dates", "image": "images"}


@dataclass(frozen=True)
class Variable:
    """Its methods take tables that have no holes in the columns it reads."""

    expression: Expression
    kind: Kind  # of its value
    column_kinds: tuple[Kind, ...]  # of the columns it reads
    memory: Memory
    suffixes: tuple[str, ...] = ("",)  # of its columns' names: a basis has several
    levels: pd.Index | None = None  # of a categorical value
    date_ticks: bool = False  # older files have coefficients of as.numeric(date) in storage ticks

    @property
    def name(self) -> str:
        return self.expression.name

    @property
    def spans_intercept(self) -> bool:
        """Whether its columns add up to 1: a factor's, or B-splines that keep their first."""
        is_whole_basis = called(self.expression.tree) == "bs" and self.suffixes[0] == "[0]"
        return self.levels is not None or is_whole_basis

    def value(self, table: Table) -> Column | pd.DataFrame:
        if self.kind != "categorical" or not self.expression.is_direct:
            for name, kind in zip(self.expression.columns, self.column_kinds, strict=True):
                _check_kind(name, table.values(name), kind)
        memory: Memory = self.memory | ({TICKS: {}} if self.date_ticks else {})
        return evaluate(self.expression, table, memory)

    def is_boolean(self, table: Table) -> bool:
        """Whether its values are True and False, which are stored as numbers."""
        is_one_number = self.kind == "numeric" and self.suffixes == ("",)
        return is_one_number and self.value(table).dtype.kind == "b"

    def numbers(self, table: Table) -> np.ndarray:
        """Finite floats, (rows, suffixes), which may share the table's memory."""
        if not len(table):
            return np.empty((0, len(self.suffixes)))
        value = self.value(table)
        if isinstance(value, pd.DataFrame):
            numbers = value.to_numpy(dtype=np.float64)
        else:
            numbers = as_floats(self.name, value)[:, None]
        remedy = "Correct or drop such rows"
        remedy += "." if self.expression.is_column else ", or change the term so that it is finite."
        require(np.isfinite(numbers), f"'{self.name}'", numbers, table, remedy)
        return numbers

    def codes(self, table: Table) -> tuple[np.ndarray, pd.Index]:
        """Each row's level, and the labels not seen at fit, which are coded after the levels."""
        assert self.levels is not None
        if not len(table):
            return np.empty(0, dtype=np.int64), self.levels[:0]
        codes, found = _factorize(self.expression, self.value(table), table)
        positions = labels.match(self.name, self.levels, found).astype(np.int64)
        unseen = positions < 0
        positions[unseen] = len(self.levels) + np.arange(unseen.sum())
        return positions[codes], found[unseen]


def learn_variable(expression: Expression, table: Table, as_labels: bool = False) -> Variable:
    """`as_labels` reads the value as categories whatever its type."""
    kinds = tuple(kind_of(table.values(name)) for name in expression.columns)
    memory: Memory = {}
    value = evaluate(expression, table, memory)
    if expression.unknown_calls() or any(
        isinstance(node, ast.Subscript) for node in ast.walk(expression.tree)
    ):
        _check_row_by_row(expression, table, memory, value)
    if as_labels or expression.is_factor or (value.ndim == 1 and kind_of(value) == "categorical"):  # type: ignore[arg-type]
        levels = _factorize(expression, value, table)[1]
        if not expression.is_direct:
            levels = labels.whole_if_possible(levels)
        variable = Variable(expression, "categorical", kinds, memory, levels=levels)
        return _with_chosen_levels(variable, table)
    if isinstance(value, pd.DataFrame):
        return Variable(expression, "numeric", kinds, memory, tuple(f"[{c}]" for c in value))
    return Variable(expression, kind_of(value), kinds, memory)


def present(expression: Expression, table: Table) -> np.ndarray:
    """The rows that have every column the expression reads."""
    return ~np.logical_or.reduce([holes(table.values(name)) for name in expression.columns])


def contrasts(variable: Variable, table: Table) -> tuple[tuple[str, ...], np.ndarray] | None:
    """The coding that `C(x, contrasts)` asks for, if any."""
    chosen = _factor_options(variable, table).get("contrasts")
    assert variable.levels is not None
    if chosen is None or len(variable.levels) < 2:
        return None
    if isinstance(base := getattr(chosen, "base", None), str | int | float):
        place = labels.match(variable.name, variable.levels, pd.Index([base]))[0]
        chosen = chosen if place < 0 else replace(chosen, base=variable.levels.tolist()[place])
    try:
        return transforms.contrast_coding(chosen, variable.levels.tolist())
    except (ValueError, TypeError, LookupError) as error:
        raise FormulaError(
            f"The contrasts of '{variable.name}' do not suit its levels, "
            f"{labels.show(variable.levels)}: {error} Write, say, C(x, Treatment('level'))."
        ) from error


def _check_kind(name: str, column: Column, kind: Kind) -> None:
    found = kind_of(column)
    if found != kind and kind == "numeric":
        if found != "categorical":
            raise not_numbers(name, column)
        as_floats(name, column)
    elif found != kind:
        raise DataError(
            f"Column '{name}' held {_DESCRIBED[kind]} at fit, but now holds {_DESCRIBED[found]}. "
            f"Convert it{' with pd.to_datetime' if kind == 'date' else ''}."
        )


def _factorize(
    expression: Expression, value: Column | pd.DataFrame, table: Table
) -> tuple[np.ndarray, pd.Index]:
    if not isinstance(value, pd.Series):
        raise DataError(f"'{expression.name}' has many values a row. Use a column of labels.")
    if value.dtype.kind == "f":
        numbers = value.to_numpy()
        remedy = "That cannot be a label: correct or drop such rows."
        require(np.isfinite(numbers), f"'{expression.name}'", numbers, table, remedy)
    codes, found = labels.factorize(value)
    if codes.min() < 0:
        raise DataError(
            f"'{expression.name}' has no value in {table.row(codes.argmin())}. "
            "Compute it as a column of the data."
        )
    return codes, found


def _factor_options(variable: Variable, table: Table) -> dict[str, Any]:
    expression, tree = variable.expression, variable.expression.tree
    if not (isinstance(tree, ast.Call) and expression.is_factor):
        return {}
    nodes = {str(keyword.arg): keyword.value for keyword in tree.keywords}
    if len(tree.args) > 2 or set(nodes) - {"contrasts", "levels"}:
        raise FormulaError(f"Cannot read '{variable.name}'. Write C(x, contrasts, levels=[...]).")
    if len(tree.args) == 2:
        nodes["contrasts"] = tree.args[1]
    return {name: compute(expression, node, table, {}) for name, node in nodes.items()}


def _with_chosen_levels(variable: Variable, table: Table) -> Variable:
    chosen, found = _factor_options(variable, table).get("levels"), variable.levels
    assert found is not None
    if chosen is None:
        return variable
    if not isinstance(chosen, list) or len(chosen) > limits.MATRIX_COLUMNS:
        raise FormulaError(f"levels= in '{variable.name}' must be a list, such as ['a', 'b'].")
    order = labels.match(variable.name, pd.Index(chosen).unique(), found)
    if (order < 0).any():
        raise DataError(
            f"'{variable.name}' meets {labels.show(found[order < 0])} in the data. "
            "Add them to levels=, or drop those rows."
        )
    return replace(variable, levels=found[np.argsort(order)])


def _check_row_by_row(expression: Expression, table: Table, memory: Memory, value: Any) -> None:
    """Refuse cumsum, rank and the like: new data could not be encoded as the training data were."""
    backwards = np.arange(len(table))[::-1]
    for rows in (backwards[::2], backwards[:1], backwards[-1:]):
        again = evaluate(expression, table.select(expression.columns).take(rows), dict(memory))
        first, second = np.asarray(value)[rows], np.asarray(again)
        if first.shape != second.shape:
            same = False
        elif first.dtype.kind == second.dtype.kind == "f":
            same = np.allclose(first, second, rtol=1e-10, atol=0, equal_nan=True)
        else:
            same = bool(((first == second) | pd.isna(first)).all())
        if not same:
            raise FormulaError(
                f"The value of '{expression.name}' in a row depends on the other rows, so it "
                "could not be repeated on new data. Compute it as a column of the data."
            )
