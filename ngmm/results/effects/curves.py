"""The linear predictor as some columns move, averaged over the data's other columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ngmm.formula import Table
from ngmm.results.effects.averages import OUTPUTS, average, grid_of
from ngmm.results.record.coefficients import check_share
from ngmm.results.record.columns import check_columns, fixed_columns, offset_columns
from ngmm.results.record.doubts import warn_of_doubts
from ngmm.results.record.fit import Fit

PROBABILITIES = "probabilities"


def effect(
    fit: Fit,
    column: str | Sequence[str],
    at: Any,
    level: float,
    most_rows: int | None = None,
    by_category: bool = False,
) -> pd.DataFrame:
    """Return the table of `effect()`.

    `most_rows` averages over a fixed sample of the rows, which is enough for a picture.
    """
    check_share("level", level, 0.95)
    names: list[Any] = list(column) if isinstance(column, list | tuple) else [column]
    check_columns(fit, names)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"column takes a name, or a list of different names, not {column!r}.")
    table = fit.require_table("effect()")
    warn_of_doubts(fit)
    grid = grid_of(fit, table, names, at)
    averages = average(fit, grid, *_background(fit, table, names, most_rows), by_category)
    if len(lost := grid[~averages.estimable(fit)]):
        first = ", ".join(f"{name} = {value}" for name, value in lost.iloc[0].items())
        more = f" and {len(lost) - 1:,} more" if len(lost) > 1 else ""
        fit.estimability.warn(f"The effect at {first}{more}")
    taken = (*OUTPUTS, *["category"] * by_category)
    grid = grid.rename(columns={name: f"{name}_" for name in taken})
    if by_category:
        grid = grid.merge(pd.DataFrame({"category": fit.encoder.categories}), how="cross")
    return pd.concat([grid, averages.table(fit, level, averages.df(fit))], axis=1)


def _background(
    fit: Fit, table: Table, names: list[str], most_rows: int | None
) -> tuple[Table, np.ndarray]:
    """Return the rows that differ in the other columns, and each one's share of the data."""
    keys, count = np.zeros(len(table), dtype=np.int64), fit.design.count
    if any(spec.image for spec in fit.model.layout.networks):
        keys = np.arange(len(table))
    for name in {*fixed_columns(fit), *offset_columns(fit)} - set(names):
        keys = pd.factorize(keys * (len(table) + 1) + pd.factorize(table.values(name))[0])[0]
    rows, row_weights = (
        np.unique(keys, return_index=True)[1],
        np.bincount(keys, count) / count.sum(),
    )
    if most_rows is not None and len(rows) > most_rows:
        draws = np.random.default_rng(0).multinomial(most_rows, row_weights)
        rows, row_weights = rows[draws > 0], draws[draws > 0] / most_rows
    return table.take(rows), row_weights
