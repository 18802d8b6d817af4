"""The cells of a reference grid, and the weight of each in its mean."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ngmm.errors import DataError
from ngmm.results.tables.means.nesting import Nest

# Columns that no data column can collide with, since those are named by text.
POINT, WEIGHT, _COUNT, _PARENT = range(4)
_MOST_CELLS = 200_000  # in one mean


@dataclass(frozen=True)
class CellBuilder:
    """In every frame here, a column holds places along its axis rather than the values."""

    sizes: dict[str, int]  # of every axis
    rows: pd.DataFrame  # each factor in the training rows; -1 where its value is off its axis
    counts: np.ndarray  # the training rows' frequency weights
    nests: list[Nest]
    as_observed: bool  # whether levels count by their rows, and not equally

    def cells(self, shown: list[str], given: list[str], averaged: list[str]) -> pd.DataFrame:
        """Return a row for each cell, with the point of `shown` that it is in and its weight.

        A point that the nesting rules out has no cell.
        """
        inner = {x.inner for x in self.nests}
        # The outer level of an inner one that is asked for is known, and needs no averaging.
        implied = {x.outer[0] for x in self.nests if x.by_labels and x.inner not in averaged}
        crossed = [x for x in averaged if x not in inner | implied]
        nested = [x for x in averaged if x not in crossed]
        nested.sort(key=lambda x: (x not in implied, sum(x == y.inner for y in self.nests)))
        nests = [x for x in self.nests if x.by_labels or not {*x.outer} & {*averaged}]
        nests += [x for x in self.nests if x not in nests and x.inner in averaged]

        found = self._product(shown)
        found[POINT], found[WEIGHT] = np.arange(len(found)), 1.0
        for block, is_observed in [
            (given, False),
            (crossed, self.as_observed),
            *(([name], self.as_observed) for name in nested),
        ]:
            found = self._divided(found, block, is_observed, nests)
        found[WEIGHT] /= found.groupby(POINT)[WEIGHT].transform("sum")
        return found

    def _divided(
        self, cells: pd.DataFrame, block: list[str], is_observed: bool, nests: list[Nest]
    ) -> pd.DataFrame:
        """Divide each cell among those levels of the block's factors that can occur in it."""
        outer = [x for nest in nests if [nest.inner] == block for x in nest.outer if x in cells]
        keys = list(dict.fromkeys(outer))
        cells = cells.copy()
        cells[_PARENT] = np.arange(len(cells))
        if block and (is_observed or keys):
            levels = self._tally([*block, *keys])
            levels[_COUNT] = levels[_COUNT] if is_observed else 1.0
        else:
            levels = self._product(block)
            levels[_COUNT] = 1.0
        cells = cells.merge(levels, on=keys) if keys else cells.merge(levels, how="cross")
        for nest in nests:
            if set(nest.columns) <= set(cells):
                cells = cells.merge(self._tally(nest.columns)[nest.columns], on=nest.columns)
        cells[WEIGHT] *= cells[_COUNT] / cells.groupby(_PARENT)[_COUNT].transform("sum")
        return cells.drop(columns=[_COUNT, _PARENT])

    def _tally(self, names: list[str]) -> pd.DataFrame:
        """Return the combinations that the training rows hold, and how many rows hold each."""
        counts = pd.Series(self.counts, name=_COUNT).groupby([self.rows[x] for x in names]).sum()
        found = counts.reset_index()
        return found[(found[names] >= 0).all(axis=1)].copy()

    def _product(self, names: list[str]) -> pd.DataFrame:
        if not names:
            return pd.DataFrame(index=[0], columns=pd.Index([], dtype=object))
        if (size := np.prod([float(self.sizes[x]) for x in names])) > _MOST_CELLS:
            raise DataError(
                f"The factors {', '.join(names)} have {size:,.0f} combinations, and the limit is "
                f"{_MOST_CELLS:,}. Use weights='observed', or fix some with at=."
            )
        ranges = [range(self.sizes[x]) for x in names]
        return pd.MultiIndex.from_product(ranges, names=names).to_frame(index=False)
