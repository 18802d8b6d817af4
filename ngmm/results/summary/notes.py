"""The notes under a summary, and the warnings that a new fit raises."""

from dataclasses import astuple

from ngmm.errors import ConvergenceWarning, DataWarning, warn
from ngmm.fitting.review.checks import dropped_columns
from ngmm.results.record.fit import Fit
from ngmm.results.record.names import network_specs, random_label
from ngmm.results.record.rows import HeldRows
from ngmm.results.summary.panels import MOST_CORRELATION_COLUMNS
from ngmm.results.summary.priors import prior_notes

_NO_EVIDENCE = 0.1  # a p-value above which a curve is not even suggested


def _failed_checks(fit: Fit) -> list[str]:
    """Return the advice of the checks that found a fault, and word of any that could not run."""
    if not fit.converged or (checks := fit.rows.checks) is None:
        return []
    has_run = checks["pvalue"].notna()
    errors, advice = (
        list(filter(None, checks["advice"][~has_run])),
        checks["advice"].where(has_run, ""),
    )
    # A wrong dispersion or share of zeros bends the tails and the spread too, so it hides them.
    if advice["dispersion"] or advice["zeros"]:
        advice = advice.drop(["tails", "unequal variance"])
    if fit.estimate.settings.cov_type == "cluster":  # which is that note's remedy
        advice = advice.drop("correlation")
    if len(errors) > 1:
        errors = [f"{errors[0]} So did {len(errors) - 1} more: see check()."]
    return [*filter(None, advice), *errors]


def _straight_networks(fit: Fit) -> list[str]:
    """Return a note for each network of a fixed part that found no curve."""
    notes, labels = [], [label for label, _ in network_specs(fit.model.layout)]
    for place, pvalue in fit.rows.linearity.items() if fit.converged else ():
        if pvalue == 1:
            notes.append(f"{labels[place]} found no curve: it is linear in its inputs.")
        elif pvalue > _NO_EVIDENCE:
            notes.append(
                f"{labels[place]} found no curve that stands out from the noise (p = "
                f"{pvalue:.2f}). Compare it with fit.linear()."
            )
    return notes


def summary_notes(fit: Fit) -> list[str]:
    """Return the notes under a summary, the gravest first."""
    solution, random = fit.solution, fit.model.layout.random
    notes = [f"Warning: {doubt}" for doubt in solution.doubts]
    if fit.estimate.singular:
        notes.append(
            "This is a singular fit: a variance is estimated as zero, or a correlation as 1 or -1. "
            "That is a normal result: a simpler random part would fit as well."
        )
    if fit.estimate.covariance is None and not any(
        "standard errors" in note for note in (*solution.notes, *solution.doubts)
    ):
        notes.append("No valid standard errors can be had for this fit, so none are printed.")
    if fit.estimate.degrees is not None:
        notes.append(fit.estimate.degrees.note)
    notes += _straight_networks(fit) + prior_notes(fit)
    for place, (least, _, most) in fit.rows.spreads.items():
        notes.append(
            f"The standard deviation of {random_label(fit.model.layout, random[place])} runs "
            f"from {least:.3g} to {most:.3g} over the rows. The table has its root mean square."
        )
    if any(len(s.names) > MOST_CORRELATION_COLUMNS + 1 and s.correlated for s in random):
        notes.append("The correlations are too many to print: see cov_re.")
    return list(dict.fromkeys([*notes, *_failed_checks(fit), *solution.notes, *fit.encoder.notes]))


def announce(fit: Fit) -> None:
    """Raise the warnings of a fit that has just been made."""
    for message in dropped_columns(fit.model):
        warn(message, DataWarning)
    for message in fit.solution.doubts:
        warn(message, ConvergenceWarning)
    is_trusted = fit.converged and fit.estimate.settings.cov_type != "cluster"
    if is_trusted and (message := _overdispersion(fit)):
        warn(message, DataWarning)


def _overdispersion(fit: Fit) -> str:
    """Return advice if a family with no dispersion of its own needs one, and else nothing."""
    family, rows = fit.model.family, fit.rows
    if not family.overdispersed_family:
        return ""
    if isinstance(rows, HeldRows):
        if family.support == "binomial" and (rows.design.weight == 1).all():
            return ""  # single trials cannot show any
        ratio, _, advice = astuple(rows.checker.overdispersion())
    elif rows.checks is None:
        return ""
    else:
        ratio, _, advice = rows.checks.loc["dispersion"]
    return advice if ratio > 1 else ""
