"""A frame of results that prints as a table for reading."""

from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any, ClassVar, Self

import pandas as pd

from ngmm.results.display import formatting
from ngmm.results.display.render import Panel, Summary

_ESTIMATES = ("estimate", "se", "lower", "upper")  # these share their decimals


def _df(x: float) -> str:
    return "inf" if x == float("inf") else formatting.parameters(round(x, 6))


def _cell(value: Any, write: Callable[[Any], str]) -> str:
    """Return a cell's text. A user may have put anything in it."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    return write(value) if isinstance(value, Real) else str(value)


class Report(pd.DataFrame):
    """A pandas frame that prints as a table for reading, rounded and with its notes.

    It is what `anova`, `means`, `check`, `ngmm.compare` and the other tables return. It has every
    method of a frame, and the numbers in it are not rounded.

    Example:
        >>> import ngmm
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
        >>> fit.anova()["statistic"].round().to_dict()
        {'Days': 170.0}
    """

    _formats: ClassVar[dict[str, Callable[[Any], str]]] = {
        "statistic": lambda x: formatting.number(x, 2),
        "df": _df,
        "den_df": _df,
        "pvalue": formatting.p_value,
        "pvalue_linear": formatting.p_value,
    }

    @classmethod
    def of(cls, frame: pd.DataFrame, title: str, notes: Iterable[str] = ()) -> Self:
        """Make a report of any frame, so that it prints and exports as ngmm's tables do.

        Args:
            frame: The table.
            title: The line that is printed above it.
            notes: The sentences that are printed below it.

        Returns:
            A `Report` with the frame's contents.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> table = fit.anova()
            >>> table.of(table[["pvalue"]], "Tests").summary().as_text().splitlines()[0]
            'Tests'
        """
        found = cls(frame)
        found.attrs = {"title": title, "notes": tuple(dict.fromkeys(notes))}
        return found

    def summary(self) -> Summary:
        """Format the table for a paper.

        Returns:
            A `Summary`, with `as_text`, `as_html`, `as_latex` and `as_markdown`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> "tabular" in fit.anova().summary().as_latex()
            True
        """
        places = formatting.decimals(self._numbers("se") or self._numbers("estimate"))
        formats = dict.fromkeys(_ESTIMATES, lambda x: formatting.number(x, places, x))
        formats |= self._formats
        levels = map(self.index.get_level_values, range(self.index.nlevels))
        columns = [[formatting.label(x) for x in level] for level in levels]
        columns += [
            [_cell(x, formats.get(name, str)) for x in values] for name, values in self.items()
        ]
        headers = [*(str(name or "") for name in self.index.names), *map(str, self.columns)]
        panel = Panel("", headers, list(zip(*columns, strict=True)), self.index.nlevels)
        title, facts, notes = (self.attrs.get(key, "") for key in ("title", "models", "notes"))
        return Summary(title, facts, [panel], notes)

    def _numbers(self, name: str) -> list[float]:
        """Return the numbers in a column, which the user may have dropped or turned to text."""
        values = self.loc[:, self.columns.isin([name])].to_numpy(object).ravel()
        return [float(x) for x in values if isinstance(x, Real) and not pd.isna(x)]

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
