"""Effects whose covariance is a multiple of a given matrix: a phylogeny, or a genomic matrix."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from ngmm.devices import methods_on_cpu
from ngmm.errors import DataError
from ngmm.priors.base import Levels, Prior, PriorPrecision
from ngmm.priors.identifiers import shared_codes
from ngmm.priors.related import Linked, Related, SparsePrecision
from ngmm.priors.standard import Groups

MOST_DENSE = 6000  # levels: a step of the fit then takes a quarter of a minute, and 3 GiB
# As shares of the mean variance: what a singular matrix's eigenvalues are raised to, the most
# negative one that is put down to rounding, and the largest asymmetry that is.
_LEAST_EIGENVALUE, _ROUNDED_EIGENVALUE, _ASYMMETRY = 1e-8, -1e-3, 1e-6
_DESCRIPTION = "The variance multiplies a known covariance, whose diagonal averages {:.3g}."


@methods_on_cpu
class Known(Related):
    """Random effects that are correlated in proportion to a known matrix.

    The fit estimates what multiplies the matrix. Levels are matched to the data by label, so the
    matrix may be in any order and have further labels. Pass it to `ngmm.glmm` under its grouping
    factor's name, as in `random={"species": known}`.

    Args:
        covariance: A square frame, with the labels on its rows and its columns. It may be singular.
        precision: The inverse, in place of `covariance`: a scipy sparse matrix, or a frame.
        labels: Those of the rows and columns, for a matrix that is not a frame.

    Attributes:
        labels: The levels.

    Example:
        >>> import pandas as pd, ngmm
        >>> species = ["cat", "lion", "wolf"]
        >>> tree = pd.DataFrame([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]], species, species)
        >>> ngmm.Known(tree)
        <Known of 3 levels>
    """

    def __init__(
        self, covariance: Any = None, *, precision: Any = None, labels: Any = None
    ) -> None:
        if (covariance is None) == (precision is None):
            raise ValueError("Known() takes a covariance or precision=: exactly one of them.")
        if covariance is not None and (size := (np.shape(covariance) or (0,))[0]) > MOST_DENSE:
            raise DataError(
                f"The covariance has {size:,} levels, and the limit for a dense one is "
                f"{MOST_DENSE:,}. Leave out those with no rows, or give a sparse precision=."
            )
        names, matrix = _labelled(precision if covariance is None else covariance, labels)
        super().__init__(
            names, _sparse_prior(matrix) if covariance is None else _dense_prior(matrix)
        )


@dataclass(frozen=True)
class DenseCovariance(Prior):
    root: Tensor  # (levels, levels) its lower Cholesky factor

    links_groups = True

    @property
    def typical_variance(self) -> float:
        return float(self.root.square().sum()) / len(self.root)

    def describe(self, params: Tensor) -> list[str]:
        return [_DESCRIPTION.format(self.typical_variance)]

    def levels(self, groups: Tensor, size: int, coordinates: Tensor | None) -> Levels:
        return _DenseLevels(groups, self.root)


@dataclass(frozen=True)
class KnownPrecision(Prior):
    diagonal: Tensor  # (levels,)
    pairs: Tensor  # (entries above the diagonal, 2)
    between: Tensor  # (those entries,)

    links_groups = True

    @cached_property
    def typical_variance(self) -> float:  # type: ignore[override]
        return float(_SparseLevels(torch.arange(0), self).variances(self.start())[-1])

    def describe(self, params: Tensor) -> list[str]:
        return [_DESCRIPTION.format(self.typical_variance)]

    def levels(self, groups: Tensor, size: int, coordinates: Tensor | None) -> Levels:
        return _SparseLevels(groups, self)


class _SparseLevels(Linked):
    def __init__(self, codes: Tensor, prior: KnownPrecision) -> None:
        super().__init__(codes, len(prior.diagonal), prior.pairs)
        self._precision = SparsePrecision(self, (prior.diagonal, prior.between))

    def precision(self, params: Tensor) -> PriorPrecision:
        return self._precision


class _DenseLevels(Groups, PriorPrecision):
    def __init__(self, codes: Tensor, root: Tensor) -> None:
        super().__init__(codes, len(root))
        self.root, self.cliques = root, [torch.arange(len(root))[None]]
        self.matrices, self.logdet = (
            [torch.cholesky_inverse(root)[None]],
            -2 * root.diagonal().log().sum(),
        )

    def precision(self, params: Tensor) -> PriorPrecision:
        return self

    def variances(self, params: Tensor) -> Tensor:
        found = self.root.square().sum(dim=1)
        return torch.cat([found, found.mean()[None]])

    def times(self, columns: Tensor) -> Tensor:
        return torch.cholesky_solve(columns, self.root)

    def solve(self, columns: Tensor) -> Tensor:
        return self.root @ (self.root.T @ columns)

    def whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root, columns, upper=False)

    def correlate(self, noise: Tensor) -> Tensor:
        return self.root @ noise


def _labelled(matrix: Any, labels: Any) -> tuple[pd.Index, sparse.csr_array | np.ndarray]:
    """The sorted labels, and the symmetric matrix in their order."""
    sides = [matrix.index, matrix.columns] if isinstance(matrix, pd.DataFrame) else []
    if not (sides := sides if labels is None else [list(labels)] * 2):
        raise DataError("Known() needs labels: a frame with them on both sides, or labels=.")
    if np.shape(matrix) != (len(sides[0]), len(sides[0])):
        raise DataError(
            f"The matrix has the shape {np.shape(matrix)}, but must be square, with a row for each "
            f"of its {len(sides[0]):,} labels. If a column holds the labels, use set_index()."
        )
    codes, names = shared_codes(pd.DataFrame(dict(enumerate(map(list, sides)))))
    counts = np.array([np.bincount(x + 1, minlength=len(names) + 1) for x in codes.T])
    if (bad := (counts != (np.arange(len(names) + 1) > 0)).any(axis=0)).any():
        raise DataError(
            "The matrix needs each label once among its rows and once among its columns, and "
            f"that fails for {[None, *names][bad.argmax()]!r}."
        )
    try:
        values = (sparse.csr_array if sparse.issparse(matrix) else np.asarray)(matrix, dtype=float)
    except (TypeError, ValueError):
        raise DataError("The matrix holds something that is not a number. Convert it.") from None
    values = values[codes[:, 0].argsort()][:, codes[:, 1].argsort()]
    gaps, size = abs(values - values.T), np.abs(values.diagonal()).mean()
    if not gaps.max() <= _ASYMMETRY * size:
        row, column = np.unravel_index(gaps.argmax(), gaps.shape)
        raise DataError(
            f"The matrix must be symmetric and finite, but has {values[row, column]:g} and "
            f"{values[column, row]:g} for {names.tolist()[row]!r} and {names.tolist()[column]!r}."
        )
    return names, (values + values.T) / 2


def _dense_prior(matrix: Any) -> Prior:
    covariance = torch.from_numpy(matrix.toarray() if sparse.issparse(matrix) else matrix)
    size, (root, failed) = covariance.diagonal().abs().mean(), torch.linalg.cholesky_ex(covariance)
    if failed or root.diagonal().square().min() < 100 * _LEAST_EIGENVALUE * size:
        values, vectors = torch.linalg.eigh(covariance)
        if not values[0] > _ROUNDED_EIGENVALUE * size:
            raise DataError(
                f"The matrix is no covariance: it has the negative eigenvalue {values[0]:.3g}. "
                "Check that it holds similarities and not distances."
            )
        root = torch.linalg.cholesky(
            vectors * values.clamp(min=_LEAST_EIGENVALUE * size) @ vectors.T
        )
    return DenseCovariance(root.contiguous())


def _sparse_prior(matrix: Any) -> Prior:
    upper = sparse.triu(sparse.csr_array(matrix), 1, format="coo")
    arrays = matrix.diagonal().copy(), np.c_[upper.row, upper.col].astype(np.int64), upper.data
    prior = KnownPrecision(*map(torch.from_numpy, arrays))
    levels, none = _SparseLevels(torch.arange(0), prior), prior.start()
    if not (levels.variances(none)[:-1] * prior.diagonal).max() < 1 / _LEAST_EIGENVALUE:
        raise DataError(
            "The precision is not positive definite, so it is the inverse of no covariance. For "
            "neighbouring areas, use ngmm.Neighbours."
        )
    return prior
