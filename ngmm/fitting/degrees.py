"""The degrees of freedom of tests of the coefficients, under each way of finding their covariance.

`df` takes a contrast a row. `joint` takes independent constraints, and gives what multiplies their
Wald statistic over their number, and the denominator's degrees of freedom of that F.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

_ROUNDING = 1e-10  # a share of a variance that is zero but for rounding


@dataclass(frozen=True)
class Satterthwaite:
    """Gives a contrast c the degrees of freedom 2 (c'Vc)^2 / g'Ag, where g_j = c' slopes[j] c."""

    slopes: Tensor  # (variance parameters, p, p) of V, the coefficients' covariance
    covariance: Tensor  # A, of the variance parameters
    note: ClassVar[str] = "The degrees of freedom are Satterthwaite's."

    def df(self, contrasts: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        variance = ((contrasts @ covariance) * contrasts).sum(axis=1)
        slopes = ((contrasts @ self.slopes.numpy()) * contrasts).sum(axis=2)
        spread = (slopes * (self.covariance.numpy() @ slopes)).sum(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return 2 * variance**2 / spread

    def joint(self, matrix: np.ndarray, covariance: np.ndarray) -> tuple[float, float]:
        """The F with the mean of the independent squared t's (Fai and Cornelius, 1996)."""
        axes = np.linalg.eigh(matrix @ covariance @ matrix.T)[1]
        df = self.df(axes.T @ matrix, covariance)
        if df.min() <= 2:
            return 1.0, float(df.min())
        with np.errstate(divide="ignore"):
            return 1.0, float(2 + 1 / np.mean(1 / (df - 2)))


@dataclass(frozen=True)
class KenwardRoger(Satterthwaite):
    """Kenward and Roger (1997). For one contrast it is Satterthwaite's, before the adjustment."""

    unadjusted: Tensor  # (p, p)
    note: ClassVar[str] = "The standard errors and degrees of freedom are Kenward and Roger's."

    def df(self, contrasts: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        return super().df(contrasts, self.unadjusted.numpy())

    def joint(self, matrix: np.ndarray, covariance: np.ndarray) -> tuple[float, float]:
        q, unit = len(matrix), _standardised(matrix, self.unadjusted.numpy())
        slopes, weights = unit @ self.slopes.numpy() @ unit.T, self.covariance.numpy()
        traces = np.trace(slopes, axis1=1, axis2=2)
        a1, a2 = traces @ weights @ traces, np.einsum("ij,iab,jba", weights, slopes, slopes)
        b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        if abs(1 - a2 / q) < 1e-8:  # the mean of F on 2 degrees of freedom is infinite
            return 1.0, 2.0
        rho = ((1 - a2 / q) / (1 - c2 * b)) ** 2 * (1 + c1 * b) / (1 - c3 * b) / q
        df = 4 + (q + 2) / (q * rho - 1)
        return float(df * (1 - a2 / q) / (df - 2)), float(df)


@dataclass(frozen=True)
class BellMcCaffrey:
    """For CR2. Clusters i and j have the working covariance [i = j] own[i] - shared[i]' shared[j].

    The estimate is taken as a Wishart with its total variance (Pustejovsky and Tipton, 2018).
    """

    own: Tensor  # (clusters, p, p)
    shared: Tensor  # (clusters, p, p)
    factor: str
    unmeasured: Tensor | None = None  # as `rests_on_one_cluster` takes it

    @property
    def note(self) -> str:
        return (
            f"The standard errors are robust to the model of the variance within '{self.factor}' "
            "(CR2), with Satterthwaite's degrees of freedom."
        )

    def df(self, contrasts: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        known = contrasts.any(axis=1) & ~rests_on_one_cluster(self, contrasts, covariance)
        pairs = zip(contrasts, known, strict=True)
        return np.array([self._wishart(row[None]) if ok else np.nan for row, ok in pairs])

    def joint(self, matrix: np.ndarray, covariance: np.ndarray) -> tuple[float, float]:
        if rests_on_one_cluster(self, matrix, covariance).any():
            return np.nan, np.nan
        df = (total := self._wishart(matrix)) - len(matrix) + 1
        return (df / total, df) if df > 0 else (np.nan, np.nan)

    def _wishart(self, matrix: np.ndarray) -> float:
        own, shared = matrix @ self.own.numpy() @ matrix.T, self.shared.numpy() @ matrix.T
        unit = _standardised(np.eye(len(matrix)), (own - shared.mT @ shared).sum(axis=0))
        own, shared = unit @ own @ unit.T, shared @ unit.T
        pairs = np.tensordot(shared, shared, (0, 0))
        total = np.einsum("asbt,atbs", pairs, pairs) + np.square(pairs).sum()
        for sign, blocks in ((1, own - shared.mT @ shared), (-1, shared.mT @ shared)):
            total += sign * (np.square(blocks).sum() + np.square(blocks.trace(0, 1, 2)).sum())
        return float(len(matrix) * (len(matrix) + 1) / total)


@dataclass(frozen=True)
class ClusterCount:
    """The same for every contrast: the clusters, less the columns that only they inform."""

    count: float
    factor: str
    unmeasured: Tensor | None = None  # as `rests_on_one_cluster` takes it

    @property
    def note(self) -> str:
        return (
            f"The standard errors are robust to the model of the variance within '{self.factor}'."
        )

    def df(self, contrasts: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        return np.where(rests_on_one_cluster(self, contrasts, covariance), np.nan, self.count)

    def joint(self, matrix: np.ndarray, covariance: np.ndarray) -> tuple[float, float]:
        df = self.count - len(matrix) + 1  # as Hotelling's test has
        is_testable = df > 0 and not rests_on_one_cluster(self, matrix, covariance).any()
        return (df / self.count, df) if is_testable else (np.nan, np.nan)


Degrees = Satterthwaite | BellMcCaffrey | ClusterCount


def rests_on_one_cluster(
    degrees: Degrees | None, contrasts: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """Which contrasts could not be estimated without some one cluster, and so have no robust error.

    `degrees.unmeasured` is (p, some): the moves of the coefficients that touch one cluster alone,
    each of about a standard error.
    """
    if not isinstance(degrees, BellMcCaffrey | ClusterCount) or degrees.unmeasured is None:
        return np.zeros(len(contrasts), dtype=bool)
    variance = ((contrasts @ np.nan_to_num(covariance)) * contrasts).sum(axis=1)
    return np.square(contrasts @ degrees.unmeasured.numpy()).sum(axis=1) > _ROUNDING * variance


def _standardised(matrix: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The same constraints, with uncorrelated estimates of unit variance."""
    return np.linalg.solve(np.linalg.cholesky(matrix @ covariance @ matrix.T), matrix)
