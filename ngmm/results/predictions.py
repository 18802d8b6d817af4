"""What a fit says of rows and of groups."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from ngmm.results.fitted import Fitted


class Predictions(Fitted):
    @cached_property
    def fittedvalues(self) -> Any:
        """Each training row's mean, averaged over the posterior of its groups."""
        return self.predict(self._rows("fittedvalues"))

    @cached_property
    def resid(self) -> pd.Series:
        """The response less its fitted mean. A binomial response is a proportion.

        An ordinal one counts as its number, or else as its category's place.
        """
        return self._residuals(self._rows("resid"), self._design.y)

    def predict(
        self,
        newdata: Any = None,
        which: str = "mean",
        effects: str = "posterior",
        *,
        offset: Any = None,
        exposure: Any = None,
    ) -> Any:
        """The mean of each row; for an ordinal response, a column for each category's probability.

        which: "linear" gives the main linear predictor; "conditional" the mean without the zero
            part's zeros; "zero" the chance of those; and "dispersion" the dispersion.
        """
        data = self._given(newdata, "predict()")
        found = self._forecaster.predict(data, which, effects, offset=offset, exposure=exposure)
        return found - self._hidden_intercept if which == "linear" else found

    def predictive(
        self,
        newdata: Any = None,
        effects: str = "posterior",
        *,
        offset: Any = None,
        exposure: Any = None,
        parameters: str = "known",
    ) -> Any:
        """The Bayes predictive distribution of each row.

        `parameters="uncertain"` also averages over the coefficients, networks and variances.
        """
        if parameters not in ("known", "uncertain"):
            raise ValueError(f"parameters must be 'known' or 'uncertain', not {parameters!r}.")
        data = self._given(newdata, "predictive()")
        uncertainty = self._uncertainty if parameters == "uncertain" else None
        return self._forecaster.predictive(data, effects, offset, exposure, uncertainty)

    @cached_property
    def _uncertainty(self) -> Any:
        from ngmm.fitting.uncertainty.parameter_draws import parameter_draws
        from ngmm.prediction.forecaster import Uncertainty

        self._rows("parameters='uncertain'")
        if self._solution.covariance is None:
            raise ValueError(
                "Networks trained by Adam have no covariance, so parameters='uncertain' is not "
                "offered. Its variances are measured on held-out rows, so the default allows for "
                "the networks' errors; or use Training(trainer='gauss-newton')."
            )
        method = self._estimate.settings.method
        with torch.inference_mode(False), torch.no_grad():
            return Uncertainty(
                *parameter_draws(self._solution, self._design, method), self._design, method
            )

    def posterior(self, group: str | None = None) -> Any:
        """The posterior of each group's effects."""
        return self._forecaster.posterior(group, self._part)

    def random_sd(self, newdata: Any = None, group: str | None = None) -> pd.Series:
        """The standard deviation of the random part of each row, from one factor or from all."""
        return self._forecaster.random_sd(self._given(newdata, "random_sd()"), group, self._part)

    def quantile_residuals(self, seed: int = 0) -> pd.Series:
        """Randomised quantile residuals: standard normal where the model is right."""
        return self._forecaster.quantile_residuals(self._rows("quantile_residuals()"), seed)

    def simulate(self, n: int = 1, seed: int = 0) -> pd.DataFrame:
        """New responses for the training rows, in n columns, each with new random effects."""
        return self._forecaster.simulate(self._rows("simulate()"), n, seed)

    def _residuals(self, data: Any, y: np.ndarray) -> pd.Series:
        from ngmm.prediction.predictive.categories import category_scores

        mean = self.predict(data)
        if (categories := self._encoder.categories) is not None:
            scores = category_scores(categories)
            y, mean = scores[y.astype(np.int64)], mean @ scores
        return (y - mean).rename(None)

    def _given(self, newdata: Any, purpose: str) -> Any:
        return self._rows(f"{purpose} without newdata") if newdata is None else newdata
