"""Which training rows can be used."""

import numpy as np

from ngmm.errors import DataError
from ngmm.formula import sides
from ngmm.formula.plan import find_holes
from ngmm.formula.response import learn_response
from ngmm.formula.syntax import Formula
from ngmm.formula.table import Table

_MOST_COLUMNS_NAMED = 8


def usable_rows(
    formula: Formula, table: Table, arguments: dict[str, str], missing: str
) -> tuple[Table, np.ndarray, int, list[str]]:
    """The usable rows, their positions, how many had missing values, and notes on those left."""
    if not len(table):
        raise DataError("The data have no rows. Check how they were read or filtered.")
    weightless = sides.weightless(table, arguments)
    needed, inputs = _columns(formula)
    masks = find_holes(table, [*needed, *arguments.values()], inputs, missing)
    keep, counts = ~weightless, {}
    for name, mask in masks.items():
        counts[name] = int((mask & ~weightless).sum())
        keep &= ~mask
    dropped = len(table) - int(keep.sum()) - int(weightless.sum())
    where = _listing(counts)
    learnable = any(counts.get(name) for name in set(inputs) - set(needed)) and missing != "learn"
    hint = " missing='learn' keeps rows that lack only inputs of nn()." if learnable else ""
    if dropped and missing == "raise":
        raise DataError(
            f"Values are missing in {_rows(dropped)}: {where}. Fill them in, or pass "
            f"missing='drop' to leave those rows out.{hint}"
        )
    if dropped and not keep.any():
        raise DataError(
            f"No row is left once those with missing values are dropped: {where}. "
            f"Fill in or leave out the emptiest columns.{hint}"
        )
    notes = [f"Dropped {_rows(dropped)} with missing values: {where}."] if dropped else []
    if weightless.any():
        notes.append(f"Left out {_rows(int(weightless.sum()))} with a weight of zero.")
    table, rows = table.where(keep), np.flatnonzero(keep)
    if len(formula.outcomes) == 2 and len(table):
        keep = learn_response(formula, "binomial", table).tried(table, with_outcomes=True)
        if not keep.all():
            notes.append(f"Left out {_rows(int((~keep).sum()))} with zero trials.")
        table, rows = table.where(keep), rows[keep]
    if not len(table):
        raise DataError("Every row has a weight of zero or no trials. Check those columns.")
    return table, rows, dropped, notes


def _columns(formula: Formula) -> tuple[list[str], list[str]]:
    """The columns read outside networks, and those read inside."""
    terms = [term for part in formula.predictors for term in part.terms]
    terms += [bar.group for bar in formula.bars]
    outside = [*formula.outcomes, *(x for term in terms for x in term), *formula.offsets]
    inside = [x for part in formula.predictors for net in part.networks for x in net.inputs]
    return [c for x in outside for c in x.columns], [c for x in inside for c in x.columns]


def _listing(counts: dict[str, int]) -> str:
    worst = sorted((name for name in counts if counts[name]), key=lambda name: -counts[name])
    named = ", ".join(f"'{name}' ({counts[name]:,})" for name in worst[:_MOST_COLUMNS_NAMED])
    others = len(worst) - _MOST_COLUMNS_NAMED
    return named + (f" and {others} more" if others > 0 else "")


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * (count != 1)}"
