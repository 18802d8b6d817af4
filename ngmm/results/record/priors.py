"""What a fit's processes, relatives and correlated residuals have in common."""

from typing import Any

import numpy as np
import pandas as pd

from ngmm.errors import DataError
from ngmm.formula import Table
from ngmm.formula.design import ProcessSpec
from ngmm.formula.encodings.coordinates import learn_coordinates
from ngmm.formula.language.parser import parse
from ngmm.formula.language.scanner import quote
from ngmm.priors.base import RESIDUAL
from ngmm.results.record.fit import Fit


def process_places(fit: Fit) -> dict[str, int]:
    """Return the place in `layout.random` of each process of the formulas, by its name."""
    layout = fit.model.layout
    return {x.group: k for k, x in enumerate(layout.random) if x.group in layout.processes}


def placed_rows(fit: Fit) -> Any:
    """Return what has the training rows' `codes` and `coordinates`, of a correlated fit."""
    return fit.design if fit.table is not None else sites(fit)


def sites(fit: Fit) -> Any:
    """Return the `Sites` of a correlated fit, which it keeps even without its rows."""
    return fit.rows.posteriors.stored()


def groups_with_rows(fit: Fit) -> dict[str, int]:
    """Count each factor's groups, less the relatives and areas that have no rows."""
    related = fit.model.layout.priors if fit.model.is_correlated else ()
    return fit.n_groups | {x: len(np.unique(placed_rows(fit).codes[x])) for x in related}


def range_unit(spec: ProcessSpec) -> str:
    """Return the unit of a process's range, or nothing where it is that of the user's numbers."""
    return "km" if spec.sphere else "days" if spec.is_date else ""


def time_labels(fit: Fit, name: str, times: np.ndarray) -> pd.Index:
    """Return some coordinates of a process in time as the user's visits, dates or numbers."""
    encoding = fit.encoder.plan.processes[name]
    spec = encoding.spec
    if spec.visits is not None:
        return spec.visits[times.astype(np.int64)].rename(spec.axes[0])
    if spec.is_date:
        dates, table = encoding.dates(times).rename(spec.axes[0]), fit.table
        if table is not None and spec.axes[0] in table.columns:
            zone = getattr(table.values(spec.axes[0]).dtype, "tz", None)
            return dates if zone is None else dates.tz_localize("UTC").tz_convert(zone)
        return dates
    is_whole = np.array_equal(times, times.round()) and np.abs(times).max() < 2**53
    return pd.Index(times.astype(np.int64) if is_whole else times, name=spec.axes[0])


def column_places(table: Table, names: list[str]) -> np.ndarray:
    """Return some columns of times or places as (rows, axes), read as a process would read them."""
    columns = [table.values(name) for name in names]
    for name, values in zip(names, columns, strict=True):
        if pd.isna(values).any():
            raise DataError(f"Some rows have no '{name}', so they cannot be placed. Drop them.")
    kind = "ar1" if len(names) == 1 and columns[0].dtype.kind not in "iufmM" else "matern"
    (bar,) = parse(f"~ {kind}({', '.join(map(quote, names))})").bars
    return learn_coordinates(bar, table).encode(table, is_needed=True)


def has_correlated_residuals(fit: Fit) -> bool:
    """Return whether the fit was given `residual=`."""
    return RESIDUAL in fit.model.priors
