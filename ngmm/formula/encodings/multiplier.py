"""What multiplies a network in `t:nn(x)`: a number, or the indicator of a factor's level."""

from dataclasses import dataclass

import numpy as np

from ngmm.errors import DataError, FormulaError
from ngmm.formula import limits
from ngmm.formula.data.table import Table
from ngmm.formula.language.expression import Expression
from ngmm.formula.values.variables import Variable, learn_variable


@dataclass(frozen=True)
class Multiplier:
    variable: Variable
    level: int | None  # its place among the variable's levels
    centre: float = 0.0
    spread: float = 1.0

    @property
    def name(self) -> str:
        levels = self.variable.levels
        return self.variable.name + ("" if levels is None else f"[{levels[self.level]}]")

    def encode(self, table: Table) -> np.ndarray:
        if self.level is None:
            return (self.variable.numbers(table)[:, 0] - self.centre) / self.spread
        return (self.variable.codes(table)[0] == self.level).astype(np.float64)


def learn_multipliers(by: Expression, table: Table, has_margin: bool) -> list[Multiplier]:
    """With a margin, which is the same network on its own, they are contrasts with it."""
    variable = learn_variable(by, table)
    if (levels := variable.levels) is not None:
        if len(levels) > limits.VARYING_LEVELS:
            raise DataError(
                f"'{by.name}' has {len(levels):,} levels, and a network for each is offered for up "
                f"to {limits.VARYING_LEVELS}. Make it an input of nn(), or write (nn(x) | "
                f"{by.text})."
            )
        return [Multiplier(variable, level) for level in range(has_margin, len(levels))]
    if variable.kind == "image" or len(variable.suffixes) > 1:
        raise FormulaError(f"'{by.name}' has many columns, and nn() can be multiplied by one.")
    values = variable.numbers(table)[:, 0]
    centre = float(values.mean()) * has_margin
    return [
        Multiplier(variable, None, centre, float(np.mean((values - centre) ** 2) ** 0.5) or 1.0)
    ]
