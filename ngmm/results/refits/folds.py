"""The folds of a cross-validation: by groups, by rows, by time or by area."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ngmm.errors import DataError
from ngmm.fitting.subsample import patches
from ngmm.formula import Design, Layout, Table
from ngmm.results.record.priors import column_places

SPLITS = ("groups", "rows", "future", "blocks")
_AREAS_A_FOLD = 5  # so that each fold samples the whole map, and no fold is one odd corner


@dataclass(frozen=True)
class Rows:
    """The usable rows, with what the user said of their groups and their places."""

    layout: Layout
    design: Design
    table: Table  # with all of the user's columns
    group: Any
    coordinates: Any

    def codes(self, default: str | None) -> np.ndarray:
        """Number the groups as they first appear, so a column splits as a factor of it does."""
        group = default if self.group is None else self.group
        if group is None:
            return np.zeros(len(self.design), dtype=np.int64)
        if group in self.layout.groups:
            return pd.factorize(self.design.codes[group])[0]
        if ((codes := pd.factorize(self.table.values(group))[0]) < 0).any():
            raise DataError(f"Some rows have no '{group}', so they have no fold. Drop them.")
        return codes

    def places(self, split: str) -> tuple[np.ndarray, str | None]:
        """Return the rows' times or places, and the grouping factor within which they run."""
        first = next(iter(self.layout.groups), None)
        if self.coordinates is not None:
            return self._given_places(split), first
        specs = sorted(self.layout.processes.items(), key=lambda item: -len(item[1].axes))
        for name, spec in specs:
            if split == "blocks" or len(spec.axes) == 1:
                return self.design.coordinates[name][:, : len(spec.axes)], spec.group
        what, example = ("time", "'day'") if split == "future" else ("places", "['x', 'y']")
        raise ValueError(
            f"split='{split}' needs the rows' {what}, and no process of this model has that. Name "
            f"the data's own, as in coordinates={example}."
        )

    def _given_places(self, split: str) -> np.ndarray:
        names = [self.coordinates] if isinstance(self.coordinates, str) else list(self.coordinates)
        if not 1 <= len(names) <= (1 if split == "future" else 3):
            raise ValueError(
                "coordinates= takes one column of times for split='future', or up to three of "
                f"places for split='blocks', not {self.coordinates!r}."
            )
        return column_places(self.table, names)


def deal(rows: Rows, split: str, folds: int, rng: np.random.Generator) -> np.ndarray:
    """Return each row's fold, which is -1 if it is never held out."""
    if split in ("groups", "rows"):
        if rows.coordinates is not None:
            raise ValueError(f"coordinates= is for split='future' or 'blocks', not '{split}'.")
        first = next(iter(rows.layout.groups), None)
        if split == "groups" and first is None and rows.group is None:
            raise ValueError(
                "The formula has no random term with groups to hold out. Name a column of labels, "
                "as in group='school', or use split='rows', 'future' or 'blocks'."
            )
        return (_deal_groups if split == "groups" else _deal_rows)(rows.codes(first), folds, rng)
    places, group = rows.places(split)
    if split == "future":
        return _deal_future(rows.codes(group), places[:, 0], folds)
    areas = patches(places, _AREAS_A_FOLD * folds)
    if areas.max() + 1 < folds:
        raise DataError(f"{areas.max() + 1} areas cannot fill {folds} folds. Use fewer folds.")
    return _deal_groups(areas, folds, rng)


def _deal_future(codes: np.ndarray, times: np.ndarray, folds: int) -> np.ndarray:
    """Cut the later half of each group's times into spells, the last of which is the last fold."""
    by_group = pd.Series(times).groupby(codes)
    from_end = by_group.rank(method="dense", ascending=False).to_numpy(np.int64) - 1
    held = by_group.transform("nunique").to_numpy(np.int64) // 2
    if not held.any():
        raise DataError("No group has rows at two times, so none has a future. Use split='groups'.")
    spell = from_end * folds // np.maximum(held, folds)
    is_held = from_end < held
    return np.where(is_held, spell[is_held].max() - spell, -1)


def _deal_groups(codes: np.ndarray, folds: int, rng: np.random.Generator) -> np.ndarray:
    if (groups := codes.max() + 1) < folds:
        raise DataError(f"{groups} groups cannot fill {folds} folds. Use fewer folds.")
    return rng.permutation(groups)[codes] % folds


def _deal_rows(codes: np.ndarray, folds: int, rng: np.random.Generator) -> np.ndarray:
    """In turn through each group, so it is always seen. A group's only row is never held out."""
    order = np.lexsort((rng.random(len(codes)), codes))
    order = order[np.bincount(codes)[codes[order]] > 1]
    if len(order) < folds:
        raise DataError(
            f"Only {len(order)} rows share their group with another, which cannot fill {folds} "
            "folds. Use split='groups', or fewer folds."
        )
    fold_of = np.full(len(codes), -1)
    fold_of[order] = np.arange(len(order)) % folds
    return fold_of
