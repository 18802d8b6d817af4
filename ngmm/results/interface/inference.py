"""The tests, intervals and tables that go into a paper."""

from typing import Any

import pandas as pd

from ngmm.results.display.report import Report
from ngmm.results.interface.predictions import Predictions
from ngmm.results.record.doubts import warn_of_doubts
from ngmm.results.tables import hypotheses, intervals
from ngmm.results.tables.anova.table import anova
from ngmm.results.tables.checks import check_table
from ngmm.results.tables.tidy import glance, tidy


class Inference(Predictions):
    """The methods of the results that test, or that give intervals."""

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Wald's intervals, or with `method="profile"` the likelihood's.

        The columns are 0 and 1, as in statsmodels.
        """
        if not isinstance(method, str) or method.lower() not in ("wald", "profile"):
            raise ValueError(f"method must be 'wald' or 'profile', not {method!r}.")
        if method.lower() == "profile":
            return intervals.profile_coefficients(self._fit, alpha)
        warn_of_doubts(self._fit)
        return self._fit.coefficients.table(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def t_test(self, r_matrix: Any) -> Any:
        """Test each constraint, as in "a = b, c = 0". The result is statsmodels'."""
        warn_of_doubts(self._fit)
        return hypotheses.t_test(self._fit.coefficients, r_matrix)

    def wald_test(self, r_matrix: Any) -> Any:
        """Test the constraints together: by chi-squared, or by F where tests have finite df."""
        warn_of_doubts(self._fit)
        return hypotheses.wald_test(self._fit.coefficients, r_matrix)

    def anova(self, kind: int = 3) -> Report:
        """Test each term: by F under REML or cov_type="cluster", and else by chi-squared.

        Args:
            kind: 3 tests a term beside all others, whatever the coding of factors; 2 leaves out
                the terms that contain it; 1 leaves out all later terms.

        Returns:
            A row for each term, with `statistic`, `df`, `den_df` and `pvalue`.

        Example:
            >>> import ngmm
            >>> herds = ngmm.datasets.load("cbpp")
            >>> formula = "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
            >>> ngmm.glmm(formula, herds, "binomial").anova()["df"].tolist()
            [3.0]
        """
        return anova(self._fit, kind)

    def variance_components(self, level: float = 0.95) -> Report:
        """Give each standard deviation and correlation a profile interval, or Wald's if neural."""
        return intervals.variance_components(self._fit, level)

    def tidy(self, level: float = 0.95) -> Report:
        """List every parameter of every part, a row each.

        Args:
            level: the intervals' level.

        Returns:
            A frame with the columns `part`, `effect`, `group`, `term`, `estimate`, `se`,
            `statistic`, `df`, `pvalue`, `lower` and `upper`. `part` is "main", "zero" or
            "dispersion", and `effect` is "fixed", "threshold", "random" or "family".

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep).tidy()["term"].tolist()
            ['Intercept', 'Days', 'sd(Intercept)', 'sd(residual)']
        """
        return tidy(self._fit, level)

    def glance(self) -> pd.DataFrame:
        """Sum up the fit in one row.

        Returns:
            A frame with the columns `nobs`, `llf`, `edf`, `aic`, `bic`, `converged` and `method`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep).glance()["nobs"].item()
            180
        """
        return glance(self._fit)

    def check(self, coordinates: list[str] | None = None) -> Report:
        """Test the residuals and the random effects against what the model says of them.

        The rows are `dispersion`, `zeros`, `tails`, `unequal variance` and `correlation` for the
        residuals; `between`, for effects that depend on their groups' average inputs; and
        `effects`, for effects that are not normal.

        Args:
            coordinates: columns of places. They add the row `space`: are near residuals alike?

        Returns:
            A row for each check. `advice` is empty unless it fails clearly, by enough to matter.
        """
        data, _ = getattr(self, "_origin", None) or (None, None)
        return check_table(self._fit, coordinates, data)
