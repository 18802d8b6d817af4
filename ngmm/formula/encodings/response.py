"""The response, checked against the family's support."""

import ast
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ngmm.errors import DataError, FormulaError
from ngmm.formula.data import labels
from ngmm.formula.data.columns import clean, kind_of
from ngmm.formula.data.numeric import as_floats, mistyped_text, not_numbers, require
from ngmm.formula.data.table import Table
from ngmm.formula.design import Support
from ngmm.formula.encodings.ordinal import learn_categories
from ngmm.formula.language.expression import Expression
from ngmm.formula.language.syntax import Formula
from ngmm.formula.values.variables import Variable, learn_variable

_SQUEEZE = "move the n values off the ends with (y * (n - 1) + 0.5) / n"
_RANGES: dict[str, tuple[Callable[[np.ndarray], np.ndarray], str]] = {
    "positive": (
        lambda y: y > 0,
        "This family needs values above 0: drop such rows, or choose another family. "
        "For exact zeros, add hurdle='~ 1' or use family='tweedie'.",
    ),
    "nonnegative": (
        lambda y: y >= 0,
        "This model needs values of 0 or more: drop such rows, or choose another family.",
    ),
    "unit": (
        lambda y: (y > 0) & (y < 1),
        "The beta family needs values strictly between 0 and 1. For exact zeros add hurdle='~ 1'; "
        f"for successes in trials use family='beta_binomial'; or {_SQUEEZE}.",
    ),
    "unit_or_zero": (
        lambda y: (y >= 0) & (y < 1),
        "The beta family with hurdle= needs values from 0 to below 1. If only ones occur at the "
        f"ends, model 1 - y; or {_SQUEEZE}.",
    ),
}


@dataclass(frozen=True)
class ResponseEncoding:
    name: str
    support: Support
    outcomes: tuple[Variable, ...]  # the response, or successes and failures
    total: Variable | None  # n, in cbind(s, n - s)

    @property
    def is_pair(self) -> bool:
        return len(self.outcomes) == 2

    @property
    def levels(self) -> pd.Index | None:
        return self.outcomes[0].levels

    @property
    def trial_variables(self) -> tuple[Variable, ...]:
        """The variables that add up to the trials of a cbind response."""
        return (self.total,) if self.total else self.outcomes if self.is_pair else ()

    def trials(self, table: Table) -> np.ndarray:
        return np.sum([_counts(variable, table) for variable in self.trial_variables], axis=0)

    def tried(self, table: Table, with_outcomes: bool) -> np.ndarray:
        """The rows of a cbind response that have trials."""
        # The counts are checked first, or 3 successes in 0 trials would just be left out.
        for outcome in self.outcomes if with_outcomes else ():
            _counts(outcome, table)
        return self.trials(table) > 0

    def encode(self, table: Table, weight: np.ndarray, weighted: bool) -> np.ndarray:
        """`weight` is positive; `weighted` says whether the user gave it."""
        outcome, what = self.outcomes[0], f"The response '{self.name}'"
        if self.is_pair:
            return _counts(outcome, table) / weight
        if self.levels is not None:
            codes, unseen = outcome.codes(table)
            self._refuse(unseen)
            return codes.astype(np.float64)
        y = outcome.numbers(table)[:, 0].copy()
        if self.support in _RANGES:
            is_allowed, remedy = _RANGES[self.support]
            require(is_allowed(y), what, y, table, remedy)
        elif self.support == "count":
            remedy = (
                "This family needs counts: 0, 1, 2, ... For a rate, give the count with "
                "exposure=; for a measurement, use Gamma or Gaussian."
            )
            require(is_count(y), what, y, table, remedy)
            return np.round(y)
        elif self.support == "binomial":
            return _proportions(what, y, weight, weighted, table)
        return y

    def encode_values(self, values: Any) -> np.ndarray:
        """Labels, bools or numbers as floats of the same shape. Missing values become NaN."""
        array = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
        column = clean(self.name, array.reshape(-1))
        if self.levels is not None and isinstance(column, pd.Series):
            codes, found = labels.factorize(column)
            positions = labels.match(self.name, self.levels, found)
            if (positions >= 0).all():
                return np.append(positions, np.nan)[codes].reshape(array.shape)
            is_chance = self.support == "binomial" and kind_of(column) == "numeric"
            if not is_chance or found.min() < 0 or found.max() > 1:
                self._refuse(found[positions < 0])
        if kind_of(column) == "date":
            raise not_numbers(self.name, column)
        return as_floats(self.name, column).reshape(array.shape).copy()

    def _refuse(self, unseen: pd.Index) -> None:
        if len(unseen):
            raise DataError(
                f"The response '{self.name}' had the labels {labels.show(self.levels)} at fit, "
                f"but now has {labels.show(unseen)}. Recode or drop those rows."
            )


def learn_response(formula: Formula, support: Support, table: Table) -> ResponseEncoding:
    name = str(formula.response)
    if len(formula.outcomes) == 2:
        total = _total(*formula.outcomes)
        outcomes = tuple(learn_number(outcome, table) for outcome in formula.outcomes)
        return ResponseEncoding(
            name, support, outcomes, learn_number(total, table) if total else None
        )
    expression = formula.outcomes[0]
    if support == "ordinal":
        return ResponseEncoding(name, support, (learn_categories(expression, table),), None)
    if support != "binomial":
        _refuse_two_labels(expression, table)
        return ResponseEncoding(name, support, (learn_number(expression, table),), None)
    outcome = learn_variable(expression, table)
    if outcome.levels is None:
        outcome = learn_number(expression, table)
    elif len(outcome.levels) == 1:
        raise constant(name, labels.show(outcome.levels))
    elif len(outcome.levels) > 2:
        if expression.is_column and mistyped_text(expression.name, table.values(expression.name)):
            raise not_numbers(expression.name, table.values(expression.name))
        raise DataError(
            f"The response '{name}' has {len(outcome.levels):,} labels, "
            f"{labels.show(outcome.levels)}, but a binomial response has two. Merge or drop "
            f"labels, or model one against the rest: {name} == {labels.show(outcome.levels[-1:])} ~"
        )
    return ResponseEncoding(name, support, (outcome,), None)


def _refuse_two_labels(expression: Expression, table: Table) -> None:
    column = table.values(expression.columns[0])
    if expression.is_column and kind_of(column) == "categorical":
        found = labels.factorize(column)[1]
        if len(found) == 2 and found.dtype.kind not in "biuf":
            raise DataError(
                f"The response '{expression.name}' has two labels, {labels.show(found)}, but this "
                "family needs numbers. Pass family='binomial'."
            )


def learn_number(expression: Expression, table: Table) -> Variable:
    """A variable that must be one number a row: a response, an offset or a weight."""
    variable = learn_variable(expression, table)
    if len(variable.suffixes) > 1 or expression.is_factor:
        raise FormulaError(f"'{expression.name}' must be one number a row here. Use a column.")
    if variable.kind == "numeric":
        return variable
    value: Any = variable.value(table)
    if variable.kind != "categorical":
        raise not_numbers(variable.name, value)
    as_floats(variable.name, value)  # Categories that are numbers pass.
    kinds = ("numeric",) if expression.is_column else variable.column_kinds
    return Variable(expression, "numeric", kinds, variable.memory)  # type: ignore[arg-type]


def constant(name: str, value: str) -> DataError:
    return DataError(
        f"The response '{name}' is constant: {value} in every row used, so there is nothing to "
        "explain. Check the column, and which rows were kept."
    )


def is_count(values: np.ndarray) -> np.ndarray:
    """Whole and not negative, but for the rounding that arithmetic leaves."""
    nearest = np.round(values)
    return (nearest >= 0) & (np.abs(values - nearest) <= 1e-8 + 1e-14 * nearest)


def _counts(variable: Variable, table: Table) -> np.ndarray:
    values = variable.numbers(table)[:, 0]
    remedy = "cbind(successes, failures) takes counts: 0, 1, 2, ... Correct or drop such rows."
    require(is_count(values), f"'{variable.name}'", values, table, remedy)
    return np.round(values)


def _proportions(
    what: str, y: np.ndarray, trials: np.ndarray, weighted: bool, table: Table
) -> np.ndarray:
    remedy = (
        "A binomial response lies between 0 and 1. For counts write cbind(successes, failures); "
        "for two codes such as 1 and 2, factor(y)."
    )
    require((y >= 0) & (y <= 1), what, y, table, remedy)
    successes = np.round(y * trials)
    # Proportions are often stored to a few decimals, or in single precision.
    slack = np.clip(5e-5 * trials, 1e-3, 0.05) + 1e-7 * trials if weighted else 1e-8
    remedy = (
        "Times var_weights, the trials, that is not a whole number of successes"
        if weighted
        else "A proportion needs its number of trials: give var_weights="
    )
    remedy += "; or write cbind(successes, failures)."
    require(np.abs(y * trials - successes) <= slack, what, y, table, remedy)
    return successes / trials


def _total(first: Expression, second: Expression) -> Expression | None:
    """n, if one count is written as n minus the other."""
    for count, rest in ((first, second), (second, first)):
        tree = rest.tree
        if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Sub):
            sides = (tree.left, tree.right)
            read_columns = all(any(map(rest.column_at, ast.walk(side))) for side in sides)
            if read_columns and rest.part(tree.right) == count:
                return rest.part(tree.left)
    return None
