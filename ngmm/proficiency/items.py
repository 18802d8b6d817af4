"""The item table: each item's domain, range of scores and step difficulties."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ngmm.errors import DataError, DataWarning, warn
from ngmm.formula import Table, as_table
from ngmm.formula.data import labels
from ngmm.formula.data.columns import holes
from ngmm.formula.data.numeric import as_floats

MOST_STEPS = 20
MOST_LOGITS = 30.0


@dataclass(frozen=True)
class Items:
    names: pd.Index  # as text, which is how the columns of the responses are read
    domains: pd.Index  # in the order of the table
    domain: np.ndarray  # (items,) positions in `domains`
    steps: np.ndarray  # (items,) the highest score; 0 until the responses have told it
    difficulties: np.ndarray  # (items, most steps) NaN where unknown, and past an item's steps

    @property
    def exists(self) -> np.ndarray:
        """Which entries of `difficulties` are steps of their item."""
        return np.arange(self.difficulties.shape[1]) < self.steps[:, None]

    @property
    def unknown(self) -> np.ndarray:
        return self.exists & np.isnan(self.difficulties)

    def take(self, keep: np.ndarray) -> "Items":
        """These items, and the domains that still have one."""
        used, domain = np.unique(self.domain[keep], return_inverse=True)
        steps, difficulties = self.steps[keep], self.difficulties[keep]
        return Items(self.names[keep], self.domains[used], domain, steps, difficulties)


def read_items(data: Any) -> Items:
    """From the columns item and domain, and any of max_score, delta1, delta2, ..."""
    try:
        table = as_table(data)
        if "item" not in table.columns and table.index.name == "item":
            table = table.assign({"item": table.index.to_numpy()})
        names, domains = _labels(table, "item").astype(str), _labels(table, "domain")
        difficulties, most = _difficulties(table), _numbers(table, "max_score")
    except DataError as error:
        raise DataError(f"In items=: {error}") from None
    if names.has_duplicates:
        twice = labels.show(names[names.duplicated()].unique())
        raise DataError(f"The item table lists {twice} more than once. Keep one row an item.")
    if (far := np.abs(difficulties) > MOST_LOGITS).any():
        item, step = np.argwhere(far)[0]
        raise DataError(
            f"Item {names[item]!r} has delta{step + 1} = {difficulties[item, step]:g}. Give "
            f"difficulties in logits, within {MOST_LOGITS:g} of zero, or leave them empty."
        )
    last = (~np.isnan(difficulties) * np.arange(1, MOST_STEPS + 1)).max(axis=1)
    usable = np.isin(most, np.arange(1, MOST_STEPS + 1)) & (most >= last)
    if (bad := ~usable & ~np.isnan(most)).any():
        item = bad.argmax()
        raise DataError(
            f"Item {names[item]!r} has max_score {most[item]:g}. It must be a whole number from "
            f"{max(last[item], 1)} to {MOST_STEPS}, with no more difficulties than that."
        )
    domain, distinct = domains.factorize()
    for message in labels.lookalikes("domain", distinct):
        warn(message, DataWarning)
    steps = np.where(usable, most, last).astype(np.int64)
    return Items(names.rename("item"), distinct.rename("domain"), domain, steps, difficulties)


def _labels(table: Table, name: str) -> pd.Index:
    column = table.values(name)
    if not len(table):
        raise DataError("The table has no rows. Give one an item.")
    if (empty := holes(column)).any():
        raise DataError(f"Column '{name}' is empty in {table.row(empty.argmax())}. Fill it in.")
    return labels.whole_if_possible(pd.Index(column.tolist()))


def _numbers(table: Table, name: str) -> np.ndarray:
    if name not in table.columns or holes(table.values(name)).all():
        return np.full(len(table), np.nan)
    return as_floats(name, table.values(name))


def _difficulties(table: Table) -> np.ndarray:
    names = [f"delta{step + 1}" for step in range(MOST_STEPS)]
    for column in table.columns:
        # Passed over, such a column's difficulties would be estimated without a word.
        alike = re.fullmatch(r"\W*(delta[\W_]*\d*|max[\W_]*score)\W*", column, re.IGNORECASE)
        if alike and column not in (*names, "max_score"):
            raise DataError(
                f"Column {column!r} is not understood. The names are max_score, and delta1 to "
                f"delta{MOST_STEPS} for the step difficulties. Rename it."
            )
    return np.column_stack([_numbers(table, name) for name in names])
