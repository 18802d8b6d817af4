"""Independent effects with a learnt density, around a learnt mean.

The density of a factor's first gamma is a mixture of a few normals, standardised to mean 0 and
variance 1. That can be skewed, heavy-tailed or two-moded, yet its tails end as a normal's do, so
means under a log link are finite. Any further gammas are standard normal.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ngmm.priors.base import Levels, Prior
from ngmm.priors.centre import Centre
from ngmm.priors.standard import Groups, log_normal

# A component is given by its log odds, mean and log sd relative to the first. These are the sds of
# their weak normal priors, which keep a component from closing on one group.
SHAPE_SDS = (2.0, 1.5, 1.0)
MEAN_UNIT = 4.0  # of the first component's sds: two modes that are clearly apart differ by this
_SKEWED, _HEAVY = 0.3, 0.5  # the skewness and the excess kurtosis that are worth a word
_SLIGHT = 0.01  # of the variance between groups
_DIP = 0.9  # a valley this deep, as a share of the lower peak, parts two modes


class Components(NamedTuple):
    """The normals of a mixture: (components,) each."""

    log_weights: Tensor
    means: Tensor
    sds: Tensor

    def log_density(self, x: Tensor) -> Tensor:
        each = log_normal((x[..., None] - self.means) / self.sds) - self.sds.log()
        return (self.log_weights + each).logsumexp(dim=-1)

    def moment(self, order: int) -> float:
        """Return the third or the fourth moment about zero."""
        m, v = self.means, self.sds.square()
        each = m**3 + 3 * m * v if order == 3 else m**4 + 6 * m**2 * v + 3 * v**2
        return float(self.log_weights.exp() @ each)


@dataclass(frozen=True)
class Learned(Prior):
    """Its parameters are three for each component but the first, and then the centre's."""

    count: int = 1  # of components
    centre: Centre | None = None
    level: float = 0.0  # added to every group's mean, where the other terms were held

    is_independent = True

    def start(self) -> Tensor:
        size = self.shape_size + (self.centre.size if self.centre else 0)
        return torch.zeros(size, dtype=torch.float64)

    @property
    def shape_size(self) -> int:
        return len(SHAPE_SDS) * (self.count - 1)

    @property
    def is_normal(self) -> bool:
        """Whether nothing was learnt, so that it is the standard normal."""
        return self.count == 1 and self.centre is None and not self.level

    def components(self, params: Tensor) -> Components:
        """Return the standardised mixture."""
        relative = params[: self.shape_size].view(-1, len(SHAPE_SDS))
        odds, means, log_sds = torch.nn.functional.pad(relative, (0, 0, 1, 0)).T
        weights, means, sds = odds.softmax(dim=0), MEAN_UNIT * means, log_sds.exp()
        means = means - weights @ means
        whole = (weights @ (means.square() + sds.square())).sqrt()
        return Components(odds.log_softmax(dim=0), means / whole, sds / whole)

    def penalties(self) -> Tensor:
        """Return the precision of each parameter's own normal prior."""
        found = torch.ones_like(self.start())
        found[: self.shape_size] = found.new_tensor(SHAPE_SDS * (self.count - 1)) ** -2
        return found

    def seen_outputs(self, codes: Tensor) -> Tensor:
        """Return the centre's outputs in some rows, with the level; a new group has that alone."""
        found = torch.zeros(len(codes), 1 + self.size - self.shape_size, dtype=torch.float64)
        if self.centre is not None:
            is_seen = codes < len(self.centre.seen)
            found[is_seen] = torch.from_numpy(self.centre.seen[codes[is_seen].numpy()])
        found[:, 0] += self.level
        return found

    def mean(self, params: Tensor, outputs: Tensor) -> Tensor:
        """Return the effects' mean, on the scale of the predictor, from the centre's outputs."""
        return outputs[:, 0] + outputs[:, 1:] @ params[self.shape_size :]

    def describe(self, params: Tensor) -> list[str]:
        shape = "Held-out groups support no shape but the normal."
        if self.count > 1:
            found = self.components(params)
            shape = (
                f"The learnt density {_in_words(found)}: a mixture of {self.count} normals, with "
                f"skewness {found.moment(3):.2f} and excess kurtosis {found.moment(4) - 3:.2f}."
            )
        if self.centre is None:
            return [shape, "No dependence on the groups' average inputs was learnt."]
        if self.centre.share < _SLIGHT:
            return [shape, "Any dependence on the groups' average inputs is slight."]
        mean = (
            "The effects' mean follows the groups' average inputs, most of all "
            f"{' and '.join(self.centre.names)}. In held-out groups it foretells "
            f"{self.centre.share:.0%} of their variance; the standard deviation is of the rest."
        )
        return [shape, mean]

    def levels(self, groups: Tensor, size: int, coordinates: Tensor | None) -> Levels:
        return Groups(groups, size)


def _in_words(found: Components) -> str:
    density = found.log_density(torch.linspace(-3, 3, 601, dtype=torch.float64)).exp()
    peaks = density.cummax(0).values.minimum(density.flip(0).cummax(0).values.flip(0))
    if ((density < _DIP * peaks) & (peaks > density.max() / 5)).any():
        return "has more than one mode"
    if abs(skewness := found.moment(3)) > max(_SKEWED, (found.moment(4) - 3) / 4):
        return f"is skewed to the {'right' if skewness > 0 else 'left'}"
    return "has heavy tails" if found.moment(4) - 3 > _HEAVY else "is not quite normal"
