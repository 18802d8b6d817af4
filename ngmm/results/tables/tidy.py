"""A whole fit as plain rows, for other programs: `tidy()` and `glance()`."""

import pandas as pd

from ngmm.families.arguments import MAIN
from ngmm.results.display.render import Summary
from ngmm.results.display.report import Report
from ngmm.results.record.coefficients import check_share
from ngmm.results.record.doubts import doubt_notes, without_invalid_tests
from ngmm.results.record.fit import Fit, information_criteria
from ngmm.results.variances.parameters import variance_parameters
from ngmm.results.variances.wald import family_table, parameter_covariance, wald_table

_LABELS = ["part", "effect", "group", "term"]
_NUMBERS = ["estimate", "se", "statistic", "df", "pvalue", "lower", "upper"]


def tidy(fit: Fit, level: float) -> Report:
    """Return a row for every parameter of every part, networks' weights aside."""
    check_share("level", level, 0.95)
    model, frames, notes = fit.model, [], []
    for part in model.part_slices:
        view = fit.view(part)
        table = without_invalid_tests(fit, view.coefficients.table(1 - level), view.is_infinite)
        frames.append(_labelled(table, part, "fixed"))
        notes += doubt_notes(view)
    if model.layout.categories:
        table = without_invalid_tests(fit, fit.thresholds.table(1 - level))
        frames.append(_labelled(table, MAIN, "threshold"))

    parameters, covariance = variance_parameters(fit), parameter_covariance(fit)
    labels = {"part": [x.part for x in parameters], "group": [x.group for x in parameters]}
    random = wald_table(fit, parameters, covariance, level)
    frames.append(random.assign(effect="random", term=[x.term for x in parameters], **labels))
    family = family_table(fit, covariance, level)
    if model.family.normal_scale:  # whose scale is there already, as the residual's sd
        family = family.drop("scale", errors="ignore")
    frames.append(_labelled(family, MAIN, "family"))

    notes += [fit.coefficients.degrees.note] if fit.coefficients.degrees else []
    if parameters:
        notes.append(
            "The variances' intervals are Wald's, which are rough with few groups, and missing at "
            "a boundary." + " variance_components() has the profile's." * (not fit.is_neural)
        )
    if model.networks:
        notes.append("The networks of the fixed part have no rows. See anova() and effect().")
    frame = pd.concat([x for x in frames if len(x)] or frames[:1], ignore_index=True)
    frame = frame.reindex(columns=[*_LABELS, *_NUMBERS])
    return Tidy.of(frame, f"Parameters, with {100 * level:g}% intervals", notes)


def glance(fit: Fit) -> pd.DataFrame:
    """Return one row of the figures by which the fit is judged."""
    solution, nobs = fit.solution, float(fit.estimate.nobs)
    aic, bic = information_criteria(solution.loglik, solution.edf, nobs)
    row = {"nobs": int(nobs) if nobs.is_integer() else nobs, "llf": solution.loglik}
    row |= {"edf": solution.edf, "aic": aic, "bic": bic}
    return pd.DataFrame([{**row, "converged": solution.converged, "method": solution.method}])


class Tidy(Report):
    """A report whose labels are columns, so that other programs can filter by them."""

    def summary(self) -> Summary:
        labels = [name for name in _LABELS if name in self]
        frame = self.fillna(dict.fromkeys(labels, "")).set_index(labels) if labels else self
        return Report.of(frame, self.attrs.get("title", ""), self.attrs.get("notes", ())).summary()


def _labelled(table: pd.DataFrame, part: str, effect: str) -> pd.DataFrame:
    return table.assign(part=part, effect=effect, group="", term=list(table.index))
