"""The record of a fit as the fields of a saved file, and back."""

from typing import Any

import pandas as pd

from ngmm.fitting.estimate import Estimate
from ngmm.formula import Encoder
from ngmm.results.record.fit import Fit
from ngmm.results.record.rows import RowSummary, Spread


def to_state(fit: Fit, data: bool) -> dict[str, Any]:
    """Return what a saved file holds. Only "data" has a value for each training row."""
    table = fit.table if data else None
    state = {
        "estimate": fit.estimate,
        "encoder": fit.encoder,
        "posteriors": None,
        "spreads": tuple((place, tuple(x)) for place, x in fit.rows.spreads.items()),
        "null_spaces": None,
        "checks": None,
        "booleans": None,
        "linearity": (),
        "data": table,
    }
    if table is None:
        rows = fit.rows.summarised()
        checks = None if rows.checks is None else rows.checks.to_dict("split")
        state |= {"posteriors": rows.posteriors.stored(), "null_spaces": rows.null_spaces}
        state |= {"checks": checks, "booleans": rows.booleans}
        state["linearity"] = tuple(rows.linearity.items())
    return state


def from_state(state: dict[str, Any]) -> Fit:
    """Return the record that `to_state` described, in this release or an earlier one."""
    from ngmm.prediction import restore
    from ngmm.prediction.estimability import null_spaces

    estimate, encoder, checks = state["estimate"], state["encoder"], state["checks"]
    if not (isinstance(estimate, Estimate) and isinstance(encoder, Encoder)):
        raise TypeError("its estimate or its encoder is something else")
    spreads = {place: Spread(*values) for place, values in state["spreads"]}
    if state["data"] is not None:
        return Fit.of(estimate, encoder, state["data"])
    rows = RowSummary(
        restore(estimate.solution, state["posteriors"]),
        state["null_spaces"] or null_spaces(estimate.solution.model, None),
        spreads,
        None if checks is None else pd.DataFrame(**checks).rename_axis("check"),
        state["booleans"],
        dict(state["linearity"]),
    )
    return Fit(estimate, encoder, rows)
