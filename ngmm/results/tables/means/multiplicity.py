"""P-values and intervals that hold for a whole family of contrasts."""

from functools import lru_cache

import numpy as np
import pandas as pd
from scipy import optimize

from ngmm.results.record.coefficients import critical


def check_adjustment(adjust: str) -> None:
    if adjust not in ("tukey", "holm", "none"):
        raise ValueError(f"adjust must be 'tukey', 'holm' or 'none', not {adjust!r}.")


def adjust_family(
    frame: pd.DataFrame, adjust: str, are_all_pairs: bool, level: float
) -> tuple[pd.DataFrame, list[str]]:
    """Return the contrasts with adjusted intervals and p-values, and a note that says how."""
    known = frame["pvalue"].notna().to_numpy()
    if adjust == "none" or (count := int(known.sum())) < 2:
        return frame, []
    estimate, se, df, pvalue = frame.loc[known, ["estimate", "se", "df", "pvalue"]].to_numpy().T
    if adjust == "holm":
        from statsmodels.stats.multitest import multipletests

        pvalue, factor = (
            multipletests(pvalue, method="holm")[1],
            critical(df, 1 - (1 - level) / count),
        )
        note = "P-values are adjusted by Holm's method, and intervals by Bonferroni's"
    elif not are_all_pairs:  # Tukey's distribution is that of all pairs
        pvalue, factor = (
            -np.expm1(count * np.log1p(-pvalue.clip(max=1 - 1e-16))),
            critical(df, level ** (1 / count)),
        )
        note = "P-values and intervals are adjusted by Sidak's method"
    else:
        size = (1 + (1 + 8 * count) ** 0.5) / 2  # the means whose pairs can all be estimated
        pvalue = np.array(
            [_tukey(*pair, size) for pair in zip(abs(estimate / se), df, strict=True)]
        )
        factor = np.array([_tukey_critical(float(f"{x:.4g}"), size, level) for x in df])
        note = "P-values and intervals are adjusted by Tukey's method"
    found = frame.copy()
    ends = estimate - factor * se, estimate + factor * se
    found.loc[known, ["lower", "upper", "pvalue"]] = np.column_stack([*ends, pvalue])
    return found, [f"{note}, for families of {count} contrasts."]


def _tukey(statistic: float, df: float, size: float) -> float:
    from scipy import stats

    pairs, alone = size * (size - 1) / 2, 2 * stats.t.sf(statistic, df)
    if pairs * alone < 1e-9:  # past the integral's accuracy, where Bonferroni's bound is close
        return float(pairs * alone)
    return float(stats.studentized_range.sf(statistic * 2**0.5, size, df))


@lru_cache(maxsize=256)
def _tukey_critical(df: float, size: float, level: float) -> float:
    """Return Tukey's critical t, which lies between the unadjusted value and Bonferroni's."""
    low, high = (float(critical(df, 1 - (1 - level) / n)) for n in (1, size * (size - 1) / 2))
    return optimize.brentq(
        lambda t: np.log(_tukey(t, df, size) / (1 - level)), low, high, rtol=1e-6
    )
