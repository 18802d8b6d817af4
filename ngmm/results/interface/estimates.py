"""A fit's estimates, as attributes."""

import math
from functools import cached_property
from typing import Any

import pandas as pd

from ngmm.families import Family
from ngmm.families.arguments import DISPERSION
from ngmm.fitting.estimate import Solution
from ngmm.formula import Encoder
from ngmm.results.interface.criteria import Criteria
from ngmm.results.record.fit import Fit
from ngmm.results.variances.covariances import effect_covariances
from ngmm.results.variances.processes import process_table
from ngmm.results.variances.residuals import residual_cov


class Estimates(Criteria):
    """The attributes of the results. Each is read off the record of the fit."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    @property
    def _solution(self) -> Solution:  # type: ignore[override]
        return self._fit.solution

    @property
    def _encoder(self) -> Encoder:  # type: ignore[override]
        return self._fit.encoder

    @property
    def family(self) -> Family:
        """The family with its estimated shapes, such as `alpha`, `df` or `power`."""
        return self._fit.family

    @property
    def params(self) -> pd.Series:
        """The linear coefficients."""
        return pd.Series(
            self._fit.coefficients.values, self._fit.coefficients.names.copy(), copy=True
        )

    fe_params = params

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN where no valid ones can be had."""
        return self._fit.coefficients.table()["se"].rename(None)

    @property
    def tvalues(self) -> pd.Series:
        return self._fit.coefficients.table()["statistic"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        return self._fit.coefficients.table()["pvalue"].rename(None)

    def cov_params(self) -> pd.DataFrame:
        names = self._fit.coefficients.names
        return pd.DataFrame(
            self._fit.coefficients.covariance, names.copy(), names.copy(), copy=True
        )

    @property
    def thresholds(self) -> pd.Series:
        """An ordinal fit's thresholds: link(P(y <= j)) = threshold j - the linear predictor."""
        return self._fit.thresholds.table()["estimate"].rename(None)

    @property
    def thresholds_bse(self) -> pd.Series:
        return self._fit.thresholds.table()["se"].rename(None)

    @property
    def reml(self) -> bool:
        return self._fit.estimate.settings.reml

    @property
    def singular(self) -> bool:
        """Whether a variance is zero, or a correlation is 1 or -1."""
        return self._fit.estimate.singular

    @property
    def nobs(self) -> float:
        """The rows used, counted with their frequency weights."""
        nobs = float(self._fit.estimate.nobs)
        return int(nobs) if nobs.is_integer() else nobs

    @property
    def scale(self) -> float:
        """The residual variance or the dispersion: 1 for counts, and NaN if it has a formula."""
        if self._fit.model.family.support == "count":
            return 1.0
        return math.nan if DISPERSION in self._fit.model.parts else self._fit.dispersion

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """The covariance of each grouping factor's linear random effects."""
        return effect_covariances(self._fit)

    @property
    def processes(self) -> pd.DataFrame:
        """A row for each `ar1`, `ou` or `matern` term, with its `sd`, `rho`, `range` and `nu`.

        A range is in the coordinates' units: days for dates, and kilometres with `sphere=True`.
        With `scale=nn(z)`, `sd` is the root mean square over the rows.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + ar1(Days | Subject)", sleep)
            >>> fit.processes["rho"].round(1).to_dict()
            {'ar1(Days | Subject)': 0.9}
        """
        return process_table(self._fit)

    @property
    def residual_cov(self) -> pd.DataFrame | dict[Any, pd.DataFrame]:
        """The covariance that `residual=` fitted, over the visits; with arms, a dict of them.

        Under `ar1` and `ou` the visits are the data's distinct times, up to 2,000 of them. Under
        `dispersion=`, each visit's variance is the average of its rows'.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days", sleep, residual="cs(Days | Subject)")
            >>> fit.residual_cov.shape
            (10, 10)
        """
        return residual_cov(self._fit)

    @cached_property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """Posterior means: for each grouping factor, a row a group and a column an effect."""
        groups = self._fit.model.layout.groups_of(self._fit.part)
        return {
            group: self._fit.forecaster.random_effects(group, self._fit.part) for group in groups
        }
