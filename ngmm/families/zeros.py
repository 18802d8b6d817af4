"""A zero part for any family: one more predictor z, the logit of a chance pi of zero."""

from abc import abstractmethod
from itertools import combinations_with_replacement
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from ngmm.families.arguments import ZERO, Arguments, Expansion
from ngmm.families.base import Family
from ngmm.families.derivatives import differentiate, expand
from ngmm.families.support import WITH_ZERO


class ZeroPart(Family):
    """As in the family within, a count's weight multiplies its whole log density."""

    argument: ClassVar[str]  # of `glmm`

    def __init__(self, inner: Family) -> None:
        self.inner, self.link, self.fixed_dispersion = inner, inner.link, inner.fixed_dispersion
        self.support = WITH_ZERO.get(inner.support, inner.support)
        self.has_zeros = inner.support not in WITH_ZERO  # of its own
        self._weight_multiplies = inner.support == "count"
        y, weight, dispersion = torch.tensor([[0.0], [3.0], [0.7]], dtype=torch.float64)
        shapes = inner._shape_predictors(y, y.new_tensor(list(inner._shapes.values())))
        at = Arguments(shapes, main=y, dispersion=dispersion)
        self._zero_constant = self.has_zeros and bool(
            inner.row_constant(y, weight, at).abs() > 1e-13
        )

    @property
    def without_zero_part(self) -> Family:
        return self.inner

    @property
    def _restricted(self) -> bool:
        return self.inner._restricted

    def mean(self, eta: Tensor) -> Tensor:
        return self.inner.mean(eta)

    def row_constant(self, y: Tensor, weight: Tensor, at: Arguments) -> Tensor:
        return self.inner.row_constant(self._allowed(y), weight, at).where(y > 0, 0)

    def row_mean(self, weight: Tensor, at: Arguments) -> Tensor:
        return self.scaling(weight, at) * self.inner.row_mean(weight, at)

    def row_variance(self, weight: Tensor, at: Arguments) -> Tensor:
        scaling, mean = self.scaling(weight, at), self.inner.row_mean(weight, at)
        variance = self.inner.row_variance(self._inner_weight(weight), at)
        variance = (scaling * (variance + (1 - scaling) * mean.square())).clamp(min=0)
        return variance / weight if self._weight_multiplies else variance

    def row_distribution(self, weight: Tensor, at: Arguments) -> Any:
        from ngmm.families.zero_distribution import WithZeros

        return WithZeros(self, weight, at)

    @abstractmethod
    def scaling(self, weight: Tensor, at: Arguments) -> Tensor:
        """What multiplies the inner family's density away from zero."""

    def _allowed(self, y: Tensor) -> Tensor:
        """y, with any value that the inner family can take in place of a zero that it cannot."""
        return y if self.has_zeros else y.where(y > 0, 0.5)

    def _inner_weight(self, weight: Tensor) -> Tensor:
        return torch.ones_like(weight) if self._weight_multiplies else weight

    def _inner(self, y: Tensor, weight: Tensor, at: Arguments) -> Tensor:
        """The inner kernel with its weight; at a zero, its whole log density."""
        found = self.inner.row_kernel(y, weight, at)
        found = found * weight if self._is_weighted(weight) else found
        return found + self._constant_at_zero(y, weight, at) if self._zero_constant else found

    def _inner_expansion(
        self, y: Tensor, weight: Tensor, at: Arguments, names: tuple[str, ...]
    ) -> Expansion:
        found = expand(self.inner, y, weight, at, names)
        found = found * weight if self._is_weighted(weight) else found
        if self._zero_constant:
            found += differentiate(self._constant_at_zero, y, weight, at, names)[0]
        return found

    def _is_weighted(self, weight: Tensor) -> bool:
        outside = self.inner._weight_multiplies and not self._weight_multiplies
        return outside and bool((weight != 1).any())

    def _constant_at_zero(self, y: Tensor, weight: Tensor, at: Arguments) -> Tensor:
        return self.inner.row_constant(y, self._inner_weight(weight), at).where(y == 0, 0)

    def __repr__(self) -> str:
        return f"{self.inner!r} with {self.argument}="


class ZeroInflated(ZeroPart):
    """P(0) = pi + (1 - pi) f(0), and elsewhere (1 - pi) f(y)."""

    name, argument = "zero_inflated", "zero_inflation"
    _multimodal = True  # a group's zeros may be extra ones, or a sign of a small mean

    def scaling(self, weight: Tensor, at: Arguments) -> Tensor:
        return (-at[ZERO]).sigmoid()

    def row_kernel(self, y: Tensor, weight: Tensor, at: Arguments) -> Tensor:
        return self._mixed(y, self._inner(y, weight, at), at[ZERO])

    def _mixed(self, y: Tensor, inner: Tensor, z: Tensor) -> Tensor:
        either = softplus((inner - z).clamp(min=-700), threshold=40) + z
        return torch.where(y == 0, either, inner) + logsigmoid(-z)

    def _expansion(
        self, y: Tensor, weight: Tensor, at: Arguments, names: tuple[str, ...]
    ) -> Expansion:
        own, z = tuple(name for name in names if name != ZERO), at[ZERO]
        inner = self._inner_expansion(y, weight, at, own)
        own = tuple(name for name in own if name in inner.slopes)
        # The chance that the row is not an extra zero, given y, and the variance of that event.
        share = (inner.value - z.where(y == 0, -torch.inf)).clamp_(min=-300).sigmoid_()
        doubt = torch.addcmul(share, share, share, value=-1)
        pulls = {name: doubt * inner.slopes[name] for name in own}
        slopes, pairs = {name: share * inner.slopes[name] for name in own}, {}
        for a, b in combinations_with_replacement(own, 2):
            bend = share * (0 if (found := inner.curvature(a, b)) is None else found)
            pairs[a, b] = bend.addcmul_(pulls[a], inner.slopes[b], value=-1)
        if ZERO in names:
            rest = (-z).sigmoid()
            slopes[ZERO] = rest - share
            pairs |= {(name, ZERO): pulls[name] for name in own}
            pairs[ZERO, ZERO] = rest * z.sigmoid() - doubt
        return Expansion(self._mixed(y, inner.value, z), slopes, pairs)


class Hurdle(ZeroPart):
    """P(0) = pi, and elsewhere (1 - pi) f(y) / (1 - f(0))."""

    name, argument = "hurdle", "hurdle"
    is_hurdle = True

    def __init__(self, inner: Family) -> None:
        super().__init__(inner)
        self._quadratic = inner._quadratic
        # Truncated, a mixture such as the negative binomial levels off as its mean falls.
        self._multimodal = inner._multimodal or (self.has_zeros and inner.name != "poisson")

    def scaling(self, weight: Tensor, at: Arguments) -> Tensor:
        rest = (-at[ZERO]).sigmoid()
        if not self.has_zeros:
            return rest
        return rest / self._nonzero(self._inner(torch.zeros_like(weight), weight, at))

    def row_kernel(self, y: Tensor, weight: Tensor, at: Arguments) -> Tensor:
        found = self._inner(self._allowed(y), weight, at)
        if self.has_zeros:
            found = found - self._nonzero(self._inner(torch.zeros_like(y), weight, at)).log()
        return found.where(y > 0, 0) + logsigmoid(at[ZERO].where(y == 0, -at[ZERO]))

    def _nonzero(self, log_zero: Tensor) -> Tensor:
        return -log_zero.clamp(-300, -self.inner._least_nonzero).expm1()

    def _expansion(
        self, y: Tensor, weight: Tensor, at: Arguments, names: tuple[str, ...]
    ) -> Expansion:
        own, z = tuple(name for name in names if name != ZERO), at[ZERO]
        found = self._inner_expansion(self._allowed(y), weight, at, own)
        if self.has_zeros:
            found += self._truncation(self._inner_expansion(torch.zeros_like(y), weight, at, own))
        chance = z.sigmoid()
        bends = {(ZERO, ZERO): chance * (-z).sigmoid()}
        zeros = Expansion(
            logsigmoid(z.where(y == 0, -z)), {ZERO: (y == 0).double() - chance}, bends
        )
        return found * (y > 0).double() + zeros

    def _truncation(self, zero: Expansion) -> Expansion:
        """-log(1 - f(0)), from log f(0)."""
        nonzero = self._nonzero(zero.value)
        odds = (1 / nonzero - 1).mul_(zero.value < -self.inner._least_nonzero)
        slopes = {name: odds * x for name, x in zero.slopes.items()}
        pairs = {}
        for a, b in combinations_with_replacement(slopes, 2):
            bend = odds * (0 if (found := zero.curvature(a, b)) is None else found)
            pairs[a, b] = bend.addcmul_(slopes[a], slopes[b] + zero.slopes[b], value=-1)
        return Expansion(nonzero.log_().neg_(), slopes, pairs)


ZERO_PARTS: dict[str, type[ZeroPart]] = {x.argument: x for x in (ZeroInflated, Hurdle)}
