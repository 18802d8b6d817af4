"""Tests of linear constraints on the coefficients, written and reported as in statsmodels."""

from typing import Any

import numpy as np
from scipy import linalg, special

from ngmm.results.record.coefficients import Coefficients

_HUGE_DF = 1e10  # stands for infinity, at which scipy has no F


def t_test(coefficients: Coefficients, constraints: Any) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    matrix, target = _read(coefficients, constraints)
    effect = matrix @ coefficients.values
    se = np.sqrt(np.diag(coefficients.covariance_of(matrix)))
    statistic = (effect - target) / se
    if coefficients.degrees is None:
        return ContrastResults(effect=effect, sd=se, statistic=statistic, distribution="norm")
    return ContrastResults(effect=effect, sd=se, t=statistic, df_denom=coefficients.df(matrix))


def wald_test(coefficients: Coefficients, constraints: Any, as_f: bool = False) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    matrix, target = _read(coefficients, constraints)
    se = np.sqrt(np.diag(coefficients.covariance_of(matrix)))
    redundant = linalg.null_space((matrix / se[:, None] * np.nan_to_num(_se(coefficients))).T, 1e-9)
    if np.abs(redundant.T @ (target / se)).sum() > 1e-8 * np.abs(target / se).sum():
        raise ValueError(f"The constraints {constraints!r} contradict each other. Remove one.")
    statistic, df, den_df, _ = joint_test(
        coefficients, matrix, matrix @ coefficients.values - target
    )
    if coefficients.degrees is not None:
        return ContrastResults(F=statistic, df_num=df, df_denom=den_df)
    if as_f:
        return ContrastResults(F=statistic / df, df_num=df, df_denom=_HUGE_DF)
    return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,))


def joint_test(
    coefficients: Coefficients, matrix: np.ndarray, distances: np.ndarray
) -> tuple[float, int, float, float]:
    """That these combinations' distances are noise: F or chi-squared, two df, and the p-value."""
    covariance = coefficients.covariance_of(matrix)
    if not len(matrix) or np.isnan(covariance).any():
        return np.nan, len(matrix), np.nan, np.nan
    # As correlations, so that what counts as redundant does not depend on the units.
    se = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / np.outer(se, se))
    kept = variances > 1e-12 * variances.max()
    chi2, rank = (
        float(((distances / se) @ axes[:, kept]) ** 2 @ (1 / variances[kept])),
        int(kept.sum()),
    )
    if coefficients.degrees is None:
        return chi2, rank, np.inf, float(special.chdtrc(rank, chi2))
    # With few clusters the covariance has a lower rank than the hypothesis, which has no test.
    if rank < np.linalg.matrix_rank(matrix * np.nan_to_num(_se(coefficients)) / se[:, None], 1e-6):
        return np.nan, len(matrix), np.nan, np.nan
    independent = (
        matrix if rank == len(matrix) else np.linalg.eigh(covariance)[1][:, -rank:].T @ matrix
    )
    scale, den_df = coefficients.degrees.joint(independent, coefficients.covariance)
    statistic = scale * chi2 / rank
    return statistic, rank, den_df, float(special.fdtrc(rank, min(den_df, _HUGE_DF), statistic))


def _se(coefficients: Coefficients) -> np.ndarray:
    return np.sqrt(coefficients.covariance.diagonal())


def _read(coefficients: Coefficients, constraints: Any) -> tuple[np.ndarray, np.ndarray]:
    """R and q, of the hypothesis R b = q."""
    from patsy import DesignInfo, PatsyError

    names = coefficients.names.tolist()
    try:
        found = DesignInfo(names).linear_constraint(constraints)
        if not (np.isfinite(found.coefs).all() and np.isfinite(found.constants).all()):
            raise ValueError("it holds a value that is not finite")
    except (PatsyError, ValueError, TypeError, ArithmeticError) as error:
        raise ValueError(
            f"Cannot read the constraint {constraints!r}: {getattr(error, 'message', error)}. "
            f"Write, say, 'a = b, c = 0' with the names {', '.join(names)}; or give a matrix "
            "with a column for each."
        ) from None
    if np.isnan(coefficients.covariance_of(found.coefs)).any():
        raise ValueError(
            "This fit has no valid standard errors for these coefficients, so they cannot be "
            "tested. The notes of its summary say why."
        )
    return found.coefs, found.constants[:, 0]
