"""How a fit's predictions depend on each column."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from ngmm.results.effects.curves import PROBABILITIES, effect
from ngmm.results.effects.margins import marginal_effects
from ngmm.results.interface.estimates import Estimates


class Effects(Estimates):
    """The methods of the results that average a column's effect over the data."""

    def effect(
        self,
        column: str | Sequence[str],
        at: Any = None,
        level: float = 0.95,
        which: str = "conditional",
    ) -> pd.DataFrame:
        """Trace the linear predictor as a column moves, averaged over the data's other columns.

        The column is set to one value in every row, and the predictor is averaged over the rows,
        with offsets included and random effects at zero. This is the way to read what a network has
        learnt.

        A group mean counts as a column of its own, named `"mean(x | g)"`, which stays put as `x`
        moves.

        Args:
            column: A column's name. With a list of names, every combination of their values is
                shown.
            at: The column's values, or for several columns a dict of them by name. By default,
                these are all the levels of a factor, all the values of a number that has at most
                10, or else 50 points over the middle 99% of the data.
            level: The level of the pointwise intervals.
            which: `"conditional"` for the main formula, `"zero"` or `"dispersion"` for that
                formula, or `"probabilities"` for the chance of each category of an ordinal
                response.

        Returns:
            A frame with a row for each value, which holds that value, `estimate`, `se`, `lower` and
            `upper`. The intervals include the uncertainty of the networks' weights, except under
            Adam, which gives none.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.effect("Days", at=[0, 9])["estimate"].round().tolist()
            [251.0, 346.0]
        """
        if which == PROBABILITIES and self._fit.model.layout.categories:
            return effect(self._fit, column, at, level, by_category=True)
        return effect(self._fit.view(self._fit.part_named(which)), column, at, level)

    def marginal_effects(self, effects: str = "marginal", level: float = 0.95) -> pd.DataFrame:
        """Estimate each column's average effect on the mean of the response.

        For a number this is the slope, averaged over the rows; for a date, the slope per day. For a
        factor, or a column with only two values, each level is compared with the first.

        Args:
            effects: `"marginal"` averages the mean over the population of groups. `"zero"`
                describes a typical group, whose random effects are zero.
            level: The level of the intervals.

        Returns:
            A frame with a row for each slope or comparison, and the columns `contrast`, `estimate`,
            `se`, `lower`, `upper` and `pvalue`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.marginal_effects()["estimate"].round(1).tolist()
            [10.5]
        """
        return marginal_effects(self._fit, effects, level)
