"""Everything that can be asked of a fit."""

import os
from collections.abc import Sequence
from dataclasses import astuple
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from ngmm.errors import ConvergenceWarning, DataWarning, warn
from ngmm.fitting.review.checks import dropped_columns
from ngmm.results import refits, variance
from ngmm.results.effects import PROBABILITIES, effect
from ngmm.results.habits import Habits
from ngmm.results.inference import Inference
from ngmm.results.margins import marginal_effects
from ngmm.results.parts import PartResults
from ngmm.results.plots.canvas import trace_figure
from ngmm.results.plots.diagnostics import plot_diagnostics
from ngmm.results.plots.effects import plot_effects
from ngmm.results.plots.groups import plot_random_effects
from ngmm.results.render import Summary
from ngmm.results.summary import summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class NGMMResults(Inference, Habits):
    """A fitted model, as `ngmm.glmm` returns it."""

    _origin: tuple[Any, dict[str, Any]] | None = None  # the user's data and side arguments

    def fit(self) -> Self:
        """These results: the model is fitted already."""
        return self

    @cached_property
    def parts(self) -> dict[str, PartResults]:
        """Under "zero" and "dispersion", the coefficients and effects of those formulas."""
        return {part: PartResults(self._view(part)) for part in self._model.parts}

    def summary(self, alpha: float = 0.05) -> Summary:
        """It prints as text, and has `as_text`, `as_html`, `as_latex` and `as_markdown`."""
        return summarise(self, alpha)

    def linear(self) -> "NGMMResults":
        """The same model with each `nn(a, b)` replaced by `a + b`, fitted on the same rows."""
        if not self._is_neural:
            return self
        for doubt in self._linear._solution.doubts:
            warn(doubt, ConvergenceWarning)
        return self._linear

    def update(self, formula: str = ". ~ .", data: Any = None, **changes: Any) -> "NGMMResults":
        """Fit again with a changed formula, in which `.` is the old one: ". ~ . - x".

        It keeps the same rows, unless it is given `data` or needs a further column. `changes` are
        any of `glmm`'s family, further formulas, method, reml, cov_type, training and seed.
        """
        found = NGMMResults(*refits.updated_parts(self, formula, data, self._origin, changes))
        found._origin = self._origin if data is None else (data, refits.named_sides(self))
        return found._announced()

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
        if which == PROBABILITIES and self._model.layout.categories:
            return effect(self, column, at, level, by_category=True)
        return effect(self._view(self._part_named(which)), column, at, level)

    def marginal_effects(self, effects: str = "marginal", level: float = 0.95) -> pd.DataFrame:
        """Each column's average slope or contrasts, on the scale of the response's mean.

        The mean is over the population of groups, or with `effects="zero"` in a typical group.
        """
        return marginal_effects(self, effects, level)

    def icc(self, group: str | None = None) -> float:
        """The share of the unexplained variance that lies between groups, of one factor or all."""
        return variance.icc(self, group)

    def r2(self) -> pd.Series:
        """The share of the variance that f explains (`marginal`), and with the random effects."""
        return variance.r2(self)

    def bootstrap(self, n: int = 200, seed: int = 0, progress: bool | str = "auto") -> pd.DataFrame:
        """Refit to n simulated responses: a row for each, a column for each estimate."""
        return refits.bootstrap(self, n, seed, progress)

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
        return plot_effects(self, columns, level, self.linear if linear else None, which)

    def plot_random_effects(self, group: str | None = None, level: float = 0.95) -> "Figure":
        """Each group's posterior interval, and the spread that `(nn(z) | g)` learnt."""
        return plot_random_effects(self, group, level)

    def plot_diagnostics(self, seed: int = 0) -> "Figure":
        """Quantile residuals against the normal and against the fit, and the calibration."""
        return plot_diagnostics(self, seed)

    def plot_training(self) -> "Figure":
        """The loss at each step of the fit."""
        step = "Epoch" if self._solution.trainer == "adam" else "Step"
        return trace_figure(self._solution.trace, step)

    def save(self, path: str | os.PathLike[str], data: bool = True) -> None:
        """Write one file, for `ngmm.load`. With `data=False` it holds no training rows."""
        from ngmm import storage

        storage.save(self, path, data)

    def _announced(self) -> Self:
        """These results, once their warnings are raised."""
        for message in dropped_columns(self._model):
            warn(message, DataWarning)
        for message in self._solution.doubts:
            warn(message, ConvergenceWarning)
        is_trusted = self.converged and self._estimate.settings.cov_type != "cluster"
        if is_trusted and (message := self._overdispersion()):
            warn(message, DataWarning)
        return self

    def _overdispersion(self) -> str:
        """Only where the family has no dispersion of its own, and the rows could show any."""
        name = self._model.family.name
        if name not in ("poisson", "binomial"):
            return ""
        if self._table is None:
            return "" if self._checks is None else _if_over(*self._checks.loc["dispersion"])
        if name == "binomial" and (self._design.weight == 1).all():
            return ""
        return _if_over(*astuple(self._checker.overdispersion()))

    @cached_property
    def _linear(self) -> "NGMMResults":
        return NGMMResults(*refits.linear_parts(self))

    def __repr__(self) -> str:
        return f"<NGMMResults of {self.formula!r}: {self.family.name}, AIC {self.aic:.1f}>"


def _if_over(ratio: float, pvalue: float, advice: str) -> str:
    return advice if ratio > 1 else ""
