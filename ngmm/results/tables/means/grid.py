"""The reference grid of estimated marginal means (Searle, Speed and Milliken, 1980)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ngmm.formula import Table
from ngmm.formula.encodings import sides
from ngmm.results.effects.averages import Averages, grid_of, weighted_sums
from ngmm.results.record import columns as known
from ngmm.results.record.fit import Fit
from ngmm.results.tables.means.cells import POINT, WEIGHT, CellBuilder
from ngmm.results.tables.means.nesting import Nest, find_nests

_POINTS = 11  # of a number whose values were not given
_UNNAMED = {sides.reserved(x): x for x in ("offset", "exposure")}  # those given as arrays


@dataclass(frozen=True)
class MarginalMeans:
    """The linear predictor at each combination of some columns, averaged over the others."""

    points: pd.DataFrame
    averages: Averages
    notes: list[str]


def names_of(columns: Any) -> list[str]:
    """Return a user's column, list of columns or None as a list."""
    if columns is None:
        return []
    return list(columns) if isinstance(columns, list | tuple) else [columns]


def given_values(column: Any, at: Any) -> dict[str, Any]:
    """Return a user's `at=` as a mapping. Bare values are those of the one column named."""
    if at is not None and not isinstance(at, Mapping) and len(names_of(column)) != 1:
        raise ValueError(f"at= must map columns to values, as in {{'age': [20, 40]}}, not {at!r}.")
    return dict(at) if isinstance(at, Mapping) else {} if at is None else {names_of(column)[0]: at}


def is_factor(fit: Fit, table: Table, name: str) -> bool:
    """Return whether a column is averaged over. As in emmeans, a number with two values is."""
    return known.is_categorical(fit, name) or len(known.distinct(table, name)) <= 2


def mean_of(fit: Fit, table: Table, name: str) -> Any:
    values = known.observed(table, name)
    if values.dtype.kind in "mM":
        return values.mean()
    return np.average(values, weights=fit.design.count[values.index])


def marginal_means(
    fit: Fit, names: list[str], at: Mapping[str, Any], weights: str, offsets: bool = True
) -> MarginalMeans:
    """Return the means at each combination of the named columns that can occur."""
    if weights not in ("equal", "observed"):
        raise ValueError(f"weights must be 'equal' or 'observed', not {weights!r}.")
    table, sided = fit.require_table("a table of means"), known.offset_columns(fit)
    aliases = {x: name for name, x in _UNNAMED.items() if name in sided and x not in table.columns}
    at = {aliases.get(name, name): values for name, values in at.items()}
    known.check_columns(fit, [*names, *(name for name in at if name not in sided)], aliased=True)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"Name each column once, either first or in by=, not {names}.")
    if images := [spec.label for spec in fit.model.layout.networks if spec.image]:
        raise ValueError(f"{images[0]} has no mean image. Use effect(), which averages over rows.")
    fixed = known.fixed_columns(fit, aliased=True)
    factors = [x for x in fixed if is_factor(fit, table, x)]
    given = [x for x in at if x not in names]
    averaged = [x for x in factors if x not in (*names, *given)]
    held = {x: mean_of(fit, table, x) for x in (*fixed, *sided) if x not in (*names, *at, *factors)}
    axes = {x: known.default_grid(fit, table, x, _POINTS) for x in (*names, *averaged)}
    axes |= {x: pd.Index(grid_of(fit, table, [x], {x: at[x]})[x]) for x in at}

    builder = _builder(fit, table, factors, axes, weights == "observed")
    cells = builder.cells(names, given, averaged)
    if not len(cells):
        raise ValueError(f"The factors are nested, and no rows have the levels in at={at}.")
    _, firsts, point = np.unique(cells[POINT], return_index=True, return_inverse=True)

    def take(places: np.ndarray) -> tuple[Table, np.ndarray, np.ndarray]:
        moved = {x: axis.array.take(cells[x].to_numpy()[places]) for x, axis in axes.items()}
        rows = table.take(np.zeros(len(places), dtype=np.int64)).assign(moved | held)
        return rows, point[places], cells[WEIGHT].to_numpy()[places]

    notes = [f"Averaged over the levels of {', '.join(averaged)}, with {weights} weights."]
    notes *= bool(averaged)
    notes += [_nest_note(nest, averaged) for nest in builder.nests]
    if numbers := [f"{x} = {show(value)}" for x, value in held.items() if x in fixed]:
        notes.append(f"Held at their means: {', '.join(numbers)}.")
    notes += _offset_notes(fit, held, axes) if offsets else []
    points = pd.DataFrame({x: axes[x].take(cells[x].to_numpy()[firsts]) for x in names})
    sums = weighted_sums(fit, len(firsts), len(cells), take, offsets=offsets)
    return MarginalMeans(points, sums, notes)


def _builder(
    fit: Fit, table: Table, factors: list[str], axes: dict[str, pd.Index], as_observed: bool
) -> CellBuilder:
    codes, places, nestable = {}, {}, []
    for name in factors:
        levels = known.distinct(table, name)
        codes[name] = levels.get_indexer(pd.Index(np.asarray(table.values(name), dtype=object)))
        # Values that the user repeated, or that no row holds, are in no nest.
        if axes[name].is_unique and axes[name].isin(levels).all():
            nestable.append(name)
            places[name] = np.append(axes[name].get_indexer(levels), -1)[codes[name]]
    rows = pd.DataFrame({name: codes[name] for name in nestable}).drop_duplicates()
    nests = find_nests(fit, rows[(rows >= 0).all(axis=1)])
    sizes = {name: len(axis) for name, axis in axes.items()}
    return CellBuilder(sizes, pd.DataFrame(places), fit.design.count, nests, as_observed)


def _nest_note(nest: Nest, averaged: list[str]) -> str:
    start = f"{nest.inner} is nested in {', '.join(nest.outer)}"
    if not nest.by_labels and nest.inner not in averaged and {*nest.outer} & {*averaged}:
        return f"{start}, but is averaged across it here. To keep them apart, use by=."
    return f"{start}, so only the combinations that occur are used."


def _offset_notes(fit: Fit, held: dict[str, Any], axes: dict[str, pd.Index]) -> list[str]:
    """Say at which exposure or offset the means are."""
    notes = []
    for column in dict.fromkeys(known.own_offset_columns(fit)):
        name = _UNNAMED.get(column, column)
        role = "exposure" if column == fit.encoder.plan.arguments.get("exposure") else "offset"
        if column in held:
            value = f"{show(held[column])}, its mean. Set it with at={{{name!r}: ...}}"
            notes.append(f"The {role} is at {name} = {value}.")
        else:
            notes.append(f"The {role} is at {name} = {', '.join(map(show, axes[column]))}.")
    return notes


def show(value: Any) -> str:
    """Return a column's value as a note gives it."""
    return f"{round(value, 12):z.4g}" if isinstance(value, float) else str(value)
