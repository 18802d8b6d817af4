"""Estimated marginal means and their contrasts, with the meanings that emmeans gives them."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import torch

from ngmm.families.arguments import DISPERSION, MAIN, ZERO
from ngmm.families.links import LINKS, Link
from ngmm.results.display.formatting import label
from ngmm.results.display.report import Report
from ngmm.results.effects.averages import Averages
from ngmm.results.record.coefficients import check_share, two_sided
from ngmm.results.record.fit import Fit
from ngmm.results.tables.grid import is_factor, marginal_means, mean_of, names_of
from ngmm.results.tables.multiplicity import adjust_family, check_adjustment

_ORDER = ["estimate", "se", "df", "lower", "upper"]


def means(
    fit: Fit, column: Any, by: Any, at: Any, weights: str, scale: str, level: float
) -> Report:
    check_share("level", level, 0.95)
    link, names = _link(fit, scale), [*names_of(by), *names_of(column)]
    grid, averages, notes = marginal_means(fit, names, _values(column, at), weights)
    if fit.model.layout.categories and fit.part == MAIN:
        averages = _from_mean_threshold(fit, averages)
        notes.append("Zero is the mean of the thresholds.")
    frame = _frame(fit, averages, level, notes).set_axis(_index(grid))
    if link is not None:
        frame = _back_transformed(frame, link)
    where = "on the response scale" if link else "of the linear predictor"
    title = f"Marginal means {where}, in a typical group, with {100 * level:g}% intervals"
    return Report.of(frame, title, [*notes, *_cautions(fit)])


def contrasts(
    fit: Fit,
    column: Any,
    by: Any,
    at: Any,
    weights: str,
    scale: str,
    level: float,
    method: str,
    adjust: str,
) -> Report:
    check_share("level", level, 0.95)
    check_adjustment(adjust)
    if method not in ("pairwise", "control"):
        raise ValueError(f"method must be 'pairwise' or 'control', not {method!r}.")
    link, outer, inner = _link(fit, scale), names_of(by), names_of(column)
    at, table = _values(column, at), fit.require_table("contrasts()")
    is_number = len(inner) == 1 and fit.encoder.predictors.get(inner[0]) in ("numeric", "date")
    if is_unit := is_number and inner[0] not in at and not is_factor(fit, table, inner[0]):
        middle = mean_of(fit, table, inner[0])
        at[inner[0]] = [middle, middle + (1 if isinstance(middle, float) else pd.Timedelta(days=1))]
    grid, averages, notes = marginal_means(fit, [*outer, *inner], at, weights)
    labels = [" ".join(map(label, row)) for row in grid[inner].drop_duplicates().to_numpy(object)]
    if len(labels) < 2:
        raise ValueError(f"A contrast needs two values of {inner}, but there is one. Give at=.")
    pairs = [(b, a) if is_number else (a, b) for a, b in combinations(range(len(labels)), 2)]
    pairs = [(k, 0) for k in range(1, len(labels))] if method == "control" else pairs
    is_ratio = link is not None and link.name in ("log", "logit")
    if link is not None and not is_ratio:
        averages = averages.through(link)
    starts = np.arange(0, len(grid), len(labels))
    first, second = (torch.from_numpy((starts[:, None] + x).ravel()) for x in np.transpose(pairs))
    frame = _frame(fit, averages.less(first, second), level, notes, inner)
    frame["pvalue"] = two_sided(
        (frame["estimate"] / frame["se"]).to_numpy(), frame["df"].to_numpy()
    )
    families = [frame.iloc[k : k + len(pairs)] for k in range(0, len(frame), len(pairs))]
    size = len(labels) if method == "pairwise" else None
    adjusted = [adjust_family(family, adjust, size, level) for family in families]
    frame = pd.concat([family for family, _ in adjusted])
    names = [f"{labels[a]} {'/' if is_ratio else '-'} {labels[b]}" for a, b in pairs]
    index = grid[outer].take(first.numpy()).reset_index(drop=True)
    index.insert(len(outer), "contrast", (["one more"] if is_unit else names) * len(starts), True)
    frame = (_back_transformed(frame, LINKS["log"]) if is_ratio else frame).set_axis(_index(index))
    what = "Differences" if not is_ratio else "Odds ratios" if link is LINKS["logit"] else "Ratios"
    title = f"{what} by {', '.join(inner)}, with {100 * level:g}% intervals"
    return Report.of(frame, title, [*notes, *adjusted[0][1], *_cautions(fit)])


def _from_mean_threshold(fit: Fit, averages: Averages) -> Averages:
    """A latent mean has no error but as a distance from the thresholds. This is emmeans' choice."""
    own = fit.model.shape_slice
    gaps = fit.solution.params[own].exp()
    shares = gaps * torch.arange(len(gaps), 0, -1) / (len(gaps) + 1)
    gradients = averages.gradients.clone()
    gradients[:, own] -= shares
    values = averages.values + fit.hidden_intercept - shares.sum()
    return Averages(values, gradients, averages.columns)


def _values(column: Any, at: Any) -> dict[str, Any]:
    if at is not None and not isinstance(at, Mapping) and len(names_of(column)) != 1:
        raise ValueError(f"at= must map columns to values, as in {{'age': [20, 40]}}, not {at!r}.")
    return dict(at) if isinstance(at, Mapping) else {} if at is None else {names_of(column)[0]: at}


def _link(fit: Fit, scale: str) -> Link | None:
    """What to undo, for the scale that was asked."""
    if scale not in ("link", "response"):
        raise ValueError(f"scale must be 'link' or 'response', not {scale!r}.")
    if scale == "response" and fit.model.layout.categories and fit.part == MAIN:
        raise ValueError(
            "An ordinal response has no mean. Use scale='link', or effect(which='probabilities')."
        )
    link = {ZERO: LINKS["logit"], DISPERSION: LINKS["log"]}.get(fit.part, fit.family.link)
    return link if scale == "response" else None


def _frame(
    fit: Fit, averages: Averages, level: float, notes: list[str], moved: list[str] | None = None
) -> pd.DataFrame:
    """`moved` are the columns in which the sides of a contrast differ."""
    layout, df = fit.model.layout, averages.df(fit)
    cancels = moved is not None and not any(set(moved) & set(x.columns) for x in layout.networks)
    frame = averages.table(fit, level, df, cancels).assign(df=df)[_ORDER]
    if not (estimable := averages.estimable(fit)).all():
        frame[~estimable] = np.nan
        notes.append("Rows that are NaN cannot be estimated: they need a cell that the data lack.")
    elif frame["se"].isna().any():
        notes.append("Networks trained by Adam give no standard errors here. Use bootstrap().")
    return frame


def _back_transformed(frame: pd.DataFrame, link: Link) -> pd.DataFrame:
    eta = torch.tensor(frame[["estimate", "lower", "upper"]].to_numpy())
    estimate, lower, upper = link.mean(eta).numpy().T
    se = frame["se"] * link.slope(eta[:, 0]).abs().numpy()
    ends = {"lower": np.minimum(lower, upper), "upper": np.maximum(lower, upper)}
    return frame.assign(estimate=estimate, se=se, **ends)


def _cautions(fit: Fit) -> list[str]:
    notes = [fit.coefficients.degrees.note] if fit.coefficients.degrees else []
    if fit.part == MAIN and ZERO in fit.model.parts:
        what = "its truncation and the hurdle" if fit.model.is_truncated else "the zero part"
        notes.append(
            f"These are of the main formula alone, and leave out {what}. For the mean of the "
            "response, use get_prediction() or marginal_effects()."
        )
    if fit.is_infinite.any():
        notes.append("This formula is at its boundary: rows with huge errors have no valid test.")
    if fit.part == MAIN and fit.family.normal_scale == "log":
        notes.append("On the response scale, a lognormal's are geometric means.")
    return notes


def _index(labels: pd.DataFrame) -> pd.Index:
    return pd.MultiIndex.from_frame(labels) if labels.shape[1] > 1 else pd.Index(labels.iloc[:, 0])
