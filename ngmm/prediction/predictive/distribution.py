"""The distribution of a future response, as users meet it."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ngmm.devices import methods_on_cpu
from ngmm.errors import DataError
from ngmm.formula import Encoder
from ngmm.formula.data.table import check_aligned
from ngmm.formula.encodings.response import is_count
from ngmm.prediction.arguments import check_draws, generators, tails
from ngmm.prediction.numerics.batches import where
from ngmm.prediction.predictive.categories import as_labels, category_moments
from ngmm.prediction.predictive.mixture import report
from ngmm.prediction.predictive.quantiles import quantiles
from ngmm.prediction.predictive.rows import PredictiveRows
from ngmm.prediction.rows import RowIndex


@methods_on_cpu
class Predictive:
    """The distribution of each row's future response, as `fit.predictive` returns it.

    It averages over the random effects, and over the parameters if it was asked to. Rows with
    missing inputs get NaN.

    A binomial response is the number of successes in the row's trials, and labels and booleans
    count as 0 and 1. An ordinal response is given and returned as its categories. In `mean` and
    `var`, categories that are not numbers count as their places, from 0.

    Example:
        >>> import ngmm
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
        >>> len(fit.predictive(sleep.head(3)))
        3
    """

    def __init__(self, predictive: PredictiveRows, index: RowIndex, encoder: Encoder) -> None:
        self._predictive, self._rows, self._encoder = predictive, index, encoder
        self._categories = encoder.categories

    def mean(self) -> pd.Series:
        """Compute the expected response.

        Returns:
            A series with a value for each row.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.predictive(sleep.head(2)).mean().round().tolist()
            [292.0, 303.0]
        """
        if self._categories is not None:
            return self._rows.series(
                category_moments(self._predictive, self._categories)[0], "mean"
            )
        return self._rows.series(self._predictive.mean * self._predictive.response.units, "mean")

    def var(self) -> pd.Series:
        """Compute the variance of the response, with that of the random effects included.

        Returns:
            A series with a value for each row.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.predictive(sleep.head(1)).var().pow(0.5).round().tolist()
            [32.0]
        """
        if self._categories is not None:
            return self._rows.series(category_moments(self._predictive, self._categories)[1], "var")
        variance = self._predictive.mixture.variance * self._predictive.response.units**2
        return self._rows.series(variance, "var")

    def logp(self, y: Any) -> pd.Series:
        """Compute the log probability of a response, or its log density if it is continuous.

        Args:
            y: One response for all the rows, or one for each.

        Returns:
            A series with a value for each row, which is `-inf` for an impossible response.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.predictive(sleep.head(1)).logp(300).round(1).tolist()
            [-4.4]
        """
        values = self._responses(y)
        if self._predictive.response.is_discrete:
            self._require_whole(values)
        return self._rows.series(self._predictive.logp(values), "logp")

    def cdf(self, y: Any) -> pd.Series:
        """Compute the probability that the response is at or below a value.

        Args:
            y: One value for all the rows, or one for each.

        Returns:
            A series with a probability for each row.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.predictive(sleep.head(1)).cdf(300).round(1).tolist()
            [0.6]
        """
        values = self._responses(y)
        rows, score = where(~values.isnan()), torch.full_like(values, torch.nan)
        score[rows], doubtful = self._predictive.mixture.score(rows, values[rows])
        report(doubtful)
        return self._rows.series(torch.special.log_ndtr(score).exp(), "cdf")

    def ppf(self, q: Any) -> pd.Series:
        """Compute a quantile, which is the least response whose `cdf` reaches a probability.

        Args:
            q: One probability for all the rows, or one for each.

        Returns:
            A series with a response for each row.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.predictive(sleep.head(1)).ppf(0.5).round().tolist()
            [292.0]
        """
        try:
            numbers = np.asarray(q, dtype=np.float64)
        except (TypeError, ValueError):
            raise ValueError(f"q must be probabilities, such as 0.5, not {q!r}.") from None
        if (outside := (numbers < 0) | (numbers > 1)).any():
            raise ValueError(f"q must lie from 0 to 1, such as 0.5, not {numbers[outside][0]:g}.")
        found = quantiles(self._predictive.mixture, self._for_each_row("q", q, numbers))
        return pd.Series(
            as_labels(self._rows.array(found), self._categories), self._rows.index, name="ppf"
        )

    def interval(self, level: float = 0.95) -> pd.DataFrame:
        """Compute a central prediction interval for each row's response.

        Args:
            level: The probability that the interval holds the response, with its ends included. For
                a discrete response it is at least this.

        Returns:
            A frame with the columns `lower` and `upper`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.predictive(sleep.head(1)).interval(0.9).round().to_numpy().tolist()
            [[239.0, 345.0]]
        """
        lower, upper = (self.ppf(q).to_numpy() for q in tails(level))
        return pd.DataFrame({"lower": lower, "upper": upper}, index=self._rows.index)

    def sample(self, n: int = 1, seed: Any = None) -> np.ndarray:
        """Draw responses. Within one draw, all the rows of a group share its random effects.

        Args:
            n: The number of draws.
            seed: A whole number or a numpy generator. By default, each call gives new draws.

        Returns:
            An array of shape (n, rows).

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.predictive(sleep.head(3)).sample(100, seed=0).shape
            (100, 3)
        """
        check_draws(n, len(self))
        draws = self._rows.array(self._predictive.sample(int(n), generators(seed)))
        return as_labels(draws, self._categories)

    def __len__(self) -> int:
        return len(self._rows.index)

    def __repr__(self) -> str:
        family = self._predictive.response.family
        return f"<Predictive of {self._encoder.response} in {len(self):,} rows: {family!r}>"

    def _responses(self, y: Any) -> Tensor:
        values = self._for_each_row("y", y, self._encoder.encode_response(y))
        if not self._predictive.response.is_discrete:
            return values
        with np.errstate(invalid="ignore"):
            return torch.where(torch.from_numpy(is_count(values.numpy())), values.round(), values)

    def _require_whole(self, values: Tensor) -> None:
        fractions = values[values.isfinite() & (values != values.round())]
        if len(fractions):
            binomial = self._predictive.response.is_binomial
            remedy = "Give successes, not proportions." if binomial else "Give counts, not rates."
            raise DataError(f"y must be whole numbers, but holds {fractions[0]:g}. {remedy}")

    def _for_each_row(self, name: str, given: Any, values: np.ndarray) -> Tensor:
        check_aligned(name, given, self._rows.index)
        if values.shape not in ((), (1,), (len(self),), (len(self), 1)):
            raise DataError(
                f"{name} has the shape {values.shape}, but there are {len(self):,} rows. Give one "
                "value, or one for each row."
            )
        each = np.broadcast_to(values.reshape(-1), len(self))
        return torch.from_numpy(each[self._rows.rows])
