"""A fit's estimates, as attributes."""

import pandas as pd

from ngmm.families import Family
from ngmm.fitting.estimate import Solution
from ngmm.formula import Encoder
from ngmm.results.interface.criteria import Criteria
from ngmm.results.record.fit import Fit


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
        """The response's family, with the estimates of any `alpha`, `df` or `power` filled in.

        Example:
            >>> import ngmm
            >>> seizures = ngmm.datasets.load("epilepsy")
            >>> fit = ngmm.glmm("y ~ lbase + trt", seizures, "negative_binomial")
            >>> round(fit.family.alpha, 1)
            0.4
        """
        return self._fit.family

    @property
    def params(self) -> pd.Series:
        """The linear coefficients of the main formula, as a series. `fe_params` is the same.

        Columns that were dropped as collinear are left out. The coefficients of a zero part or a
        dispersion formula are in `parts`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.params.round(1).to_dict()
            {'Intercept': 251.4, 'Days': 10.5}
        """
        return pd.Series(
            self._fit.coefficients.values, self._fit.coefficients.names.copy(), copy=True
        )

    fe_params = params

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`, as a series. They are NaN where none are valid.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.bse.round(1).to_dict()
            {'Intercept': 9.5, 'Days': 0.8}
        """
        return self._fit.coefficients.table()["se"].rename(None)

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient divided by its standard error, as a series.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.tvalues.round().to_dict()
            {'Intercept': 26.0, 'Days': 13.0}
        """
        return self._fit.coefficients.table()["statistic"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value of each coefficient against zero, as a series.

        They come from the normal distribution, or from Student's t under `reml=True` or
        `cov_type="cluster"`.

        Example:
            >>> import ngmm
            >>> seizures = ngmm.datasets.load("epilepsy")
            >>> fit = ngmm.glmm("y ~ lbase + trt + (1 | subject)", seizures, "nbinom2")
            >>> fit.pvalues.lt(0.01).to_dict()
            {'Intercept': True, 'lbase': True, 'trt[T.progabide]': False}
        """
        return self._fit.coefficients.table()["pvalue"].rename(None)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients, of the kind that `cov_type` chose.

        Returns:
            A square frame, labelled on both sides as `params` is.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> round(float(fit.cov_params().loc["Days", "Days"]), 2)
            0.64
        """
        names = self._fit.coefficients.names
        return pd.DataFrame(
            self._fit.coefficients.covariance, names.copy(), names.copy(), copy=True
        )

    @property
    def thresholds(self) -> pd.Series:
        """The thresholds between an ordinal response's categories, as a series.

        The model is `link(P(y <= j)) = threshold[j] - eta`, where eta is the linear predictor.
        Other families have no thresholds, and raise an `AttributeError`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> sleep["grade"] = sleep["Reaction"].clip(200, 400) // 100
            >>> fit = ngmm.glmm("grade ~ Days", sleep, "ordinal")
            >>> fit.thresholds.shape
            (2,)
        """
        return self._fit.thresholds.table()["estimate"].rename(None)

    @property
    def thresholds_bse(self) -> pd.Series:
        """The standard errors of an ordinal fit's `thresholds`, as a series.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> sleep["grade"] = sleep["Reaction"].clip(200, 400) // 100
            >>> fit = ngmm.glmm("grade ~ Days", sleep, "ordinal")
            >>> fit.thresholds_bse.shape
            (2,)
        """
        return self._fit.thresholds.table()["se"].rename(None)

    @property
    def reml(self) -> bool:
        """Whether the model was fitted by restricted maximum likelihood.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep, reml=True).reml
            True
        """
        return self._fit.estimate.settings.reml

    @property
    def nobs(self) -> float:
        """The number of rows that were used, each counted as often as its frequency weight says.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.nobs
            180
        """
        nobs = float(self._fit.estimate.nobs)
        return int(nobs) if nobs.is_integer() else nobs
