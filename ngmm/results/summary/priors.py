"""What a summary says of processes, relatives and correlated residuals."""

import math

import pandas as pd

from ngmm.families.arguments import DISPERSION
from ngmm.priors.base import RESIDUAL
from ngmm.priors.process import Process
from ngmm.results.display.formatting import decimals, label, number
from ngmm.results.display.render import Panel
from ngmm.results.record.fit import Fit
from ngmm.results.record.priors import (
    groups_with_rows,
    has_correlated_residuals,
    process_places,
    range_unit,
)
from ngmm.results.variances.processes import process_table
from ngmm.results.variances.residuals import HETEROGENEOUS, arms, residual_parameters

_STRUCTURES = {
    "us": "unstructured",
    "cs": "compound symmetry",
    "csh": "compound symmetry",
    "toep": "Toeplitz",
    "toeph": "Toeplitz",
    "ar1": "autoregressive",
    "ar1h": "autoregressive",
    "ou": "autoregressive in continuous time",
}
_HEADERS = {"sd": "Std. dev.", "sd ratio": "Std. dev. ratio", "range": "Range"}
_MOST_COLUMNS = 8  # of correlations, which is what 80 characters hold


def process_panel(fit: Fit) -> Panel:
    """Return a row for each process of every formula, with only the columns that some have."""
    table, specs = process_table(fit).dropna(axis=1, how="all"), fit.model.layout.processes
    rows = [
        [str(name), *(_cell(str(key), x, range_unit(specs[str(name)])) for key, x in row.items())]
        for name, row in table.iterrows()
    ]
    return Panel("Processes", ["Term", *(_HEADERS.get(x, x) for x in table.columns)], rows)


def residual_panels(fit: Fit) -> list[Panel]:
    """Return a panel for each arm: a row a visit where their variances differ, and else one."""
    if not has_correlated_residuals(fit):
        return []
    spec, panels = fit.model.layout.processes[RESIDUAL], []
    for arm in arms(fit):
        of_arm = "" if arm.label is None else f" of {label(arm.label)}"
        title, found = f"Residuals{of_arm}, {_STRUCTURES[spec.kind]}", [*residual_parameters(arm)]
        if spec.kind in HETEROGENEOUS:
            values = {x.effects: x.estimate for x in found if x.kind != "corr" or spec.kind == "us"}
            size = "sd ratio" if DISPERSION in fit.model.parts else "sd"
            panels.append(_visit_panel(title, [spec.axes[0], _HEADERS[size]], arm.visits, values))
            title = ""
            found = [x for x in found if not x.kind.startswith("sd") and len(x.effects) < 2]
        found = found[:_MOST_COLUMNS]
        headers = [
            x.effects[0] if x.kind == "corr" else _HEADERS.get(x.kind, x.kind) for x in found
        ]
        cells = [_cell(x.kind, x.estimate, range_unit(spec)) for x in found]
        panels.append(Panel(title, headers, [cells] * bool(cells), labels=0))
    return panels


def _visit_panel(
    title: str, headers: list[str], visits: list[str], values: dict[tuple[str, ...], float]
) -> Panel:
    """Lay out each visit's standard deviation, and any correlations with the earlier visits."""
    sds = [values.get((visit,), 1.0) for visit in visits]
    earlier = (
        visits[:-1] if tuple(visits[:2]) in values and len(visits) <= _MOST_COLUMNS + 1 else []
    )
    rows = [
        [visit, number(sd, decimals(sds, 4), sd)]
        + [number(values.get((other, visit), math.nan), 2) for other in earlier]
        for visit, sd in zip(visits, sds, strict=True)
    ]
    return Panel(title, [*headers, *(["Corr."] + [""] * len(earlier))[: len(earlier)]], rows)


def _cell(kind: str, value: float, unit: str) -> str:
    if pd.isna(value):
        return ""
    if kind == "nu":
        return f"{value:g}"
    if kind in ("rho", "corr"):
        return number(value, 3)
    return f"{number(value, decimals([value], 4), value)} {unit * (kind == 'range')}".rstrip()


def prior_notes(fit: Fit) -> list[str]:
    """Return what each prior says of itself, and how each process was fitted."""
    model, notes = fit.model, []
    for name, prior in model.priors.items():
        own = name if name != RESIDUAL else "Residuals"
        sentences = prior.describe(fit.solution.params[model.prior_slices[name]])
        if name in fit.n_groups and (seen := groups_with_rows(fit)[name]) < fit.n_groups[name]:
            sentences = [*sentences, f"Of {fit.n_groups[name]:,} levels, {seen:,} have rows."]
        if name in process_places(fit) and isinstance(prior, Process):
            sentences = [*sentences, *_approach(fit, name, prior)]
        notes += [f"{own}: {' '.join(sentences)}"] * bool(sentences)
    if has_correlated_residuals(fit):
        kind, visits = model.layout.processes[RESIDUAL].kind, len(arms(fit)[0].visits)
        if kind in ("us", "toep", "toeph") and visits > _MOST_COLUMNS + (kind != "toep"):
            notes.append("The residuals' correlations are too many to print: see residual_cov.")
    return notes


def _approach(fit: Fit, name: str, prior: Process) -> list[str]:
    found = ["The likelihood chose nu from 0.5, 1.5 and 2.5."] * prior.is_nu_free
    if prior.is_approximate:
        used = fit.model.noise_prior if name == fit.model.folded else prior
        found.append(
            f"It is fitted by Vecchia's approximation, with {getattr(used, 'neighbours', 0)} "
            "neighbours a point. llf_error includes the error of that."
        )
    return found
