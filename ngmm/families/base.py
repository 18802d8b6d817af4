"""What a family has to say about itself."""

import copy
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ngmm.families.links import LINKS, Link, bounded_exp
from ngmm.formula.design import Support


class Family:
    """A response distribution and its link.

    A row's log density is `weight * log_kernel + log_constant`. Both are elementwise torch
    expressions that broadcast; their derivatives are taken automatically.
    """

    name: ClassVar[str]
    support: ClassVar[Support] = "real"
    default_link: ClassVar[str] = "identity"
    fixed_dispersion: float | None = None  # None where it is estimated

    def __init__(self, link: str | None = None) -> None:
        name = self.default_link if link is None else link
        if not isinstance(name, str) or name.lower() not in LINKS:
            raise ValueError(f"link must be one of {', '.join(LINKS)}, not {name!r}.")
        self.link: Link = LINKS[name.lower()]
        if self.link.high == 1 and self.support != "binomial":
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

    def distribution(self, mean: np.ndarray, weight: np.ndarray, dispersion: float) -> Any:
        """The response as a frozen `scipy.stats` distribution; a binomial's as successes."""
        raise NotImplementedError

    def log_density(self, y: Tensor, eta: Tensor, weight: Tensor, dispersion: Tensor) -> Tensor:
        """With every constant. A binomial `y` is the proportion of `weight` trials."""
        constant = self.log_constant(y, weight, dispersion)
        return weight * self.log_kernel(y, eta, dispersion) + constant

    def mean(self, eta: Tensor) -> Tensor:
        """The inverse link, held within the family's range."""
        if self.support == "real":
            return self.link.mean(eta)
        mean = bounded_exp(self.link.log_mean(eta))
        return mean.clamp(max=1) if self.support == "binomial" else mean

    @property
    def _restricted(self) -> bool:
        """Whether some linear predictors give no valid mean."""
        if self.support == "real":
            return self.link.name not in ("identity", "log")
        return self.link.low < 0 or (self.support == "binomial" and self.link.high > 1)

    def _shortcut(self, y: Tensor, eta: Tensor, dispersion: Tensor) -> tuple[Tensor, ...] | None:
        """The kernel, its slope and its curvature as new tensors, where they are cheap by hand."""
        return None

    def _dispersion_shortcut(
        self, y: Tensor, eta: Tensor, dispersion: Tensor
    ) -> tuple[Tensor, ...] | None:
        """As `_shortcut`, for the first three results of `derivatives.kernel_in_dispersion`."""
        return None

    def _fitted(self, dispersion: float) -> Self:
        """The family as results show it."""
        return copy.copy(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(link='{self.link}')"
