"""Several fits of the same data, side by side."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ngmm.errors import ConvergenceWarning, DataError, warn
from ngmm.families.support import DISCRETE
from ngmm.results.comparison.models import ComparedModel, read_model
from ngmm.results.comparison.nesting import adds_process, boundaries, is_nested, same_fixed_part
from ngmm.results.display import formatting
from ngmm.results.display.report import Report
from ngmm.results.record.fit import information_criteria

_SHORTFALL = 0.01  # by which a larger model's llf may fall below a smaller one's, through rounding
_FORMATS = {
    "llf": lambda x: formatting.number(x, 2),
    "edf": formatting.parameters,
    "aic": lambda x: formatting.number(x, 1),
    "bic": lambda x: formatting.number(x, 1),
    "delta_aic": lambda x: formatting.number(x, 1),
    "lr": lambda x: formatting.number(x, 2),
    "df": formatting.parameters,
    "pvalue": formatting.p_value,
}


class Comparison(Report):
    _formats = _FORMATS


def comparison(fits: Sequence[Any], names: Sequence[str] | None) -> Comparison:
    """Compare records of our fits, and results of statsmodels'."""
    found = _named([read_model(fit) for fit in fits], names)
    reference = next((fit for fit in found if fit.arrays is not None), found[0])
    found = [_aligned(fit, reference) for fit in found]
    llf, edf = np.array([[fit.llf, fit.edf] for fit in found], dtype=float).T
    aic, bic = information_criteria(llf, edf, reference.nobs)
    columns = {"llf": llf, "edf": edf, "aic": aic, "bic": bic, "delta_aic": aic - aic.min()}
    notes: list[str] = []
    tests = np.array([_test(fit, found, notes) for fit in found])
    if not np.isnan(tests).all():
        columns |= dict(zip(("lr", "df", "pvalue"), tests.T, strict=True))
    table = Comparison(columns, index=[fit.label for fit in found])
    table.attrs = {"models": _key(found), "notes": (*notes, *_cautions(found))}
    return table


def _named(fits: list[ComparedModel], names: Sequence[str] | None) -> list[ComparedModel]:
    if names is None:
        names = [f"model {place}" for place in range(1, len(fits) + 1)]
    elif isinstance(names, str) or not len(names) == len(set(names)) == len(fits):
        raise ValueError(f"names must list {len(fits)} different names, one a fit, not {names!r}.")
    return [replace(fit, label=name) for fit, name in zip(fits, names, strict=True)]


def _key(fits: list[ComparedModel]) -> tuple[tuple[str, str], ...]:
    """Each fit's label and formula, with its family where the families differ."""
    families = [f"; {fit.family.name.replace('_', ' ')}, {fit.family.link} link" for fit in fits]
    differ = len(set(families)) > 1
    return tuple(
        (str(fit.label), fit.formula + family * differ)
        for fit, family in zip(fits, families, strict=True)
    )


def _aligned(fit: ComparedModel, reference: ComparedModel) -> ComparedModel:
    """The fit with its rows in the reference's order, if the two can be compared."""
    pair = f"'{reference.label}' and '{fit.label}'"
    same_rows = "Fit both on the same rows: drop those with a missing value in either model first."
    mine, theirs = fit.arrays, reference.arrays
    if fit.reml != reference.reml:
        raise ValueError(f"Of {pair}, only one was fitted by REML. Fit both with reml=False.")
    if not math.isclose(fit.nobs, reference.nobs):
        sizes = f"{reference.nobs:,.12g} and {fit.nobs:,.12g}"
        raise DataError(f"{pair} were fitted on different rows: {sizes} of them. {same_rows}")
    if mine is None or theirs is None:
        if fit.reml and fit is not reference:
            raise ValueError(f"Without their rows, the REML fits {pair} cannot be compared.")
        if fit.response and reference.response and fit.response != reference.response:
            raise DataError(f"{pair} have different responses. Compare fits of one response.")
        return fit
    if not mine.index.equals(theirs.index):
        order = mine.index.get_indexer(theirs.index) if mine.index.is_unique else np.array([-1])
        renumbered = any(x.index.equals(pd.RangeIndex(len(x.y))) for x in (mine, theirs))
        if len(mine.y) == len(theirs.y) and theirs.index.is_unique and (order >= 0).all():
            # An index that was reset after sorting holds the same labels, for other rows.
            if np.array_equal(mine.y[order], theirs.y) or not renumbered:
                mine = mine.take(order)
        elif len(mine.y) != len(theirs.y) or not renumbered:
            raise DataError(f"{pair} were fitted on different rows. {same_rows}")
    binomial = fit.family.support == reference.family.support == "binomial"
    same_trials = not binomial or np.array_equal(mine.weight, theirs.weight)
    if not (same_trials and np.allclose(mine.y, theirs.y, rtol=1e-7, atol=0)):
        raise DataError(
            f"{pair} have different responses, or different rows under one index, so their "
            "likelihoods cannot be compared. Fit both to one response, on the same frame."
        )
    # A count's weight multiplies its log-likelihood, as a frequency does.
    power = mine.count * mine.weight ** (fit.family.support in ("count", "ordinal"))
    other = theirs.count * theirs.weight ** (reference.family.support in ("count", "ordinal"))
    if not np.allclose(power, other, atol=0):
        raise DataError(f"{pair} weight their rows differently. Give both the same weights.")
    if fit.reml and not same_fixed_part(mine, theirs):
        raise ValueError(
            f"{pair} are REML fits with different fixed parts, so their likelihoods cannot be "
            "compared. Fit both with reml=False."
        )
    return replace(fit, arrays=mine)


def _test(
    large: ComparedModel, fits: list[ComparedModel], notes: list[str]
) -> tuple[float, float, float]:
    """The likelihood ratio, its degrees of freedom and its p-value."""
    nested = [fit for fit in fits if is_nested(fit, large)]
    if not nested:
        return math.nan, math.nan, math.nan
    small = max(reversed(nested), key=lambda fit: fit.edf)
    if large.llf < small.llf - _SHORTFALL:
        notes.append(
            f"'{large.label}' contains '{small.label}' but has a lower likelihood, so it is not "
            "tested. One of them is short of its maximum, or roughly integrated."
        )
        warn(notes[-1], ConvergenceWarning)
        return math.nan, math.nan, math.nan
    ratio, df = max(2 * (large.llf - small.llf), 0.0), large.edf - small.edf
    pvalue, boundary = special.chdtrc(df, ratio), boundaries(small, large)
    if adds_process(small, large):
        # The mixture below does not hold when a parameter exists in one model only (Davies, 1987).
        notes.append(
            f"'{large.label}' is tested against '{small.label}', only roughly: a term with no "
            "variance has no correlation to estimate."
        )
        return ratio, df, float(pvalue)
    if boundary:
        # Exact for one variance at zero, and an upper bound for more (Kodde and Palm, 1986).
        # A ratio within rounding of zero belongs to the mixture's mass at zero.
        pvalue = (pvalue + (special.chdtrc(df - 1, ratio) if df > 1 else ratio < 1e-6)) / 2
    caveat = f", allowing for {' and '.join(boundary)} on its boundary" * bool(boundary)
    notes.append(f"'{large.label}' is tested against '{small.label}'{caveat}.")
    return ratio, df, float(pvalue)


def _cautions(fits: list[ComparedModel]) -> list[str]:
    notes = [f"'{fit.label}' has not converged." for fit in fits if not fit.converged]
    notes += [f"Of '{fit.label}': {doubt}" for fit in fits for doubt in fit.doubts]
    notes += [
        f"'{fit.label}' does not hold its rows, so only their number was checked."
        for fit in fits
        if fit.arrays is None
    ]
    if len({fit.laplace for fit in fits}) > 1:
        notes.append(
            "Only some of these likelihoods are Laplace approximations, so the differences include "
            "that error. Fit all with method='laplace' to see how much it matters."
        )
    if len({fit.family.support in DISCRETE for fit in fits}) > 1:
        notes.append(
            "Some of these likelihoods are densities and some are probabilities. They compare only "
            "where the response spreads over many whole numbers."
        )
    elif len({fit.has_atom for fit in fits}) > 1 and any(
        x.arrays is None or (x.arrays.y == 0).any() for x in fits
    ):
        notes.append(
            "Some of these models give a zero a probability and some a density, so their "
            "likelihoods do not compare."
        )
    return notes
