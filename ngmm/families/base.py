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
    """A response's distribution and its link. Subclass it to add a family of your own.

    A row's log density is `weight * log_kernel + log_constant`. Write both with elementwise torch
    operations that broadcast, and ngmm takes their derivatives. Add `variance`, and `distribution`
    for predictive intervals, simulation and checks. A family that has shape parameters, or whose
    weight is more than a multiplier, overrides `row_kernel` and `row_constant` instead. Every other
    member has a safe default.

    In the methods, `y` is the response, `eta` the linear predictor, and `weight` the row's variance
    weight or number of trials. `at` holds all of a row's predictors, among them `at.eta` and
    `at.dispersion`. All are tensors, except in `distribution`.

    Args:
        link: The link's name. By default it is `default_link`.

    Attributes:
        name: The family's name, which a subclass must set.
        link: The `Link`.
        support: The values that the response may take, against which the data are checked. It is
            `"real"`, `"positive"`, `"nonnegative"`, `"unit"` (strictly between 0 and 1), `"count"`,
            `"binomial"` or `"ordinal"`.
        default_link: The name of the link that is used if none is given.
        fixed_dispersion: None if the dispersion is estimated, and otherwise its value. Set it to
            1.0 in a family that has none.
        normal_scale: `"response"` or `"log"` if the response is normal on that scale, and otherwise
            None.
        link_gives_mean: False if the mean also depends on the dispersion or the shapes.
        mean_reads_weight: Whether the mean depends on the row's weight.
        has_deviance: Whether the kernel is greatest where the mean equals y. If it is not,
            `cross_validate` reports `rmse`.
        needs_several_trials: Whether it takes rows of several trials to tell the dispersion from
            the mean.
        overdispersed_family: The name of a built-in family that has the dispersion which this one
            lacks, for `check` to advise.
        heavier_family: The name of a built-in family with heavier tails, for `check` to advise.
        limit_family: The name of the family that this one becomes when `limit_parameter` reaches
            its boundary. `compare` then tests one against the other.
        limit_parameter: What the notes of `compare` call that parameter.
        needs_resistant_start: Whether outliers spoil the mean and variance as starting values.
        has_log_series_limit: Whether the family, truncated at zero, tends to the log-series
            distribution as its dispersion grows.
        is_hurdle: Whether zeros and other values have separate likelihoods.

    Example:
        >>> import scipy.stats, ngmm
        >>> class Exponential(ngmm.families.Family):
        ...     name, support, default_link = "exponential", "positive", "log"
        ...     fixed_dispersion = 1.0
        ...
        ...     def log_kernel(self, y, eta, dispersion):
        ...         return -self.link.log_mean(eta) - y / self.mean(eta)
        ...
        ...     def variance(self, mean, dispersion):
        ...         return mean**2
        ...
        ...     def distribution(self, mean, weight, dispersion):
        ...         return scipy.stats.expon(scale=mean)
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> ngmm.glmm("Reaction ~ Days", sleep, Exponential()).params.round(2).tolist()
        [5.54, 0.04]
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
        """Return the part of the log density that depends on eta, at a weight of 1."""
        raise NotImplementedError

    def log_constant(self, y: Tensor, weight: Tensor, dispersion: Tensor) -> Tensor:
        """Return the rest of the log density, at the row's weight. By default it is zero."""
        return torch.zeros_like(y)

    def variance(self, mean: Tensor, dispersion: Tensor) -> Tensor:
        """Return the variance of a response that has this mean, and a weight of 1."""
        raise NotImplementedError

    def distribution(self, mean: np.ndarray, weight: np.ndarray, dispersion: Any) -> Any:
        """Return the response's distribution, as a frozen one of `scipy.stats`.

        A binomial's is that of the successes. The mean and the weight are arrays. The dispersion is
        a float, or an array if it has a formula.
        """
        raise NotImplementedError

    def log_density(self, y: Tensor, eta: Tensor, weight: Tensor, dispersion: Tensor) -> Tensor:
        """Return the whole log density. A binomial `y` is a proportion of `weight` trials."""
        return self.row_density(y, weight, Arguments(main=eta, dispersion=dispersion))

    def mean(self, eta: Tensor) -> Tensor:
        """Return the inverse link of eta, held within the family's range."""
        if self.support == "real":
            return self.link.mean(eta)
        mean = bounded_exp(self.link.log_mean(eta))
        return mean.clamp(max=1) if self.support == "binomial" else mean

    @property
    def without_zero_part(self) -> "Family":
        """This is the family inside a zero part, or the family itself if it has no such part."""
        return self

    # The same, given any number of predictors. The rest of the package calls these.

    def row_kernel(self, y: Tensor, weight: Tensor, at: Arguments) -> Tensor:
        """Return the kernel, given all of a row's predictors. By default it is `log_kernel`."""
        return self.log_kernel(y, at.eta, at.dispersion)

    def row_constant(self, y: Tensor, weight: Tensor, at: Arguments) -> Tensor:
        """Return the rest of the log density, which may read any predictor but eta."""
        return self.log_constant(y, weight, at.dispersion)

    def row_density(self, y: Tensor, weight: Tensor, at: Arguments) -> Tensor:
        """Return the whole log density, from `row_kernel`, the weight and `row_constant`."""
        kernel = self.row_kernel(y, weight, at)
        kernel = weight * kernel if self._weight_multiplies else kernel
        return kernel + self.row_constant(y, weight, at)

    def row_mean(self, weight: Tensor, at: Arguments) -> Tensor:
        """Return each row's expected response. A binomial's is a proportion."""
        return self.mean(at.eta)

    def row_variance(self, weight: Tensor, at: Arguments) -> Tensor:
        """Return the variance of each row's response at its weight, in the units of `row_mean`."""
        return self.variance(self.mean(at.eta), at.dispersion) / weight

    def row_distribution(self, weight: Tensor, at: Arguments) -> Any:
        """Return each row's distribution, with scipy's `cdf`, `sf`, `ppf` and `rvs`."""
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
