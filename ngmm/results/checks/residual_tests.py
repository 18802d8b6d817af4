"""Whether the residuals are as the family says.

One draw from the posterior of the effects is, with the data, distributed as the true effects are.
Given that draw, the rows of a true model are independent and of the family. So tests that know
nothing of mixed models apply, and they allow for the random effects.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from ngmm.formula.language.scanner import quote
from ngmm.prediction.predictive.residuals import Residuals
from ngmm.results.checks.remedies import Remedies, advised

CLEARLY = 0.005  # the p-value under which a check fails, if its fault is also large enough
_OVER, _UNDER = 1.25, 0.6  # dispersions at which standard errors are off by 12% and 29%
_ZEROS = 0.02  # of the rows, and a tenth of the zeros expected
_KURTOSIS = 1.0  # that of Student's t on 10 degrees of freedom
_VARIANCES = 2.0  # the largest over the smallest, among quarters of the rows
_CORRELATION = 0.15
_FEWEST = 20  # rows, or pairs of rows, for a test
_MOST_NAMED = 3  # inputs, in a remedy for a variance that follows no one of them
_NO_REMEDY = "Another family may suit better."


@dataclass(frozen=True)
class Check:
    statistic: float = np.nan
    pvalue: float = np.nan
    advice: str = ""  # empty unless it fails

    @classmethod
    def of(cls, statistic: float, pvalue: float, matters: bool, advice: str) -> "Check":
        return cls(statistic, pvalue, advice if matters and pvalue < CLEARLY else "")


def dispersion(rows: Residuals, inputs: dict[str, np.ndarray], remedies: Remedies) -> Check:
    """Pearson's statistic over its mean. Rows of tiny variance count less, or they would rule."""
    if rows.is_categorical or not np.isfinite(rows.variance).all():
        return Check()
    scale = rows.variance + 0.1 * rows.is_discrete
    squares, expected = (rows.y - rows.mean) ** 2 / scale, rows.variance / scale
    spread = np.sum((rows.variance * rows.is_discrete + 2 * rows.variance**2) / scale**2)
    if not remedies.is_bare:
        spread = max(spread, np.sum((squares - expected) ** 2))
    ratio, df = squares.sum() / expected.sum(), 2 * expected.sum() ** 2 / spread
    pvalue = 2 * min(special.chdtrc(df, df * ratio), special.chdtr(df, df * ratio))
    name = remedies.model.family.prose_name
    if ratio < 1:
        advice = (
            f"Underdispersion: the responses vary {ratio:.1f} times as much as the {name} family "
            f"says, so intervals are too wide. {advised(remedies.underdispersion(), _NO_REMEDY)}"
        )
        return Check.of(ratio, pvalue, ratio < _UNDER and remedies.is_bare, advice)
    calls = remedies.overdispersion({x: _are_levels(inputs[x]) for x in list(inputs)[:_MOST_NAMED]})
    advice = (
        f"Overdispersion: the responses vary {ratio:.1f} times as much as the {name} family says, "
        "so the standard errors and predictive intervals that it implies are too small. "
        + advised(calls, _NO_REMEDY)
    )
    return Check.of(ratio, pvalue, ratio > _OVER, advice)


def zeros(rows: Residuals, remedies: Remedies) -> Check:
    """Those observed over those expected."""
    if rows.is_categorical or (chance := rows.zero_chance()) is None:
        return Check()
    seen, expected = int((rows.y == 0).sum()), max(chance.sum(), 1e-12)
    # A sum of unequal chances has lighter tails than the binomial with their mean.
    size, share = len(chance), min(expected / len(chance), 1.0)
    tails = special.bdtr(seen, size, share), special.bdtrc(seen - 1, size, share) if seen else 1.0
    remedy = advised(remedies.zeros(bool(seen > expected)), "Add terms to the hurdle's formula.")
    advice = (
        f"Too {'many' if seen > expected else 'few'} zeros: {seen / size:.0%} of the responses, "
        f"where the model expects {share:.0%}. {remedy}"
    )
    matters = abs(seen - expected) > max(_ZEROS * size, expected / 10)
    return Check.of(seen / expected, min(2 * min(tails), 1.0), matters, advice)


def tails(rows: Residuals, remedies: Remedies) -> Check:
    """The excess kurtosis of the quantile residuals."""
    from scipy import stats

    if rows.is_categorical or len(rows.y) < _FEWEST:
        return Check()
    excess, pvalue = stats.kurtosis(rows.quantile), stats.kurtosistest(rows.quantile).pvalue
    advice = (
        f"Heavy tails: the residuals' excess kurtosis is {excess:.1f}, so extreme responses are "
        "likelier than the model says. Look for outliers with fit.plot_diagnostics(). "
        + advised(remedies.tails(), _NO_REMEDY)
    )
    return Check.of(float(excess), float(pvalue), excess > _KURTOSIS, advice)


def unequal_variance(rows: Residuals, inputs: dict[str, np.ndarray], remedies: Remedies) -> Check:
    """Levene's test along the mean and along each input; the worst, by Bonferroni's bound."""
    from scipy import stats

    found = []
    for name, values in [(None, rows.mean), *inputs.items()] if not rows.is_categorical else ():
        parts = [rows.quantile[own] for own in _bins(values)]
        if len(parts) > 1 and np.ptp(rows.quantile):
            variances = [part.var() for part in parts]
            ratio = max(variances) / max(min(variances), 1e-300)
            found.append((float(stats.levene(*parts).pvalue), ratio, name))
    if not found:
        return Check()
    pvalue, ratio, name = min(found, key=lambda x: x[0])
    named = [x[2] for x in sorted(found, key=lambda x: x[0]) if x[2]][: 1 if name else _MOST_NAMED]
    calls = remedies.unequal_variance({x: _are_levels(inputs[x]) for x in named})
    advice = (
        f"Unequal variance: that of the residuals changes {ratio:.1f}-fold with "
        f"{repr(name) if name else 'the mean'}. {advised(calls, _NO_REMEDY)}"
    )
    return Check.of(ratio, min(pvalue * len(found), 1.0), ratio > _VARIANCES, advice)


def correlation(
    rows: Residuals, codes: dict[str, np.ndarray], inputs: dict[str, np.ndarray], remedies: Remedies
) -> Check:
    """Between each row and the next of its group, in the order of the data; the worst factor."""
    scores, found = rows.centred, []
    for name, own in codes.items() or [("", np.zeros(len(scores)))]:
        order = np.argsort(own, kind="stable")
        is_pair = np.diff(own[order]) == 0
        earlier, later = scores[order[:-1]][is_pair], scores[order[1:]][is_pair]
        products = earlier * later
        if len(products) >= _FEWEST and products.any():
            z = products.sum() / np.linalg.norm(products)
            size = products.sum() / (np.linalg.norm(earlier) * np.linalg.norm(later))
            found.append((2 * special.ndtr(-abs(z)), size, name))
    if not found:
        return Check()
    pvalue, size, name = min(found)
    within = f" | {':'.join(map(quote, name.split(':')))}" if name else ""
    kind, time = _time(codes.get(name, np.zeros(len(scores))), inputs, size)
    calls = remedies.serial(f"{kind}({quote(time)}{within})") if time else []
    remedy = "" if calls else f"Add a finer group, or {remedies.serial_words(within)}. "
    remedy += advised([*calls, *remedies.robust()], "")
    advice = (
        f"Correlated rows: the residuals of neighbours{f' within {name!r}' if name else ''} "
        f"correlate by {size:.2f}, so standard errors may be wrong. {remedy}"
    )
    return Check.of(size, min(pvalue * len(found), 1.0), abs(size) > _CORRELATION, advice.strip())


def _time(codes: np.ndarray, inputs: dict[str, np.ndarray], size: float) -> tuple[str, str]:
    """Return a kind of process, and any input that rises along each group's rows."""
    order = np.argsort(codes, kind="stable")
    for name, values in inputs.items():
        steps = np.diff(values[order])[np.diff(codes[order]) == 0]
        if not _are_levels(values) and (steps > 0).all():
            if not (values % 1).any():
                return "ar1", name
            if size > 0:
                return "ou", name
    return "", ""


def _are_levels(values: np.ndarray) -> bool:
    return values.dtype.kind != "f" or len(np.unique(values)) <= 2


def _bins(values: np.ndarray) -> list[np.ndarray]:
    """Masks of each level, or of each quarter of a number's rows."""
    if values.dtype.kind == "f" and len(np.unique(values)) > 4:
        values = pd.qcut(values, 4, labels=False, duplicates="drop")
    levels, counts = np.unique(values, return_counts=True)
    return [values == level for level in levels[counts >= max(_FEWEST, len(values) / 50)]]
