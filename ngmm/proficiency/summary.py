"""What the summary of a proficiency model says."""

import numpy as np
import pandas as pd

from ngmm.proficiency.fitted import Fitted
from ngmm.results.display.formatting import count, number, parameters
from ngmm.results.display.render import Panel, Summary
from ngmm.results.summary.page import describe_integral
from ngmm.results.summary.panels import coefficient_panel, network_panel

_MOST_COEFFICIENTS = 30  # a domain


def summarise(fit: Fitted, alpha: float) -> Summary:
    solution, calibration = fit._solution, fit._calibration
    networks = network_panel(fit._encoder.layout, solution)
    estimated, steps = int(calibration.estimated.sum()), int(fit._items.steps.sum())
    groups = [f"{count(size, 'group')} of {group}" for group, size in fit.n_groups.items()]
    responses = count(int(fit._population.responses.sum()), "response")
    facts = [
        ("Formula", fit.formula),
        ("Data", ", ".join([count(fit.nobs, "student"), *groups, responses])),
        (
            "Items",
            f"{len(fit._items.names):,}, with {count(steps, 'step')}: {estimated:,} estimated",
        ),
        ("Integral", describe_integral(solution.method, solution.error)),
    ]
    statistics = [f"{fit.aic:.1f}", f"{fit.bic:.1f}", f"{fit.llf:.2f}", parameters(fit.edf)]
    panels = [Panel("", ["AIC", "BIC", "Log-lik.", "edf"], [statistics], labels=0), _domains(fit)]
    if calibration.full:
        panels.append(_covariance("Residuals", fit.cov_resid))
    for group, covariance in fit.cov_re.items():
        if covariance.index.nlevels > 1 and len(covariance):
            panels += [
                _covariance(f"Effects of {group} in {domain}", covariance.loc[domain, domain])
                for domain in fit._items.domains
            ]
    notes = [f"Warning: {doubt}" for doubt in solution.doubts]
    for domain, table in zip(fit._items.domains, fit._coefficients(alpha), strict=True):
        shown = table.dropna(subset="estimate")[:_MOST_COEFFICIENTS]
        panels.append(coefficient_panel(f"Coefficients in {domain}", shown, alpha))
        if len(table) > _MOST_COEFFICIENTS:
            notes.append(f"Only {_MOST_COEFFICIENTS} coefficients are shown: see params and bse.")
    if calibration.estimate.singular:
        notes.append(
            "This is a singular fit: a variance is estimated as zero, or a correlation as 1 or -1."
        )
    notes += [*solution.notes, *fit._population.notes, *fit._encoder.notes]
    criterion = "penalised" if networks.rows else "maximum"
    title = f"Partial credit model of proficiency, fitted by {criterion} likelihood"
    return Summary(
        title, facts, [x for x in (*panels, networks) if x.rows], [*dict.fromkeys(notes)]
    )


def _domains(fit: Fitted) -> Panel:
    headers = {
        "items": "Items",
        "students": "Tested",
        "mean": "Mean",
        "sd": "SD",
        **({"school_sd": "School SD"} if fit.n_groups else {}),
        "residual_sd": "Resid. SD",
        "reliability": "Reliability",
    }
    rows = [
        [str(domain), *(f"{x:,}" if isinstance(x, int) else number(x, 3) for x in values)]
        for domain, *values in fit.domains[list(headers)].itertuples()
    ]
    return Panel("Proficiency, in logits", ["Domain", *headers.values()], rows)


def _covariance(title: str, covariance: pd.DataFrame) -> Panel:
    """Standard deviations, and the correlations below the diagonal."""
    sd, size = np.sqrt(np.diag(covariance)), len(covariance)
    rows = []
    for i, name in enumerate(covariance.index):
        found = [
            number(covariance.iat[i, j] / (sd[i] * sd[j]), 2) if j < i and sd[i] * sd[j] else ""
            for j in range(size - 1)
        ]
        rows.append([str(name), number(sd[i], 3), *found])
    return Panel(title, ["", "Std. dev.", "Corr.", *[""] * size][: size + 1], rows)
