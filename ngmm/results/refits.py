"""Fitting again: the linear counterpart, and the parametric bootstrap."""

from dataclasses import replace
from itertools import combinations
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ngmm.errors import ConvergenceWarning, DataError, DataWarning, warn
from ngmm.families.lookup import as_family
from ngmm.families.parts import check_parts
from ngmm.fitting.estimate import Estimate, Settings
from ngmm.fitting.fit import fit as fit_source
from ngmm.fitting.progress import Progress
from ngmm.fitting.source import LocalSource
from ngmm.formula import Design, Encoder, Table, learn
from ngmm.formula.data import labels
from ngmm.formula.data.columns import holes
from ngmm.formula.language.parts import PART_OF, parse_all
from ngmm.formula.language.rewriting import updated
from ngmm.results.fitted import Fitted
from ngmm.results.summary import in_part, network_specs

_MISSING = "(missing)"


def linear_parts(fit: Fitted) -> tuple[Estimate, Encoder, Table, Design]:
    """The fit with each network replaced by the sum of its inputs."""

    table, family = fit._rows("linear()"), fit._model.family
    formula, parts = fit._encoder.linear_formulas()
    inputs = (name for _, spec in network_specs(fit._model.layout) for name in spec.columns)
    holed = [name for name in dict.fromkeys(inputs) if holes(table.values(name)).any()]
    table = table.assign({name: _filled(table, name) for name in holed})
    encoder, design, table = learn(formula, table, family.support, **fit._encoder.arguments | parts)
    if holed:
        note = (
            f"To keep the network's rows, missing values of {labels.show(holed)} were filled in: "
            f"numbers with their median, and labels with '{_MISSING}'."
        )
        warn(note, DataWarning)
        encoder = replace(encoder, notes=(*encoder.notes, note))
    settings = Settings(fit._estimate.settings.method, cov_type=fit._estimate.settings.cov_type)
    with Progress() as bar:
        estimate = fit_source(LocalSource(encoder.layout, design), family, settings, bar)
    return estimate, encoder, table, design


def updated_parts(
    fit: Fitted, change: str, data: Any, origin: Any, changes: dict[str, Any]
) -> tuple[Estimate, Encoder, Table, Design]:
    """`origin` is the data and side arguments that the fit was given, if they are still at hand."""
    old, formula = fit._estimate.settings, updated(fit.formula, change)
    known = ["method", "reml", "training", "seed", "networks", "cov_type"]
    if unknown := [name for name in changes if name not in ("family", *PART_OF, *known)]:
        raise TypeError(f"update() cannot change {unknown[0]}=. Call ngmm.glmm() instead.")
    settings = Settings.checked(*(changes.get(name, getattr(old, name)) for name in known))
    family = as_family(changes.get("family", fit._model.family))
    parts = fit._encoder.part_formulas | {x: changes[x] for x in PART_OF if x in changes}
    parts = {argument: text for argument, text in parts.items() if text is not None}
    check_parts(family, parts)
    sides = named_sides(fit)
    if data is None:
        data = fit._rows("update() without data")
        if lacking := [x for x in parse_all(formula, parts).columns if x not in data.columns]:
            if origin is None:
                raise DataError(f"The fit holds no column '{lacking[0]}'. Pass update(data=...).")
            data, sides = origin
    encoder, design, table = learn(
        formula, data, family.support, missing=fit._encoder.plan.missing, **sides, **parts
    )
    with Progress() as bar:
        estimate = fit_source(LocalSource(encoder.layout, design), family, settings, bar)
    return estimate, encoder, table, design


def named_sides(fit: Fitted) -> dict[str, Any]:
    return dict(fit._encoder.plan.arguments)


def _filled(table: Table, name: str) -> pd.Series:
    """An input that was kept with its holes, under missing="learn"."""
    values = table.values(name)
    assert isinstance(values, pd.Series)
    if not isinstance(values.dtype, pd.CategoricalDtype):
        known = values.dropna().sort_values()
        return values.fillna(known.iloc[len(known) // 2]).set_axis(table.index)
    levels = list(dict.fromkeys([*values.cat.categories, _MISSING]))
    return values.cat.set_categories(levels).fillna(_MISSING).set_axis(table.index)


def bootstrap(fit: Fitted, n: int, seed: int, progress: bool | str) -> pd.DataFrame:

    check_count("n", n, 1)
    table, design = _unfolded(fit)
    model, settings = fit._model, replace(fit._estimate.settings, cov_type="model")
    # A network that started from the truth would stay nearer to it than a real fit can.
    start = None if fit._is_neural else fit._solution
    rows, reasons = [], []
    with Progress(progress) as bar:
        bar.stage("Bootstrap", n)
        for own in np.random.default_rng(seed).integers(2**31, size=n).tolist():
            (y,) = fit._forecaster.simulate_design(design, 1, own)
            source = LocalSource(model.layout, replace(design, y=y))
            try:
                estimate = fit_source(source, model.family, settings, Progress(False), start=start)
                reason = _failure(estimate)
            except DataError as error:
                reason = str(error)
            rows.append({} if reason else _estimates(Fitted(estimate, fit._encoder, table, design)))
            reasons += [reason] if reason else []
            bar.advance()
    if reasons:
        warn(
            f"{len(reasons):,} of the {n:,} bootstrap fits failed, so their rows are NaN and the "
            f"others may spread too little. The first said: {reasons[0]}",
            ConvergenceWarning,
        )
    return pd.DataFrame(rows, pd.RangeIndex(n, name="replicate"), list(_estimates(fit)), float)


def check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}.")


def _failure(estimate: Estimate) -> str:
    solution = estimate.solution
    return "" if solution.converged else " ".join(solution.doubts) or "It did not converge."


def _unfolded(fit: Fitted) -> tuple[Table, Design]:
    """The training rows, each repeated by its frequency weight: every copy needs its own draw."""
    table, count = fit._rows("bootstrap()"), fit._design.count
    if (count == 1).all():
        return table, fit._design
    if (count != np.round(count)).any():
        raise DataError(
            "freq_weights holds fractions, and a fraction of a row cannot be simulated. "
            "Fit with whole numbers to use bootstrap()."
        )
    rows = np.repeat(np.arange(len(table)), count.astype(np.int64))
    return table.take(rows), replace(fit._design.take(rows), count=np.ones(len(rows)))


def _estimates(fit: Fitted) -> dict[str, float]:
    """The coefficients, the effects' standard deviations and correlations, and the dispersion."""
    found: dict[str, float] = {}
    layout = fit._model.layout
    for part in fit._model.part_slices:
        found |= {in_part(name, part): x for name, x in fit._view(part).params.items()}
    found |= fit.thresholds.to_dict() if layout.categories else {}
    for place, spec in enumerate(layout.random):
        found |= {in_part(name, spec.part): x for name, x in _spreads(fit, place).items()}
    for name, value in fit._shape_values.items() if fit._model.shape_names else ():
        found[f"({name})" if name in found else name] = value
    if fit._model.has_dispersion:
        name = "alpha" if fit._model.family.support == "count" else "scale"
        found[f"({name})" if name in found else name] = fit._dispersion
    return found


def _spreads(fit: Fitted, place: int) -> dict[str, float]:
    """The standard deviations and correlations of one of `layout.random`."""
    spec = fit._model.layout.random[place]
    if spec.network:
        return {f"sd({spec.network.label} | {spec.group})": fit._spreads[place][1]}
    covariance = fit._term_covariance(place)
    sd = np.sqrt(np.diag(covariance))
    found = {f"sd({name} | {spec.group})": x for name, x in zip(spec.names, sd, strict=True)}
    for i, j in combinations(range(len(sd)) if spec.correlated else (), 2):
        correlation = covariance[i, j] / (sd[i] * sd[j]) if sd[i] * sd[j] > 0 else np.nan
        found[f"corr({spec.names[i]}, {spec.names[j]} | {spec.group})"] = correlation
    return found
