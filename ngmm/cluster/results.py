"""Results whose per-row outputs are lazy Dask series."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ngmm.cluster import is_dask
from ngmm.cluster.source import ClusterSource, labelled
from ngmm.cluster.survey import select, with_new_means
from ngmm.devices import methods_on_cpu
from ngmm.errors import DataError
from ngmm.fitting.estimate import Estimate
from ngmm.formula import Design, as_table
from ngmm.prediction import Posteriors, condition, merge, restore
from ngmm.prediction.estimability import null_spaces
from ngmm.results import NGMMResults
from ngmm.results.checks.checker import ROWS, Checker
from ngmm.results.checks.curvature import linearity_pvalues
from ngmm.results.record.fit import Fit
from ngmm.results.record.predictions import predict, residuals
from ngmm.results.record.rows import (
    RowSummary,
    Spread,
    boolean_variables,
    linear_variables,
    network_spreads,
)

_NOT_LOCAL = (
    "This fit was made on Dask, so {} cannot have all the rows in one process. "
    "predict() and predictive() take any pandas frame; for the rest, fit a pandas frame."
)


@methods_on_cpu
class ClusterResults(NGMMResults):
    """The results of a fit on Dask hold the estimates and every group's posterior, but no row."""

    _frame: Any

    @classmethod
    def of(cls, estimate: Estimate, source: ClusterSource) -> "ClusterResults":
        parts, sizes, spreads = zip(*source.map(partial(_describe, estimate)), strict=True)
        sample = source.gather(ROWS)
        rows = RowSummary(
            restore(estimate.solution, merge(parts)),
            null_spaces(estimate.solution.model, source.map),
            {place: _pooled([x[place] for x in spreads], sizes) for place in spreads[0]},
            Checker(estimate, source.encoder, sample).table(),
            _booleans(source),
            linearity_pvalues(estimate, sample),
            _NOT_LOCAL,
        )
        results = cls._of(Fit(estimate, source.encoder, rows))
        results._frame = source.frame
        return results

    @property
    def fittedvalues(self) -> Any:
        return self._lazy(None, predict)

    @property
    def resid(self) -> Any:  # type: ignore[override]
        return self._lazy(None, _residuals)

    def predict(
        self,
        newdata: Any = None,
        which: str = "mean",
        effects: str = "posterior",
        *,
        offset: Any = None,
        exposure: Any = None,
    ) -> Any:
        """Lazy for a Dask frame and for the training rows; a pandas series for any other data."""
        sides = {"offset": offset, "exposure": exposure}
        if is_dask(newdata) and not all(np.ndim(x) == 0 for x in sides.values()):
            raise DataError("With a Dask frame, offset= and exposure= must name columns.")
        return self._lazy(newdata, partial(predict, which=which, effects=effects, **sides))

    def random_sd(self, newdata: Any = None, group: str | None = None) -> Any:
        return self._lazy(newdata, partial(_random_sd, group=group))

    def save(self, path: str | os.PathLike[str], data: bool = True) -> None:
        """The file holds no rows, whatever `data` says."""
        NGMMResults._of(self._fit).save(path, data=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return NGMMResults._from_state, (self._state(),)

    def _lazy(self, data: Any, function: Callable[[Fit, Any], pd.Series]) -> Any:
        if data is not None and not is_dask(data):
            return function(self._fit, data)
        frame = self._frame if data is None else data
        fit = self._fit
        if data is not None and fit.encoder.plan.means:
            fit = replace(fit, encoder=with_new_means(fit.encoder, data))
        task = partial(_on_partition, function, fit, data is None)
        # An empty partition shows at once whatever is wrong with the arguments or the columns.
        return frame.map_partitions(task, meta=task(frame._meta))


def _describe(estimate: Estimate, design: Design) -> tuple[Posteriors, float, dict[int, Spread]]:
    posteriors = condition(estimate.solution, estimate.settings.method, design).stored()
    return posteriors, design.count.sum(), network_spreads(estimate.solution, design)


def _booleans(source: ClusterSource) -> tuple[str, ...]:
    """Return the boolean variables, which any one complete row shows."""
    variables = linear_variables(source.encoder)
    if not (columns := [c for x in variables for c in x.expression.data_columns]):
        return ()
    complete = select(source.frame, columns).dropna()
    firsts = (part.map_partitions(pd.DataFrame.head, 1) for part in complete.partitions)
    row = next(x for first in firsts if len(x := source.client.compute(first).result()))
    return boolean_variables(source.encoder, source.encoder.with_means(as_table(row)))


def _pooled(spreads: list[Spread], sizes: Sequence[float]) -> Spread:
    """Return a network's spread over all rows, from its spreads over the partitions."""
    least, typical, most = np.array(spreads).T
    mean_square = np.average(typical**2, weights=sizes)
    return Spread(float(least.min()), math.sqrt(mean_square), float(most.max()))


def _random_sd(fit: Fit, data: Any, group: str | None) -> pd.Series:
    return fit.forecaster.random_sd(data, group)


def _on_partition(
    function: Callable[[Fit, Any], pd.Series],
    fit: Fit,
    training: bool,
    part: pd.DataFrame,
) -> pd.Series:
    if training:
        part = labelled(fit.encoder, part)
        part = part.iloc[fit.encoder.encode(part, response=True).rows]
    return function(fit, part)


def _residuals(fit: Fit, part: pd.DataFrame) -> pd.Series:
    return residuals(fit, part, fit.encoder.encode(part, response=True).y)
