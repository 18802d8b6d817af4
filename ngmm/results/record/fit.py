"""The frozen record of a fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from ngmm.families import Family
from ngmm.families.arguments import DISPERSION, MAIN
from ngmm.fitting.coefficients import THRESHOLDS
from ngmm.fitting.estimate import Estimate, Solution
from ngmm.fitting.review.boundaries import INFINITE_SE
from ngmm.formula import Design, Encoder, Table
from ngmm.results.record.coefficients import Coefficients
from ngmm.results.record.rows import HeldRows, RowSummary
from ngmm.terms.model import Model

if TYPE_CHECKING:  # loaded on first use, to keep `import ngmm` quick
    from ngmm.prediction import Forecaster
    from ngmm.prediction.estimability import Estimability


@dataclass(frozen=True, eq=False)
class Fit:
    """Everything that is known of a fit. Every table, check and plot is a function of this."""

    estimate: Estimate
    encoder: Encoder
    rows: HeldRows | RowSummary
    part: str = MAIN  # the formula whose coefficients and effects are meant

    @classmethod
    def of(
        cls, estimate: Estimate, encoder: Encoder, table: Table, design: Design | None = None
    ) -> "Fit":
        """Return the record of a fit to these rows."""
        return cls(estimate, encoder, HeldRows(estimate, encoder, table, design))

    def view(self, part: str) -> "Fit":
        """Return this fit with another of its formulas in the place of the main one."""
        return self if part == self.part else replace(self, part=part)

    @property
    def solution(self) -> Solution:
        return self.estimate.solution

    @property
    def model(self) -> Model:
        return self.estimate.solution.model

    @property
    def converged(self) -> bool:
        return self.solution.converged

    @property
    def reml(self) -> bool:
        return self.estimate.settings.reml

    @property
    def is_neural(self) -> bool:
        return bool(self.solution.network_edf)

    @property
    def n_groups(self) -> dict[str, int]:
        return {group: len(labels) for group, labels in self.encoder.layout.groups.items()}

    @property
    def dispersion(self) -> float:
        """The dispersion that all rows share, which is 1 where it has a formula."""
        return float(self.model.dispersion(self.solution.params))

    @property
    def family(self) -> Family:
        """The family with its estimated shapes, such as `alpha`, `df` or `power`."""
        shared = None if DISPERSION in self.model.parts else self.dispersion
        return self.model.family.at_estimates(self.solution.params[self.model.shape_slice], shared)

    @cached_property
    def coefficients(self) -> Coefficients:
        return Coefficients(self.estimate.parts.get(self.part, self.estimate))

    @property
    def is_infinite(self) -> np.ndarray:
        """A mask of the coefficients that are on their way to a boundary of a further formula."""
        if self.part == MAIN:
            return np.zeros(len(self.coefficients.names), dtype=bool)
        linear = self.model.parts[self.part]
        reach = np.abs(linear.whitening.numpy()).sum(axis=1)[linear.kept]
        return np.sqrt(self.coefficients.covariance.diagonal()) > INFINITE_SE * reach

    @property
    def thresholds(self) -> Coefficients:
        if (categories := self.encoder.categories) is None:
            raise AttributeError("Only a fit with family='ordinal' has thresholds.")
        names = tuple(f"{low}|{high}" for low, high in pairwise(categories))
        return Coefficients(replace(self.estimate.parts[THRESHOLDS], names=names))

    @property
    def hidden_intercept(self) -> float:
        """The intercept of an ordinal model's main predictor, which users see in the thresholds."""
        is_hidden = self.model.layout.categories and self.part == MAIN
        return -float(self.estimate.parts[THRESHOLDS].coefficients[0]) if is_hidden else 0.0

    @property
    def table(self) -> Table | None:
        """The training rows, if the fit holds them."""
        return self.rows.table if isinstance(self.rows, HeldRows) else None

    @property
    def design(self) -> Design:
        return self.require_rows("this").design

    @cached_property
    def forecaster(self) -> "Forecaster":
        from ngmm.prediction import Forecaster

        known = self.solution, self.encoder, self.rows.posteriors, self.estimability
        return Forecaster(*known, self.estimate.enlargement)

    @property
    def estimability(self) -> "Estimability":
        from ngmm.prediction.estimability import Estimability

        return Estimability(self.model, self.rows.null_spaces)

    def require_rows(self, purpose: str) -> HeldRows:
        """Return the training rows, or raise an error that says why `purpose` cannot have them."""
        if isinstance(self.rows, RowSummary):
            raise ValueError(self.rows.refusal.format(purpose))
        return self.rows

    def require_table(self, purpose: str) -> Table:
        return self.require_rows(purpose).table

    def part_named(self, which: str) -> str:
        """Return the formula that a user's `which=` means."""
        known = {"conditional": MAIN, **{part: part for part in self.model.parts}}
        if not isinstance(which, str) or which not in known:
            names = [*known, *["probabilities"] * bool(self.model.layout.categories)]
            raise ValueError(
                f"For this fit, which must be {' or '.join(map(repr, names))}, not {which!r}."
            )
        return known[which]

    def factors(self, group: str | None, purpose: str) -> list[str]:
        """Return the grouping factor that was named, or all of them."""
        known = [x for x in self.model.layout.groups if x in self.model.factors]
        if not known:
            raise ValueError(
                f"{purpose} needs a random term, such as (1 | g). This fit has none."
                + " For its processes, use plot_processes()." * bool(self.model.factors)
            )
        if group is not None and group not in known:
            raise ValueError(f"group must be one of {', '.join(map(repr, known))}, not {group!r}.")
        return known if group is None else [group]

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle leaves out whatever can be computed again."""
        return Fit, (self.estimate, self.encoder, self.rows, self.part)


def information_criteria(llf: Any, edf: Any, nobs: float) -> tuple[Any, Any]:
    """Return AIC and BIC, of one fit or of an array of fits."""
    return -2 * llf + 2 * edf, -2 * llf + float(np.log(nobs)) * edf
