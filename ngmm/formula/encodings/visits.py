"""Visits that come as labels, such as 'Week 2' and 'Week 10', in their order."""

import re

import numpy as np
import pandas as pd

from ngmm.errors import DataError
from ngmm.formula.data import labels
from ngmm.formula.data.table import Table
from ngmm.formula.values.variables import Variable

UNORDERED = ("us", "cs", "csh")  # the structures that are the same in any order
_NUMBER = re.compile(r"(?:(?<![^\s(=])-)?\d+(?:\.\d+)?")


def in_order(variable: Variable, table: Table, kind: str, term: str) -> pd.Index:
    """An ordered categorical keeps its order, and other labels go by their numbers."""
    levels = variable.levels
    assert levels is not None
    if variable.expression.is_direct:
        dtype = table.values(variable.expression.columns[0]).dtype
        if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
            return levels
    if levels.dtype.kind in "biufM":
        return levels.sort_values()
    stems, numbers = zip(*map(_split, levels), strict=True)
    if all(numbers) and len(set(stems)) == 1 and len(set(numbers)) == len(levels):
        return levels[sorted(range(len(levels)), key=numbers.__getitem__)]
    if kind in UNORDERED:
        return levels
    odd = levels[[not x for x in numbers]]
    raise DataError(
        f"{term} needs the order of the visits, and that of '{variable.name}' cannot be read from "
        f"{labels.show(odd if len(odd) else levels)}. Give them as numbers, or as "
        "pd.Categorical(..., categories=[...], ordered=True)."
    )


def positions(variable: Variable, table: Table, term: str) -> np.ndarray:
    """Each row's visit, from 0. A new one has a place if the known ones are evenly numbered."""
    (codes, unseen), levels = variable.codes(table), variable.levels
    assert levels is not None
    if not len(unseen):
        return codes
    stems, numbers = zip(*map(_split, [*levels, *unseen]), strict=True)
    if len(set(stems)) == 1 and all(len(x) == 1 for x in numbers):
        values = np.ravel(numbers)
        places = (values - values[0]) / ((values[1] - values[0]) or np.nan)
        is_even = np.allclose(places[: len(levels)], np.arange(len(levels)))
        if is_even and np.allclose(places, places.round()):
            return places.round()[codes]
    raise DataError(
        f"{term} has no visit {labels.show(unseen)}: its visits are {labels.show(levels)}. To "
        f"predict at other times, fit with '{variable.name}' as numbers."
    )


def _split(label: object) -> tuple[str, tuple[float, ...]]:
    """A label's words, and its numbers."""
    words = "".join(_NUMBER.sub("", str(label)).casefold().split()).removesuffix("s")
    return words, tuple(map(float, _NUMBER.findall(str(label))))
