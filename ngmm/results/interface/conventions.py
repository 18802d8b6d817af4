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
    """The training rows as arrays. `exog` has a column for each linear coefficient."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self.formula, self.family = fit, fit.encoder.formula, fit.family
        self.endog_names, self.exog_names = fit.encoder.response, list(fit.coefficients.names)

    @property
    def endog(self) -> np.ndarray:
        self._fit.require_table("model.endog")
        return self._fit.design.y.copy()

    @property
    def exog(self) -> np.ndarray:
        self._fit.require_table("model.exog")
        places = pd.Index(self._fit.model.layout.fixed_names).get_indexer(self.exog_names)
        return self._fit.design.fixed[:, places]

    def __repr__(self) -> str:
        return f"<Model of {self.formula!r}>"


@dataclass(frozen=True)
class MeanPrediction:
    """The mean in a typical group, with the uncertainty of the coefficients and networks."""

    _fit: Fit
    _design: Design
    _index: "RowIndex"

    @property
    def predicted_mean(self) -> np.ndarray:
        return self.summary_frame()["mean"].to_numpy()

    @property
    def se_mean(self) -> np.ndarray:
        return self.summary_frame()["mean_se"].to_numpy()

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        return self.summary_frame(alpha)[["mean_ci_lower", "mean_ci_upper"]].to_numpy()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The interval is found on the scale of the link."""
        return row_means(self._fit, self._design, self._index, alpha)


class StatsmodelsConventions(Predictions):
    """What the results have only because statsmodels' results have it."""

    @cached_property
    def model(self) -> ModelData:
        """`endog`, `exog`, `endog_names` and `exog_names`."""
        return ModelData(self._fit)

    @property
    def df_model(self) -> float:
        """The coefficients less one for a constant, written or not, and the networks' edf."""
        pairs = zip(self._fit.model.layout.networks, self._fit.solution.network_edf, strict=False)
        networks = sum(edf for spec, edf in pairs if spec.part == self._fit.part)
        return int(self._fit.model.linear.kept.sum()) - spans_constant(self._fit) + networks

    @property
    def df_resid(self) -> float:
        """The rows less `df_model` and the intercept, as in statsmodels. No test here uses it."""
        return self.nobs - self.df_model - spans_constant(self._fit)

    @cached_property
    def resid_pearson(self) -> pd.Series:
        """`resid` over the response's standard deviation, at the effects' posterior means."""
        if self._fit.model.layout.categories:
            raise AttributeError("An ordinal fit has no resid_pearson. Use quantile_residuals().")
        self._fit.require_table("resid_pearson")
        return self.resid / self._fit.forecaster.conditional_sd(self._fit.design).numpy()

    def f_test(self, r_matrix: Any) -> Any:
        """As `wald_test`, but always an F. Where that gives chi-squared, its df_denom is huge."""
        warn_of_doubts(self._fit)
        return hypotheses.wald_test(self._fit.coefficients, r_matrix, as_f=True)

    def get_prediction(
        self, exog: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> MeanPrediction:
        """Means in a typical group; `summary_frame()` has their standard errors and intervals."""
        if self._fit.model.layout.categories:
            raise ValueError("An ordinal response has no mean. Use effect(which='probabilities').")
        data = self._given(exog, "get_prediction()")
        warn_of_doubts(self._fit)
        # The rows are encoded now, and copied, so that a later change to the frame changes nothing.
        rows = copy.deepcopy(self._fit.forecaster.encode_means(data, offset, exposure))
        return MeanPrediction(self._fit, *rows)
