"""What users of statsmodels reach for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from ngmm.results import hypotheses
from ngmm.results.coefficients import check_share
from ngmm.results.effects import Averages
from ngmm.results.predictions import Predictions


class ModelData:
    """The training rows as arrays. `exog` has a column for each linear coefficient."""

    def __init__(self, fit: Predictions) -> None:
        self._fit, self.formula, self.family = fit, fit.formula, fit.family
        self.endog_names, self.exog_names = fit._encoder.response, list(fit.params.index)

    @property
    def endog(self) -> np.ndarray:
        self._fit._rows("model.endog")
        return self._fit._design.y.copy()

    @property
    def exog(self) -> np.ndarray:
        self._fit._rows("model.exog")
        places = pd.Index(self._fit._model.layout.fixed_names).get_indexer(self.exog_names)
        return self._fit._design.fixed[:, places]

    def __repr__(self) -> str:
        return f"<Model of {self.formula!r}>"


@dataclass(frozen=True)
class MeanPrediction:
    """The mean in a typical group, with the uncertainty of the coefficients and networks."""

    _fit: Predictions
    _data: Any
    _sides: dict[str, Any]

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
        check_share("alpha", alpha, 0.05)
        fit, model, params = self._fit, self._fit._model, self._fit._solution.params
        forecaster = fit._forecaster
        design, index = forecaster.encode_means(self._data, **self._sides)
        mean, rows = forecaster.mean(design, "zero"), model.prepare(design)
        gradients = params.new_zeros(len(design), model.size)
        for part, slope in forecaster.mean_slopes(design, "zero")[0].items():
            tangents, by = model.fixed_tangents(params, rows, part)
            gradients.index_add_(1, by, slope[:, None] * tangents)
        gradients[:, model.shape_slice.start :] = forecaster.shape_slopes(design, "zero")
        link = model.family.link
        eta = link(mean)
        averages = Averages(eta, gradients / link.slope(eta)[:, None])
        found = averages.table(fit, 1 - alpha, averages.df(fit))
        ends = link.mean(torch.tensor(found[["lower", "upper"]].to_numpy())).sort(dim=1).values
        se = torch.tensor(found["se"].to_numpy()) * link.slope(eta).abs()
        columns = {
            "mean": mean,
            "mean_se": se,
            "mean_ci_lower": ends[:, 0],
            "mean_ci_upper": ends[:, 1],
        }
        return pd.DataFrame({name: index.series(x, name) for name, x in columns.items()})


class Habits(Predictions):
    @cached_property
    def model(self) -> ModelData:
        """`endog`, `exog`, `endog_names` and `exog_names`."""
        return ModelData(self)

    @property
    def df_model(self) -> float:
        """The coefficients other than an intercept, and the edf of the formula's networks."""
        pairs = zip(self._model.layout.networks, self._solution.network_edf, strict=False)
        networks = sum(edf for spec, edf in pairs if spec.part == self._part)
        return len(self.params.drop("Intercept", errors="ignore")) + networks

    @property
    def df_resid(self) -> float:
        """The rows less `df_model` and the intercept, as in statsmodels. No test here uses it."""
        return self.nobs - self.df_model - ("Intercept" in self._model.layout.fixed_names)

    @cached_property
    def resid_pearson(self) -> pd.Series:
        """`resid` over the response's standard deviation, at the effects' posterior means."""
        if self._model.layout.categories:
            raise AttributeError("An ordinal fit has no resid_pearson. Use quantile_residuals().")
        self._rows("resid_pearson")
        return self.resid / self._forecaster.conditional_sd(self._design).numpy()

    def f_test(self, r_matrix: Any) -> Any:
        """As `wald_test`, but always an F. Where that gives chi-squared, its df_denom is huge."""
        return hypotheses.wald_test(self._coefficients, r_matrix, as_f=True)

    def get_prediction(
        self, exog: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> MeanPrediction:
        """Means in a typical group; `summary_frame()` has their standard errors and intervals."""
        if self._model.layout.categories:
            raise ValueError("An ordinal response has no mean. Use effect(which='probabilities').")
        data = self._given(exog, "get_prediction()")
        self._forecaster.encode_means(data, offset, exposure)  # bad data should fail here
        return MeanPrediction(self, data, {"offset": offset, "exposure": exposure})
