"""What a family has to say about itself."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ngmm.families.arguments import Arguments, Expansion
from ngmm.families.capabilities import Capabilities
from ngmm.families.links import LINKS, Link, bounded_exp
from ngmm.families.support import Support

_PROBABILITIES = ("binomial", "unit", "ordinal")


class Family(Capabilities):
    """A response distribution and its link.

    A row's log density is `weight * log_kernel + log_constant`. Both are elementwise torch
    expressions that broadcast; their derivatives are taken automatically.

    A family with shape parameters, or in which the weight is no mere multiplier, overrides
    `row_kernel` and `row_constant` instead. Those see every predictor.
    """

    support: Support = "real"
    default_link: ClassVar[str] = "identity"

    _links: ClassVar[tuple[str, ...]] = tuple(LINKS)
    _weight_multiplies = True  # False where `row_kernel` holds the weight itself
    _quadratic = False  # whether the kernel is a parabola in eta
    # The least P(y > 0) that rounding leaves in the log density at zero.
    _least_nonzero = 1e-10

    def __init__(self, link: str | None = None) -> None:
        name = self.default_link if link is None else link
        if not isinstance(name, str) or name.lower() not in self._links:
            raise ValueError(f"link must be one of {', '.join(self._links)}, not {name!r}.")
        self.link: Link = LINKS[name.lower()]
        if self.link.high == 1 and self.support not in _PROBABILITIES:
            raise ValueError(
                f"The {self.link} link gives probabilities, so it does not suit the {self.name} "
                f"family. Use link='{self.default_link}', or family='binomial'."
            )

    def log_kernel(self, y: Tensor, eta: Tensor, dispersion: Tensor) -> Tensor:
        """The part of the log density that depends on the linear predictor, at weight 1."""
        raise NotImplementedError

    def log_constant(self, y: Tensor, weight: Tensor, dispersion: Tensor) -> Tensor:
        """The rest of the log density."""
        return torch.zeros_like(y)

    def variance(self, mean: Tensor, dispersion: Tensor) -> Tensor:
        """The variance of a response of weight 1."""
        raise NotImplementedError

    def distribution(self, mean: np.ndarray, weight: np.ndarray, dispersion: Any) -> Any:
        """The response as a frozen `scipy.stats` distribution; a binomial's as successes.

        The dispersion is a float, or an array if it has a formula.
        """
        raise NotImplementedError

    def log_density(self, y: Tensor, eta: Tensor, weight: Tensor, dispersion: Tensor) -> Tensor:
        """With every constant. A binomial `y` is the proportion of `weight` trials."""
        return self.row_density(y, weight, Arguments(main=eta, dispersion=dispersion))

    def mean(self, eta: Tensor) -> Tensor:
        """The inverse link, held within the family's range."""
        if self.support == "real":
            return self.link.mean(eta)
        mean = bounded_exp(self.link.log_mean(eta))
        return mean.clamp(max=1) if self.support == "binomial" else mean

    @property
    def without_zero_part(self) -> "Family":
        """The family inside a zero part, or this one if it has no zero part."""
        return self

    # The same, given any number of predictors. The rest of the package calls these.

    def row_kernel(self, y: Tensor, weight: Tensor, at: Arguments) -> Tensor:
        return self.log_kernel(y, at.eta, at.dispersion)

    def row_constant(self, y: Tensor, weight: Tensor, at: Arguments) -> Tensor:
        """It may read the dispersion and the shapes, but not eta."""
        return self.log_constant(y, weight, at.dispersion)

    def row_density(self, y: Tensor, weight: Tensor, at: Arguments) -> Tensor:
        kernel = self.row_kernel(y, weight, at)
        kernel = weight * kernel if self._weight_multiplies else kernel
        return kernel + self.row_constant(y, weight, at)

    def row_mean(self, weight: Tensor, at: Arguments) -> Tensor:
        """E[y]; a binomial's as a proportion, as is its variance."""
        return self.mean(at.eta)

    def row_variance(self, weight: Tensor, at: Arguments) -> Tensor:
        return self.variance(self.mean(at.eta), at.dispersion) / weight

    def row_distribution(self, weight: Tensor, at: Arguments) -> Any:
        """The response's distribution, with scipy's `cdf`, `sf`, `ppf` and `rvs`."""
        dispersion = at.dispersion.numpy() if at.dispersion.ndim else float(at.dispersion)
        return self.distribution(self.mean(at.eta).numpy(), weight.numpy(), dispersion)

    # Shape parameters are unconstrained numbers. They reach the density as further predictors.

    @property
    def _shapes(self) -> dict[str, float]:
        """The names of those that are estimated, and where to start each."""
        return {}

    def _shape_predictors(self, y: Tensor, shape: Tensor) -> dict[str, Tensor]:
        return {name: x.expand_as(y) for name, x in zip(self._shapes, shape, strict=True)}

    def _shape_tangents(self, y: Tensor, shape: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
        """Each of those predictors' derivatives, (rows, some), and which shapes those are by."""
        ones = y.new_ones(len(y), 1)
        return {name: (ones, torch.tensor([k])) for k, name in enumerate(self._shapes)}

    @property
    def _restricted(self) -> bool:
        """Whether some linear predictors give no valid mean."""
        if self.support == "real":
            return self.link.name not in ("identity", "log")
        return self.link.low < 0 or (self.support == "binomial" and self.link.high > 1)

    # Derivatives by hand, where they are much cheaper than automatic ones. All are new tensors.

    def _shortcut(self, y: Tensor, eta: Tensor, dispersion: Tensor) -> tuple[Tensor, ...] | None:
        """The kernel, its slope and its curvature in eta."""
        return None

    def _expansion(
        self, y: Tensor, weight: Tensor, at: Arguments, names: tuple[str, ...]
    ) -> Expansion | None:
        """Of `row_kernel`, in at least the named predictors."""
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__}(link='{self.link}')"
