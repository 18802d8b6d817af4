"""The hypothesis that a term is zero, of type 1, 2 or 3.

All three follow one rule, which is SAS's. Take the estimable functions that read only the term
and the terms that it is not adjusted for. Then keep those that are orthogonal to the functions of
those other terms alone. The types differ in those other terms, and in what orthogonal means.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ngmm.families.arguments import MAIN
from ngmm.results.record.fit import Fit
from ngmm.results.tables.anova.coding import Codings, Term
from ngmm.results.tables.anova.estimable import (
    aliased_columns,
    estimable_functions,
    null_basis,
    rank_in_data,
)


@dataclass(frozen=True)
class TermHypotheses:
    """Hypotheses are worked out on all the columns of the treatment coding, even dropped ones."""

    fit: Fit

    @cached_property
    def codings(self) -> Codings:
        plan, part = self.fit.encoder.plan, self.fit.part
        linear = plan.fixed if part == MAIN else plan.parts[part].fixed
        return Codings(linear, self.fit.rows.booleans or ())

    @cached_property
    def terms(self) -> dict[str, Term]:
        """The formula's terms by their labels, in order."""
        encoder = self.fit.encoder
        formula = encoder.parsed().formulas[[MAIN, *encoder.plan.parts].index(self.fit.part)]
        places = {v.expression: k for k, v in enumerate(self.codings.linear.variables)}
        return {
            ":".join(x.name for x in term): frozenset(places[x] for x in term)
            for term in formula.fixed.terms
        }

    def matrix(self, label: str, kind: int, unaveraged: Sequence[str] = ()) -> np.ndarray:
        """Return independent combinations of the coefficients that the hypothesis sets to zero.

        The `unaveraged` terms are held at their first levels within each level of this one.
        """
        own = self.columns(label)
        others = [name for name in self.unadjusted(label, kind) if name not in unaveraged]
        aliased = [aliased_columns(self._null, self.columns(x)) for x in unaveraged]
        support = np.concatenate([own, *map(self.columns, others), *aliased])
        functions, pivots = estimable_functions(self._null, support, len(self._owners))
        tested, rest = functions[pivots < len(own)], functions[pivots >= len(own)]
        if len(rest) and len(tested):
            weighted = rest @ self._metric(kind)
            tested = tested - np.linalg.solve(weighted @ rest.T, weighted @ tested.T).T @ rest
        if self.fit.reml and len(tested) and (kind == 1 or (kind == 2 and others)):
            # The same hypothesis in lmerTest's rows, on which Satterthwaite's df depend a little.
            root = np.linalg.cholesky(np.linalg.inv(tested @ self._metric(kind) @ tested.T))
            tested = (root / root.diagonal()).T @ tested
        return (tested @ self.codings.to_treatment)[:, self._is_coefficient]

    def columns(self, label: str) -> np.ndarray:
        """Return the places of a term's columns. It takes those of any margins that are absent."""
        return np.flatnonzero(self._owners == list(self.terms).index(label))

    def unadjusted(self, label: str, kind: int) -> list[str]:
        """Return the later terms for type 1, and else those that contain this one.

        As in lmerTest, a term with a further number does not count. In car's type 2 it does.
        """
        labels, term = list(self.terms), self.terms[label]
        if kind == 1:
            return labels[labels.index(label) + 1 :]
        is_cars = kind == 2 and not self.fit.reml
        return [
            name
            for name, other in self.terms.items()
            if (is_cars or self._numbers(other) == self._numbers(term))
            and (other > term or self.nests(name, label))
        ]

    def missed_by_lmertest(self, label: str) -> list[str]:
        """Return the terms nested in this one, which lmerTest's type 3 does not average over.

        It knows a term only by the variables that R codes with contrasts there: a:b in a/b by b.
        """
        term, own = self.terms[label], self._contrasted(self.terms[label])
        containing = (name for name in self.unadjusted(label, 3) if self.terms[name] > term)
        return [name for name in containing if not own < self._contrasted(self.terms[name])]

    def _contrasted(self, term: Term) -> Term:
        """Return those variables of a term without which it lies within an earlier term."""
        order = list(self.terms.values())
        earlier = [frozenset(), *order[: order.index(term)]]
        return frozenset(x for x in term if any(term - {x} <= y for y in earlier))

    def nests(self, inner: str, outer: str) -> bool:
        """Return whether one term divides the other's cells, though only the labels say so."""
        small, large = self.terms[outer], self.terms[inner]
        if small <= large or self._numbers(small) != self._numbers(large):
            return False
        if self._null is None or not (self.lacks_cells(inner) and self.lacks_cells(outer)):
            return False
        fine, coarse = self._cells[inner], self._cells[outer]
        ranks = [rank_in_data(x, self._null) for x in (coarse, fine, np.hstack([fine, coarse]))]
        return ranks[0] < ranks[1] == ranks[2]

    def lacks_cells(self, label: str) -> bool:
        """Return whether some of a term's columns are aliased in the training rows."""
        return self._null is not None and bool(self._null[self.columns(label)].any())

    def shares_margin(self, label: str, kind: int) -> bool:
        """Return whether the test is at other factors' first levels, for want of a margin."""
        if kind == 1 or not any(map(self.codings.is_factor, self.terms[label])):
            return False
        others, own = (
            self.terms.keys() - {label, *self.unadjusted(label, kind)},
            self.columns(label),
        )
        return any(self._cells[name][own].any() for name in others)

    @cached_property
    def _owners(self) -> np.ndarray:
        """The place of each column's term, with -1 for the intercept."""
        order = [frozenset(), *self.terms.values()]
        used = ({x.variable for x in parts} for parts in self.codings.linear.products)
        owners = [next(k for k, term in enumerate(order) if each <= term) for each in used]
        return np.repeat(owners, self.codings.widths) - 1

    @cached_property
    def _cells(self) -> dict[str, np.ndarray]:
        return dict(zip(self.terms, self.codings.cells(list(self.terms.values())), strict=True))

    @cached_property
    def _is_coefficient(self) -> np.ndarray:
        return np.isin(self.codings.linear.names, self.fit.coefficients.names)

    @cached_property
    def _null(self) -> np.ndarray | None:
        """The combinations of the columns that are zero in every row; None if they are unknown."""
        return null_basis(self.fit, self.codings.to_treatment)

    def _metric(self, kind: int) -> np.ndarray:
        return self._equal_cells if kind == 3 else self._covariance

    @cached_property
    def _equal_cells(self) -> np.ndarray:
        """The inner product that gives every cell the same weight."""
        cells = np.hstack(list(self._cells.values()))
        return cells @ cells.T

    @cached_property
    def _covariance(self) -> np.ndarray:
        """That of least squares under REML, as in lmerTest; else the estimates', as in car."""
        fit, recode = self.fit, self.codings.to_treatment
        covariance = fit.coefficients.covariance
        if fit.reml or not np.isfinite(covariance).all():
            root = recode @ fit.model.linear_of(fit.part).whitening.numpy()
            return root @ root.T
        recode = recode[:, self._is_coefficient]
        return recode @ covariance @ recode.T

    def _numbers(self, term: Term) -> Term:
        return frozenset(place for place in term if not self.codings.is_factor(place))
