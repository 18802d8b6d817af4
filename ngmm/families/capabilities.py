"""What the rest of the package may ask of a family, so that it need never ask for its name."""

import copy
from typing import ClassVar, Self

import torch
from torch import Tensor

from ngmm.families.links import Link


class Capabilities:
    """Every answer has a default that is safe for a family of which nothing more is known.

    The docstring of `Family` says what each public attribute means.
    """

    name: ClassVar[str]
    link: Link
    fixed_dispersion: float | None = None

    # What its parameters mean
    normal_scale: ClassVar[str | None] = None
    link_gives_mean: ClassVar[bool] = True
    mean_reads_weight: ClassVar[bool] = False
    has_deviance: ClassVar[bool] = True
    needs_several_trials: ClassVar[bool] = False

    # Its neighbours, by their names in `lookup.FAMILIES`
    overdispersed_family: ClassVar[str | None] = None
    heavier_family: ClassVar[str | None] = None
    limit_family: ClassVar[str | None] = None
    limit_parameter: ClassVar[str] = "a variance"

    # What fitting must allow for
    needs_resistant_start: ClassVar[bool] = False
    has_log_series_limit: ClassVar[bool] = False
    is_hurdle: ClassVar[bool] = False
    _multimodal = False  # whether a group's posterior may have several modes, or heavy tails

    @property
    def prose_name(self) -> str:
        """The family's name as it stands in a sentence."""
        return self.name.replace("_", " ")

    @property
    def is_dispersed(self) -> bool:
        """Whether the family has a dispersion at all, be it estimated or given."""
        return self.fixed_dispersion != 1

    @property
    def shape_values(self) -> dict[str, float]:
        """This dict holds the known shapes by name, such as Student's `df`."""
        return {}

    @property
    def levels_off(self) -> bool:
        """Whether a row's likelihood has a plateau, which can give a posterior a second peak."""
        return self._multimodal

    # Fast paths. A subclass may have changed the density, so it inherits none of these.

    @property
    def is_linear_gaussian(self) -> bool:
        """Whether the response is the linear predictor plus normal noise."""
        return False

    @property
    def is_loglinear_poisson(self) -> bool:
        """Whether the kernel is y eta - exp(eta), which separates over the axes of a grid."""
        return False

    @property
    def constant_reads_response(self) -> bool:
        """Whether `row_constant` depends on y. If it does not, one row's serves for all."""
        return True

    def chance_variance(self, mean: Tensor, dispersion: Tensor) -> Tensor:
        """Return the variance between rows of the chance that a row's trials share."""
        return torch.zeros_like(mean)

    def shape_notes(self) -> list[str]:
        """Return a note for each known shape that lies at an end of its range."""
        return []

    def with_categories(self, categories: int) -> Self:
        """Return the family for a response of so many ordered categories, or of none."""
        return self

    def cut_predictors(self) -> dict[str, Tensor]:
        """Return the known thresholds, in order, as predictors. Most families have none."""
        return {}

    def at_estimates(self, shape: Tensor, dispersion: float | None) -> Self:
        """Return a copy that shows the fitted shapes, and the dispersion if the rows share one."""
        return copy.copy(self._given(shape))

    def contains(self, other: "Capabilities") -> bool:
        """Return whether the other family is this one, a special case of it, or its limit."""
        if self.link.name != other.link.name:
            return False
        if type(self) is type(other):  # Values that were given here must be the other's too.
            given = {k: x for k, x in vars(self).items() if isinstance(x, int | float | str)}
            return all(getattr(other, name, None) == x for name, x in given.items())
        is_free = self.fixed_dispersion is None and not self.shape_values
        # A subclass of either may have changed the density, and so the limit.
        is_declared = "limit_family" in vars(type(self)) and "name" in vars(type(other))
        return is_free and is_declared and self.limit_family == other.name

    def _given(self, shape: Tensor) -> Self:
        """Return the family with its shapes known, so that it reads no predictor for them."""
        return self
