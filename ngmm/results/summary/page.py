"""The layout of a summary, and the facts at its head."""

from ngmm.families.arguments import DISPERSION
from ngmm.likelihood.choice import integrator_named
from ngmm.results.display.formatting import count, number, parameters
from ngmm.results.display.render import Panel, Summary
from ngmm.results.record.fit import Fit, information_criteria
from ngmm.results.record.priors import groups_with_rows
from ngmm.results.summary.notes import summary_notes
from ngmm.results.summary.panels import estimate_panel, network_panel, random_panels
from ngmm.results.summary.priors import process_panel, residual_panels

_PARTS = {
    "zero_inflation": ("Extra zeros", "log odds"),
    "hurdle": ("Hurdle", "log odds of a zero"),
    "dispersion": ("Dispersion", "log"),
}
_FORMULAS = {name: titles[0] for name, titles in _PARTS.items()} | {"residual": "Residuals"}


def summarise(fit: Fit, alpha: float) -> Summary:
    family, solution = fit.family, fit.solution
    facts = [
        ("Formula", fit.encoder.formula),
        *((_FORMULAS[name], text) for name, text in fit.encoder.part_formulas.items()),
        (
            "Family",
            ", ".join([family.name.replace("_", " "), f"{family.link} link", *_shapes(fit)]),
        ),
        ("Data", _data(fit)),
    ]
    if fit.model.factors:
        facts.append(("Integral", describe_integral(solution.method, solution.error)))
    if not fit.converged:
        facts.append(("Warning", "not converged, so no tests are printed; see the notes"))
    criteria = information_criteria(solution.loglik, solution.edf, fit.estimate.nobs)
    statistics = [f"{x:.1f}" for x in criteria] + [
        number(solution.loglik, 2),
        parameters(solution.edf),
    ]
    likelihood = "REML log-lik." if fit.reml else "Log-lik."
    panels = [
        Panel("", ["AIC", "BIC", likelihood, "edf"], [statistics], labels=0),
        *random_panels(fit),
        process_panel(fit),
        *residual_panels(fit),
        estimate_panel(fit, "Coefficients", fit.coefficients, alpha),
        *(
            [estimate_panel(fit, "Thresholds", fit.thresholds, alpha)]
            if fit.model.layout.categories
            else []
        ),
        *(panel for part in fit.model.parts for panel in _part_panels(fit.view(part), alpha)),
        network_panel(fit.model.layout, solution),
    ]
    return Summary(
        _title(fit), facts, [panel for panel in panels if panel.rows], summary_notes(fit)
    )


def _shapes(fit: Fit) -> list[str]:
    family, model, found = fit.family, fit.model, []
    if family.support == "count":
        if model.family.is_dispersed and DISPERSION not in model.parts:
            found.append(f"alpha = {fit.dispersion:.4g}{' (given)' * (not model.has_dispersion)}")
    elif family.normal_scale != "response" and model.has_dispersion:
        found.append(f"dispersion {fit.dispersion:.4g}")
    for name, value in fit.family.shape_values.items():
        shown = "infinite" if value > 1e6 else f"{value:.4g}"
        found.append(f"{name} = {shown}{' (given)' * (not model.shape_names)}")
    return found


def _part_panels(view: Fit, alpha: float) -> list[Panel]:
    name, scale = _PARTS[view.model.layout.parts[view.part].argument]
    coefficients = estimate_panel(view, f"{name}, {scale}", view.coefficients, alpha)
    return [coefficients, *random_panels(view, f"{name}, random effects")]


def describe_integral(method: str, error: float) -> str:
    size = f"{error:.0e}" if error < 0.01 else f"{float(f'{error:.1g}'):g}"
    accuracy = f", error about {size}" if error > 0 else ""
    return integrator_named(method).description + accuracy


def _title(fit: Fit) -> str:
    neural, mixed = fit.is_neural, " mixed" * bool(fit.model.factors or fit.n_groups)
    words = (
        ["neural"] * neural
        + ["generalized"] * (not fit.family.is_linear_gaussian)
        + ["linear"] * (not neural)
    )
    criterion = "REML" if fit.reml else f"{'penalised' if neural else 'maximum'} likelihood"
    if fit.solution.trainer == "adam":
        criterion = "Adam with early stopping"
    return f"{' '.join(words).capitalize()}{mixed} model, fitted by {criterion}"


def _data(fit: Fit) -> str:
    groups = [f"{count(size, 'group')} of {group}" for group, size in groups_with_rows(fit).items()]
    weighted = fit.encoder.arguments["freq_weights"] is not None
    return ", ".join(
        [count(fit.estimate.nobs, "row") + " with their frequency weights" * weighted, *groups]
    )
