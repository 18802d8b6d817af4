"""Everything that can be asked of a fit."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from ngmm.errors import ConvergenceWarning, warn
from ngmm.results import hypotheses, refits, variance
from ngmm.results.effects import PROBABILITIES, effect
from ngmm.results.margins import marginal_effects
from ngmm.results.parts import PartResults
from ngmm.results.plots.canvas import trace_figure
from ngmm.results.plots.diagnostics import plot_diagnostics
from ngmm.results.plots.effects import plot_effects
from ngmm.results.plots.groups import plot_random_effects
from ngmm.results.predictions import Predictions
from ngmm.results.render import Summary
from ngmm.results.summary import summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class NGMMResults(Predictions):
    """A fitted model, as `ngmm.glmm` returns it."""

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

    def t_test(self, r_matrix: Any) -> Any:
        """Test each constraint, as in "a = b, c = 0". The result is statsmodels'."""
        return hypotheses.t_test(self._coefficients, r_matrix)

    def wald_test(self, r_matrix: Any) -> Any:
        """Test the constraints together: by chi-squared, or by F under REML."""
        return hypotheses.wald_test(self._coefficients, r_matrix)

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

    @cached_property
    def _linear(self) -> "NGMMResults":
        return NGMMResults(*refits.linear_parts(self))

    def __repr__(self) -> str:
        return f"<NGMMResults of {self.formula!r}: {self.family.name}, AIC {self.aic:.1f}>"
