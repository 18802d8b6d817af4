"""The value of an expression on a table. It sees the columns and the known functions only."""

import ast
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ngmm.errors import DataError, FormulaError
from ngmm.formula.data.columns import Column, clean, is_text, kind_of
from ngmm.formula.data.numeric import as_floats, not_numbers
from ngmm.formula.data.table import Table
from ngmm.formula.language import functions
from ngmm.formula.language.expression import Expression, called
from ngmm.formula.values import transforms

Memory = dict[str, dict[str, Any]]  # what each call learnt at fit, under "function@place"
TICKS = "ticks"  # a key in a `Memory` under which as.numeric() gives a date's stored integer

_OPERATORS: dict[type, Callable[..., Any]] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul},
    **{ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod},
    **{ast.Pow: np.float_power, ast.USub: operator.neg, ast.UAdd: operator.pos},
    **{ast.Not: np.logical_not, ast.Invert: np.logical_not},
    **{ast.And: np.logical_and, ast.Or: np.logical_or},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le},
    **{ast.Gt: operator.gt, ast.GtE: operator.ge},
    ast.In: lambda x, values: pd.Series(x).isin(values),
    ast.NotIn: lambda x, values: ~pd.Series(x).isin(values),
}


def evaluate(expression: Expression, table: Table, memory: Memory) -> Column | pd.DataFrame:
    """A clean column, or a frame for a basis. Of `C(x, ...)`, the value of x."""
    if expression.is_direct:
        return table.values(expression.columns[0])
    if (levels := expression.shared_levels) is not None:
        return pd.DataFrame(dict(zip(levels, map(table.values, expression.columns), strict=True)))
    value = compute(expression, expression.operand, table, memory)
    if np.ndim(value) not in (1, 2) or len(value) != len(table):
        raise FormulaError(
            f"'{expression.name}' does not give one value a row. Compute it as a column."
        )
    if np.ndim(value) == 2 and value.shape[1] > 1 or isinstance(value, pd.DataFrame):
        return pd.DataFrame(value)
    return clean(expression.name, value)


def compute(expression: Expression, node: ast.expr, table: Table, memory: Memory) -> Any:
    """The raw value of one node of the expression."""
    for name in expression.columns:
        if kind_of(table.values(name)) == "image":
            raise not_numbers(name, table.values(name))
    try:
        with np.errstate(all="ignore"):
            return _Evaluator(expression, table, memory).value(node)
    except (DataError, FormulaError):
        raise
    except Exception as error:  # The expression is the user's code: it can raise anything.
        for name in expression.columns:
            if is_text(table.values(name)) and isinstance(error, TypeError):
                reason = not_numbers(name, table.values(name))
                raise DataError(f"Cannot compute '{expression.name}'. {reason}") from error
        raise FormulaError(
            f"Cannot compute '{expression.name}': {str(error).rstrip('.')}. Correct the term, or "
            "compute it as a column of the data."
        ) from error


class _Evaluator:
    def __init__(self, expression: Expression, table: Table, memory: Memory) -> None:
        self.expression, self.table, self.memory = expression, table, memory
        self.places = {node: place for place, node in enumerate(ast.walk(expression.tree))}

    def value(self, node: ast.AST | None) -> Any:
        match node:
            case None:
                return None
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return self.name(node, name)
            case ast.Attribute(owner, attribute):
                return getattr(self.value(owner), attribute)
            case ast.List(items) | ast.Tuple(items):
                return [self.value(item) for item in items]
            case ast.Dict(keys, items):
                return {self.value(k): self.value(v) for k, v in zip(keys, items, strict=True)}
            case ast.Slice(lower, upper, step):
                return slice(self.value(lower), self.value(upper), self.value(step))
            case ast.Subscript(owner, key):
                return self.value(owner)[self.value(key)]
            case ast.UnaryOp(op, operand):
                return _OPERATORS[type(op)](_number(self.value(operand)))
            case ast.BinOp(left, op, right):
                return _OPERATORS[type(op)](_number(self.value(left)), _number(self.value(right)))
            case ast.BoolOp(op, items):
                return reduce(_OPERATORS[type(op)], (_number(self.value(x)) for x in items))
            case ast.Compare(left, ops, others):
                sides = [self.value(side) for side in (left, *others)]
                tests = (_compare(op, *sides[i : i + 2]) for i, op in enumerate(ops))
                return reduce(np.logical_and, tests)
        assert isinstance(node, ast.Call)
        return self.call(node)

    def name(self, node: ast.AST, name: str) -> Any:
        if (column := self.expression.column_at(node)) is None:
            return np if name == "np" else functions.PLAIN.get(name) or transforms.lookup(name)
        values = self.table.values(column)
        # Floats, because products of integers overflow; a copy, because a call may write to it.
        if kind_of(values) == "numeric":
            return pd.Series(as_floats(column, values), copy=True)
        # As categories, text would stay categories under a method that maps it to numbers.
        return pd.Series(np.asarray(values)) if is_text(values) else values.copy()

    def call(self, node: ast.Call) -> Any:
        name = called(node) or getattr(node.func, "attr", "")
        key = f"{name}@{self.places[node]}"
        if "summary" in self.memory.get(key, {}):
            return self.memory[key]["summary"]
        if called(node) == "as_numeric" and len(node.args) == 1 and not node.keywords:
            return self.as_numeric(node.args[0], key)
        args = [self.value(argument) for argument in node.args]
        options = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
        if called(node) in functions.STATEFUL:
            state = self.memory.get(key, {})
            result = transforms.transform(name, state, *args, **options)
            if state:
                self.memory[key] = state
            return result
        result = self.value(node.func)(*args, **options)
        # A summary such as mean(x) keeps its value from the fit, or a row's prediction would
        # depend on the rows beside it.
        is_summary = np.isscalar(result) or isinstance(result, pd.Timestamp | pd.Timedelta)
        reads_data = any(map(self.expression.column_at, ast.walk(node)))
        if reads_data and (is_summary or name in ("quantile", "percentile")):
            result = result if is_summary else np.asarray(result, dtype=np.float64)
            self.memory[key] = {"summary": result}
        return result

    def as_numeric(self, node: ast.expr, key: str) -> Any:
        """A date's days, the numbers that labels spell, or else a factor's places from 1."""
        column = self.expression.column_at(node)
        values = pd.Series(self.value(node) if column is None else self.table.values(column))
        if values.dtype.kind in "mM" and TICKS not in self.memory:
            return pd.Series(as_floats(self.expression.name, values), copy=True)
        if key not in self.memory:
            numbers = pd.to_numeric(pd.Series(np.asarray(values)), errors="coerce")
            if not numbers.isna().any():
                return numbers.astype(np.float64)
            if not getattr(values.dtype, "ordered", False):
                raise ValueError(
                    f"{values[numbers.isna().to_numpy()].iloc[0]!r} is no number, and the labels "
                    "have no order. Make the column an ordered categorical"
                )
            self.memory[key] = {"levels": [str(level) for level in values.cat.categories]}
        places = pd.Index(self.memory[key]["levels"]).get_indexer(values.astype(str))
        return np.where(places < 0, np.nan, places + 1.0)


def _number(value: Any) -> Any:
    """Arithmetic counts True as 1, and never repeats or joins text."""
    if isinstance(value, str | list) or getattr(value, "dtype", np.dtype(float)).kind in "OU":
        raise TypeError("arithmetic needs numbers")
    return value.astype(np.float64) if getattr(value, "dtype", None) == np.bool_ else value


def _compare(op: ast.cmpop, left: Any, right: Any) -> Any:
    """pandas calls text and numbers unequal in silence, which would give a constant column."""
    sorts = {_sort(left), _sort(right)}
    if sorts == {"text", "number"}:
        raise ValueError("it compares text with numbers")
    if all(isinstance(getattr(x, "dtype", None), pd.CategoricalDtype) for x in (left, right)):
        left, right = np.asarray(left), np.asarray(right)
    return _OPERATORS[type(op)](left, right)


def _sort(value: Any) -> str:
    if isinstance(value, list):
        return _sort(value[0]) if value else "other"
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        value = value.dtype.categories
    kind = value.dtype.kind if hasattr(value, "dtype") else np.asarray(value).dtype.kind
    return "number" if kind in "biuf" else "text" if kind in "OU" else "other"
