"""The linear terms under other codings than the user's, worked out without any rows.

Every column of a model matrix is a product, over the variables, of a function of each. So on a
complete grid the inner product of two columns is the product of their factors' inner products.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod

import numpy as np

from ngmm.formula.encodings.linear import CodedVariable, LinearEncoding

Term = frozenset[int]  # places in `LinearEncoding.variables`
Product = dict[int, np.ndarray]  # for each of its variables, (dimension, columns)

_ROUNDING = 1e-10  # in a map between codings, whose true entries are simple fractions


@dataclass(frozen=True)
class Codings:
    """The user's coding, the treatment coding, and the one with a column for every cell."""

    linear: LinearEncoding
    booleans: Sequence[str]

    def is_factor(self, place: int) -> bool:
        variable = self.linear.variables[place]
        return variable.levels is not None or variable.name in self.booleans

    @cached_property
    def widths(self) -> list[int]:
        """The number of columns in each product, under the user's coding or the treatment one."""
        return [prod(len(x.suffixes) for x in parts) for parts in self.linear.products]

    @cached_property
    def to_treatment(self) -> np.ndarray:
        """The matrix that takes the user's coefficients to those of the treatment coding."""
        if all(x.coding is None for parts in self.linear.products for x in parts):
            return np.eye(sum(self.widths))
        return self._in_treatment_columns(self._products(as_treatment=False))

    def cells(self, terms: Sequence[Term]) -> list[np.ndarray]:
        """Return each term with a column for every cell, as combinations of treatment columns."""
        whole = [{place: self._whole(place) for place in term} for term in terms]
        sizes = [prod(x.shape[1] for x in each.values()) for each in whole]
        return np.hsplit(self._in_treatment_columns(whole), np.cumsum(sizes)[:-1])

    def _in_treatment_columns(self, products: list[Product]) -> np.ndarray:
        own = self._products(as_treatment=True)
        found = np.linalg.solve(self._gram(own, own), self._gram(own, products))
        return np.where(np.abs(found) > _ROUNDING, found, 0)

    def _products(self, as_treatment: bool) -> list[Product]:
        return [
            {x.variable: self._coded(x, as_treatment) for x in parts}
            for parts in self.linear.products
        ]

    def _coded(self, part: CodedVariable, as_treatment: bool) -> np.ndarray:
        whole, width = self._whole(part.variable), len(part.suffixes)
        # Contrasts that are too few to tell all the levels apart are a model, and no mere coding.
        if part.coding is not None and not (as_treatment and width == whole.shape[1] - 1):
            return whole @ part.coding
        return whole[:, whole.shape[1] - width :]

    def _whole(self, place: int) -> np.ndarray:
        """Return all of a variable's columns, in coordinates where the constant has length 1."""
        variable = self.linear.variables[place]
        if self.is_factor(place) or variable.spans_intercept:
            size = len(variable.suffixes if variable.levels is None else variable.levels)
            size = 2 if variable.name in self.booleans else size
            return np.eye(size) / np.sqrt(size)
        return np.eye(1 + len(variable.suffixes))[:, 1:]

    def _gram(self, first: list[Product], second: list[Product]) -> np.ndarray:
        found = np.ones(())
        for place in range(len(self.linear.variables)):
            found = found * (self._factors(first, place).T @ self._factors(second, place))
        return np.atleast_2d(found)

    def _factors(self, products: list[Product], place: int) -> np.ndarray:
        """Return one variable's factor in every column of these products."""
        whole = self._whole(place)
        constant = whole.sum(axis=1) if len(whole) == whole.shape[1] else np.eye(len(whole))[0]
        blocks = []
        for each in products:
            widths = [x.shape[1] for x in each.values()]
            if place not in each:
                blocks.append(np.repeat(constant[:, None], prod(widths), axis=1))
                continue
            # Within a product, the first variable's columns vary fastest.
            position = list(each).index(place)
            picks = [x[-1 - position] for x in product(*map(range, reversed(widths)))]
            blocks.append(each[place][:, picks])
        return np.hstack(blocks)
