"""The tables of a summary."""

import math

import numpy as np
import pandas as pd

from ngmm.families.arguments import DISPERSION, MAIN
from ngmm.fitting.estimate import Solution
from ngmm.formula import Layout
from ngmm.results.display.formatting import decimals, number, p_value
from ngmm.results.display.render import Panel
from ngmm.results.record.coefficients import Coefficients
from ngmm.results.record.fit import Fit
from ngmm.results.record.names import network_specs
from ngmm.results.record.priors import has_correlated_residuals
from ngmm.results.variances.covariances import term_covariance, term_sd

_TRAINERS = {"gauss-newton": "Gauss-Newton", "adam": "Adam"}
MOST_CORRELATION_COLUMNS = 5


def estimate_panel(fit: Fit, title: str, coefficients: Coefficients, alpha: float) -> Panel:
    table = coefficients.table(alpha)
    if not fit.converged:  # Away from a maximum, standard errors would only lend false precision.
        table["se"] = math.nan
    elif fit.part != MAIN:  # and so would those of a coefficient on its way to infinity
        table.loc[fit.is_infinite, ["se", "statistic", "pvalue", "lower", "upper"]] = math.nan
    return coefficient_panel(title, table, alpha)


def coefficient_panel(title: str, table: pd.DataFrame, alpha: float) -> Panel:
    """From the columns of `Coefficients.table`. Without standard errors, the estimates alone."""
    if table["se"].isna().all():
        places = decimals(table["estimate"])
        rows = [[str(name), number(x, places, x)] for name, x in table["estimate"].items()]
        return Panel(title, ["", "Estimate"], rows)
    places, student = decimals(table["se"]), bool(np.isfinite(table["df"]).any())
    rows = []
    for name, row in table.iterrows():
        estimate, se, lower, upper = (
            number(row[key], places, row["se"]) for key in ("estimate", "se", "lower", "upper")
        )
        test = [number(row["df"], 1)] * student + [number(row["statistic"], 2)]
        rows.append([str(name), estimate, se, *test, p_value(row["pvalue"]), lower, upper])
    test = ["df", "t"] if student else ["z"]
    ends = [f"{100 * share:.6g}%" for share in (alpha / 2, 1 - alpha / 2)]
    return Panel(title, ["", "Estimate", "Std. error", *test, "p", *ends], rows, spare=2)


def random_panels(fit: Fit, title: str = "Random effects") -> list[Panel]:
    """Standard deviations, with the correlations inside each term beside them."""
    entries: list[tuple[str, str, float, list[str]]] = []
    specs, groups = fit.model.layout.random, list(fit.n_groups)
    own = [(k, x) for k, x in enumerate(specs) if x.part == fit.part and x.group in groups]
    for place, spec in sorted(own, key=lambda item: groups.index(item[1].group)):
        if spec.network:
            entries.append((spec.group, spec.network.label, term_sd(fit, place), []))
            continue
        covariance = term_covariance(fit, place)
        sd = np.sqrt(np.diag(covariance))
        for i, name in enumerate(spec.names):
            earlier = range(i) if spec.correlated else ()
            found = [_correlation(covariance[i, j], sd[i] * sd[j]) for j in earlier]
            entries.append((spec.group, name, sd[i], found))
    is_one_number = DISPERSION not in fit.model.parts and not has_correlated_residuals(fit)
    if fit.family.normal_scale == "response" and is_one_number:
        entries.append(("Residual", "", math.sqrt(fit.dispersion), []))
    places = decimals((sd for _, _, sd, _ in entries), 4)
    width = max((len(found) for *_, found in entries), default=0)
    width *= width <= MOST_CORRELATION_COLUMNS
    rows = []
    for i, (group, name, size, found) in enumerate(entries):
        label = "" if i and group == entries[i - 1][0] else group
        rows.append([label, name, number(size, places, size), *(found + [""] * width)[:width]])
    if not fit.model.layout.groups_of(fit.part):
        return [Panel("", ["Residual std. dev."], [[row[2]] for row in rows], labels=0)]
    headers = ["Group", "Effect", "Std. dev.", *(["Corr."] + [""] * width)[:width]]
    return [Panel(title, headers, rows, labels=2)]


def _correlation(covariance: float, scale: float) -> str:
    return number(covariance / scale, 2) if scale > 0 else ""


def network_panel(layout: Layout, solution: Solution) -> Panel:
    rows = []
    for (label, spec), edf in zip(network_specs(layout), solution.network_edf, strict=True):
        kinds = {"numeric": spec.numeric, "categorical": spec.categorical}
        inputs = [f"{len(names)} {kind}" for kind, names in kinds.items() if names]
        rows.append([label, ", ".join(inputs + ["1 image"] * bool(spec.image)), number(edf, 1)])
    trainer = _TRAINERS.get(solution.trainer, solution.trainer)
    return Panel(f"Networks, trained by {trainer}", ["Term", "Inputs", "edf"], rows, labels=2)
