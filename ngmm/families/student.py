"""Responses with heavier tails than the Gaussian's."""

import copy
import math
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ngmm.families.arguments import DISPERSION, MAIN, Arguments, Expansion
from ngmm.families.base import Family
from ngmm.families.stirling import stirling_error

_TAIL = "tail"  # the shape parameter, log(1 / df): as with alpha, its boundary is at minus infinity
_INFINITE_DF = math.exp(14)  # an estimate past this is on its way to that boundary


class StudentT(Family):
    """Student's t distribution, for measurements with outliers.

    The response is `mean + sqrt(scale) * t`, where the dispersion is `fit.scale`. With over 2
    degrees of freedom, its variance is `scale * df / (df - 2)`. Its name is `"student_t"`.

    Args:
        link: `"identity"`, the default, or `"log"`.
        df: A positive value at which to hold the degrees of freedom. By default they are estimated.

    Attributes:
        df: The degrees of freedom, or None if they are yet to be estimated. The estimate is
            `fit.family.df`.

    Example:
        >>> import ngmm
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep, ngmm.StudentT())
        >>> round(fit.family.df)
        5
    """

    name, limit_family, limit_parameter = "student_t", "gaussian", "df"
    needs_resistant_start = True
    _links, _weight_multiplies, _multimodal = ("identity", "log"), False, True

    def __init__(self, link: str | None = None, df: float | None = None) -> None:
        super().__init__(link)
        if df is not None and not (isinstance(df, Real) and 0 < df < math.inf):
            raise ValueError(
                f"df must be a positive number, not {df!r}. Leave it out to estimate it, or use "
                "Gaussian() for infinite df."
            )
        self.df: float | None = None if df is None else float(df)

    def row_kernel(self, y: Tensor, weight: Tensor, at: Arguments) -> Tensor:
        df = self._df(at)
        square = (y - self.link.mean(at.eta)).square() * (weight / (at.dispersion * df))
        return square.log1p() * (-(df + 1) / 2)

    def row_constant(self, y: Tensor, weight: Tensor, at: Arguments) -> Tensor:
        # lgamma(half + 1/2) - lgamma(half) - log(half) / 2, in a form that survives a huge df.
        half = self._df(at) / 2
        ratio = half * (0.5 / half).log1p() - 0.5 + stirling_error(half + 0.5)
        return ratio - stirling_error(half) - 0.5 * torch.log(2 * math.pi * at.dispersion / weight)

    def variance(self, mean: Tensor, dispersion: Tensor) -> Tensor:
        df = self._known_df
        return torch.ones_like(mean) * dispersion * (df / (df - 2) if df > 2 else math.inf)

    def distribution(self, mean: np.ndarray, weight: np.ndarray, dispersion: Any) -> Any:
        from scipy import stats

        return stats.t(self._known_df, mean, np.sqrt(dispersion / weight))

    def _expansion(
        self, y: Tensor, weight: Tensor, at: Arguments, names: tuple[str, ...]
    ) -> Expansion | None:
        if self.link.name != "identity":
            return None
        df, residual = self._df(at), y - at.eta
        half, precision = (df + 1) / 2, weight / (at.dispersion * df)
        square = residual.square().mul_(precision)
        log, near = square.log1p(), (square + 1).reciprocal_()
        far, pull = square.mul_(near), near * (2 * half * precision)
        slope = pull * residual
        slopes, pairs = {MAIN: slope}, {(MAIN, MAIN): pull.mul_(near - far)}
        if len(names) > 1:
            slopes[DISPERSION] = wide = half * far
            pairs[MAIN, DISPERSION], pairs[DISPERSION, DISPERSION] = slope * near, wide * near
        if _TAIL in names:
            slopes[_TAIL] = log * (df / 2) - wide
            pairs[MAIN, _TAIL] = slope * (df / (df + 1) - near)
            pairs[DISPERSION, _TAIL] = far * (df / 2) - pairs[DISPERSION, DISPERSION]
            pairs[_TAIL, _TAIL] = (log - far).mul_(df / 2).sub_(pairs[DISPERSION, _TAIL])
        return Expansion(log.mul_(-half), slopes, pairs)

    @property
    def constant_reads_response(self) -> bool:
        return type(self) is not StudentT

    @property
    def shape_values(self) -> dict[str, float]:
        return {} if self.df is None else {"df": self.df}

    def shape_notes(self) -> list[str]:
        note = "df is infinite: the tails are no heavier than the Gaussian family's."
        return [note] * (self._known_df > _INFINITE_DF)

    @property
    def _shapes(self) -> dict[str, float]:
        return {_TAIL: -math.log(5)} if self.df is None else {}

    def _given(self, shape: Tensor) -> Self:
        given = copy.copy(self)
        given.df = self.df or math.exp(-float(shape[0]))
        return given

    def _df(self, at: Arguments) -> Tensor:
        return (-at[_TAIL]).exp() if _TAIL in at else at.dispersion.new_tensor(self._known_df)

    @property
    def _known_df(self) -> float:
        if self.df is None:
            raise ValueError("This needs the degrees of freedom. Use fit.family, or StudentT(df=).")
        return self.df

    def __repr__(self) -> str:
        return super().__repr__()[:-1] + (")" if self.df is None else f", df={self.df:.6g})")
