"""The table of `contrasts()`."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ngmm.results.display.report import Report
from ngmm.results.record.coefficients import check_share, two_sided
from ngmm.results.record.columns import is_categorical
from ngmm.results.record.doubts import without_invalid_tests
from ngmm.results.record.fit import Fit
from ngmm.results.tables.means import weights as kinds
from ngmm.results.tables.means.grid import (
    given_values,
    is_factor,
    marginal_means,
    mean_of,
    names_of,
)
from ngmm.results.tables.means.multiplicity import adjust_family, check_adjustment
from ngmm.results.tables.means.scales import chosen_scale
from ngmm.results.tables.means.table import estimates, from_mean_threshold, index_of, report


def contrasts(
    fit: Fit,
    column: Any,
    by: Any,
    at: Any,
    weights: str,
    scale: str,
    level: float,
    method: Any,
    adjust: str | None,
) -> Report:
    """Return contrasts of the marginal means, adjusted within each level of `by`."""
    check_share("level", level, 0.95)
    kinds.check_method(method)
    is_custom = not isinstance(method, str)
    adjust = ("none" if is_custom else "tukey") if adjust is None else adjust
    check_adjustment(adjust)
    back, outer, inner = chosen_scale(fit, scale), names_of(by), names_of(column)
    at, table = given_values(column, at), fit.require_table("contrasts()")
    is_number = len(inner) == 1 and fit.encoder.predictors.get(inner[0]) in ("numeric", "date")
    is_number = is_number and not is_categorical(fit, inner[0])
    is_unit = is_number and not (is_custom or inner[0] in at or is_factor(fit, table, inner[0]))
    if is_unit:
        middle = mean_of(fit, table, inner[0])
        at[inner[0]] = [middle, middle + (1 if isinstance(middle, float) else pd.Timedelta(days=1))]
    found = marginal_means(fit, [*outer, *inner], at, weights)
    ratios = back.ratios if back else None
    rows = _rows(found.points, outer, inner, method, is_number, "/" if ratios else "-")

    averages, notes = found.averages, found.notes
    if not (are_contrasts := all(map(kinds.adds_to_zero, rows["weights"]))):
        if ratios:
            raise ValueError(
                "Weights that do not add up to 0 give no ratio. Use scale='link' for them."
            )
        averages = from_mean_threshold(fit, averages, notes)
    is_curved = (
        back is not None and not ratios and (back.inverse.steps or back.link.name != "identity")
    )
    if back is not None and not ratios:
        averages = averages.through(back)
    averages = averages.combined(_matrix(rows["weights"], len(found.points)))
    frame = estimates(
        fit, averages, level, notes, inner if are_contrasts and not is_curved else None
    )
    statistic = (frame["estimate"] / frame["se"]).to_numpy()
    frame["pvalue"] = two_sided(statistic, frame["df"].to_numpy())
    families = []
    for _, family in frame.groupby(rows["first"], sort=False):
        adjusted, remarks = adjust_family(family, adjust, method == "pairwise", level)
        families.append(adjusted)
        notes += remarks
    frame = without_invalid_tests(fit, pd.concat(families), averages.reads_infinite(fit))

    index = found.points[outer].take(rows["first"]).reset_index(drop=True)
    index.insert(len(outer), "contrast", "one more" if is_unit else rows["name"], True)
    frame = (ratios.back_transformed(frame) if ratios else frame).set_axis(index_of(index))
    what = "Contrasts" if is_custom else "Differences"
    if back and ratios:
        what = "Odds ratios" if back.link.name == "logit" else "Ratios"
    title = f"{what} by {', '.join(inner)}, with {100 * level:g}% intervals"
    return report(fit, frame, title, notes, back)


def _rows(
    points: pd.DataFrame,
    outer: list[str],
    inner: list[str],
    method: Any,
    is_number: bool,
    sign: str,
) -> pd.DataFrame:
    """Return each contrast's name, its weights by place in `points`, and its family's first place.

    Under nesting, the families hold different levels.
    """
    rows, points = [], points.drop_duplicates()
    keys = points[outer] if outer else pd.DataFrame({"all": 0}, points.index)
    for _, family in points.groupby([keys[x] for x in keys], sort=False):
        if isinstance(method, str):
            named = kinds.differences(family[inner], method, is_number, sign)
        else:
            named = kinds.custom(family[inner], method)
        places = family.index
        rows += [(name, {places[k]: x for k, x in own.items()}, places[0]) for name, own in named]
    if not rows:
        raise ValueError(f"A contrast needs two values of {inner}, but there is one. Give at=.")
    return pd.DataFrame(rows, columns=["name", "weights", "first"])


def _matrix(weights: pd.Series, size: int) -> sparse.csr_array:
    entries = [(x, row, place) for row, own in enumerate(weights) for place, x in own.items()]
    values, rows, places = map(np.array, zip(*entries, strict=True))
    return sparse.csr_array((values, (rows, places)), shape=(len(weights), size))
