"""The reference grid of estimated marginal means (Searle, Speed and Milliken, 1980)."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ngmm.errors import DataError
from ngmm.formula import Table
from ngmm.results.effects.averages import Averages, average, grid_of
from ngmm.results.record import columns as known
from ngmm.results.record.fit import Fit

_MOST_CELLS = 200_000
_POINTS = 11  # of a number whose values were not given


def names_of(columns: Any) -> list[str]:
    return (
        [] if columns is None else list(columns) if isinstance(columns, list | tuple) else [columns]
    )


def is_factor(fit: Fit, table: Table, name: str) -> bool:
    """As in emmeans, a number with two values counts as one."""
    return known.is_categorical(fit, name) or len(known.distinct(table, name)) <= 2


def mean_of(fit: Fit, table: Table, name: str) -> Any:
    values = known.observed(table, name)
    return (
        values.mean()
        if values.dtype.kind in "mM"
        else np.average(values, weights=fit.design.count[values.index])
    )


def marginal_means(
    fit: Fit, names: list[str], at: Mapping[str, Any], weights: str
) -> tuple[pd.DataFrame, Averages, list[str]]:
    """Each combination of the named columns, the predictor's mean there, and notes."""
    if weights not in ("equal", "observed"):
        raise ValueError(f"weights must be 'equal' or 'observed', not {weights!r}.")
    table, offsets = fit.require_table("a table of means"), known.offset_columns(fit)
    known.check_columns(fit, [*names, *(name for name in at if name not in offsets)])
    if not names or len(set(names)) < len(names):
        raise ValueError(f"Name each column once, either first or in by=, not {names}.")
    if images := [spec.label for spec in fit.model.layout.networks if spec.image]:
        raise ValueError(f"{images[0]} has no mean image. Use effect(), which averages over rows.")
    shown = {x: at[x] if x in at else known.default_grid(fit, table, x, _POINTS) for x in names}
    others = [x for x in dict.fromkeys([*known.fixed_columns(fit), *offsets]) if x not in names]
    factors = [x for x in others if x not in (*at, *offsets) and is_factor(fit, table, x)]
    numbers = {x: mean_of(fit, table, x) for x in others if x not in (*at, *factors)}
    cells, shares = _cells(fit, table, factors, weights)
    if given := {x: at[x] for x in others if x in at}:
        fixed = grid_of(fit, table, list(given), given)
        cells, shares = cells.merge(fixed, how="cross"), np.repeat(shares, len(fixed))
    background = table.take(np.zeros(len(cells), dtype=np.int64))
    background = background.assign({**{x: cells[x].array for x in cells}, **numbers})
    grid = grid_of(fit, table, names, shown)
    notes = [f"Averaged over the levels of {', '.join(factors)}, with {weights} weights."] * bool(
        factors
    )
    if held := [
        f"{x} = {_show(value)}" for x, value in numbers.items() if x in known.fixed_columns(fit)
    ]:
        notes.append(f"Held at their means: {', '.join(held)}.")
    return grid, average(fit, grid, background, shares / shares.sum()), notes


def _cells(
    fit: Fit, table: Table, factors: list[str], weights: str
) -> tuple[pd.DataFrame, np.ndarray]:
    if not factors:
        return pd.DataFrame(index=[0]), np.ones(1)
    if weights == "observed":
        rows = pd.DataFrame({name: table.values(name) for name in factors})
        counts = (
            pd.Series(fit.design.count).groupby([rows[x] for x in factors], observed=True).sum()
        )
        return counts.index.to_frame(index=False), counts.to_numpy()
    if (size := prod(len(known.distinct(table, name)) for name in factors)) > _MOST_CELLS:
        raise DataError(
            f"The other factors have {size:,} combinations, and the limit is {_MOST_CELLS:,}. Use "
            "weights='observed', or fix some with at=."
        )
    return grid_of(fit, table, factors, None), np.ones(size)


def _show(value: Any) -> str:
    return f"{round(value, 12):z.4g}" if isinstance(value, float) else str(value)
