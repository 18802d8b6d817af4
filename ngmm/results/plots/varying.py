"""How the effect of a network's multiplier changes with each of the network's inputs."""

from typing import Any

import pandas as pd

from ngmm.results.record.columns import default_grid
from ngmm.results.record.fit import Fit
from ngmm.results.tables.means.contrasts import contrasts

_POINTS, _MOST_PANELS = 60, 6


def varying_effects(
    views: list[Fit], columns: Any, level: float
) -> list[tuple[Fit, str, str, pd.DataFrame]]:
    """Each panel's formula, input, label and curve; only for the inputs among `columns`, if any."""
    found, wanted = [], columns if isinstance(columns, list) else [columns]
    for view in views:
        specs = (x for x in view.model.layout.networks if x.part == view.part and len(x.by) == 1)
        for by, name in dict.fromkeys((x.by[0], name) for x in specs for name in x.columns):
            if by == name or not (columns is None or name in wanted or by in wanted):
                continue
            at = {name: default_grid(view, view.require_table("plot_effects()"), name, _POINTS)}
            table = contrasts(view, by, name, at, "observed", "link", level, "control", "none")
            for label, curve in pd.DataFrame(table).groupby(level=1, sort=False):
                frame = curve.droplevel(1).reset_index(allow_duplicates=True)
                found.append((view, name, f"effect of {by}: {label}", frame))
    return found[:_MOST_PANELS]
