"""Estimated marginal means, their slopes and their contrasts."""

from collections.abc import Mapping
from typing import Any

from ngmm.results.display.report import Report
from ngmm.results.interface.inference import Inference
from ngmm.results.tables.means.contrasts import contrasts
from ngmm.results.tables.means.table import means, trends


class MeanTables(Inference):
    """The methods of the results that follow emmeans."""

    def means(
        self,
        column: Any,
        by: Any = None,
        *,
        at: Any = None,
        weights: str = "equal",
        scale: str = "link",
        level: float = 0.95,
    ) -> Report:
        """Estimate the marginal means at each value of a column, in a typical group.

        Other factors are averaged over, and other numbers are at their means.

        Args:
            column: a column's name, or a list of them.
            by: further columns, within whose values the means are shown.
            at: the values to use, by column. It can set an exposure or an offset too.
            weights: "equal" or "observed", for the levels of the other factors.
            scale: "link", or "response" to undo the link and a transform such as `log(y)`.
            level: the intervals' level.

        Returns:
            A row for each mean, with `estimate`, `se`, `df`, `lower` and `upper`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.means("Days", at=[0, 9])["estimate"].round().tolist()
            [251.0, 346.0]
        """
        return means(self._fit, column, by, at, weights, scale, level)

    def trends(
        self,
        column: str,
        by: Any = None,
        *,
        at: Any = None,
        weights: str = "equal",
        scale: str = "link",
        level: float = 0.95,
    ) -> Report:
        """Estimate the slope of the marginal means along a number, as emmeans' emtrends does.

        Args:
            column: the number or date. The slope is at its mean, unless `at` or `by` names it.
            by: the columns at whose values the slope is shown.
            at: the values to use, by column.
            weights: "equal" or "observed", for the levels of the other factors.
            scale: "link", or "response" for the slope of `means(scale="response")`.
            level: the intervals' level.

        Returns:
            A row for each slope, with the columns of `means`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + I(Days^2) + (1 | Subject)", sleep)
            >>> fit.trends("Days", at=[0, 9])["estimate"].round(1).tolist()
            [7.4, 13.5]
        """
        return trends(self._fit, column, by, at, weights, scale, level)

    def contrasts(
        self,
        column: Any,
        by: Any = None,
        *,
        method: str | Mapping[str, Any] = "pairwise",
        adjust: str | None = None,
        at: Any = None,
        weights: str = "equal",
        scale: str = "link",
        level: float = 0.95,
    ) -> Report:
        """Compare the `means` of a column. On the response scale of a log or logit, by ratios.

        Later values of a number are compared with earlier ones; by default, one more than its
        mean with its mean.

        Args:
            column: a column's name, or a list of them.
            by: further columns, within whose values the contrasts are made and adjusted.
            method: "pairwise"; "control", for each level against the first; or your own contrasts
                by name, each as weights by level or as a list of weights in the levels' order.
            adjust: "tukey", "holm" or "none". As in emmeans, the default is "tukey", but "none"
                for your own contrasts.
            at: the values to use, by column.
            weights: "equal" or "observed", for the levels of the other factors.
            scale: "link" or "response".
            level: the intervals' level.

        Returns:
            A row for each contrast, with the columns of `means` and `pvalue`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ factor(Days) + (1 | Subject)", sleep)
            >>> late = {"late - first": {8: 0.5, 9: 0.5, 0: -1}}
            >>> fit.contrasts("Days", method=late)["estimate"].round().tolist()
            [87.0]
        """
        return contrasts(self._fit, column, by, at, weights, scale, level, method, adjust)
