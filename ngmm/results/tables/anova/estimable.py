"""Which functions of the linear coefficients the training rows determine."""

import numpy as np
from scipy import linalg

from ngmm.results.record.fit import Fit

_ZERO = 1e-8  # a smaller share of a vector's length is rounding


def null_basis(fit: Fit, recode: np.ndarray) -> np.ndarray | None:
    """Return the null space of the recoded training matrix, with exact zeros."""
    from ngmm.prediction.estimability import LINEAR_PLACES

    linear = fit.model.linear_of(fit.part)
    if linear.kept.all():
        return np.zeros((len(recode), 0))
    if fit.rows.null_spaces is None:
        return None
    basis = fit.rows.null_spaces[LINEAR_PLACES[fit.part]].basis.copy()
    # An entry is judged by its share in the data, as columns may be in very different units.
    lengths = np.linalg.norm(np.linalg.inv(linear.whitening.numpy()[linear.kept]), axis=0)
    shares = np.abs(basis[linear.kept]) * lengths[:, None]
    basis[linear.kept] *= shares > _ZERO * shares.max(axis=0, initial=0)
    found = recode @ basis
    return found * (np.abs(found) > _ZERO * (np.abs(recode) @ np.abs(basis)))


def rank_in_data(columns: np.ndarray, null: np.ndarray) -> int:
    """Return the rank, over the training rows, of these combinations of the matrix's columns."""
    basis = linalg.orth(null)
    return int(np.linalg.matrix_rank(columns - basis @ (basis.T @ columns), _ZERO))


def estimable_functions(
    null: np.ndarray | None, support: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the estimable functions of some columns in echelon form, and their pivots there."""
    rows, pivots = np.eye(len(support)), np.arange(len(support))
    if null is None:
        rows, pivots = rows[:0], pivots[:0]
    elif (null := null[support]).any():
        null = null[:, null.any(axis=0)]
        rows = linalg.null_space((null / np.linalg.norm(null, axis=0)).T, _ZERO).T
        pivots = _independent_columns(rows)
        rows = np.linalg.solve(rows[:, pivots], rows)
    functions = np.zeros((len(rows), size))
    functions[:, support] = rows
    return functions, pivots


def aliased_columns(null: np.ndarray | None, among: np.ndarray) -> np.ndarray:
    """Return the first of these columns that, once dropped, leave the rest of them estimable.

    In a nested term, they are the empty cells and the first level within each outer level.
    """
    if null is None or not (null := null[among]).any():
        return among[:0]
    null = null[:, null.any(axis=0)]
    return among[_independent_columns(linalg.orth(null / np.linalg.norm(null, axis=0), _ZERO).T)]


def _independent_columns(matrix: np.ndarray) -> np.ndarray:
    """Return the places of the columns that earlier ones do not span. Rows are orthonormal."""
    rest, found = matrix.copy(), []
    for place in range(matrix.shape[1]):
        if (size := np.linalg.norm(rest[:, place])) > _ZERO:
            axis = rest[:, place] / size
            rest -= np.outer(axis, axis @ rest)
            found.append(place)
    return np.array(found, dtype=np.int64)
