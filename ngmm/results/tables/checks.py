"""The table of `check()`."""

from typing import Any

import pandas as pd

from ngmm.errors import DataError
from ngmm.formula import Table, as_table
from ngmm.results.display.render import Summary
from ngmm.results.display.report import Report
from ngmm.results.record.doubts import doubt_notes
from ngmm.results.record.fit import Fit
from ngmm.results.record.priors import column_places

_MOST_AXES = 3


class Checks(Report):
    """A report whose advice is too long for a column, and so prints as notes."""

    def summary(self) -> Summary:
        if "advice" not in self:
            return super().summary()
        marked = self.assign(advice=["see below" * bool(x) for x in self["advice"]])
        notes = [*self.attrs.get("notes", ()), *map(str, filter(None, self["advice"]))]
        return Report.of(marked, self.attrs.get("title", ""), notes).summary()


def check_table(fit: Fit, coordinates: Any = None, data: Any = None) -> Checks:
    """Return the checks. Coordinates that the fit did not read are looked for in its `data`."""
    checks = fit.rows.checks
    if checks is None:
        checks = fit.require_rows("check()").checks
    if coordinates is not None:
        rows = fit.require_rows("check(coordinates=...)")
        names = list(coordinates) if isinstance(coordinates, list | tuple) else [coordinates]
        if not 0 < len(names) <= _MOST_AXES or not all(isinstance(x, str) for x in names):
            raise ValueError(
                f"coordinates= names one to three columns, as in ['x', 'y'], not {coordinates!r}."
            )
        places = column_places(_with_columns(fit, names, data), names)
        checks = pd.concat([checks, rows.checker.space(places, names)])
    return Checks.of(checks.copy(), "Checks of the residuals", doubt_notes(fit))


def _with_columns(fit: Fit, names: list[str], data: Any) -> Table:
    """Return the training rows, with these columns among theirs."""
    table = fit.require_table("check(coordinates=...)")
    if not (lacking := [x for x in names if x not in table.columns]):
        return table
    if data is not None:
        whole = as_table(data).select(names)
        if whole.index.is_unique:
            return whole.take(whole.index.get_indexer(table.index))
        if whole.index[fit.design.rows].equals(table.index):
            return whole.take(fit.design.rows)
    raise DataError(
        f"The fit holds no column '{lacking[0]}'. Fit it again to data that have it, with "
        "update(data=...), and check that."
    )
