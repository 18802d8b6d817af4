"""The tests, intervals and tables that go into a paper."""

from typing import Any

import pandas as pd

from ngmm.results.display.render import Summary
from ngmm.results.display.report import Report
from ngmm.results.interface.predictions import Predictions
from ngmm.results.tables import anova, hypotheses, intervals, means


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
        return self._fit.coefficients.table(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def t_test(self, r_matrix: Any) -> Any:
        """Test each constraint, as in "a = b, c = 0". The result is statsmodels'."""
        return hypotheses.t_test(self._fit.coefficients, r_matrix)

    def wald_test(self, r_matrix: Any) -> Any:
        """Test the constraints together: by chi-squared, or by F where tests have finite df."""
        return hypotheses.wald_test(self._fit.coefficients, r_matrix)

    def anova(self, kind: int = 3) -> Report:
        """A test of each term: by F under REML or cov_type="cluster", and else by chi-squared.

        kind: 3 tests a term beside all others, whatever the coding of factors; 2 leaves out the
            terms that contain it; 1 leaves out all later terms.
        """
        return anova.anova(self._fit, kind)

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
        """Estimated marginal means at each value of a column or columns, within those of `by`.

        Other factors are averaged over, with "equal" or "observed" weights, and other numbers are
        at their means. `at` maps any column to the values to use. With `scale="response"`, the
        means and intervals are taken back through the link.
        """
        return means.means(self._fit, column, by, at, weights, scale, level)

    def contrasts(
        self,
        column: Any,
        by: Any = None,
        *,
        method: str = "pairwise",
        adjust: str = "tukey",
        at: Any = None,
        weights: str = "equal",
        scale: str = "link",
        level: float = 0.95,
    ) -> Report:
        """Differences of `means`; on the response scale of a log or logit link, ratios.

        method: "pairwise", or "control" for each level against the first.
        adjust: "tukey", "holm" or "none", within each level of `by`.

        Of a number, later values are compared with earlier ones; by default, one more than its
        mean with its mean.
        """
        return means.contrasts(self._fit, column, by, at, weights, scale, level, method, adjust)

    def variance_components(self, level: float = 0.95) -> Report:
        """Each standard deviation and correlation, with a profile interval; Wald's if neural."""
        return intervals.variance_components(self._fit, level)

    def check(self) -> Report:
        """Tests of dispersion, zeros, tails, unequal variance and correlation between rows.

        `advice` is empty unless a check fails clearly, and by enough to matter.
        """
        checks = self._fit.rows.checks
        if checks is None:
            checks = self._fit.require_rows("check()").checks
        return Checks.of(checks.copy(), "Checks of the residuals")


class Checks(Report):
    """The advice is too long for a column, so it prints as notes."""

    def summary(self) -> Summary:
        marked = self.assign(advice=["see below" * bool(x) for x in self["advice"]])
        return Report.of(marked, self.attrs["title"], filter(None, self["advice"])).summary()
