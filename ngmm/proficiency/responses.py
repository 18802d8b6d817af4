"""The table of responses as whole scores, checked against the students and the items."""

import difflib
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ngmm.errors import DataError
from ngmm.formula import Table, as_table
from ngmm.formula.data import labels
from ngmm.formula.data.columns import holes
from ngmm.formula.data.numeric import as_floats, require
from ngmm.proficiency.items import MOST_STEPS, Items

NOT_GIVEN = -1


def read_scores(responses: Any, students: Any, items: Items) -> np.ndarray:
    """(students, items) in the order of both, with NOT_GIVEN for an empty cell."""
    try:
        table = as_table(responses)
    except DataError as error:
        raise DataError(f"In responses=: {error}") from None
    _check_rows(table, as_table(students), _has_index(responses) and _has_index(students))
    _check_columns(table, items)
    scores = np.full((len(table), len(items.names)), NOT_GIVEN, dtype=np.int8)
    for name in table.columns:
        item, column = items.names.get_loc(name), table.values(name)
        if (empty := holes(column)).all():
            continue
        most, values = items.steps[item] or MOST_STEPS, as_floats(name, column)
        remedy = (
            f"Its scores are whole numbers from 0 to {most}. Use NaN where it was not given; if "
            "it has more steps, say so with max_score in the item table."
            if items.steps[item]
            else f"Scores are whole numbers from 0, up to {most}. Use NaN where it was not given."
        )
        good = empty | np.isin(values, np.arange(most + 1))
        require(good, f"The score on item {name!r}", values, table, remedy)
        scores[~empty, item] = values[~empty]
    return scores


def settle(items: Items, scores: np.ndarray) -> tuple[Items, np.ndarray, list[str]]:
    """The items that these scores can fit, each with its range; their scores; and notes."""
    answered = (scores != NOT_GIVEN).any(axis=0)
    if not answered.any():
        raise DataError("None of the students used has a response. Check the table of responses.")
    steps = np.where(items.steps > 0, items.steps, scores.max(axis=0).clip(min=1))
    items = replace(items, steps=steps, difficulties=items.difficulties[:, : steps.max()])
    # Students to be scored may meet an unanswered item. It stays if it is on the scale of the fit.
    anchors = answered & (items.exists & ~items.unknown).any(axis=1)
    keep = answered | (np.isin(items.domain, items.domain[anchors]) & ~items.unknown.any(axis=1))
    notes = [f"Left out items that nobody answered: {labels.show(items.names[~keep])}."]
    items, scores = items.take(keep), scores[:, keep]
    _check_categories(items, scores)
    return items, scores, [] if keep.all() else notes


def score_counts(items: Items, scores: np.ndarray) -> np.ndarray:
    """(items, most steps + 1) how many students have each score."""
    every = range(items.difficulties.shape[1] + 1)
    return np.column_stack([(scores == score).sum(axis=0) for score in every])


def _check_categories(items: Items, scores: np.ndarray) -> None:
    """A step's difficulty is infinite unless someone stopped at each end of it."""
    empty, given = score_counts(items, scores) == 0, items.exists & ~items.unknown
    complaints = []
    for item in np.flatnonzero(items.unknown.any(axis=1)):
        # Scores that given steps join move as one, so one student among them is enough.
        runs = np.append(0, np.cumsum(~given[item, : items.steps[item]]))
        seen = runs[~empty[item, : len(runs)]]
        if (lacking := ~np.isin(runs, seen)).any():
            complaints.append(f"{lacking.argmax()} on {items.names[item]!r}")
    if complaints:
        more = f" (and {len(complaints) - 5:,} more items)" * (len(complaints) > 5)
        raise DataError(
            f"No student scored {', or '.join(complaints[:5])}{more}, so the difficulties cannot "
            "be estimated. Give them, leave the item out, or recode its scores to run from 0 "
            "without a gap (and an item not given as NaN)."
        )


def _has_index(data: Any) -> bool:
    columns = data.values() if isinstance(data, dict) else [data]
    return any(isinstance(x, pd.DataFrame | pd.Series) for x in columns)


def _check_rows(responses: Table, students: Table, labelled: bool) -> None:
    mine, theirs = responses.index, students.index
    if labelled and not mine.equals(theirs):
        mine, theirs = mine.to_flat_index(), theirs.to_flat_index()
        lacking, extra = theirs[~theirs.isin(mine)], mine[~mine.isin(theirs)]
        found = [f"responses lacks {labels.show(lacking)}"] * bool(len(lacking))
        found += [f"students lacks {labels.show(extra)}"] * bool(len(extra))
        if not found and len(mine) == len(theirs):
            at = next(i for i, (a, b) in enumerate(zip(mine, theirs, strict=True)) if a != b)
            found = [f"students has {students.row(at)} where responses has {responses.row(at)}"]
        raise DataError(
            "The indexes of students and responses do not match: "
            f"{'; '.join(found) or f'they have {len(theirs):,} and {len(mine):,} rows'}. Give "
            "both the same rows in the same order, as with responses.reindex(students.index)."
        )
    if len(mine) != len(theirs):
        raise DataError(
            f"responses has {len(mine):,} rows, but students has {len(theirs):,}. Give both a row "
            "for each student, in the same order."
        )


def _check_columns(responses: Table, items: Items) -> None:
    if absent := [name for name in responses.columns if name not in items.names]:
        near = difflib.get_close_matches(absent[0], items.names.difference(responses.columns), n=1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise DataError(
            f"responses has columns that are not among the items: {labels.show(absent)}.{hint} "
            "Drop them, or fit with an item table that lists them."
        )
