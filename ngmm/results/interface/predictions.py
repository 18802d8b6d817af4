"""What a fit says of rows and of groups."""

from functools import cached_property
from typing import Any

import pandas as pd

from ngmm.results.interface.variances import Variances
from ngmm.results.record.predictions import predict, residuals


class Predictions(Variances):
    """The methods of the results that predict rows or describe groups."""

    @cached_property
    def fittedvalues(self) -> Any:
        """The mean of each training row, which is what `predict()` gives with no arguments.

        It averages over the posterior of the row's groups, and includes any large network.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.fittedvalues.head(2).round().tolist()
            [292.0, 303.0]
        """
        return self.predict(self._fit.require_table("fittedvalues"))

    @cached_property
    def resid(self) -> pd.Series:
        """Each training row's response less its `fittedvalues`, as a series.

        A binomial response counts as a proportion. An ordinal one counts as its number, or else as
        its category's place from 0. To judge a model that is not Gaussian, use
        `quantile_residuals`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.resid.head(2).round().tolist()
            [-42.0, -44.0]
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
        """Predict the mean response of each row, in groups that were seen or in new ones.

        The mean is averaged over the random effects on the scale of the response. So under a curved
        link it is not the inverse link of the linear predictor. Any large network that the fit kept
        is included.

        Args:
            newdata: The rows to predict, as a table or a mapping of columns. By default, the
                training rows. A fit that was made on Dask also takes a Dask frame, and then gives
                a lazy result.
            which: `"mean"` is the mean of the response, and `"linear"` the main linear predictor.
                With a zero part, `"zero"` is the chance of its zeros, and `"conditional"` the mean
                without them. `"dispersion"` is the row's dispersion.
            effects: `"posterior"` averages over the posterior of a group that was seen, and over
                the population for a new or missing label. `"marginal"` treats every group as new.
                `"zero"` sets the random effects to zero. The last two need no grouping column.
            offset: The new rows' offset, if the fit's was an array. A named column is read from
                `newdata`.
            exposure: The new rows' exposure, in the same way.

        Returns:
            A series on the index of `newdata`, with NaN where an input is missing. A binomial mean
            is a probability. An ordinal response gives a frame, with each category's probability in
            a column.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.predict({"Days": [5, 5], "Subject": ["S308", "new"]}).round().tolist()
            [344.0, 304.0]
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
        """Find the whole distribution of each row's response, for intervals and probabilities.

        It combines the response's own noise with the uncertainty of the random effects. Any large
        network that the fit kept is included.

        Args:
            newdata: The rows to predict. By default, the training rows.
            effects: `"posterior"`, `"marginal"` or `"zero"`, as in `predict`.
            offset: The new rows' offset, if the fit's was an array.
            exposure: The new rows' exposure, if the fit's was an array.
            parameters: `"known"` takes the estimates as true. `"uncertain"` also averages over the
                coefficients, networks and variances, which matters when groups are few. That is
                slower, needs the training rows, and does not serve a fit trained by Adam.

        Returns:
            A `Predictive`, with `mean`, `var`, `interval`, `cdf`, `ppf`, `logp` and `sample`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> future = fit.predictive({"Days": [5], "Subject": ["new"]})
            >>> future.interval(0.9).round().to_numpy().tolist()
            [[226.0, 382.0]]
        """
        if parameters not in ("known", "uncertain"):
            raise ValueError(f"parameters must be 'known' or 'uncertain', not {parameters!r}.")
        data = self._given(newdata, "predictive()")
        uncertainty = None
        if parameters == "uncertain":
            uncertainty = self._fit.require_rows("parameters='uncertain'").uncertainty
        return self._fit.forecaster.predictive(data, effects, offset, exposure, uncertainty)

    def posterior(self, group: str | None = None) -> Any:
        """Find the posterior distribution of each group's random effects.

        Args:
            group: The grouping factor. It can be left out if the model has only one.

        Returns:
            A `Posterior`, with `mean`, `sd`, `interval`, `density` and `sample`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> round(float(fit.posterior("Subject").sd()["S308"]), 1)
            9.4
        """
        return self._fit.forecaster.posterior(group, self._fit.part)

    def random_sd(self, newdata: Any = None, group: str | None = None) -> pd.Series:
        """Compute the standard deviation of each row's random part, over the population of groups.

        It differs between rows under random slopes, and under a term `(nn(z) | g)`.

        Args:
            newdata: The rows, which need no grouping column. By default, the training rows.
            group: One grouping factor. By default, the variances of all are added.

        Returns:
            A series on the index of the rows, on the scale of the linear predictor.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (Days | Subject)", sleep)
            >>> fit.random_sd({"Days": [0, 9]}).round().tolist()
            [24.0, 58.0]
        """
        return self._fit.forecaster.random_sd(
            self._given(newdata, "random_sd()"), group, self._fit.part
        )

    def quantile_residuals(self, seed: int = 0) -> pd.Series:
        """Compute residuals that are standard normal if the model is right, in any family.

        Each is the response's normal score under one draw of the random effects from their
        posterior. For a discrete response it is also spread at random over the step. So trust what
        recurs from one seed to another.

        Args:
            seed: The same seed gives the same residuals.

        Returns:
            A series with a value for each training row.

        Example:
            >>> import ngmm
            >>> seizures = ngmm.datasets.load("epilepsy")
            >>> fit = ngmm.glmm("y ~ lbase + trt + (1 | subject)", seizures, "nbinom2")
            >>> fit.quantile_residuals().shape
            (236,)
        """
        return self._fit.forecaster.quantile_residuals(
            self._fit.require_table("quantile_residuals()"), seed
        )

    def simulate(self, n: int = 1, seed: int = 0) -> pd.DataFrame:
        """Draw new responses for the training rows, with new random effects each time.

        Args:
            n: The number of data sets to draw.
            seed: The same seed gives the same draws.

        Returns:
            A frame with a row for each training row, and `n` columns. A binomial response is the
            number of successes.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.simulate(3).shape
            (180, 3)
        """
        return self._fit.forecaster.simulate(self._fit.require_table("simulate()"), n, seed)

    def _given(self, newdata: Any, purpose: str) -> Any:
        return self._fit.require_table(f"{purpose} without newdata") if newdata is None else newdata
