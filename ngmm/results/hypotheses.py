"""Tests of linear constraints on the coefficients, written and reported as in statsmodels."""

from typing import Any

import numpy as np

from ngmm.results.coefficients import Coefficients


def t_test(coefficients: Coefficients, constraints: Any) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    matrix, target = _read(coefficients, constraints)
    effect = matrix @ coefficients.values
    se = np.sqrt(((matrix @ coefficients.covariance) * matrix).sum(axis=1))
    statistic = (effect - target) / se
    if coefficients.satterthwaite is None:
        return ContrastResults(effect=effect, sd=se, statistic=statistic, distribution="norm")
    return ContrastResults(effect=effect, sd=se, t=statistic, df_denom=coefficients.df(matrix))


def wald_test(coefficients: Coefficients, constraints: Any) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    matrix, target = _read(coefficients, constraints)
    covariance = matrix @ coefficients.covariance @ matrix.T
    # As correlations, so that what counts as redundant does not depend on the units.
    se = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / np.outer(se, se))
    kept = variances > 1e-12 * variances.max()
    if np.abs(axes[:, ~kept].T @ (target / se)).sum() > 1e-8 * np.abs(target / se).sum():
        raise ValueError(f"The constraints {constraints!r} contradict each other. Remove one.")
    distances = axes[:, kept].T @ ((matrix @ coefficients.values - target) / se)
    chi2, rank = float((distances**2 / variances[kept]).sum()), int(kept.sum())
    if coefficients.satterthwaite is None:
        return ContrastResults(
            statistic=chi2, df_denom=rank, distribution="chi2", dist_args=(rank,)
        )
    independent = np.linalg.eigh(covariance)[1][:, -rank:].T @ matrix
    return ContrastResults(
        F=chi2 / rank, df_num=rank, df_denom=_pooled(coefficients.df(independent))
    )


def _pooled(df: np.ndarray) -> float:
    """The F distribution with the mean of these independent squared t's (Fai and Cornelius)."""
    if df.min() <= 2:
        return float(df.min())
    with np.errstate(divide="ignore"):
        return float(2 + 1 / np.mean(1 / (df - 2)))


def _read(coefficients: Coefficients, constraints: Any) -> tuple[np.ndarray, np.ndarray]:
    """R and q, of the hypothesis R b = q."""
    from patsy import DesignInfo, PatsyError

    if np.isnan(coefficients.covariance).any():
        raise ValueError(
            "This fit has no valid standard errors, so its coefficients cannot be tested. "
            "The notes of its summary say why."
        )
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
    return found.coefs, found.constants[:, 0]
