"""The figures that a fit can draw."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any

from ngmm.results.interface.estimates import Estimates
from ngmm.results.plots.canvas import trace_figure
from ngmm.results.plots.diagnostics import plot_diagnostics
from ngmm.results.plots.effects import plot_effects
from ngmm.results.plots.groups import plot_random_effects
from ngmm.results.plots.processes import plot_processes
from ngmm.results.record.fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plots(Estimates):
    """The methods of the results that return a matplotlib figure."""

    @abstractmethod
    def _warned_linear_fit(self) -> Fit:
        """Return the fit of `linear()`, and raise its warnings."""

    def plot_effects(
        self,
        columns: Any = None,
        level: float = 0.95,
        linear: bool = True,
        which: str | None = None,
    ) -> "Figure":
        """Draw the curve of `effect` for each column, with its band.

        On large data, each curve averages over a fixed sample of the rows.

        Args:
            columns: The names of the columns to draw. A tuple of two names draws the pair, as a
                contour for two numbers, or as a curve for each level of a factor. By default, every
                column is drawn, and the pair of each network of two inputs, up to 12 panels.
            level: The level of the bands.
            linear: Whether to add the line of `linear()` beside a network's curve. False saves
                fitting that model.
            which: The formula to draw, as in `effect`. By default, each formula that reads the
                column has a panel.

        Returns:
            A matplotlib figure.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.plot_effects("Days").axes[0].get_xlabel()
            'Days'
        """
        return plot_effects(
            self._fit, columns, level, self._warned_linear_fit if linear else None, which
        )

    def plot_random_effects(self, group: str | None = None, level: float = 0.95) -> "Figure":
        """Draw each group's effect with its posterior interval, in order of size.

        Intervals that leave out zero are orange. A term `(nn(z) | g)` adds its learnt standard
        deviation against each input, and `"learned"` effects add their density.

        Args:
            group: The grouping factor to draw. By default, all are drawn.
            level: The level of the intervals.

        Returns:
            A matplotlib figure.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> len(fit.plot_random_effects().axes)
            1
        """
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
            term: One process, by its name in `processes`. By default, all.
            groups: The labels of the groups to show. By default, a few with the most rows.
            ahead: How far to forecast past the data's last time, in the coordinate's units, or in
                days. By default, a quarter of the data's span. Visits with labels are not extended.
            level: The level of the paths' bands.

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
        """Draw the quantile residuals, and the observed means against the predicted ones.

        The residuals are drawn against normal quantiles and against the fixed part. A fourth panel
        has their autocorrelation within groups, if the model has a process in time or `residual=`,
        or if `time` is given.

        Args:
            seed: The seed of the residuals, which are random.
            time: A column of the model that holds the times, for the autocorrelation.

        Returns:
            A matplotlib figure.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> len(fit.plot_diagnostics(time="Days").axes)
            4
        """
        return plot_diagnostics(self._fit, seed, time)

    def plot_training(self) -> "Figure":
        """Draw the loss at each step of the fit, or at each epoch if Adam trained it.

        Returns:
            A matplotlib figure.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.plot_training().axes[0].get_xlabel()
            'Step'
        """
        step = "Epoch" if self._fit.solution.trainer == "adam" else "Step"
        return trace_figure(self._fit.solution.trace, step)
