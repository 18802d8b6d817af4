"""What a summary says."""

import math

import numpy as np
import pandas as pd

from ngmm.families.arguments import DISPERSION, MAIN
from ngmm.fitting.estimate import Solution
from ngmm.formula import Layout, NetworkSpec
from ngmm.results.coefficients import Coefficients
from ngmm.results.fitted import Fitted
from ngmm.results.formatting import count, decimals, number, p_value, parameters
from ngmm.results.render import Panel, Summary

_METHODS = {
    "closed-form": "in closed form",
    "ode": "by ODE",
    "quadrature": "by quadrature",
    "ep": "by expectation propagation",
    "laplace": "by the Laplace approximation",
}
_TRAINERS = {"gauss-newton": "Gauss-Newton", "adam": "Adam"}
_PARTS = {
    "zero_inflation": ("Extra zeros", "log odds"),
    "hurdle": ("Hurdle", "log odds of a zero"),
    "dispersion": ("Dispersion", "log"),
}
_MOST_CORRELATION_COLUMNS = 5


def summarise(fit: Fitted, alpha: float) -> Summary:
    family, solution = fit.family, fit._solution
    facts = [
        ("Formula", fit.formula),
        *((_PARTS[name][0], text) for name, text in fit._encoder.part_formulas.items()),
        (
            "Family",
            ", ".join([family.name.replace("_", " "), f"{family.link} link", *_shapes(fit)]),
        ),
        ("Data", _data(fit)),
    ]
    if fit.n_groups:
        facts.append(("Integral", describe_integral(solution.method, solution.error)))
    if not fit.converged:
        facts.append(("Warning", "not converged, so no tests are printed; see the notes"))
    statistics = [f"{x:.1f}" for x in (fit.aic, fit.bic)] + [
        number(fit.llf, 2),
        parameters(fit.edf),
    ]
    likelihood = "REML log-lik." if fit.reml else "Log-lik."
    panels = [
        Panel("", ["AIC", "BIC", likelihood, "edf"], [statistics], labels=0),
        *_random_effects(fit),
        _coefficients(fit, "Coefficients", fit._coefficients, alpha),
        *(
            [_coefficients(fit, "Thresholds", fit._thresholds, alpha)]
            if fit._model.layout.categories
            else []
        ),
        *(panel for part in fit._model.parts for panel in _part_panels(fit._view(part), alpha)),
        network_panel(fit._model.layout, solution),
    ]
    return Summary(_title(fit), facts, [panel for panel in panels if panel.rows], _notes(fit))


def _shapes(fit: Fitted) -> list[str]:
    family, model, found = fit.family, fit._model, []
    if family.support == "count" and DISPERSION not in model.parts and hasattr(family, "alpha"):
        found.append(f"alpha = {fit._dispersion:.4g}{' (given)' * (not model.has_dispersion)}")
    elif family.name != "gaussian" and model.has_dispersion:
        found.append(
            f"{'alpha =' if family.support == 'count' else 'dispersion'} {fit._dispersion:.4g}"
        )
    for name, value in fit._shape_values.items():
        shown = "infinite" if value > 1e6 else f"{value:.4g}"
        found.append(f"{name} = {shown}{' (given)' * (not model.shape_names)}")
    return found


def _part_panels(view: Fitted, alpha: float) -> list[Panel]:
    name, scale = _PARTS[view._model.layout.parts[view._part].argument]
    coefficients = _coefficients(view, f"{name}, {scale}", view._coefficients, alpha)
    return [coefficients, *_random_effects(view, f"{name}, random effects")]


def _coefficients(fit: Fitted, title: str, coefficients: Coefficients, alpha: float) -> Panel:
    table = coefficients.table(alpha)
    if not fit.converged:  # Away from a maximum, standard errors would only lend false precision.
        table["se"] = math.nan
    elif fit._part != MAIN:  # and so would those of a coefficient on its way to infinity
        table.loc[fit._is_infinite, ["se", "statistic", "pvalue", "lower", "upper"]] = math.nan
    return coefficient_panel(title, table, alpha)


def describe_integral(method: str, error: float) -> str:
    size = f"{error:.0e}" if error < 0.01 else f"{float(f'{error:.1g}'):g}"
    accuracy = f", error about {size}" if error > 0 else ""
    return _METHODS[method] + accuracy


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


def _title(fit: Fitted) -> str:
    neural, mixed = fit._is_neural, " mixed" * bool(fit.n_groups)
    words = (
        ["neural"] * neural + ["generalized"] * (not fit._is_gaussian) + ["linear"] * (not neural)
    )
    criterion = "REML" if fit.reml else f"{'penalised' if neural else 'maximum'} likelihood"
    if fit._solution.trainer == "adam":
        criterion = "Adam with early stopping"
    return f"{' '.join(words).capitalize()}{mixed} model, fitted by {criterion}"


def network_specs(layout: Layout) -> list[tuple[str, NetworkSpec]]:
    """Each network's name and inputs, in the order of `Solution.network_edf`."""
    random = [(f"({s.network.label} | {s.group})", s.network) for s in layout.random if s.network]
    found = [(spec.label, spec) for spec in layout.networks] + random
    return [(in_part(label, spec.part), spec) for label, spec in found]


def in_part(label: str, part: str) -> str:
    return label if part == MAIN else f"{part}: {label}"


def _data(fit: Fitted) -> str:
    groups = [f"{count(size, 'group')} of {group}" for group, size in fit.n_groups.items()]
    weighted = fit._encoder.arguments["freq_weights"] is not None
    return ", ".join([count(fit.nobs, "row") + " with their frequency weights" * weighted, *groups])


def _random_effects(fit: Fitted, title: str = "Random effects") -> list[Panel]:
    """Standard deviations, with the correlations inside each term beside them."""
    entries: list[tuple[str, str, float, list[str]]] = []
    specs, groups = fit._model.layout.random, list(fit.n_groups)
    for place, spec in sorted(enumerate(specs), key=lambda item: groups.index(item[1].group)):
        if spec.part != fit._part:
            continue
        if spec.network:
            typical = fit._spreads[place][1] if place in fit._spreads else math.nan
            entries.append((spec.group, spec.network.label, typical, []))
            continue
        covariance = fit._term_covariance(place)
        sd = np.sqrt(np.diag(covariance))
        for i, name in enumerate(spec.names):
            earlier = range(i) if spec.correlated else ()
            found = [_correlation(covariance[i, j], sd[i] * sd[j]) for j in earlier]
            entries.append((spec.group, name, sd[i], found))
    if fit.family.name == "gaussian" and DISPERSION not in fit._model.parts:
        entries.append(("Residual", "", math.sqrt(fit.scale), []))
    places = decimals((sd for _, _, sd, _ in entries), 4)
    width = max((len(found) for *_, found in entries), default=0)
    width *= width <= _MOST_CORRELATION_COLUMNS
    rows = []
    for i, (group, name, size, found) in enumerate(entries):
        label = "" if i and group == entries[i - 1][0] else group
        rows.append([label, name, number(size, places, size), *(found + [""] * width)[:width]])
    if not fit._model.layout.groups_of(fit._part):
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


def _failed_checks(fit: Fitted) -> list[str]:
    """A wrong dispersion or share of zeros bends the tails and the spread too, so it hides them."""
    if fit._checks is None or not fit.converged:
        return []
    advice = fit._checks["advice"]
    if advice["dispersion"] or advice["zeros"]:
        advice = advice.drop(["tails", "unequal variance"])
    if fit._estimate.settings.cov_type == "cluster":  # which is that note's remedy
        advice = advice.drop("correlation")
    return list(filter(None, advice))


def _notes(fit: Fitted) -> list[str]:
    solution, random = fit._solution, fit._model.layout.random
    notes = [f"Warning: {doubt}" for doubt in solution.doubts]
    if fit.singular:
        notes.append(
            "This is a singular fit: a variance is estimated as zero, or a correlation as 1 or -1. "
            "That is a normal result: a simpler random part would fit as well."
        )
    if fit._estimate.covariance is None and not any(
        "standard errors" in note for note in (*solution.notes, *solution.doubts)
    ):
        notes.append("No valid standard errors can be had for this fit, so none are printed.")
    if fit._estimate.degrees is not None:
        notes.append(fit._estimate.degrees.note)
    for place, (least, _, most) in fit._spreads.items():
        notes.append(
            f"The standard deviation of ({random[place].names[0]} | {random[place].group}) runs "
            f"from {least:.3g} to {most:.3g} over the rows. The table has its root mean square."
        )
    if any(len(s.names) > _MOST_CORRELATION_COLUMNS + 1 and s.correlated for s in random):
        notes.append("The correlations are too many to print: see cov_re.")
    return list(dict.fromkeys([*notes, *_failed_checks(fit), *solution.notes, *fit._encoder.notes]))
