"""Linear terms as a matrix, with formulaic's names and order of columns."""

from collections import Counter
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np

from ngmm.errors import DataError
from ngmm.formula import limits
from ngmm.formula.data import labels
from ngmm.formula.data.numeric import not_numbers, require
from ngmm.formula.data.table import Table
from ngmm.formula.language.syntax import Predictor
from ngmm.formula.r_differences import margins_that_r_omits
from ngmm.formula.values.transforms import full_rank_terms
from ngmm.formula.values.variables import Variable, contrasts, learn_variable

_FEWEST_IDENTIFIERS = 20  # In a smaller table, a level for each row may be meant.
_TRUTH_VALUES = ("[False]", "[True]")  # the columns of a boolean that needs both of its levels


@dataclass(frozen=True)
class CodedVariable:
    """One variable's columns within a product."""

    variable: int  # its place in `LinearEncoding.variables`
    suffixes: tuple[str, ...]
    coding: np.ndarray | None = None  # (levels, columns); None: indicators of the last levels


@dataclass(frozen=True)
class LinearEncoding:
    variables: tuple[Variable, ...]
    products: tuple[tuple[CodedVariable, ...], ...]  # the intercept is the empty product

    @property
    def names(self) -> tuple[str, ...]:
        names = []
        for parts in self.products:
            each = [[self.variables[p.variable].name + s for s in p.suffixes] for p in parts]
            # The first variable's columns vary fastest.
            names += [":".join(n[::-1]) if n else "Intercept" for n in product(*each[::-1])]
        return tuple(names)

    @property
    def sources(self) -> tuple[tuple[str, ...], ...]:
        """The data columns that each column of the matrix reads."""
        sources = []
        for parts in self.products:
            read = (c for p in parts for c in self.variables[p.variable].expression.columns)
            sources += [tuple(dict.fromkeys(read))] * _width(parts)
        return tuple(sources)

    def encode(self, table: Table) -> np.ndarray:
        width = sum(map(_width, self.products))
        _check_size(len(table), width, self.variables)
        values = [_read(variable, table) for variable in self.variables]
        # Column-major, so that each column is written once and in one piece.
        matrix, start = np.empty((len(table), width), order="F"), 0
        for parts in self.products:
            block = matrix[:, start : start + _width(parts)]
            start += block.shape[1]
            factors = [self._columns(part, values[part.variable]) for part in parts]
            if len(factors) < 2:
                block[:] = factors[0] if factors else 1.0
                continue
            with np.errstate(all="ignore"):
                for j, columns in enumerate(product(*(factor.T for factor in factors[::-1]))):
                    block[:, j] = prod(columns)
            name = ":".join(self.variables[part.variable].name for part in parts)
            require(np.isfinite(block), f"'{name}'", block, table, "Rescale its variables.")
        return matrix

    def _columns(self, part: CodedVariable, values: np.ndarray) -> np.ndarray:
        levels = self.variables[part.variable].levels
        if levels is None and part.suffixes == _TRUTH_VALUES:
            return np.hstack([1 - values, values])
        if levels is None:
            return values[:, values.shape[1] - len(part.suffixes) :]
        if part.coding is not None:
            return part.coding[values]
        return (np.arange(len(levels) - len(part.suffixes), len(levels))[:, None] == values).T


def learn_linear(
    predictor: Predictor, table: Table, warnings: list[str], hide_intercept: bool = False
) -> LinearEncoding:
    """`hide_intercept` codes factors as beside an intercept, but leaves that column out."""
    places = {x: i for i, x in enumerate(dict.fromkeys(x for t in predictor.terms for x in t))}
    variables = tuple(learn_variable(expression, table) for expression in places)
    for variable in variables:
        warnings += _check_variable(variable, table)
    terms = [tuple(places[x] for x in term) for term in predictor.terms]
    least = [len(v.suffixes) if v.levels is None else len(v.levels) - 1 for v in variables]
    _check_size(len(table), sum(prod(least[i] for i in term) for term in terms), variables)
    factors = {i for i, variable in enumerate(variables) if variable.spans_intercept}
    terms = [()] * predictor.intercept + terms
    if not predictor.intercept or any(len(term) > 1 for term in terms):
        factors |= {i for i, variable in enumerate(variables) if variable.is_boolean(table)}
        warnings += _margin_warnings(terms, factors, variables)
    products = full_rank_terms(terms, factors)
    parts = {
        key: _part(*key, variables[key[0]], factors, table)
        for key in {k for p in products for k in p}
    }
    kept = [tuple(parts[key] for key in keys) for keys in products if keys or not hide_intercept]
    _check_size(len(table), sum(map(_width, kept)), variables)
    linear = LinearEncoding(variables, tuple(kept))
    for name, count in Counter(linear.names).items():
        if count > 1:
            raise DataError(f"Two coefficients would be named '{name}'. Rename the column.")
    return linear


def _margin_warnings(
    terms: list[tuple[int, ...]], factors: set[int], variables: tuple[Variable, ...]
) -> list[str]:
    margins = margins_that_r_omits(terms, factors) if factors else []
    names = [":".join(variables[i].name for i in margin) or "1" for margin in margins]
    message = (
        f"The interactions have a column for every level, so they hold {labels.show(names)}, which "
        "R's coding of this formula leaves out. With those terms in the formula, the two agree."
    )
    return [message] if names else []


def _width(parts: tuple[CodedVariable, ...]) -> int:
    return prod(len(part.suffixes) for part in parts)


def _part(
    place: int, reduced: bool, variable: Variable, factors: set[int], table: Table
) -> CodedVariable:
    if variable.levels is None:
        if variable.spans_intercept:
            return CodedVariable(place, variable.suffixes[reduced:])
        is_whole_boolean = not reduced and place in factors
        return CodedVariable(place, _TRUTH_VALUES if is_whole_boolean else variable.suffixes)
    if not reduced:
        return CodedVariable(place, tuple(f"[{level}]" for level in variable.levels))
    if coding := contrasts(variable, table):
        return CodedVariable(place, *coding)
    return CodedVariable(place, tuple(f"[T.{level}]" for level in variable.levels[1:]))


def _read(variable: Variable, table: Table) -> np.ndarray:
    if variable.levels is None:
        return variable.numbers(table)
    codes, unseen = variable.codes(table)
    if len(unseen):
        raise DataError(
            f"'{variable.name}' has levels that were not seen at fit: {labels.show(unseen)}. It "
            f"has coefficients for {labels.show(variable.levels)}. Recode or drop those rows."
        )
    return codes


def _check_variable(variable: Variable, table: Table) -> list[str]:
    name, levels = variable.name, variable.levels
    if variable.kind == "image":
        raise not_numbers(name, table.values(name))
    if levels is None:
        return []
    if len(levels) == len(table) >= _FEWEST_IDENTIFIERS:
        raise DataError(
            f"'{name}' has a different label in each of the {len(table):,} rows, such as "
            f"{labels.show(levels[:1])}, so as a factor it would fit them all exactly. Remove it."
        )
    if len(levels) == 1:
        return [
            f"'{name}' is {labels.show(levels)} in every row used, so its effect cannot be "
            "estimated. Remove it from the formula."
        ]
    return labels.lookalikes(name, levels)


def _check_size(rows: int, width: int, variables: tuple[Variable, ...]) -> None:
    if width <= limits.MATRIX_COLUMNS and 8 * rows * width <= limits.MATRIX_BYTES:
        return
    sizes = {v.name: len(v.levels) for v in variables if v.levels is not None}
    remedy = "Use fewer terms, or fewer rows at a time."
    if sizes:
        name = max(sizes, key=lambda name: sizes[name])
        remedy = (
            f"'{name}' has {sizes[name]:,} levels: make it a grouping factor, as in (1 | g), or "
            "an input of nn()."
        )
    raise DataError(
        f"The linear terms need a matrix of {rows:,} rows and {width:,} columns "
        f"({8 * rows * width / 2**30:,.1f} GiB); the limits are {limits.MATRIX_COLUMNS:,} columns "
        f"and {limits.MATRIX_BYTES // 2**30} GiB. {remedy}"
    )
