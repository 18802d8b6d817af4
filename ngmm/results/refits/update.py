"""Fitting again with a changed formula, family or data."""

from typing import Any

from ngmm.errors import DataError
from ngmm.families.lookup import as_family
from ngmm.families.parts import check_parts
from ngmm.fitting.estimate import Settings
from ngmm.fitting.fit import fit as fit_source
from ngmm.fitting.progress import Progress
from ngmm.fitting.source import LocalSource
from ngmm.formula import learn
from ngmm.formula.language.parts import PART_OF, parse_all
from ngmm.formula.language.rewriting import updated
from ngmm.results.record.fit import Fit


def updated_fit(fit: Fit, change: str, data: Any, origin: Any, changes: dict[str, Any]) -> Fit:
    """`origin` is the data and side arguments that the fit was given, if they are still at hand."""
    old, formula = fit.estimate.settings, updated(fit.encoder.formula, change)
    known = ["method", "reml", "training", "seed", "networks", "cov_type"]
    if unknown := [name for name in changes if name not in ("family", *PART_OF, *known)]:
        raise TypeError(f"update() cannot change {unknown[0]}=. Call ngmm.glmm() instead.")
    settings = Settings.checked(*(changes.get(name, getattr(old, name)) for name in known))
    family = as_family(changes.get("family", fit.model.family))
    parts = fit.encoder.part_formulas | {x: changes[x] for x in PART_OF if x in changes}
    parts = {argument: text for argument, text in parts.items() if text is not None}
    check_parts(family, parts)
    sides = named_sides(fit)
    if data is None:
        data = fit.require_table("update() without data")
        if lacking := [x for x in parse_all(formula, parts).columns if x not in data.columns]:
            if origin is None:
                raise DataError(f"The fit holds no column '{lacking[0]}'. Pass update(data=...).")
            data, sides = origin
    encoder, design, table = learn(
        formula, data, family.support, missing=fit.encoder.plan.missing, **sides, **parts
    )
    with Progress() as bar:
        estimate = fit_source(LocalSource(encoder.layout, design), family, settings, bar)
    return Fit.of(estimate, encoder, table, design)


def named_sides(fit: Fit) -> dict[str, Any]:
    return dict(fit.encoder.plan.arguments)
