"""The tables of `means()` and `trends()`, and what they share with `contrasts()`."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse

from ngmm.families.arguments import MAIN, ZERO
from ngmm.results.display.report import Report
from ngmm.results.effects.averages import Averages, grid_of
from ngmm.results.record import columns as known
from ngmm.results.record.coefficients import check_share
from ngmm.results.record.doubts import doubt_notes
from ngmm.results.record.fit import Fit
from ngmm.results.tables.means.grid import given_values, marginal_means, mean_of, names_of, show
from ngmm.results.tables.means.scales import ResponseScale, chosen_scale, scale_notes

_ORDER = ["estimate", "se", "df", "lower", "upper"]
_STEP = 1e-3  # of a column's spread: large enough for networks in single precision


def means(
    fit: Fit, column: Any, by: Any, at: Any, weights: str, scale: str, level: float
) -> Report:
    """Return the estimated marginal means."""
    check_share("level", level, 0.95)
    back, names = chosen_scale(fit, scale), [*names_of(by), *names_of(column)]
    found = marginal_means(fit, names, given_values(column, at), weights)
    averages, notes = from_mean_threshold(fit, found.averages, found.notes), found.notes
    frame = estimates(fit, averages, level, notes).set_axis(index_of(found.points))
    where = "on the response scale" if back else "of the linear predictor"
    title = f"Marginal means {where}, in a typical group, with {100 * level:g}% intervals"
    return report(fit, back.back_transformed(frame) if back else frame, title, notes, back)


def trends(
    fit: Fit, column: Any, by: Any, at: Any, weights: str, scale: str, level: float
) -> Report:
    """Return the slopes of the marginal means along a number, by central differences."""
    check_share("level", level, 0.95)
    known.check_columns(fit, [column])
    if known.is_categorical(fit, column) or known.is_stepped(fit, column):
        raise ValueError(
            f"'{column}' enters the model as labels or in steps, so it has no slope. "
            f"Use contrasts({column!r})."
        )
    back, table = chosen_scale(fit, scale), fit.require_table("trends()")
    at, outer = given_values(column, at), names_of(by)
    is_shown = column in at or column in outer
    if not is_shown:
        at[column] = mean_of(fit, table, column)
    values = pd.Index(
        grid_of(fit, table, [column], {column: at[column]} if column in at else None)[column]
    )
    steps, unit = _steps(known.observed(table, column), values)
    at[column] = [
        x + side * step * unit for x, step in zip(values, steps, strict=True) for side in (-1, 1)
    ]
    names = [*(name for name in outer if name != column), column]
    # As in emtrends, an offset is no part of a slope on the scale of the link.
    found = marginal_means(fit, names, at, weights, offsets=back is not None)
    count, notes = len(found.points) // 2, found.notes
    halves = sparse.diags_array(np.resize(0.5 / steps, count))
    slopes = (found.averages.through(back) if back else found.averages).combined(
        sparse.csr_array(sparse.kron(halves, [[-1, 1]]))
    )
    # Differences magnify rounding, so where both means are estimable their slope is taken to be.
    estimable = slopes.estimable(fit) | found.averages.estimable(fit).reshape(-1, 2).all(axis=1)
    frame = estimates(fit, slopes, level, notes, None if back else [column], estimable)
    labels = found.points.iloc[::2].assign(**{column: values.take(np.arange(count) % len(values))})
    labels = labels[list(dict.fromkeys([*outer, *[column] * is_shown]))]
    index = index_of(labels) if labels.shape[1] else pd.Index([column], name="trend")
    notes += [] if is_shown else [f"The slopes are at the mean of {column}, {show(values[0])}."]
    what = "the mean response" if back else "the linear predictor"
    per = ", a day" * isinstance(unit, pd.Timedelta)
    title = f"Slopes of {what} in {column}{per}, with {100 * level:g}% intervals"
    return report(fit, frame.set_axis(index), title, notes, back)


def _steps(observed: pd.Series, values: pd.Index) -> tuple[np.ndarray, Any]:
    """Return how far to step to each side of each value, and the unit of that: 1, or a day."""
    if observed.dtype.kind in "mM":
        day = pd.Timedelta(days=1)
        return np.full(len(values), _STEP * (observed.std() / day or 1)), day
    if values.dtype.kind not in "iuf":
        raise ValueError(f"at= must give numbers for the slope's column, not {values.tolist()}.")
    spread, points = float(observed.std()) or 1.0, values.to_numpy(float)
    # A positive column may be under a log, which bends on the scale of each value.
    is_positive = (points > 0) & (observed.min() >= 0)
    return _STEP * np.where(is_positive, np.minimum(spread, points), spread), 1.0


def from_mean_threshold(fit: Fit, averages: Averages, notes: list[str]) -> Averages:
    """Measure an ordinal fit's latent means from the mean of its thresholds, as emmeans does."""
    if not fit.model.layout.categories or fit.part != MAIN:
        return averages
    notes.append("Zero is the mean of the thresholds.")
    own = fit.model.shape_slice
    gaps = fit.solution.params[own].exp()
    shares = gaps * torch.arange(len(gaps), 0, -1) / (len(gaps) + 1)
    gradients = averages.gradients.clone()
    gradients[:, own] -= shares
    values = averages.values + fit.hidden_intercept - shares.sum()
    return Averages(values, gradients, averages.columns)


def estimates(
    fit: Fit,
    averages: Averages,
    level: float,
    notes: list[str],
    moved: list[str] | None = None,
    estimable: np.ndarray | None = None,
) -> pd.DataFrame:
    """Return the rows of a table, and add to its notes.

    `moved` are the only columns in which the sides of a difference differ.
    """
    layout, df = fit.model.layout, averages.df(fit)
    cancels = moved is not None and not any(set(moved) & set(x.columns) for x in layout.networks)
    frame = averages.table(fit, level, df, cancels).assign(df=df)[_ORDER]
    estimable = averages.estimable(fit) if estimable is None else estimable
    if frame.loc[estimable, "se"].isna().any():
        is_adam = fit.solution.trainer == "adam"
        cause = "Networks trained by Adam give" if is_adam else "As its summary says, this fit has"
        notes.append(f"{cause} no standard errors here. Use bootstrap().")
    if not estimable.all():
        frame[~estimable] = np.nan
        notes.append("Rows that are NaN cannot be estimated: they need a cell that the data lack.")
    return frame


def report(
    fit: Fit, frame: pd.DataFrame, title: str, notes: list[str], scale: ResponseScale | None
) -> Report:
    """Return the table with its own notes, and those that every table of this fit needs."""
    notes = [*doubt_notes(fit), *notes]
    notes += [fit.coefficients.degrees.note] if fit.coefficients.degrees else []
    if fit.part == MAIN and ZERO in fit.model.parts:
        what = "its truncation and the hurdle" if fit.model.is_truncated else "the zero part"
        notes.append(
            f"These are of the main formula alone, and leave out {what}. For the mean of the "
            "response, use get_prediction() or marginal_effects()."
        )
    return Report.of(frame, title, notes + scale_notes(fit, scale))


def index_of(labels: pd.DataFrame) -> pd.Index:
    return pd.MultiIndex.from_frame(labels) if labels.shape[1] > 1 else pd.Index(labels.iloc[:, 0])
