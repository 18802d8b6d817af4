"""Whether the residuals are as the family says.

One draw from the posterior of the effects is, with the data, distributed as the true effects are.
Given that draw, the rows of a true model are independent and of the family. So tests that know
nothing of mixed models apply, and they allow for the random effects.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from ngmm.families.arguments import DISPERSION, ZERO
from ngmm.formula.scanner import quote
from ngmm.prediction.predictive.residuals import Residuals
from ngmm.terms.model import Model

CLEARLY = 0.005  # the p-value under which a check fails, if its fault is also large enough
_OVER, _UNDER = 1.25, 0.6  # dispersions at which standard errors are off by 12% and 29%
_ZEROS = 0.02  # of the rows, and a tenth of the zeros expected
_KURTOSIS = 1.0  # that of Student's t on 10 degrees of freedom
_VARIANCES = 2.0  # the largest over the smallest, among quarters of the rows
_CORRELATION = 0.15
_FEWEST = 20  # rows, or pairs of rows, for a test


@dataclass(frozen=True)
class Check:
    statistic: float = np.nan
    pvalue: float = np.nan
    advice: str = ""  # empty unless it fails

    @classmethod
    def of(cls, statistic: float, pvalue: float, matters: bool, advice: str) -> "Check":
        return cls(statistic, pvalue, advice if matters and pvalue < CLEARLY else "")


def is_bare(model: Model) -> bool:
    """Whether the family has no dispersion to absorb extra variance."""
    return model.family.name in ("poisson", "binomial")


def dispersion(model: Model, rows: Residuals) -> Check:
    """Pearson's statistic over its mean. Rows of tiny variance count less, or they would rule."""
    if rows.is_categorical or not np.isfinite(rows.variance).all():
        return Check()
    scale = rows.variance + 0.1 * rows.is_discrete
    squares, expected = (rows.y - rows.mean) ** 2 / scale, rows.variance / scale
    spread = np.sum((rows.variance * rows.is_discrete + 2 * rows.variance**2) / scale**2)
    if not is_bare(model):
        spread = max(spread, np.sum((squares - expected) ** 2))
    ratio, df = squares.sum() / expected.sum(), 2 * expected.sum() ** 2 / spread
    pvalue = 2 * min(special.chdtrc(df, df * ratio), special.chdtr(df, df * ratio))
    name = model.family.name.replace("_", " ").replace("poisson", "Poisson")
    if ratio < 1:
        advice = (
            f"Underdispersion: the responses vary {ratio:.1f} times as much as the {name} family "
            "says, so intervals are too wide. Try cov_type='cluster', or family='ordinal'."
        )
        return Check.of(ratio, pvalue, ratio < _UNDER and is_bare(model), advice)
    remedy = {"poisson": "family='negative_binomial'", "binomial": "family='beta_binomial'"}
    advice = (
        f"Overdispersion: the responses vary {ratio:.1f} times as much as the {name} family says, "
        "so the standard errors and predictive intervals that it implies are too small. Refit with "
        f"{remedy.get(model.family.name, 'a formula for dispersion=')}."
    )
    return Check.of(ratio, pvalue, ratio > _OVER, advice)


def zeros(model: Model, rows: Residuals) -> Check:
    """Those observed over those expected."""
    if rows.is_categorical or (chance := rows.zero_chance()) is None:
        return Check()
    seen, expected = int((rows.y == 0).sum()), max(chance.sum(), 1e-12)
    # A sum of unequal chances has lighter tails than the binomial with their mean.
    size, share = len(chance), min(expected / len(chance), 1.0)
    tails = special.bdtr(seen, size, share), special.bdtrc(seen - 1, size, share) if seen else 1.0
    remedy = "zero_inflation='~ 1' or hurdle='~ 1'" if seen > expected else "hurdle='~ 1'"
    if ZERO in model.parts:
        remedy = "more terms in the zero part, or hurdle="
    advice = (
        f"Too {'many' if seen > expected else 'few'} zeros: {seen / size:.0%} of the responses, "
        f"where the model expects {share:.0%}. Refit with {remedy}."
    )
    matters = abs(seen - expected) > max(_ZEROS * size, expected / 10)
    return Check.of(seen / expected, min(2 * min(tails), 1.0), matters, advice)


def tails(model: Model, rows: Residuals) -> Check:
    """The excess kurtosis of the quantile residuals."""
    from scipy import stats

    if rows.is_categorical or len(rows.y) < _FEWEST:
        return Check()
    excess, pvalue = stats.kurtosis(rows.quantile), stats.kurtosistest(rows.quantile).pvalue
    other = {
        "gaussian": "student_t",
        "poisson": "negative_binomial",
        "binomial": "beta_binomial",
        "gamma": "lognormal",
    }.get(model.family.name)
    remedy = f"Refit with family='{other}', or look" if other else "Look"
    advice = (
        f"Heavy tails: the residuals' excess kurtosis is {excess:.1f}, so extreme responses are "
        f"likelier than the model says. {remedy} for outliers with plot_diagnostics()."
    )
    return Check.of(float(excess), float(pvalue), excess > _KURTOSIS, advice)


def unequal_variance(model: Model, rows: Residuals, inputs: dict[str, np.ndarray]) -> Check:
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
    named = [quote(x[2]) for x in sorted(found, key=lambda x: x[0]) if x[2]]
    terms = f"nn({', '.join(named[: 1 if name else 3])})" if named else "1"
    remedy = f"dispersion={f'~ {terms}'!r}" + " among its terms" * (DISPERSION in model.parts)
    if is_bare(model):
        other = "negative_binomial" if model.family.name == "poisson" else "beta_binomial"
        remedy = f"family='{other}', {remedy}"
    advice = (
        f"Unequal variance: that of the residuals changes {ratio:.1f}-fold with "
        f"{repr(name) if name else 'the mean'}. Refit with {remedy}."
    )
    return Check.of(ratio, min(pvalue * len(found), 1.0), ratio > _VARIANCES, advice)


def correlation(rows: Residuals, codes: dict[str, np.ndarray]) -> Check:
    """Between each row and the next of its group, in the order of the data; the worst factor."""
    scores, found = rows.centred, []
    for name, own in codes.items() or [("", np.zeros(len(scores)))]:
        order = np.argsort(own, kind="stable")
        products = (scores[order[1:]] * scores[order[:-1]])[np.diff(own[order]) == 0]
        if len(products) >= _FEWEST and products.any():
            z = products.sum() / np.linalg.norm(products)
            found.append((2 * special.ndtr(-abs(z)), products.mean() / np.mean(scores**2), name))
    if not found:
        return Check()
    pvalue, size, name = min(found)
    remedy = "Add a term for what orders them, such as nn(time)."
    if name:
        remedy = f"Add (nn(time) | {name}) for what orders them, or use cov_type='cluster'."
    advice = (
        f"Correlated rows: the residuals of neighbours{f' within {name!r}' if name else ''} "
        f"correlate by {size:.2f}, so standard errors may be wrong. {remedy}"
    )
    return Check.of(size, min(pvalue * len(found), 1.0), abs(size) > _CORRELATION, advice)


def _bins(values: np.ndarray) -> list[np.ndarray]:
    """Masks of each level, or of each quarter of a number's rows."""
    if values.dtype.kind == "f" and len(np.unique(values)) > 4:
        values = pd.qcut(values, 4, labels=False, duplicates="drop")
    levels, counts = np.unique(values, return_counts=True)
    return [values == level for level in levels[counts >= max(_FEWEST, len(values) / 50)]]
