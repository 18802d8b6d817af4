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
        """Compute a confidence interval for each linear coefficient.

        Args:
            alpha: One minus the intervals' level.
            method: `"wald"` uses the standard errors. `"profile"` follows the shape of the
                likelihood, as lme4's `confint` does. It is slower, and serves neither networks nor
                `cov_type="cluster"`.

        Returns:
            A frame with a row for each coefficient. As in statsmodels, the lower end is in column 0
            and the upper end in column 1.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.conf_int().loc["Days"].round(1).tolist()
            [8.9, 12.0]
        """
        if not isinstance(method, str) or method.lower() not in ("wald", "profile"):
            raise ValueError(f"method must be 'wald' or 'profile', not {method!r}.")
        if method.lower() == "profile":
            return intervals.profile_coefficients(self._fit, alpha)
        warn_of_doubts(self._fit)
        return self._fit.coefficients.table(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear constraints on the coefficients, one at a time.

        Args:
            r_matrix: The constraints, as text such as `"a = b, c = 0"`; as a matrix `R`, for
                `R @ params = 0`; or as a pair `(R, q)`, for `R @ params = q`.

        Returns:
            The `ContrastResults` of statsmodels, with `effect`, `sd`, `tvalue` and `pvalue`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> round(fit.t_test("Days = 10").pvalue.item(), 2)
            0.56
        """
        warn_of_doubts(self._fit)
        return hypotheses.t_test(self._fit.coefficients, r_matrix)

    def wald_test(self, r_matrix: Any) -> Any:
        """Test linear constraints on the coefficients, all together.

        The statistic is an F under `reml=True` or `cov_type="cluster"`, and otherwise a
        chi-squared.

        Args:
            r_matrix: The constraints, in any form that `t_test` takes.

        Returns:
            The `ContrastResults` of statsmodels, with `statistic` and `pvalue`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> round(float(fit.wald_test("Intercept = 250, Days = 10").pvalue), 1)
            0.8
        """
        warn_of_doubts(self._fit)
        return hypotheses.wald_test(self._fit.coefficients, r_matrix)

    def anova(self, kind: int = 3) -> Report:
        """Test each term of the main formula, by Wald's test.

        The statistic is an F under `reml=True` or `cov_type="cluster"`, and otherwise a
        chi-squared. For likelihood-ratio tests, use `ngmm.compare`.

        Args:
            kind: The type of test. Type 3 tests a term beside all the others, whatever the coding
                of the factors. Type 2 leaves out the terms that contain it, and type 1 leaves out
                all later terms.

        Returns:
            A `Report` with a row for each term, and the columns `statistic`, `df`, `den_df` and
            `pvalue`. A network also has `pvalue_linear`, which tests that it is linear.

        Example:
            >>> import ngmm
            >>> seizures = ngmm.datasets.load("epilepsy")
            >>> fit = ngmm.glmm("y ~ lbase + trt + (1 | subject)", seizures, "nbinom2")
            >>> fit.anova()["df"].to_dict()
            {'lbase': 1.0, 'trt': 1.0}
        """
        return anova(self._fit, kind)

    def variance_components(self, level: float = 0.95) -> Report:
        """Give each standard deviation and correlation of the model a confidence interval.

        The intervals come from the profile likelihood. They are Wald's if the model has networks,
        or if it has `residual=`, a process or related groups and over 30 variance parameters.

        Args:
            level: The level of the intervals.

        Returns:
            A `Report` with a row for each parameter, and the columns `estimate`, `lower` and
            `upper`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.variance_components().iloc[0].round().to_dict()
            {'estimate': 36.0, 'lower': 26.0, 'upper': 53.0}
        """
        return intervals.variance_components(self._fit, level)

    def tidy(self, level: float = 0.95) -> Report:
        """List every parameter of every part, a row each.

        Args:
            level: The intervals' level.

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

        The checks of the residuals are `dispersion`, `zeros`, `tails`, `unequal variance` and
        `correlation`. Of the random effects, `between` asks whether they depend on their groups'
        average inputs, and `effects` whether they are normal. A check that has no meaning for the
        model is NaN.

        Args:
            coordinates: The names of one to three columns that give each row's place. They add the
                check `space`, which asks whether near places are alike in what the model leaves
                unexplained.

        Returns:
            A `Report` with a row for each check, and the columns `statistic`, `pvalue` and
            `advice`. The advice names a remedy, and is empty unless p is under 0.005 and the fault
            is large enough to matter.

        Example:
            >>> import ngmm
            >>> soil = ngmm.datasets.load("meuse")
            >>> checks = ngmm.glmm("log(zinc) ~ dist", soil).check(coordinates=["x", "y"])
            >>> bool(checks.loc["space", "pvalue"] < 0.005)
            True
        """
        data, _ = getattr(self, "_origin", None) or (None, None)
        return check_table(self._fit, coordinates, data)
