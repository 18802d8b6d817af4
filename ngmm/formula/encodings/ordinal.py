"""A response of ordered categories."""

import pandas as pd

from ngmm.errors import DataError
from ngmm.formula.data import labels
from ngmm.formula.data.table import Table
from ngmm.formula.language.expression import Expression
from ngmm.formula.values.variables import Variable, learn_variable

MOST_CATEGORIES = 100


def check_order(expression: Expression, table: Table) -> None:
    """For a table that is still unread: a column must declare its order, or hold numbers."""
    if expression.is_column and table.is_unordered(expression.name):
        levels = labels.factorize(table.column(expression.name))[1]
        if levels.dtype.kind not in "biuf" or not levels.is_monotonic_increasing:
            raise _unordered(expression.name, levels)


def learn_categories(expression: Expression, table: Table) -> Variable:
    """The order is that of numbers, of an ordered categorical, or of `C(y, levels=[...])`."""
    variable, name = learn_variable(expression, table, as_labels=True), expression.name
    levels = variable.levels
    assert levels is not None
    column = table.values(name) if expression.is_column else None
    if isinstance(column, pd.Series) and isinstance(column.array, pd.Categorical):
        if len(empty := column.array.categories.difference(levels, sort=False)):
            raise DataError(
                f"The response '{name}' has no row in its category {labels.show(empty)}, so the "
                "thresholds around it cannot be estimated. Drop the category, as "
                ".cat.remove_unused_categories() does."
            )
    elif levels.dtype.kind not in "biuf" and not (expression.is_factor and "levels=" in name):
        raise _unordered(name, levels)
    return _few(variable)


def _unordered(name: str, levels: pd.Index) -> DataError:
    return DataError(
        f"The response '{name}' has the labels {labels.show(levels)}, in no stated order. Give "
        "one, as in pd.Categorical(y, categories=['low', 'middle', 'high'], ordered=True)."
    )


def _few(variable: Variable) -> Variable:
    assert variable.levels is not None
    if len(variable.levels) > MOST_CATEGORIES:
        raise DataError(
            f"The response '{variable.name}' has {len(variable.levels):,} different values, and an "
            f"ordinal one may have {MOST_CATEGORIES}. Group them, or choose a continuous family."
        )
    return variable
