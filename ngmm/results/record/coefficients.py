"""Wald inference on the linear coefficients."""

from numbers import Real

import numpy as np
import pandas as pd
from scipy import special

from ngmm.fitting.degrees import rests_on_one_cluster
from ngmm.fitting.estimate import Estimate, LinearEstimate


class Coefficients:
    """Tests are normal, or Student's under REML and with cov_type='cluster'."""

    def __init__(self, estimate: Estimate | LinearEstimate) -> None:
        self.names = pd.Index(estimate.names, dtype=str)
        self.values = estimate.coefficients.numpy()
        size, known = len(self.names), estimate.covariance
        self.covariance = np.full((size, size), np.nan) if known is None else known.numpy()
        self.degrees = estimate.degrees

    def df(self, contrasts: np.ndarray) -> np.ndarray:
        """The degrees of freedom of each row of contrasts."""
        if self.degrees is None:
            return np.full(len(contrasts), np.inf)
        return self.degrees.df(contrasts, self.covariance)

    def is_unmeasured(self, contrasts: np.ndarray) -> np.ndarray:
        """Which rows of contrasts rest on one cluster, and so have no robust error."""
        return rests_on_one_cluster(self.degrees, contrasts, self.covariance)

    def covariance_of(self, matrix: np.ndarray) -> np.ndarray:
        """Of these combinations. One is NaN only if it uses a coefficient that has no error."""
        found = matrix @ np.nan_to_num(self.covariance) @ matrix.T
        is_lost = matrix[:, np.isnan(self.covariance.diagonal())].any(axis=1)
        is_lost |= self.is_unmeasured(matrix)
        return np.where(np.logical_or.outer(is_lost, is_lost), np.nan, found)

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        check_share("alpha", alpha, 0.05)
        se, df = np.sqrt(np.diag(self.covariance)), self.df(np.eye(len(self.names)))
        se = np.where(self.is_unmeasured(np.eye(len(se))), np.nan, se)
        statistic, margin = self.values / se, critical(df, 1 - alpha) * se
        columns = {
            "estimate": self.values,
            "se": se,
            "df": df,
            "statistic": statistic,
            "pvalue": two_sided(statistic, df),
            "lower": self.values - margin,
            "upper": self.values + margin,
        }
        return pd.DataFrame(columns, index=self.names.copy(), copy=True)


def critical(df: np.ndarray | float, level: float) -> np.ndarray:
    """The half-width of an interval, in standard errors."""
    return special.stdtrit(df, (1 + level) / 2)


def two_sided(statistic: np.ndarray, df: np.ndarray | float) -> np.ndarray:
    return 2 * special.stdtr(df, -np.abs(statistic))


def check_share(name: str, value: float, example: float) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise ValueError(f"{name} must lie between 0 and 1, as in {name}={example}, not {value!r}.")
