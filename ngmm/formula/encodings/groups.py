"""Grouping factors as codes."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ngmm.errors import DataError
from ngmm.formula.data import labels
from ngmm.formula.data.table import Table
from ngmm.formula.language.syntax import Bar
from ngmm.formula.values.variables import Variable, learn_variable, present


@dataclass(frozen=True)
class Grouping:
    """One column, or the combinations of several that occur."""

    variables: tuple[Variable, ...]
    labels: pd.Index
    members: np.ndarray | None  # (groups, variables) each combination's codes; None for one column

    def encode(self, table: Table) -> np.ndarray:
        """Seen groups keep their codes. Each new group, then each unlabelled row, gets the next."""
        known = np.logical_and.reduce([present(v.expression, table) for v in self.variables])
        part = table.select(c for v in self.variables for c in v.expression.columns).where(known)
        found = [variable.codes(part)[0] for variable in self.variables]
        codes = found[0] if self.members is None else self._combine(np.column_stack(found))
        if known.all():
            return codes
        result = np.empty(len(table), dtype=np.int64)
        result[known] = codes
        first = max(len(self.labels), codes.max(initial=-1) + 1)
        result[~known] = first + np.arange(len(table) - len(part))
        return result

    def _combine(self, found: np.ndarray) -> np.ndarray:
        assert self.members is not None
        # Codes follow first appearance, so the training combinations keep theirs.
        return _number(np.concatenate([self.members, found]), sort=False)[len(self.members) :]


def learn_grouping(bar: Bar, table: Table, warnings: list[str]) -> Grouping:
    variables, levels = [], []
    for expression in bar.group:
        variable = learn_variable(expression, table, as_labels=True)
        assert variable.levels is not None
        found = variable.levels
        found = labels.whole_if_possible(
            found if found.is_monotonic_increasing else found.sort_values()
        )
        warnings += labels.lookalikes(variable.name, found) + _doubts(variable.name, found)
        variables.append(replace(variable, levels=found))
        levels.append(found)
    names, members = levels[0], None
    if len(variables) > 1:
        codes = np.column_stack([variable.codes(table)[0] for variable in variables])
        combined = _number(codes, sort=True)
        members = np.empty((combined.max() + 1, len(variables)), dtype=np.int64)
        members[combined] = codes
        names = _joined(levels, members)
    if len(names) < 2 and bar.process is None:
        raise DataError(
            f"The grouping factor '{bar.key}' has one level, {labels.show(names)}, in the rows "
            "used, so the variance between groups cannot be estimated. Remove its random term."
        )
    return Grouping(tuple(variables), names.rename(bar.key), members)


def _number(codes: np.ndarray, sort: bool) -> np.ndarray:
    """Number the distinct rows, a column at a time so that the keys cannot overflow."""
    combined = codes[:, 0]
    for column in codes.T[1:]:
        combined = pd.factorize(combined * (column.max() + 1) + column, sort=sort)[0]
    return combined.astype(np.int64, copy=False)


def _joined(levels: list[pd.Index], members: np.ndarray) -> pd.Index:
    def join(texts: list[list[str]]) -> pd.Index:
        rows = (np.array(t, dtype=object)[c] for t, c in zip(texts, members.T, strict=True))
        return pd.Index(list(map(":".join, zip(*rows, strict=True))))

    texts = [level.astype(str).tolist() for level in levels]
    if (plain := join(texts)).is_unique:
        return plain
    return join([[x.replace("\\", "\\\\").replace(":", "\\:") for x in text] for text in texts])


def _doubts(name: str, levels: pd.Index) -> list[str]:
    if levels.dtype.kind != "f":
        return []
    if np.abs(levels.to_numpy()).max() >= labels.EXACT_FLOATS:
        return [
            f"The labels of '{name}' are floats too large to be exact, such as {levels.max()}, so "
            "different groups may have merged. Read the column as text or Int64."
        ]
    return []
