"""The table of `anova()`."""

import numpy as np
import pandas as pd

from ngmm.families.arguments import MAIN
from ngmm.results.display.formatting import p_value
from ngmm.results.display.report import Report
from ngmm.results.record.doubts import doubt_notes, without_invalid_tests
from ngmm.results.record.fit import Fit
from ngmm.results.tables.anova.hypotheses import TermHypotheses
from ngmm.results.tables.anova.networks import network_tests
from ngmm.results.tables.hypotheses import joint_test

_ROUNDING = 1e-8  # a smaller weight on a coefficient is zero


def anova(fit: Fit, kind: int) -> Report:
    """Return a Wald test of each linear term, and the tests of each network."""
    if kind not in (1, 2, 3):
        raise ValueError(f"kind must be 1, 2 or 3, not {kind!r}.")
    coefficients, hypotheses, rows, notes = fit.coefficients, TermHypotheses(fit), {}, []
    is_infinite = fit.is_infinite
    for label in hypotheses.terms:
        nested = hypotheses.missed_by_lmertest(label) if kind == 3 and fit.reml else []
        matrix = hypotheses.matrix(label, kind, nested)
        notes += [_nested_note(hypotheses, label, nested[0])] if nested else []
        notes += _term_notes(hypotheses, label, kind, len(matrix), nested)
        rows[label] = joint_test(coefficients, matrix, matrix @ coefficients.values)
        if (np.abs(matrix[:, is_infinite]) > _ROUNDING).any():
            rows[label] = (np.nan, *rows[label][1:3], np.nan)
            notes.append(f"'{label}' has an infinite coefficient, and so no test here.")
    frame = pd.DataFrame.from_dict(rows, "index", float, ["statistic", "df", "den_df", "pvalue"])
    if fit.is_neural:
        tests, remarks = network_tests(fit)
        frame, notes = pd.concat([frame, tests]) if len(frame) else tests, notes + remarks
    if fit.rows.booleans is None and any(len(term) > 1 for term in hypotheses.terms.values()):
        notes.append("This file does not tell which columns are booleans: they count as numbers.")
    if fit.part == MAIN and fit.model.parts:
        others = " and ".join(f"parts[{part!r}].anova()" for part in fit.model.parts)
        notes.append(f"These are the main formula's terms. For the others, use {others}.")
    degrees = coefficients.degrees
    title = f"Type {kind} Wald {'F' if degrees else 'chi-squared'} tests"
    notes = [*doubt_notes(fit), *([degrees.note] if degrees else []), *notes]
    return Report.of(without_invalid_tests(fit, frame).rename_axis("term"), title, notes)


def _nested_note(hypotheses: TermHypotheses, label: str, nested: str) -> str:
    """Say that lmerTest's hypothesis depends on the levels' order, and test one that does not."""
    coefficients, matrix = hypotheses.fit.coefficients, hypotheses.matrix(label, 3)
    statistic, _, _, pvalue = joint_test(coefficients, matrix, matrix @ coefficients.values)
    averaged = (
        f" Averaged over that term, as in emmeans, it has F = {statistic:.2f}, and the p-value is "
        f"{p_value(pvalue)}."
    )
    return (
        f"As in lmerTest, '{label}' is tested at the first levels within '{nested}', so this test "
        "depends on the order of the levels."
        + averaged
        * bool(hypotheses.fit.converged and pvalue >= 0)
    )


def _term_notes(
    hypotheses: TermHypotheses, label: str, kind: int, df: int, nested: list[str]
) -> list[str]:
    """Return a note for each way in which a term's test is not the usual one."""
    notes, others = [], [x for x in hypotheses.unadjusted(label, kind) if x not in nested]
    if df < len(hypotheses.columns(label)):
        notes.append(f"Only the part of '{label}' that the data can estimate is tested.")
    if kind == 3 and df and (sparse := [x for x in others if hypotheses.lacks_cells(x)]):
        notes.append(
            f"'{label}' is averaged over those cells of '{sparse[0]}' that hold rows, so what its "
            "test means depends on which they are."
        )
    if df and hypotheses.shares_margin(label, kind):
        notes.append(
            f"The formula lacks a margin that '{label}' shares with another term, such as x in "
            "a:x + b:x, or the intercept. As in R, it is tested at the other factors' first levels."
        )
    return notes
