"""Warnings for spellings that R reads differently, given only where the model then differs.

docs/lme4.md lists them. Those of a bare `.` are in `language.dots`.
"""

import ast
from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from ngmm.formula.data import labels
from ngmm.formula.data.columns import is_text, kind_of
from ngmm.formula.data.table import Table
from ngmm.formula.language.expression import Expression, called
from ngmm.formula.language.syntax import Formula

_EMPTY_PARTS = {
    "dispersion": "dispersion='~ 0' has the dispersion fixed at 1, in the response's units. In "
    "glmmTMB it removes the residual variance. Leave it out to estimate the dispersion.",
    "hurdle": "hurdle='~ 0' has the chance of a zero fixed at 1/2. In glmmTMB a truncated family "
    "then has no zeros. Write hurdle='~ 1' to estimate the chance.",
}


def spelling_warnings(formula: Formula, table: Table) -> list[str]:
    """The warnings about empty parts, `as.numeric` of a factor and `relevel` by number."""
    found = [_EMPTY_PARTS[name] for name, x in formula.parts if x.is_empty and name in _EMPTY_PARTS]
    for expression in dict.fromkeys(formula.expressions()):
        if not expression.is_column:
            found += [*_numbered_labels(expression, table), *_reference_number(expression, table)]
    return found


def _numbered_labels(expression: Expression, table: Table) -> Iterator[str]:
    for node in ast.walk(expression.tree):
        if not isinstance(node, ast.Call) or called(node) != "as_numeric" or not node.args:
            continue
        if (name := expression.column_at(node.args[0])) is None:
            continue
        column = table.values(name)
        if isinstance(column, pd.Series) and kind_of(column) == "categorical":
            numbers = pd.to_numeric(pd.Series(column.cat.categories), errors="coerce")
            are_places = np.array_equal(numbers, np.arange(len(numbers)) + 1)
            if not (is_text(column) or numbers.isna().any() or are_places):
                yield (
                    f"as.numeric({name}) is the numbers that its labels spell. In R it is the "
                    "levels' places, from 1: for those, compute the column from its codes."
                )


def _reference_number(expression: Expression, table: Table) -> Iterator[str]:
    if not (expression.source.startswith("relevel") and expression.is_direct):
        return
    reference = getattr(expression.tree.args[1].args[0], "value", None)  # type: ignore[attr-defined]
    column = table.values(expression.columns[0])
    if type(reference) is int and isinstance(column, pd.Series):
        place = labels.match(expression.name, labels.factorize(column)[1], pd.Index([reference]))[0]
        if place >= 0 and place + 1 != reference:
            yield (
                f"In {expression.source} the reference is the level labelled {reference}. In R it "
                f"is level number {reference}. Write ref='{reference}', or the label that you mean."
            )


def margins_that_r_omits(terms: list[tuple[int, ...]], factors: set[int]) -> list[tuple[int, ...]]:
    """The margins of interactions that our matrix spans, and R's does not.

    Terms are of numbered variables, with () for the intercept. R gives a factor contrasts wherever
    the rest of its term lies within an earlier term. That is wrong in `x:z + x:a`, where no earlier
    term spans x, so R's first level of a has no slope.
    """
    ours: set[frozenset[int]] = set()
    theirs: set[frozenset[int]] = set()
    earlier: list[frozenset[int]] = []
    lacks_constant = () not in terms
    for term in map(frozenset, terms):
        own = sorted(term & factors)
        whole = {i for i in own if len(term) > 1 and not any(term - {i} <= x for x in earlier)}
        if lacks_constant and own:
            whole.add(own[0])
            lacks_constant = False
        for dropped in (set(x) for size in range(len(own) + 1) for x in combinations(own, size)):
            ours.add(term - dropped)
            if dropped <= whole:
                theirs.add(term - dropped)
        earlier.append(term)
    return sorted(tuple(sorted(margin)) for margin in ours - theirs)
