"""Ordered categories, as cuts of a latent variable."""

import copy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ngmm.families.arguments import MAIN, Arguments, Expansion
from ngmm.families.base import Family

_UPPER, _LOWER = "upper", "lower"  # the predictors that hold the thresholds around a row's category
_CUT = "cut"


class Ordinal(Family):
    """The cumulative link model, for ordered categories.

    The model is `link(P(y <= j)) = threshold[j] - eta`, where eta is the linear predictor. So a
    positive coefficient moves the response up. `fit.thresholds` takes the place of the intercept,
    and there is no dispersion. The response is numbers, an ordered categorical, or
    `C(y, levels=[...])`. Its name is `"ordinal"`.

    Args:
        link: `"logit"`, the default, which gives proportional odds; or `"probit"` or `"cloglog"`.

    Example:
        >>> import ngmm
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> sleep["grade"] = sleep["Reaction"].clip(200, 400) // 100
        >>> fit = ngmm.glmm("grade ~ Days + (1 | Subject)", sleep, ngmm.Ordinal())
        >>> fit.predict(sleep.head(2)).shape
        (2, 3)
    """

    name, support, default_link = "ordinal", "ordinal", "logit"
    fixed_dispersion, link_gives_mean = 1.0, False
    _links = ("logit", "probit", "cloglog")

    def __init__(self, link: str | None = None) -> None:
        super().__init__(link)
        self._categories = 0  # learnt from the data
        self._cuts: Tensor | None = None

    def row_kernel(self, y: Tensor, weight: Tensor, at: Arguments) -> Tensor:
        if self.link.name == "logit":
            below, above = self._logistic(y, at)
            return below.log() + above.log()
        link, (upper, lower) = self.link, (cut - at.eta for cut in self._around(y, at))
        is_first, is_last = y == 0, y == self._categories - 1
        # The difference of two probabilities is taken in whichever tail they are small.
        flip = is_last | (~is_first & (upper + lower > 0))
        large = torch.where(flip, link.log_complement(lower), link.log_mean(upper))
        small = torch.where(flip, link.log_complement(upper), link.log_mean(lower))
        gap = torch.where(is_first | is_last, -700, small - large).clamp(-700, -1e-30)
        return large + (-gap.expm1()).log()

    def row_constant(self, y: Tensor, weight: Tensor, at: Arguments) -> Tensor:
        """A logistic F(u) - F(l) is F(u) (1 - F(l)) (1 - exp(l - u)), and the last has no eta."""
        if self.link.name != "logit":
            return torch.zeros_like(y)
        upper, lower = self._around(y, at)
        gap = (lower - upper).where((y > 0) & (y < self._categories - 1), -700)
        return weight * (-gap.clamp(-700, -1e-30).expm1()).log()

    def row_mean(self, weight: Tensor, at: Arguments) -> Tensor:
        """Of the category's place."""
        return self._above(at).sum(dim=-1)

    def row_variance(self, weight: Tensor, at: Arguments) -> Tensor:
        above = self._above(at)
        odd = 2 * torch.arange(above.shape[-1], dtype=above.dtype) + 1
        return (above @ odd - above.sum(dim=-1).square()).clamp(min=0)

    def row_distribution(self, weight: Tensor, at: Arguments) -> Any:
        from ngmm.families.distributions import Categories

        return Categories(self.link, self._cuts_at(at).numpy(), at.eta.numpy())

    def distribution(self, mean: np.ndarray, weight: np.ndarray, dispersion: Any) -> Any:
        raise NotImplementedError("No mean fixes an ordinal response. Use fit.predictive().")

    def with_categories(self, categories: int) -> Self:
        found = copy.copy(self)
        found._categories, found._cuts = categories, None
        return found

    @property
    def _shapes(self) -> dict[str, float]:
        gaps = range(self._categories - 2) if self._cuts is None else ()
        return {f"gap {j + 1}": 0.0 for j in gaps}

    def _shape_predictors(self, y: Tensor, shape: Tensor) -> dict[str, Tensor]:
        cuts = _cuts(shape)
        return {name: cuts[places] for name, places in self._places(y).items()}

    def _shape_tangents(self, y: Tensor, shape: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
        gaps = torch.arange(len(shape))
        slopes = (torch.arange(len(shape) + 1)[:, None] > gaps) * shape.exp()
        return {name: (slopes[places], gaps) for name, places in self._places(y).items()}

    def _given(self, shape: Tensor) -> Self:
        given = copy.copy(self)
        given._cuts = _cuts(shape)
        return given

    @property
    def _known_cuts(self) -> Tensor:
        if self._cuts is None:
            raise ValueError("This needs the thresholds. Use fit.family.")
        return self._cuts

    def _places(self, y: Tensor) -> dict[str, Tensor]:
        """An end category has one threshold, which then stands for both."""
        place, last = y.nan_to_num(0).long(), self._categories - 2
        return {_UPPER: place.clamp(0, last), _LOWER: (place - 1).clamp(0, last)}

    def _around(self, y: Tensor, at: Arguments) -> tuple[Tensor, Tensor]:
        if _UPPER in at:
            return at[_UPPER], at[_LOWER]
        if (cuts := self._cuts_at(at)).ndim == 1:
            upper, lower = (cuts[places] for places in self._places(y).values())
        else:
            places = (x[..., None] for x in self._places(y).values())
            upper, lower = (cuts.take_along_dim(x, dim=-1)[..., 0] for x in places)
        return upper, lower

    def cut_predictors(self) -> dict[str, Tensor]:
        """The thresholds as predictors. Where rows have these, they replace the known ones."""
        return {f"{_CUT} {j}": cut for j, cut in enumerate(self._known_cuts)}

    def _cuts_at(self, at: Arguments) -> Tensor:
        """The thresholds, on a last axis."""
        if f"{_CUT} 0" not in at:
            return self._known_cuts
        return torch.stack([at[name] for name in self.cut_predictors()], dim=-1)

    def _logistic(self, y: Tensor, at: Arguments) -> tuple[Tensor, Tensor]:
        """F(u) and 1 - F(l). Beyond an end category, the threshold is out of any eta's reach."""
        upper, lower = self._around(y, at)
        upper, lower = upper.where(y < self._categories - 1, 1e300), lower.where(y > 0, -1e300)
        return (upper - at.eta).clamp(-700, 40).sigmoid(), (at.eta - lower).clamp(
            -700, 40
        ).sigmoid()

    def _expansion(
        self, y: Tensor, weight: Tensor, at: Arguments, names: tuple[str, ...]
    ) -> Expansion | None:
        if self.link.name != "logit":
            return None
        below, above = self._logistic(y, at)
        up, down = 1 - below, above - 1
        first, second = up * below, down * -above
        slopes, pairs = {MAIN: below - above}, {(MAIN, MAIN): first + second}
        if _UPPER in names:
            slopes |= {_UPPER: up, _LOWER: down}
            pairs |= {(_UPPER, _UPPER): first, (_LOWER, _LOWER): second}
            pairs |= {(MAIN, _UPPER): -first, (MAIN, _LOWER): -second}
        return Expansion(below.log_().add_(above.log_()), slopes, pairs)

    def _above(self, at: Arguments) -> Tensor:
        """P(y > j), with j on a new last axis."""
        return self.link.log_complement(self._cuts_at(at) - at.eta[..., None]).exp()


def _cuts(shape: Tensor) -> Tensor:
    return torch.cat([shape.new_zeros(1), shape.exp().cumsum(dim=0)])
