"""Factors whose levels exist only within those of others, found as emmeans finds them."""

from dataclasses import dataclass
from itertools import permutations

import pandas as pd

from ngmm.results.record.fit import Fit


@dataclass(frozen=True)
class Nest:
    """One factor within others."""

    inner: str
    outer: tuple[str, ...]
    by_labels: bool  # whether each level lies in one outer level; else only the formula nests it

    @property
    def columns(self) -> list[str]:
        return [self.inner, *self.outer]


def find_nests(fit: Fit, rows: pd.DataFrame) -> list[Nest]:
    """Return the nests among these factors, from their labels and from the formula."""
    within = {
        (inner, outer)
        for inner, outer in permutations(rows.columns, 2)
        if rows[outer].nunique() > 1 and rows.groupby(inner)[outer].nunique().max() == 1
    }
    nests = [Nest(a, (b,), True) for a, b in sorted(within) if (b, a) not in within]
    layout = fit.model.layout
    reads = [*layout.part(fit.part).fixed_columns]
    reads += [(x,) for spec in layout.networks if spec.part == fit.part for x in spec.columns]
    # A factor is nested in the factors that are beside it in every term that it is in.
    beside = {x: set(rows).intersection(*(y for y in reads if x in y)) - {x} for x in rows}
    for inner, companions in beside.items():
        outer = tuple(x for x in rows if x in companions and inner not in beside[x])
        if outer and not any((inner, x) in within or (x, inner) in within for x in outer):
            nests.append(Nest(inner, outer, False))
    return nests
