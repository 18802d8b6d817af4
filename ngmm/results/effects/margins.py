"""Average slopes and contrasts of the response's mean."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ngmm.families.arguments import DISPERSION
from ngmm.formula import Design, Table
from ngmm.results.effects.averages import Averages, rows_at_once
from ngmm.results.record import columns as known
from ngmm.results.record.coefficients import check_share, two_sided
from ngmm.results.record.doubts import warn_of_doubts, without_invalid_tests
from ngmm.results.record.fit import Fit

_STEP = 1e-4  # of a column's spread: large enough for networks in single precision


@dataclass(frozen=True)
class _Averager:
    fit: Fit
    effects: str
    inestimable: list[str] = field(default_factory=list)  # columns whose moves left the data's span

    def total(self, table: Table, name: str, values: Any, weights: np.ndarray) -> Tensor:
        """The weighted sum of the rows' means with a column replaced, followed by its gradient."""
        params = self.fit.solution.params
        forecaster, random = self.fit.forecaster, self.effects != "zero"
        table, step = table.assign({name: values}), rows_at_once(self.fit)
        total = params.new_zeros(1 + self.fit.model.size)
        for start in range(0, len(table), step):
            part = slice(start, start + step)
            design = self.fit.encoder.encode(
                table.take(part),
                groups=False,
                random=random,
                weights=forecaster.mean_reads_weights(),
            )
            if not self.fit.estimability.rows(design).all():
                self.inestimable.append(name)
            weight = torch.from_numpy(weights[part])
            total[0] += weight @ forecaster.mean(design, self.effects)
            if self.fit.estimate.covariance is not None:
                total[1:] += self._gradient(design, weight)
        return total

    def _gradient(self, design: Design, weight: Tensor) -> Tensor:
        model, solution, forecaster = self.fit.model, self.fit.solution, self.fit.forecaster
        params, rows = solution.params, model.prepare(design)
        total = torch.zeros_like(params)
        by_fixed, by_loadings = forecaster.mean_slopes(design, self.effects)
        for part, slope in by_fixed.items():
            columns, index = model.fixed_tangents(params, rows, part)
            total.index_add_(0, index, (weight * slope) @ columns)
        if by_loadings:
            tangents, index = model.tangents(params, rows)
            slopes = (slope for each in by_loadings for slope in each.unbind(1))
            for slope, span in zip(slopes, tangents.loading_spans, strict=True):
                total.index_add_(0, index[span], (weight * slope) @ tangents.matrix[:, span])
        total[model.shape_slice.start :] = weight @ forecaster.shape_slopes(design, self.effects)
        return total

    def contrasts(self, table: Table, name: str, values: pd.Index) -> Iterator[tuple[str, Tensor]]:
        """Every row at each value, against every row at the first."""
        row_weights = self.fit.design.count / self.fit.design.count.sum()
        first, *others = values.tolist()
        base = self.total(table, name, first, row_weights)
        for value in others:
            label = f"{_show(value)} - {_show(first)}"
            yield label, self.total(table, name, value, row_weights) - base

    def slope(self, table: Table, name: str) -> tuple[str, Tensor]:
        """By central differences that stay within the column's range, where its terms exist."""
        values = known.observed(table, name)
        table, count = table.take(values.index), self.fit.design.count[values.index]
        dated = values.dtype.kind in "mM"
        unit = pd.Timedelta(days=1) if dated else 1.0
        x = ((values - values.min()) / unit if dated else values).to_numpy(dtype=float)
        # A positive column may be under a log, which bends on the scale of each value.
        step = _STEP * (np.minimum(x.std(), x) if x.min() > 0 else x.std())
        low, high = np.maximum(x - step, x.min()), np.minimum(x + step, x.max())
        weights = count / count.sum() / (high - low)
        if dated:
            low, high = (values.min() + pd.to_timedelta(end, unit="D") for end in (low, high))
        difference = self.total(table, name, high, weights) - self.total(table, name, low, weights)
        return "slope a day" if dated else "slope", difference


def marginal_effects(fit: Fit, effects: str, level: float) -> pd.DataFrame:
    check_share("level", level, 0.95)
    if effects not in ("marginal", "zero"):
        raise ValueError(f"effects must be 'marginal' or 'zero' here, not {effects!r}.")
    table = fit.require_table("marginal_effects()")
    is_mixed = bool(fit.model.factors)
    # Otherwise the random part, and so a column that only it reads, cannot move the mean.
    averaged = effects == "marginal" and is_mixed and not fit.family.is_linear_gaussian
    averager = _Averager(fit, "marginal" if averaged else "zero")
    views = [
        fit.view(x)
        for x in fit.model.part_slices
        if x != DISPERSION or fit.forecaster.shapes_move_mean
    ]
    movers = [name for view in views for name in known.fixed_columns(view)]
    for view in views if averaged else ():
        movers += [
            name for group in fit.model.factors for name in known.random_columns(view, group)
        ]
    found: list[tuple[str, str, Tensor]] = []
    for name, kind in fit.encoder.predictors.items():
        if kind == "image" or name not in movers:
            continue
        if len(values := known.distinct(table, name)) < 2:
            continue
        if kind == "categorical" or len(values) == 2:
            found += [(name, *pair) for pair in averager.contrasts(table, name, values)]
        elif known.is_stepped(fit, name):
            ends = values[[0, -1]]
            found += [(name, *pair) for pair in averager.contrasts(table, name, ends)]
        else:
            found.append((name, *averager.slope(table, name)))
    if not found:
        raise ValueError("This model reads no column that varies, so it has no marginal effects.")
    for name in dict.fromkeys(averager.inestimable):
        fit.estimability.warn(f"A marginal effect of '{name}'")
    names, kinds, totals = zip(*found, strict=True)
    averages = Averages(torch.stack(totals)[:, 0], torch.stack(totals)[:, 1:])
    df = averages.df(fit)
    frame = averages.table(fit, level, df).set_axis(pd.Index(names, name="column"))
    frame.insert(0, "contrast", kinds)
    frame["pvalue"] = two_sided((frame["estimate"] / frame["se"]).to_numpy(), df)
    warn_of_doubts(fit)
    return without_invalid_tests(fit, frame)


def _show(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)
