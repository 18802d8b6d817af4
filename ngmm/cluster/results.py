"""Results whose per-row outputs are lazy Dask series."""

import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ngmm.cluster import is_dask
from ngmm.cluster.source import ClusterSource, labelled
from ngmm.errors import DataError
from ngmm.fitting.estimate import Estimate
from ngmm.formula import Design, Table
from ngmm.prediction import Posteriors, condition, merge
from ngmm.prediction.estimability import null_spaces
from ngmm.results import NGMMResults
from ngmm.results.checks.checker import ROWS, Checker
from ngmm.results.fitted import network_spreads


class ClusterResults(NGMMResults):
    """It holds the estimates and every group's posterior, but no row."""

    _frame: Any

    @classmethod
    def of(cls, estimate: Estimate, source: ClusterSource) -> "ClusterResults":
        parts, spreads = zip(*source.map(partial(_describe, estimate)), strict=True)
        fit = cls(estimate, source.encoder, None, posteriors=merge(parts))
        fit._frame, fit._spreads = source.frame, {}
        fit._null_spaces = null_spaces(estimate.solution.model, source.map)
        sample = source.gather(ROWS)
        fit._checks = Checker(estimate, source.encoder, sample).table()
        for place in spreads[0][1]:
            least, typical, most = np.array([found[place] for _, found in spreads]).T
            mean = np.average(typical**2, weights=[rows for rows, _ in spreads])
            fit._spreads[place] = float(least.min()), math.sqrt(mean), float(most.max())
        return fit

    @property
    def fittedvalues(self) -> Any:
        return self._lazy(None, NGMMResults.predict)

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
        return self._lazy(
            newdata, partial(NGMMResults.predict, which=which, effects=effects, **sides)
        )

    def random_sd(self, newdata: Any = None, group: str | None = None) -> Any:
        return self._lazy(newdata, partial(NGMMResults.random_sd, group=group))

    def save(self, path: str | os.PathLike[str], data: bool = True) -> None:
        """The file holds no rows, whatever `data` says."""
        self._local().save(path, data=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return NGMMResults._from_state, (self._state(),)

    def _local(self) -> NGMMResults:
        return NGMMResults._from_state(self._state())

    def _lazy(self, data: Any, function: Callable[[NGMMResults, Any], pd.Series]) -> Any:
        if data is not None and not is_dask(data):
            return function(self._local(), data)
        frame = self._frame if data is None else data
        task = partial(_on_partition, function, self._local(), data is None)
        # An empty partition shows at once whatever is wrong with the arguments or the columns.
        return frame.map_partitions(task, meta=task(frame._meta))

    def _rows(self, purpose: str) -> Table:
        raise ValueError(
            f"This fit was made on Dask, so {purpose} cannot have all the rows in one process. "
            "predict() and predictive() take any pandas frame; for the rest, fit a pandas frame."
        )


def _describe(estimate: Estimate, design: Design) -> tuple[Posteriors, Any]:
    posteriors = condition(estimate.solution, estimate.settings.method, design).without_rows()
    return posteriors, (design.count.sum(), network_spreads(estimate.solution, design))


def _on_partition(
    function: Callable[[NGMMResults, Any], pd.Series],
    fit: NGMMResults,
    training: bool,
    part: pd.DataFrame,
) -> pd.Series:
    if training:
        part = labelled(fit._encoder, part)
        part = part.iloc[fit._encoder.encode(part, response=True).rows]
    return function(fit, part)


def _residuals(fit: NGMMResults, part: pd.DataFrame) -> pd.Series:
    return fit._residuals(part, fit._encoder.encode(part, response=True).y)
