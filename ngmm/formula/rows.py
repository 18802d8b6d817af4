"""Which training rows can be used."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ngmm.errors import DataError
from ngmm.formula.data.table import Table
from ngmm.formula.encodings import sides
from ngmm.formula.encodings.response import learn_response
from ngmm.formula.language.syntax import Formula
from ngmm.formula.plan import find_holes

_MOST_COLUMNS_NAMED = 8


@dataclass(frozen=True)
class RowCounts:
    """How many rows were used, and why the others were not. Those of partitions add up."""

    used: int
    missing: int
    weightless: int
    untried: int
    holes: dict[str, int]  # for every column read, in the formula's order

    def __add__(self, other: "RowCounts") -> "RowCounts":
        holes = Counter(self.holes)
        holes.update(other.holes)
        return RowCounts(
            self.used + other.used,
            self.missing + other.missing,
            self.weightless + other.weightless,
            self.untried + other.untried,
            dict(holes),
        )

    def notes(self) -> list[str]:
        notes = (
            (
                self.missing,
                f"Dropped {_rows(self.missing)} with missing values: {_listing(self.holes)}.",
            ),
            (self.weightless, f"Left out {_rows(self.weightless)} with a weight of zero."),
            (self.untried, f"Left out {_rows(self.untried)} with zero trials."),
        )
        return [note for count, note in notes if count]

    def check(self, formula: Formula, missing: str) -> None:
        """Refuse data that leave no row, or that lack values where none may."""
        needed, inputs = _columns(formula)
        learnable = missing != "learn" and any(map(self.holes.get, set(inputs) - set(needed)))
        hint = " missing='learn' keeps rows that lack only inputs of nn()." if learnable else ""
        if self.missing and missing == "raise":
            raise DataError(
                f"Values are missing in {_rows(self.missing)}: {_listing(self.holes)}. Fill them "
                f"in, or pass missing='drop' to leave those rows out.{hint}"
            )
        if self.used:
            return
        if self.missing and not self.untried:
            raise DataError(
                "No row is left once those with missing values are dropped: "
                f"{_listing(self.holes)}. Fill in or leave out the emptiest columns.{hint}"
            )
        if self.weightless or self.untried:
            raise DataError("Every row has a weight of zero or no trials. Check those columns.")
        raise DataError("The data have no rows. Check how they were read or filtered.")


def usable_rows(
    formula: Formula, table: Table, arguments: dict[str, str], missing: str
) -> tuple[Table, np.ndarray, RowCounts]:
    """The usable rows, their positions, and the count of the others."""
    if not len(table):
        return table, np.arange(0), RowCounts(0, 0, 0, 0, {})
    weighted = ~sides.weightless(table, arguments)
    needed, inputs = _columns(formula)
    needed += arguments.values()
    masks = find_holes(table, needed, inputs, missing)
    complete = np.logical_and.reduce([weighted, *(~mask for mask in masks.values())])
    table, rows = table.where(complete), np.flatnonzero(complete)
    if len(formula.outcomes) == 2 and len(table):
        tried = learn_response(formula, "binomial", table).tried(table, with_outcomes=True)
        table, rows = table.where(tried), rows[tried]
    holes = {name: int((mask & weighted).sum()) for name, mask in masks.items()}
    counts = RowCounts(
        used=len(rows),
        missing=int((weighted & ~complete).sum()),
        weightless=int((~weighted).sum()),
        untried=int(complete.sum()) - len(rows),
        holes=dict.fromkeys([*needed, *inputs], 0) | holes,
    )
    return table, rows, counts


def _columns(formula: Formula) -> tuple[list[str], list[str]]:
    """The columns read outside networks, and those read inside."""
    terms = [term for part in formula.predictors for term in part.terms]
    outside = [*formula.outcomes, *(x for term in terms for x in term), *formula.others()]
    outside += [x for bar in formula.all_bars for x in bar.coordinates]
    inside = [x for part in formula.predictors for net in part.networks for x in net.inputs]
    outside += [x for term in formula.means for x in term.group]
    needed = [c for x in outside for c in x.data_columns]
    return needed, [c for x in inside for c in x.data_columns]


def _listing(counts: dict[str, int]) -> str:
    worst = sorted((name for name in counts if counts[name]), key=lambda name: -counts[name])
    named = ", ".join(f"'{name}' ({counts[name]:,})" for name in worst[:_MOST_COLUMNS_NAMED])
    others = len(worst) - _MOST_COLUMNS_NAMED
    return named + (f" and {others} more" if others > 0 else "")


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * (count != 1)}"
