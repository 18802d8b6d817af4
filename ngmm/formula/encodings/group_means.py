"""`mean(x | g)`: columns that are computed from each group's rows, and then read as any other."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ngmm.errors import DataError, FormulaError
from ngmm.formula.data import labels
from ngmm.formula.data.numeric import mistyped_text
from ngmm.formula.data.table import Table
from ngmm.formula.encodings import sides
from ngmm.formula.encodings.groups import Grouping, learn_grouping
from ngmm.formula.language.expression import Expression, MeanTerm, mean_named, shares_of
from ngmm.formula.language.syntax import Bar, Formula, Predictor
from ngmm.formula.values.variables import Variable, learn_variable, present


@dataclass(frozen=True)
class GroupMean:
    """One variable's mean in each group. A factor has the share of each level but its first."""

    name: str
    variable: Variable
    grouping: Grouping
    values: np.ndarray  # (groups, columns) in the training rows
    # The `new_totals` of a whole Dask frame, whose partitions each hold a part of a new group.
    elsewhere: pd.DataFrame | None = field(default=None, compare=False)

    @property
    def columns(self) -> list[str]:
        levels = self.variable.levels
        return [self.name] if levels is None else [f"{self.name}[{x}]" for x in levels[1:]]

    @property
    def labels(self) -> list[str]:
        """The columns that say which group a row is in."""
        return [c for x in self.grouping.variables for c in x.expression.columns]

    def totals(self, table: Table, counted: str | None) -> np.ndarray:
        """Return each seen group's weighted sums, and last its weight."""
        codes, size = self.grouping.encode(table), len(self.values)
        return _sums(codes, self._weighted(table, counted), size)[:size]

    def with_totals(self, totals: np.ndarray) -> "GroupMean":
        return replace(self, values=_means(totals))

    def new_totals(self, table: Table, counted: str | None) -> pd.DataFrame:
        """Return the `totals` of the labelled groups that are new, by their labels."""
        is_new = self.grouping.encode(table) >= len(self.values)
        part = table.where(is_new)
        rows = pd.DataFrame(self._weighted(part, counted), self._keys(part))
        return rows.groupby(level=self.labels).sum()

    def encode(self, table: Table, counted: str | None) -> dict[str, np.ndarray]:
        """Return the columns. A seen group keeps its mean, and a new one's is of these rows."""
        if absent := [name for name in self.labels if name not in table.columns]:
            raise DataError(
                f"{self.name} needs each row's group, but the data have no column '{absent[0]}'. "
                f"Add it, or give the means themselves in a column named '{self.columns[0]}'."
            )
        codes = self.grouping.encode(table)
        found = self.values[codes.clip(max=len(self.values) - 1)]
        if (is_new := codes >= len(self.values)).any():
            part, own = table.where(is_new), codes[is_new] - len(self.values)
            totals = _sums(own, self._weighted(part, counted), 0)[own]
            if self.elsewhere is not None:
                whole = self.elsewhere.reindex(self._keys(part)).to_numpy()
                totals = np.where(np.isnan(whole), totals, whole)
            found[is_new] = _means(totals)
        return dict(zip(self.columns, found.T, strict=True))

    def _keys(self, table: Table) -> pd.Index:
        keys = pd.DataFrame({name: np.asarray(table.values(name)) for name in self.labels})
        return keys.set_index(self.labels).index

    def _weighted(self, table: Table, counted: str | None) -> np.ndarray:
        """Each row's values and 1, times its frequency. A row that lacks the value has zeros."""
        known, levels = present(self.variable.expression, table), self.variable.levels
        part = table.select(self.variable.expression.columns).where(known)
        if levels is None:
            values = self.variable.numbers(part)
        else:
            codes, unseen = self.variable.codes(part)
            if len(unseen):
                raise DataError(
                    f"'{self.variable.name}' has levels that were not seen at fit, so {self.name} "
                    f"has no share for them: {labels.show(unseen)}. Relabel or drop those rows."
                )
            values = codes[:, None] == np.arange(1, len(levels))
        found = np.zeros((len(table), len(self.columns) + 1))
        found[known] = np.column_stack([values, np.ones(len(part))])
        if counted is not None and counted in table.columns:
            found *= np.nan_to_num(sides.floats(table, counted))[:, None]
        return found


def learn_means(formula: Formula, table: Table, counted: str | None) -> tuple[GroupMean, ...]:
    """Return the group means that a formula reads. `counted` is the column of frequencies."""
    outcomes = {column for x in formula.outcomes for column in x.data_columns}
    for term in (m for p in formula.predictors for x in p.expressions() for m in x.means):
        if outcomes.intersection(term.variable.columns):
            raise FormulaError(
                f"{term.name} holds the response, so it cannot predict it. A random intercept "
                "already gives each group its own level."
            )
    return tuple(_learn(term, table, counted) for term in formula.means)


def _learn(term: MeanTerm, table: Table, counted: str | None) -> GroupMean:
    x = term.variable
    if x.is_column and (complaint := mistyped_text(x.name, table.values(x.name))):
        raise DataError(complaint)
    if not len(known := table.select(x.columns).where(present(x, table))):
        raise DataError(f"'{x.name}' is missing in every row. Remove {term.name}.")
    variable = learn_variable(x, known)
    if variable.kind == "image" or len(variable.suffixes) > 1:
        raise FormulaError(f"{term.name} takes one number or label a row, and '{x.name}' has many.")
    if variable.levels is not None and len(variable.levels) < 2:
        raise DataError(f"'{x.name}' has one level in the rows used. Remove {term.name}.")
    grouping = learn_grouping(Bar(Predictor(True, (), ()), term.group, True), table, [])
    empty = GroupMean(term.name, variable, grouping, np.empty((len(grouping.labels), 0)))
    return empty.with_totals(empty.totals(table, counted))


def with_means(means: Iterable[GroupMean], table: Table, counted: str | None) -> Table:
    """Return the table with the columns of these means."""
    for mean in means:
        table = table.assign(mean.encode(table, counted))
    return table


def with_shares(formula: Formula, means: Iterable[GroupMean]) -> Formula:
    """Return the formula in which the mean of each factor reads the columns of its shares."""
    shares = {x.name: shares_of(x.columns) for x in means if x.variable.levels is not None}

    def mapped(node: Any) -> Any:
        if isinstance(node, Expression):
            if not node.is_column and (inner := [c for c in node.columns if c in shares]):
                term = mean_named(inner[0])
                assert term is not None
                raise FormulaError(
                    f"{inner[0]} gives a share for each level, so it must stand alone. For one "
                    f"share, write mean({term.variable.text} == 'level' | {term.group[0].text})."
                )
            return shares.get(node.name, node)
        if is_dataclass(node) and not isinstance(node, type):
            return replace(node, **{x.name: mapped(getattr(node, x.name)) for x in fields(node)})
        return tuple(map(mapped, node)) if isinstance(node, tuple) else node

    return mapped(formula) if shares else formula


def _sums(codes: np.ndarray, rows: np.ndarray, size: int) -> np.ndarray:
    return np.column_stack([np.bincount(codes, column, size) for column in rows.T])


def _means(totals: np.ndarray) -> np.ndarray:
    """A group with no value has no mean."""
    with np.errstate(invalid="ignore"):
        return totals[:, :-1] / totals[:, -1:]
