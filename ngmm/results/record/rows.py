"""What a fit knows of its training rows, whether or not it still holds them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from ngmm.fitting.estimate import Estimate, Solution
from ngmm.formula import Design, Encoder, Table
from ngmm.formula.values.variables import Variable

if TYPE_CHECKING:  # loaded on first use, to keep `import ngmm` quick
    from ngmm.prediction import Posteriors
    from ngmm.prediction.estimability import NullSpace
    from ngmm.prediction.forecaster import Uncertainty
    from ngmm.results.checks.checker import Checker

NOT_SAVED = (
    "This fit was saved with data=False, so {} needs the training rows, which it does not hold. "
    "Load a copy that was saved with its data, or fit it again."
)


class Spread(NamedTuple):
    """The standard deviation |g(z)| of a random network, over the training rows."""

    least: float
    typical: float  # the root mean square
    most: float


@dataclass(frozen=True, eq=False)
class HeldRows:
    """The training rows, and what follows from them. Each part is computed when first read."""

    estimate: Estimate
    encoder: Encoder
    table: Table
    encoded: Design | None = None  # the design, if it is at hand already

    @cached_property
    def design(self) -> Design:
        if self.encoded is not None:
            return self.encoded
        return self.encoder.encode(self.table, response=True)

    @cached_property
    def posteriors(self) -> "Posteriors":
        from ngmm.prediction import condition

        return condition(self.estimate.solution, self.estimate.settings.method, self.design)

    @cached_property
    def null_spaces(self) -> "dict[int, NullSpace] | None":
        from ngmm.prediction.estimability import null_spaces

        return null_spaces(self.estimate.solution.model, lambda function: [function(self.design)])

    @cached_property
    def spreads(self) -> dict[int, Spread]:
        is_wanted = any(spec.network for spec in self.encoder.layout.random)
        return network_spreads(self.estimate.solution, self.design) if is_wanted else {}

    @cached_property
    def booleans(self) -> tuple[str, ...]:
        return boolean_variables(self.encoder, self.table)

    @cached_property
    def linearity(self) -> dict[int, float]:
        if not self.encoder.layout.networks:
            return {}
        from ngmm.results.checks.curvature import linearity_pvalues

        return linearity_pvalues(self.estimate, self.design)

    @cached_property
    def checker(self) -> "Checker":
        from ngmm.results.checks.checker import Checker

        return Checker(self.estimate, self.encoder, self.design)

    @cached_property
    def checks(self) -> pd.DataFrame:
        return self.checker.table()

    @cached_property
    def uncertainty(self) -> "Uncertainty":
        """Weighted draws of the parameters, for `predictive(parameters="uncertain")`."""
        from ngmm.fitting.uncertainty.parameter_draws import parameter_draws
        from ngmm.prediction.forecaster import Uncertainty

        solution, method = self.estimate.solution, self.estimate.settings.method
        if solution.covariance is None:
            raise ValueError(
                "Networks trained by Adam have no covariance, so parameters='uncertain' is not "
                "offered. Its variances are measured on held-out rows, so the default allows for "
                "the networks' errors; or use Training(trainer='gauss-newton')."
            )
        with torch.inference_mode(False), torch.no_grad():
            return Uncertainty(*parameter_draws(solution, self.design, method), self.design, method)

    def summarised(self) -> "RowSummary":
        """Return what prediction and the summary need, with no value of any one row."""
        posteriors = self.posteriors.without_rows()
        return RowSummary(
            posteriors, self.null_spaces, self.spreads, self.checks, self.booleans, self.linearity
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle leaves out whatever can be computed again."""
        return HeldRows, (self.estimate, self.encoder, self.table)


@dataclass(frozen=True, eq=False)
class RowSummary:
    """What stands in for the rows of a fit that was made on Dask, or saved without its data."""

    posteriors: "Posteriors"
    null_spaces: "dict[int, NullSpace] | None"  # None if an old file does not tell
    spreads: dict[int, Spread]  # by place in `layout.random`
    checks: pd.DataFrame | None  # None if the file is older than the checks
    booleans: tuple[str, ...] | None  # None if an old file does not tell
    linearity: dict[int, float]  # p-values of straight lines, by place in `layout.networks`
    refusal: str = NOT_SAVED  # the error for a call that needs the rows; {} is that call

    def summarised(self) -> "RowSummary":
        return self


def linear_variables(encoder: Encoder) -> list[Variable]:
    """Return the variables of every formula's linear terms."""
    encodings = [encoder.plan.fixed, *(part.fixed for part in encoder.plan.parts.values())]
    return [variable for encoding in encodings for variable in encoding.variables]


def boolean_variables(encoder: Encoder, table: Table) -> tuple[str, ...]:
    """Return the names of the linear variables that are True or False, and so are factors."""
    return tuple(x.name for x in linear_variables(encoder) if x.is_boolean(table))


def network_spreads(solution: Solution, design: Design) -> dict[int, Spread]:
    """Return the spread of each network in `layout.random`, by its place there."""
    model, found = solution.model, {}
    rows, first = model.prepare(design), 1 + len(model.networks)
    for place, spec in enumerate(model.layout.random):
        if spec.network:
            sd = model.value(first + place, solution.params, rows).norm(dim=1).numpy()
            typical = math.sqrt(np.average(sd**2, weights=design.count))
            found[place] = Spread(float(sd.min()), typical, float(sd.max()))
    return found
