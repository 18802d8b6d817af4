"""The attributes and methods that follow statsmodels' conventions."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ngmm.formula import Design
from ngmm.results.effects.rows import row_means
from ngmm.results.interface.predictions import Predictions
from ngmm.results.record.columns import spans_constant
from ngmm.results.record.doubts import warn_of_doubts
from ngmm.results.record.fit import Fit
from ngmm.results.tables import hypotheses

if TYPE_CHECKING:
    from ngmm.prediction.rows import RowIndex


class ModelData:
    """The training rows as arrays, under statsmodels' names. It is what `fit.model` holds.

    Attributes:
        formula: The main formula.
        family: The fitted family.
        endog_names: The name of the response.
        exog_names: The names of the linear coefficients, as a list.

    Example:
        >>> import ngmm
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
        >>> fit.model.endog_names, fit.model.exog_names
        ('Reaction', ['Intercept', 'Days'])
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self.formula, self.family = fit, fit.encoder.formula, fit.family
        self.endog_names, self.exog_names = fit.encoder.response, list(fit.coefficients.names)

    @property
    def endog(self) -> np.ndarray:
        """The response of each training row, as an array. A binomial's is a proportion.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.model.endog[:2].round().tolist()
            [250.0, 259.0]
        """
        self._fit.require_table("model.endog")
        return self._fit.design.y.copy()

    @property
    def exog(self) -> np.ndarray:
        """The design matrix, as an array with a column for each linear coefficient.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.model.exog.shape
            (180, 2)
        """
        self._fit.require_table("model.exog")
        places = pd.Index(self._fit.model.layout.fixed_names).get_indexer(self.exog_names)
        return self._fit.design.fixed[:, places]

    def __repr__(self) -> str:
        return f"<Model of {self.formula!r}>"


@dataclass(frozen=True)
class MeanPrediction:
    """Means in a typical group, with their uncertainty, as `get_prediction` returns them.

    The uncertainty is that of the coefficients and networks. It concerns the mean, and not a future
    response.

    Example:
        >>> import ngmm
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
        >>> fit.get_prediction({"Days": [0, 9]}).predicted_mean.round().tolist()
        [251.0, 346.0]
    """

    _fit: Fit
    _design: Design
    _index: "RowIndex"

    @property
    def predicted_mean(self) -> np.ndarray:
        """The mean of each row, as an array.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.get_prediction({"Days": [5]}).predicted_mean.round().tolist()
            [304.0]
        """
        return self.summary_frame()["mean"].to_numpy()

    @property
    def se_mean(self) -> np.ndarray:
        """The standard error of each row's mean, as an array.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.get_prediction({"Days": [0]}).se_mean.round(1).tolist()
            [9.5]
        """
        return self.summary_frame()["mean_se"].to_numpy()

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Compute a confidence interval for each row's mean.

        Args:
            alpha: One minus the intervals' level.

        Returns:
            An array with a row for each row, and the lower and upper ends as its columns.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.get_prediction({"Days": [0]}).conf_int().round().tolist()
            [[233.0, 270.0]]
        """
        return self.summary_frame(alpha)[["mean_ci_lower", "mean_ci_upper"]].to_numpy()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the means, their standard errors and their confidence intervals.

        Each interval is found on the scale of the link, and then carried back to that of the mean.

        Args:
            alpha: One minus the intervals' level.

        Returns:
            A frame with the columns `mean`, `mean_se`, `mean_ci_lower` and `mean_ci_upper`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.get_prediction({"Days": [0]}).summary_frame().round().to_numpy().tolist()
            [[251.0, 10.0, 233.0, 270.0]]
        """
        return row_means(self._fit, self._design, self._index, alpha)


class StatsmodelsConventions(Predictions):
    """What the results have only because statsmodels' results have it."""

    @cached_property
    def model(self) -> ModelData:
        """The training rows as a `ModelData`, with statsmodels' `endog` and `exog`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.model.exog_names
            ['Intercept', 'Days']
        """
        return ModelData(self._fit)

    @property
    def df_model(self) -> float:
        """The degrees of freedom of the main formula, not counting a constant.

        That is the number of its coefficients, less one if they span a constant, plus the effective
        number of parameters of its networks.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> float(fit.df_model)
            1.0
        """
        pairs = zip(self._fit.model.layout.networks, self._fit.solution.network_edf, strict=False)
        networks = sum(edf for spec, edf in pairs if spec.part == self._fit.part)
        return int(self._fit.model.linear.kept.sum()) - spans_constant(self._fit) + networks

    @property
    def df_resid(self) -> float:
        """The number of rows, less `df_model` and any constant, as in statsmodels.

        It ignores the groups, and so none of ngmm's tests uses it.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> float(fit.df_resid)
            178.0
        """
        return self.nobs - self.df_model - spans_constant(self._fit)

    @cached_property
    def resid_pearson(self) -> pd.Series:
        """Each `resid` divided by the response's standard deviation, as a series.

        The standard deviation is taken with the random effects at their posterior means. An ordinal
        fit has no such residuals. Like `resid`, they include any large network.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.resid_pearson.head(2).round(1).tolist()
            [-1.4, -1.4]
        """
        if self._fit.model.layout.categories:
            raise AttributeError("An ordinal fit has no resid_pearson. Use quantile_residuals().")
        self._fit.require_table("resid_pearson")
        return self.resid / self._fit.forecaster.conditional_sd(self._fit.design).numpy()

    def f_test(self, r_matrix: Any) -> Any:
        """Test linear constraints together, as `wald_test` does, but always by an F statistic.

        Where `wald_test` gives a chi-squared, the denominator's degrees of freedom are huge, and
        the two p-values agree.

        Args:
            r_matrix: The constraints, in any form that `t_test` takes.

        Returns:
            The `ContrastResults` of statsmodels, with `fvalue` and `pvalue`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> round(float(fit.f_test("Days = 10").pvalue), 2)
            0.56
        """
        warn_of_doubts(self._fit)
        return hypotheses.wald_test(self._fit.coefficients, r_matrix, as_f=True)

    def get_prediction(
        self, exog: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> MeanPrediction:
        """Estimate each row's mean in a typical group, with its standard error and interval.

        The random effects are zero. Any zero part is included, and any large network is not. For an
        interval that covers a future response, use `predictive`. An ordinal fit has no such means.

        Args:
            exog: The rows, which need no grouping column. By default, the training rows.
            offset: The new rows' offset, if the fit's was an array.
            exposure: The new rows' exposure, if the fit's was an array.

        Returns:
            A `MeanPrediction`, whose `summary_frame()` is the table.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.get_prediction({"Days": [0, 9]}).summary_frame()["mean"].round().tolist()
            [251.0, 346.0]
        """
        if self._fit.model.layout.categories:
            raise ValueError("An ordinal response has no mean. Use effect(which='probabilities').")
        data = self._given(exog, "get_prediction()")
        warn_of_doubts(self._fit)
        # The rows are encoded now, and copied, so that a later change to the frame changes nothing.
        rows = copy.deepcopy(self._fit.forecaster.encode_means(data, offset, exposure))
        return MeanPrediction(self._fit, *rows)
