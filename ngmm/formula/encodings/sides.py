"""Offsets, exposures and weights: the arguments that stand beside the formula."""

from typing import Any

import numpy as np

from ngmm.errors import DataError
from ngmm.formula.data.columns import kind_of
from ngmm.formula.data.numeric import as_floats, not_numbers, require
from ngmm.formula.data.table import Table, check_aligned
from ngmm.formula.encodings.response import is_count

ARGUMENTS = ("offset", "exposure", "freq_weights", "var_weights")
WEIGHTS = ("freq_weights", "var_weights")


def reserved(argument: str) -> str:
    """The column that holds an argument which was given as an array."""
    return f"<{argument}>"


def attach(table: Table, argument: str, value: Any) -> tuple[Table, str]:
    """The table with the argument among its columns, and that column's name."""
    if isinstance(value, str):
        return table, value
    check_aligned(f"{argument}=", value, table.index)
    return table.assign({reserved(argument): value}), reserved(argument)


def read(table: Table, argument: str, column: str, are_trials: bool = False) -> np.ndarray:
    """The argument's checked values, on rows that have no holes."""
    if not len(table):
        return np.empty(0)
    values = floats(table, column)
    what = argument if column == reserved(argument) else f"{argument} '{column}'"
    good, needed = np.isfinite(values), "finite"
    if argument == "exposure":
        good, needed = good & (values > 0), "finite and above 0, because its log is the offset"
    elif argument in WEIGHTS:
        good, needed = good & (values >= 0), "finite and not negative"
    require(good, what, values, table, f"It must be {needed}. Correct or drop such rows.")
    if are_trials:
        remedy = "For a binomial response these are the trials, so they must be whole numbers."
        require(is_count(values), what, values, table, remedy)
        return np.round(values)
    return values.copy()


def floats(table: Table, column: str) -> np.ndarray:
    values = table.values(column)
    if kind_of(values) == "date":
        raise not_numbers(column, values)
    return as_floats(column, values)


def weightless(table: Table, columns: dict[str, str]) -> np.ndarray:
    """The rows with a weight of zero. Nothing else in them is looked at."""
    zero = np.zeros(len(table), dtype=bool)
    for argument in WEIGHTS:
        if argument in columns:
            zero |= floats(table, columns[argument]) == 0
    return zero


def require_present(table: Table, argument: str, column: str) -> None:
    if column in table.columns:
        return
    if column != reserved(argument):
        raise DataError(
            f"The data have no column '{column}', which the model reads as {argument}. Add it."
        )
    remedy = "" if argument in WEIGHTS else f"Pass {argument}= for these rows too, or fit"
    raise DataError(
        f"{argument} was given as an array at fit, so it cannot be read from new data. "
        f"{remedy or 'Fit'} with a column's name, as in {argument}='name'."
    )
