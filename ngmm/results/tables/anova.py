"""A Wald test of each term."""

from functools import reduce

import numpy as np
import pandas as pd

from ngmm.families.arguments import MAIN
from ngmm.formula.encodings.linear import CodedVariable
from ngmm.results.display.report import Report
from ngmm.results.record.fit import Fit
from ngmm.results.tables.hypotheses import joint_test
from ngmm.results.tables.networks import network_tests

Term = frozenset[int]  # places in `LinearEncoding.variables`


def anova(fit: Fit, kind: int) -> Report:
    if kind not in (1, 2, 3):
        raise ValueError(f"kind must be 1, 2 or 3, not {kind!r}.")
    coefficients, terms, rows, notes = fit.coefficients, _Terms(fit), {}, []
    for label, term in terms.labelled.items():
        matrix = terms.marginal(term) if kind == 3 else terms.adjusted(term, kind)
        if len(estimable := terms.estimable(matrix, kind)) < len(matrix):
            notes.append(f"The data lack some of '{label}': only what can be estimated is tested.")
        rows[label] = joint_test(coefficients, estimable, estimable @ coefficients.values)
        if (np.abs(estimable[:, fit.is_infinite]) > 1e-8).any():
            rows[label] = (np.nan, *rows[label][1:3], np.nan)
            notes.append(f"'{label}' has an infinite coefficient. Test it with ngmm.compare().")
    frame = pd.DataFrame.from_dict(rows, "index", float, ["statistic", "df", "den_df", "pvalue"])
    if fit.is_neural:
        tests, remarks = network_tests(fit)
        frame, notes = pd.concat([frame, tests]) if len(frame) else tests, notes + remarks
    if fit.part == MAIN and fit.model.parts:
        others = " and ".join(f"parts[{part!r}].anova()" for part in fit.model.parts)
        notes.append(f"These are the main formula's terms. For the others, use {others}.")
    degrees = coefficients.degrees
    title = f"Type {kind} Wald {'F' if degrees else 'chi-squared'} tests"
    return Report.of(
        frame.rename_axis("term"), title, [*([degrees.note] if degrees else []), *notes]
    )


class _Terms:
    """Hypotheses are matrices over all the linear columns, those that were dropped included."""

    def __init__(self, fit: Fit) -> None:
        plan, self.fit = fit.encoder.plan, fit
        self.linear = plan.fixed if fit.part == MAIN else plan.parts[fit.part].fixed
        formula = fit.encoder.parsed().formulas[[MAIN, *plan.parts].index(fit.part)]
        places = {v.expression: k for k, v in enumerate(self.linear.variables)}
        self.labelled = {
            ":".join(x.name for x in term): frozenset(places[x] for x in term)
            for term in formula.fixed.terms
        }
        # A term whose margins are absent takes their columns, so it may have several products.
        self.order = [frozenset(), *self.labelled.values()]
        self.owners = [
            next(k for k, term in enumerate(self.order) if _variables(product) <= term)
            for product in self.linear.products
        ]
        widths = [int(np.prod([len(p.suffixes) for p in x])) for x in self.linear.products]
        self.columns = np.repeat(self.owners, widths)
        self.is_coefficient = pd.Index(self.linear.names).isin(fit.coefficients.names)

    def marginal(self, term: Term) -> np.ndarray:
        """Type 3: its contrasts, averaged equally over other factors, with other numbers at 0."""
        products, own = self.linear.products, self.order.index(term)
        tested = [
            _variables(x) for x, owner in zip(products, self.owners, strict=True) if owner == own
        ]
        return np.vstack([np.hstack([self._block(x, p) for p in products]) for x in tested])

    def adjusted(self, term: Term, kind: int) -> np.ndarray:
        """Its coefficients in the model without the later terms, or without those that hold it.

        Under REML this follows lmerTest, and otherwise car.
        """
        fit, own = self.fit, self.order.index(term)
        held = [
            k
            for k, other in enumerate(self.order)
            if (k > own if kind == 1 else other > term)
            and (kind == 1 or not fit.reml or self._numbers(other) == self._numbers(term))
        ]
        metric = np.zeros((len(self.columns),) * 2)
        metric[np.ix_(*[self.is_coefficient] * 2)] = np.nan_to_num(fit.coefficients.covariance)
        if fit.reml:
            whitening = fit.model.linear.whitening.numpy()
            metric = whitening @ whitening.T
        left_out = np.isin(self.columns, held) & (metric.diagonal() > 0)
        matrix = np.eye(len(metric))[self.columns == own]
        across = np.linalg.solve(metric[left_out][:, left_out], metric[left_out] @ matrix.T)
        matrix[:, left_out] -= across.T
        return matrix

    def estimable(self, matrix: np.ndarray, kind: int) -> np.ndarray:
        """The part of a hypothesis that the data determine, over the coefficients."""
        dropped = ~self.fit.model.linear_of(self.fit.part).kept
        if kind != 3 or not dropped.any():
            return matrix[~matrix[:, dropped].any(axis=1)][:, self.is_coefficient]
        return self.fit.estimability.within(matrix, self.fit.part)[:, self.is_coefficient]

    def _numbers(self, term: Term) -> Term:
        return frozenset(k for k in term if self.linear.variables[k].levels is None)

    def _block(self, tested: Term, product: tuple[CodedVariable, ...]) -> np.ndarray:
        """What one product's coefficients add to the contrasts of the tested variables."""
        variables, parts = self.linear.variables, {part.variable: part for part in product}
        operators, labels = [], []
        for k in sorted({*tested, *parts}):
            levels, part = variables[k].levels, parts.get(k)
            size = len(variables[k].suffixes if levels is None else levels)
            coding = np.full((size, 1), float(levels is not None))
            if part is not None:
                coding = np.eye(size)[:, size - len(part.suffixes) :]
                coding = coding if part.coding is None else part.coding
            if k not in tested:
                coding = coding.mean(axis=0, keepdims=True) * (levels is not None)
            elif levels is not None:
                coding = coding[1:] - coding[0]
            operators.append(coding)
            labels.append(k)
        # Within a product, the first variable's columns vary fastest.
        array = reduce(np.multiply.outer, operators)
        order = [*(k for k in labels if k not in parts), *reversed(parts)]
        axes = [*range(0, array.ndim, 2), *(2 * labels.index(k) + 1 for k in order)]
        return array.transpose(axes).reshape(int(np.prod(array.shape[::2])), -1)


def _variables(product: tuple[CodedVariable, ...]) -> Term:
    return frozenset(part.variable for part in product)
