"""Which combinations of a linear term's columns the training rows determine.

Where collinear columns were dropped, c'beta is the same under every coding only if c is orthogonal
to the null space of the training matrix.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ngmm.errors import DataWarning, warn
from ngmm.families.arguments import DISPERSION, MAIN, ZERO
from ngmm.formula import Design, Table
from ngmm.formula.data import labels
from ngmm.terms.linear import Linear, RandomLinear
from ngmm.terms.model import Model

LINEAR_PLACES = {
    MAIN: 0,
    ZERO: -1,
    DISPERSION: -2,
}  # the further formulas' are not in `model.terms`


@dataclass(frozen=True)
class NullSpace:
    """Of one term's training matrix X."""

    basis: np.ndarray  # (columns, dropped): X @ basis is zero, but for rounding
    slack: np.ndarray  # (dropped,) how far from zero rounding may take a typical row


@dataclass(frozen=True)
class Estimability:
    model: Model
    # By place in `model.terms`, for those that lost columns. None if the rows are no longer known.
    null_spaces: dict[int, NullSpace] | None

    def holds(self, combinations: np.ndarray, place: int = 0) -> np.ndarray:
        """Whether each row of (n, columns) is estimable; the columns include those dropped.

        By default they are `layout.fixed_names`. Where nothing can be told, the answer is no.
        """
        whitening = _deficient(self.model).get(place)
        if whitening is None or self.null_spaces is None:
            return np.full(len(combinations), whitening is None)
        null = self.null_spaces[place]
        size = np.linalg.norm(combinations @ whitening, axis=1, keepdims=True)
        slack = size * null.slack + 1e-13 * np.abs(combinations) @ np.abs(null.basis)
        return (np.abs(combinations @ null.basis) <= slack).all(axis=1)

    def within(self, matrix: np.ndarray, part: str) -> np.ndarray:
        """A basis of the estimable combinations of a matrix's rows."""
        if self.null_spaces is None:
            return matrix[:0]
        basis = self.null_spaces[LINEAR_PLACES[part]].basis
        left, sizes, _ = np.linalg.svd(matrix @ (basis / np.linalg.norm(basis, axis=0)))
        return left[:, int((sizes > 1e-8).sum()) :].T @ matrix

    def rows(self, design: Design, fixed: bool = True) -> np.ndarray:
        """Whether each row is estimable, in its fixed part and in any random part encoded."""
        inputs, found = _inputs(design), np.ones(len(design), dtype=bool)
        for place in _deficient(self.model):
            if place in inputs and (fixed or place > 0):
                found &= self.holds(inputs[place], place)
        return found

    def check(self, design: Design, table: Table, fixed: bool = True) -> None:
        """Warn of the rows that are not; `design` encodes `table`."""
        if len(lost := design.rows[~self.rows(design, fixed)]):
            what = table.row(lost[0]) + (f" and {len(lost) - 1:,} more" if len(lost) > 1 else "")
            self.warn(f"The prediction for {what}")

    def warn(self, what: str) -> None:
        layout = self.model.layout
        names = {LINEAR_PLACES[x]: layout.part(x).fixed_names for x in self.model.part_slices}
        names |= dict(enumerate((spec.names for spec in layout.random), 1 + len(layout.networks)))
        dropped = [
            names[place][column]
            for place, whitening in _deficient(self.model).items()
            for column in np.flatnonzero(~whitening.any(axis=1))
        ]
        reason = (
            "cannot be estimated: it needs a combination of values that the training rows lack, "
            "such as an empty cell, so the number given depends on how the terms are coded"
            if self.null_spaces is not None
            else "may not be estimable: this file holds neither its rows nor which cells were empty"
        )
        warn(
            f"{what} {reason}. The fit dropped {labels.show(dropped)}. Leave out such rows, or fit "
            "a model without those terms.",
            DataWarning,
        )


def null_spaces(
    model: Model, each_part: Callable[[Callable[[Design], Any]], Iterable[Any]] | None
) -> dict[int, NullSpace] | None:
    """`each_part` maps a function over the training rows, as `Source.map` does."""
    if not (deficient := _deficient(model)):
        return {}
    if each_part is None:
        return None
    sizes, roots = zip(*each_part(partial(_roots, list(deficient))), strict=True)
    return {
        place: _null_space(np.concatenate([x[place] for x in roots]) / sum(sizes) ** 0.5, whitening)
        for place, whitening in deficient.items()
    }


def _null_space(root: np.ndarray, whitening: np.ndarray) -> NullSpace:
    """Each dropped column, less its regression on those kept. root'root is X'X / rows."""
    dropped = ~whitening.any(axis=1)
    basis = np.eye(len(whitening))[:, dropped]
    for _ in range(2):  # the second pass removes the rounding of the first
        basis -= whitening @ np.linalg.lstsq(root @ whitening, root @ basis)[0]
    size, residual = (np.linalg.norm(x, axis=0) for x in (root[:, dropped], root @ basis))
    return NullSpace(basis, 100 * residual + 1e-12 * np.where(size > 0, size, 1))


def _roots(places: list[int], design: Design) -> tuple[int, dict[int, Any]]:
    return len(design), {place: np.linalg.qr(_inputs(design)[place], mode="r") for place in places}


def _inputs(design: Design) -> dict[int, Any]:
    parts = {LINEAR_PLACES[name]: own.fixed for name, own in design.parts.items()}
    return dict(enumerate((design.fixed, *design.networks, *design.random))) | parts


def _deficient(model: Model) -> dict[int, np.ndarray]:
    """The whitening of each linear term that lost columns."""
    parts = [(LINEAR_PLACES[name], term) for name, term in model.parts.items()]
    return {
        place: term.whitening.numpy()
        for place, term in [*enumerate(model.terms), *parts]
        if isinstance(term, Linear | RandomLinear) and term.whitening.shape[1] < len(term.whitening)
    }
