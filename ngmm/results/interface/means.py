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
        """Estimate the marginal means at each value of a column, as emmeans does.

        Other factors are averaged over, other numbers are at their means, and the random effects
        are zero. So on the scale of the response, the means describe a typical group.

        Args:
            column: A column's name, or a list of names.
            by: One or more further columns, within whose values the means are shown.
            at: A list of the column's values, or a dict of values for any columns. It can set an
                exposure or an offset too.
            weights: How to average over the levels of the other factors. `"equal"` weights them
                alike, and `"observed"` as the data have them.
            scale: `"link"` gives the linear predictor. `"response"` undoes the link, and any
                transform of the response such as `log(y)`.
            level: The level of the intervals.

        Returns:
            A `Report` with a row for each mean, and the columns `estimate`, `se`, `df`, `lower` and
            `upper`.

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
        """Estimate the slope of the marginal means along a number, as emmeans' `emtrends` does.

        Args:
            column: The name of the number or date. The slope is taken at its mean, unless `at` or
                `by` names it. For a date, it is per day.
            by: One or more columns, at whose values the slope is shown.
            at: A list of the column's values, or a dict of values for any columns.
            weights: `"equal"` or `"observed"`, as in `means`.
            scale: `"link"` for the slope of the linear predictor, or `"response"` for that of
                `means(scale="response")`.
            level: The level of the intervals.

        Returns:
            A `Report` with a row for each slope, and the columns of `means`.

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
        """Compare the marginal means of a column with one another.

        Later values of a number are compared with earlier ones. By default, the contrast of a
        number is the effect of one more unit, at its mean.

        Args:
            column: A column's name, or a list of names.
            by: One or more further columns, within whose values the contrasts are made and
                adjusted.
            method: `"pairwise"` compares all pairs, and `"control"` each level with the first. A
                dict gives your own contrasts by name, each as a dict of weights by level, or as a
                list of weights in the levels' order.
            adjust: The adjustment for multiple tests, which is `"tukey"`, `"holm"` or `"none"`. As
                in emmeans, the default is `"tukey"`, but `"none"` for your own contrasts.
            at: A list of the column's values, or a dict of values for any columns.
            weights: `"equal"` or `"observed"`, as in `means`.
            scale: `"link"` or `"response"`. On the response's scale, the contrasts under a log link
                are ratios, and those under a logit link are odds ratios.
            level: The level of the intervals.

        Returns:
            A `Report` with a row for each contrast, and the columns of `means` with `pvalue`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ factor(Days) + (1 | Subject)", sleep)
            >>> late = {"late - first": {8: 0.5, 9: 0.5, 0: -1}}
            >>> fit.contrasts("Days", method=late)["estimate"].round().tolist()
            [87.0]
        """
        return contrasts(self._fit, column, by, at, weights, scale, level, method, adjust)
