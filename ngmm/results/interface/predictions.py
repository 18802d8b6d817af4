"""What a fit says of rows and of groups."""

from functools import cached_property
from typing import Any

import pandas as pd

from ngmm.results.interface.estimates import Estimates
from ngmm.results.record.predictions import predict, residuals


class Predictions(Estimates):
    """The methods of the results that predict rows or describe groups."""

    @cached_property
    def fittedvalues(self) -> Any:
        """Each training row's mean, averaged over the posterior of its groups."""
        return self.predict(self._fit.require_table("fittedvalues"))

    @cached_property
    def resid(self) -> pd.Series:
        """The response less its fitted mean. A binomial response is a proportion.

        An ordinal one counts as its number, or else as its category's place.
        """
        return residuals(self._fit, self._fit.require_table("resid"), self._fit.design.y)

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
        return predict(self._fit, data, which, effects, offset, exposure)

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
        uncertainty = None
        if parameters == "uncertain":
            uncertainty = self._fit.require_rows("parameters='uncertain'").uncertainty
        return self._fit.forecaster.predictive(data, effects, offset, exposure, uncertainty)

    def posterior(self, group: str | None = None) -> Any:
        """The posterior of each group's effects."""
        return self._fit.forecaster.posterior(group, self._fit.part)

    def random_sd(self, newdata: Any = None, group: str | None = None) -> pd.Series:
        """The standard deviation of the random part of each row, from one factor or from all."""
        return self._fit.forecaster.random_sd(
            self._given(newdata, "random_sd()"), group, self._fit.part
        )

    def quantile_residuals(self, seed: int = 0) -> pd.Series:
        """Randomised quantile residuals: standard normal where the model is right."""
        return self._fit.forecaster.quantile_residuals(
            self._fit.require_table("quantile_residuals()"), seed
        )

    def simulate(self, n: int = 1, seed: int = 0) -> pd.DataFrame:
        """New responses for the training rows, in n columns, each with new random effects."""
        return self._fit.forecaster.simulate(self._fit.require_table("simulate()"), n, seed)

    def _given(self, newdata: Any, purpose: str) -> Any:
        return self._fit.require_table(f"{purpose} without newdata") if newdata is None else newdata
