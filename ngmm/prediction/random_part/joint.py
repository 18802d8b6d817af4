"""A row's random parts, where its zero part or its dispersion has random effects too.

A seen group of an exact fit is summed over its own posterior. Every other row's parts are jointly
normal: the further ones are then integrated out given the main one, which is left to step 2.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from ngmm.families.arguments import DISPERSION, MAIN, ZERO
from ngmm.likelihood.grids.rules import normal_nodes
from ngmm.prediction.effects.base import Posteriors
from ngmm.prediction.random_part.rows import normal_moments

# Of some tasks, their main random parts, and the further ones by name: (tasks, points) each.
JointFunction = Callable[..., Tensor]

_NODES = {DISPERSION: 24, ZERO: 48}


@dataclass(frozen=True)
class JointParts:
    parts: tuple[str, ...]  # the main one, then any dispersion, then any zero part
    loadings: tuple[Tensor, ...]  # (rows, parts, rank) a factor
    codes: tuple[Tensor, ...]
    posteriors: Posteriors | None
    mean: Tensor  # (rows, parts)
    root: Tensor  # (rows, parts, parts) the lower Cholesky factor of the covariance

    @classmethod
    def of(
        cls,
        loadings: dict[str, tuple[Tensor, ...]],
        codes: tuple[Tensor, ...],
        posteriors: Posteriors | None,
    ) -> "JointParts":
        """`loadings` has each predictor's, with zeros for the effects of the others."""
        parts = cls.ordered(loadings)
        stacked = tuple(torch.stack(z, dim=1) for z in zip(*map(loadings.get, parts), strict=True))  # type: ignore[arg-type]

        @cache
        def moments(*which: int) -> tuple[Tensor, Tensor]:
            return normal_moments(
                posteriors, [z[:, list(which)].sum(dim=1) for z in stacked], codes
            )

        mean = torch.stack([moments(k)[0] for k in range(len(parts))], dim=1)
        covariance = covariances(lambda *which: moments(*which)[1], len(parts))
        return cls(parts, stacked, codes, posteriors, mean, torch.linalg.cholesky_ex(covariance).L)

    @staticmethod
    def ordered(parts: Collection[str]) -> tuple[str, ...]:
        return tuple(part for part in (MAIN, DISPERSION, ZERO) if part in parts)

    def is_normal(self, rows: Tensor) -> Tensor:
        """Whether that is the fit's own posterior, and no further approximation."""
        found = torch.ones_like(rows, dtype=torch.bool)
        if self.posteriors is not None and self.posteriors.is_exact:
            for codes, moments in zip(self.codes, self.posteriors.moments, strict=True):
                found &= codes[rows] >= len(moments.mean)
        return found

    def exact(self, rows: Tensor, log: JointFunction) -> Tensor:
        """The log expectation over exact posteriors; NaN for the rows that have none."""
        if self.posteriors is None or not len(rows):
            return torch.full_like(self.mean[rows, 0], torch.nan)

        def function(at: Tensor, u: Tensor) -> Tensor:
            return log(at, u[:, 0], **dict(zip(self.parts[1:], u.unbind(1)[1:], strict=True))).exp()

        loadings, codes = ([x[rows] for x in each] for each in (self.loadings, self.codes))
        return self.posteriors.expect_jointly(loadings, codes, function).log()

    def given_main(self, rows: Tensor, zero: Tensor | None, log: JointFunction) -> JointFunction:
        """`log` as a function of the main part alone. `zero` is the zero part's fixed part.

        Whatever is averaged is linear in the chance of a zero, so that chance is averaged first.
        """

        def averaged(at: Tensor, u: Tensor) -> Tensor:
            mean, root = self.mean[rows[at], :, None], self.root[rows[at], :, :, None]
            centre = mean + root[:, :, 0] * ((u - mean[:, 0]) / root[:, 0, 0])[:, None]
            total = torch.full_like(u, -torch.inf)
            nodes = normal_nodes(_NODES[DISPERSION] if DISPERSION in self.parts else 1)
            for x, weight in np.transpose(nodes).tolist():
                shifts = dict(
                    zip(self.parts[1:], (centre + x * root[:, :, 1]).unbind(1)[1:], strict=True)
                )
                if zero is not None and ZERO in shifts:
                    fixed = zero[rows[at], None]
                    shifts[ZERO] = _mean_logit(fixed + shifts[ZERO], root[:, -1, -1]) - fixed
                total = total.logaddexp(log(at, u, **shifts) + np.log(weight))
            return total

        return averaged


def covariances(variance_of_sum: Callable[..., Tensor], count: int) -> Tensor:
    """(rows, parts, parts), from the variances of the parts and of their sums in pairs."""
    variance = torch.stack([variance_of_sum(k) for k in range(count)], dim=1)
    covariance = (variance * (1 + 1e-12) + 1e-30 * (count > 1)).diag_embed()
    for a, b in combinations(range(count), 2):
        across = (variance_of_sum(a, b) - variance[:, a] - variance[:, b]) / 2
        most = (variance[:, a] * variance[:, b]).sqrt()
        covariance[:, a, b] = covariance[:, b, a] = across.clamp(-most, most)
    return covariance


def _mean_logit(centre: Tensor, sd: Tensor) -> Tensor:
    """The logit of the mean chance, where the logit is normal."""
    logits = [
        (centre + x * sd, weight) for x, weight in np.transpose(normal_nodes(_NODES[ZERO])).tolist()
    ]
    chance, rest = (sum(w * (sign * z).sigmoid() for z, w in logits) for sign in (1, -1))
    return torch.as_tensor(chance / rest).log().clamp(-700, 700)
