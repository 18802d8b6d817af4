"""Fitting again with a changed formula, family or data."""

from collections.abc import Mapping
from typing import Any

from ngmm.errors import DataError
from ngmm.families.lookup import as_family
from ngmm.families.parts import check_parts
from ngmm.fitting.estimate import Settings
from ngmm.fitting.fit import fit as fit_source
from ngmm.fitting.large import enlarged
from ngmm.fitting.progress import Progress
from ngmm.fitting.source import LocalSource
from ngmm.formula import learn
from ngmm.formula.encodings import sides as side_arguments
from ngmm.formula.language.parts import PART_OF, given_parts, parse_all
from ngmm.formula.language.rewriting import dot_places, updated
from ngmm.formula.language.scanner import scan
from ngmm.results.record.fit import Fit

Origin = tuple[Any, dict[str, Any]]  # the data and side arguments, as the user gave them
_SETTINGS = ("method", "reml", "training", "seed", "networks", "cov_type")


def updated_fit(
    fit: Fit, change: str, data: Any, origin: Origin | None, changes: dict[str, Any]
) -> tuple[Fit, Origin | None]:
    """Fit again, and return the new fit with its origin. An old origin may be at hand no longer."""
    old, formula = fit.estimate.settings, updated(fit.encoder.formula, change)
    allowed: tuple[str, ...] = ("family", "residual", "random", *PART_OF, *_SETTINGS)
    allowed += side_arguments.ARGUMENTS * (data is not None)
    if unknown := [name for name in changes if name not in allowed]:
        remedy = "Pass data= too" if unknown[0] in side_arguments.ARGUMENTS else "Call ngmm.glmm()"
        raise TypeError(f"update() cannot change {unknown[0]}=. {remedy}.")
    settings = Settings.checked(*(changes.get(name, getattr(old, name)) for name in _SETTINGS))
    family, parts = as_family(changes.get("family", fit.model.family)), _parts(fit, changes)
    check_parts(family, parts)
    sides: dict[str, Any] = dict(fit.encoder.plan.arguments)
    if data is not None:
        origin = data, sides = data, _sides_for_new_data(sides, changes)
    else:
        data = fit.require_table("update() without data")
        if lacking := [x for x in parse_all(formula, parts).columns if x not in data.columns]:
            if origin is None:
                raise DataError(f"The fit holds no column '{lacking[0]}'. Pass update(data=...).")
            data, sides = origin
    options = {"missing": fit.encoder.plan.missing, "random": _random(fit, formula, parts, changes)}
    encoder, design, table = learn(formula, data, family.support, **options | sides | parts)
    with Progress() as bar:
        source = LocalSource(encoder.layout, design)
        estimate = enlarged(source, fit_source(source, family, settings, bar), bar)
    return Fit.of(estimate, encoder, table, design), origin


def _parts(fit: Fit, changes: dict[str, Any]) -> dict[str, str]:
    """Return the further formulas. In a new one, `.` stands for the old one of the same part."""
    old, parts = fit.encoder.plan.parts, dict(fit.encoder.part_formulas)
    for argument in (name for name in PART_OF if name in changes):
        text, before = changes[argument], old.get(PART_OF[argument])
        has_dot = isinstance(text, str) and "~" in text and dot_places(scan(text))
        parts[argument] = updated(before.formula, text) if before and has_dot else text
    return given_parts(parts | {name: changes[name] for name in ["residual"] if name in changes})


def _random(fit: Fit, formula: str, parts: dict[str, str], changes: dict[str, Any]) -> Any:
    """Return `random=`: the old choices of the factors that remain, under any new ones."""
    if not isinstance(new := changes.get("random", {}), Mapping):
        return new
    bars = (bar for x in parse_all(formula, parts).formulas for bar in x.bars)
    factors = {bar.key for bar in bars if bar.process is None}
    old = fit.encoder.random_argument.get("random", {})
    return {name: x for name, x in old.items() if name in factors} | dict(new)


def _sides_for_new_data(old: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Return the offsets and weights. An array belongs to the old rows, and must be given anew."""
    for argument, column in old.items():
        if column == side_arguments.reserved(argument) and argument not in changes:
            raise DataError(
                f"{argument} was given as an array, which belongs to the old rows. Pass it for the "
                f"new ones too, as in update(data=..., {argument}=...)."
            )
    return old | {name: changes[name] for name in side_arguments.ARGUMENTS if name in changes}
