"""Everything that can be asked of a fit."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from ngmm.devices import methods_on_cpu, on_cpu
from ngmm.errors import ConvergenceWarning, warn
from ngmm.fitting.estimate import Estimate
from ngmm.formula import Design, Encoder, Table
from ngmm.results.comparison.table import Comparison, comparison
from ngmm.results.display.render import Summary
from ngmm.results.effects.curves import PROBABILITIES, effect
from ngmm.results.effects.margins import marginal_effects
from ngmm.results.interface.conventions import StatsmodelsConventions
from ngmm.results.interface.means import MeanTables
from ngmm.results.interface.parts import PartResults
from ngmm.results.plots.canvas import trace_figure
from ngmm.results.plots.diagnostics import plot_diagnostics
from ngmm.results.plots.effects import plot_effects
from ngmm.results.plots.groups import plot_random_effects
from ngmm.results.plots.processes import plot_processes
from ngmm.results.record.fit import Fit
from ngmm.results.record.state import from_state, to_state
from ngmm.results.refits.bootstrap import bootstrap
from ngmm.results.refits.linear import linear_fit
from ngmm.results.refits.update import Origin, updated_fit
from ngmm.results.summary.notes import announce
from ngmm.results.summary.page import summarise
from ngmm.results.variances import shares

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@methods_on_cpu
class NGMMResults(MeanTables, StatsmodelsConventions):
    """A fitted model, as `ngmm.glmm` returns it."""

    _origin: Origin | None = None  # the user's data and side arguments

    def __init__(
        self, estimate: Estimate, encoder: Encoder, table: Table, design: Design | None = None
    ) -> None:
        super().__init__(Fit.of(estimate, encoder, table, design))

    def fit(self) -> Self:
        """These results: the model is fitted already."""
        return self

    @cached_property
    def parts(self) -> dict[str, PartResults]:
        """Under "zero" and "dispersion", the coefficients and effects of those formulas."""
        return {part: PartResults(self._fit.view(part)) for part in self._fit.model.parts}

    def summary(self, alpha: float = 0.05) -> Summary:
        """It prints as text, and has `as_text`, `as_html`, `as_latex` and `as_markdown`."""
        return summarise(self._fit, alpha)

    def linear(self) -> "NGMMResults":
        """The same model with each `nn(a, b)` replaced by `a + b`, fitted on the same rows."""
        if not self._fit.is_neural:
            return self
        self._warned_linear_fit()
        return self._linear

    def update(self, formula: str = ". ~ .", data: Any = None, **changes: Any) -> "NGMMResults":
        """Fit again with a changed formula, in which `.` is the old one: ". ~ . - x".

        It keeps the same rows, unless it is given `data` or needs a further column. `changes` are
        any of `glmm`'s family, further formulas, residual, random, method, reml, cov_type,
        training and seed; and beside `data`, its offsets and weights. In a further formula too,
        `.` is the old one. `random` changes only the factors that it names, and None removes all.
        """
        fit, origin = updated_fit(self._fit, formula, data, self._origin, changes)
        return NGMMResults._of(fit)._announced(origin)

    def effect(
        self,
        column: str | Sequence[str],
        at: Any = None,
        level: float = 0.95,
        which: str = "conditional",
    ) -> pd.DataFrame:
        """The linear predictor as a column moves, averaged over the data's other columns.

        Random effects are zero. `at` lists the column's values. With a list of columns, every
        combination is shown, and `at` maps names to values.

        which: "zero" or "dispersion" for that formula's predictor; "probabilities" for those of an
            ordinal response's categories.
        """
        if which == PROBABILITIES and self._fit.model.layout.categories:
            return effect(self._fit, column, at, level, by_category=True)
        return effect(self._fit.view(self._fit.part_named(which)), column, at, level)

    def marginal_effects(self, effects: str = "marginal", level: float = 0.95) -> pd.DataFrame:
        """Each column's average slope or contrasts, on the scale of the response's mean.

        The mean is over the population of groups, or with `effects="zero"` in a typical group.
        """
        return marginal_effects(self._fit, effects, level)

    def icc(self, group: str | None = None) -> float:
        """The share of the unexplained variance that lies between groups, of one factor or all.

        A process counts among all, and `group` may be its name in `processes`. For a factor with a
        pedigree, this is the heritability.
        """
        return shares.icc(self._fit, group)

    def r2(self) -> pd.Series:
        """The share of the variance that f explains (`marginal`), and with the random effects."""
        return shares.r2(self._fit)

    def bootstrap(self, n: int = 200, seed: int = 0, progress: bool | str = "auto") -> pd.DataFrame:
        """Refit to n simulated responses: a row for each, a column for each estimate."""
        return bootstrap(self._fit, n, seed, progress)

    def plot_effects(
        self,
        columns: Any = None,
        level: float = 0.95,
        linear: bool = True,
        which: str | None = None,
    ) -> "Figure":
        """A panel for each column, and for each pair given as a tuple.

        `linear=False` leaves out the line of `linear()`, and saves fitting it.
        `which` is as in `effect`. By default, every formula that reads the column has a panel.
        """
        return plot_effects(
            self._fit, columns, level, self._warned_linear_fit if linear else None, which
        )

    def plot_random_effects(self, group: str | None = None, level: float = 0.95) -> "Figure":
        """Each group's posterior interval, and the spread that `(nn(z) | g)` learnt."""
        return plot_random_effects(self._fit, group, level)

    def plot_processes(
        self,
        term: str | None = None,
        groups: Any = None,
        ahead: float | None = None,
        level: float = 0.95,
    ) -> "Figure":
        """Draw each process: as paths in time with their forecasts, or as maps.

        Args:
            term: one process, by its name in `processes`. By default, all.
            groups: the labels of the groups to show. By default, a few with the most rows.
            ahead: how far to forecast past the data's last time, in the coordinate's units, or in
                days. By default, a quarter of the data's span. Visits with labels are not extended.
            level: that of the paths' bands.

        Returns:
            A figure of the process alone, on the scale of the link. A map has its mean and its
            standard deviation, and `scale=nn(z)` adds the learnt size against z.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + ou(Days | Subject)", sleep)
            >>> len(fit.plot_processes(groups=["S308", "S309"]).axes)
            2
        """
        return plot_processes(self._fit, term, groups, ahead, level)

    def plot_diagnostics(self, seed: int = 0, time: str | None = None) -> "Figure":
        """Quantile residuals against the normal and against the fit, and the calibration.

        A fourth panel has their autocorrelation within groups, if the model has a process in time
        or `residual=`, or if `time` names one of its columns.
        """
        return plot_diagnostics(self._fit, seed, time)

    def plot_training(self) -> "Figure":
        """The loss at each step of the fit."""
        step = "Epoch" if self._fit.solution.trainer == "adam" else "Step"
        return trace_figure(self._fit.solution.trace, step)

    def save(self, path: str | os.PathLike[str], data: bool = True) -> None:
        """Write one file, for `ngmm.load`. With `data=False` it holds no training rows."""
        from ngmm import storage

        storage.save(self, path, data)

    @classmethod
    def _of(cls, fit: Fit) -> Self:
        """Return the results that stand in front of a record."""
        found = cls.__new__(cls)
        found._fit = fit
        return found

    def _announced(self, origin: Origin | None) -> Self:
        """Raise the warnings of a new fit, and keep what the user gave for `update`."""
        self._origin = origin
        announce(self._fit)
        return self

    @cached_property
    def _linear_fit(self) -> Fit:
        return linear_fit(self._fit)

    @cached_property
    def _linear(self) -> "NGMMResults":
        return NGMMResults._of(self._linear_fit)

    def _warned_linear_fit(self) -> Fit:
        for doubt in self._linear_fit.solution.doubts:
            warn(doubt, ConvergenceWarning)
        return self._linear_fit

    def _state(self, data: bool = True) -> dict[str, Any]:
        return to_state(self._fit, data)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls._of(from_state(state))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves out the user's frame, and whatever can be computed again."""
        cached = (x for x in dir(type(self)) if isinstance(getattr(type(self), x), cached_property))
        left_out = {"_origin", *cached}
        return {name: value for name, value in self.__dict__.items() if name not in left_out}

    def __repr__(self) -> str:
        return f"<NGMMResults of {self.formula!r}: {self.family.name}, AIC {self.aic:.1f}>"


@on_cpu
def compare(*fits: Any, names: Sequence[str] | None = None) -> Comparison:
    """A frame with a row for each fit: `llf`, `edf`, `aic`, `bic` and `delta_aic`.

    A linear model is also tested against the largest of the others that is nested in it, in the
    columns `lr`, `df` and `pvalue`. The results of statsmodels' GLM, OLS and MixedLM can be rows.
    """
    if len(fits) == 1 and isinstance(fits[0], list | tuple):
        fits = tuple(fits[0])
    if not fits:
        raise ValueError("compare() needs fits, as in compare(first, second).")
    return comparison([x._fit if isinstance(x, NGMMResults) else x for x in fits], names)
