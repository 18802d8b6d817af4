"""Wald inference on the linear coefficients."""

from numbers import Real

import numpy as np
import pandas as pd
from scipy import special

from ngmm.fitting.estimate import Estimate, LinearEstimate


class Coefficients:
    """Tests are normal, or Student's with Satterthwaite's degrees of freedom under REML."""

    def __init__(self, estimate: Estimate | LinearEstimate) -> None:
        self.names = pd.Index(estimate.names, dtype=str)
        self.values = estimate.coefficients.numpy()
        size, known = len(self.names), estimate.covariance
        self.covariance = np.full((size, size), np.nan) if known is None else known.numpy()
        self.satterthwaite = estimate.satterthwaite if isinstance(estimate, Estimate) else None

    def df(self, contrasts: np.ndarray) -> np.ndarray:
        """The degrees of freedom of each row of contrasts."""
        if self.satterthwaite is None:
            return np.full(len(contrasts), np.inf)
        variance = ((contrasts @ self.covariance) * contrasts).sum(axis=1)
        slopes = ((contrasts @ self.satterthwaite.slopes.numpy()) * contrasts).sum(axis=2)
        spread = (slopes * (self.satterthwaite.covariance.numpy() @ slopes)).sum(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return 2 * variance**2 / spread

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        check_share("alpha", alpha, 0.05)
        se, df = np.sqrt(np.diag(self.covariance)), self.df(np.eye(len(self.names)))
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
