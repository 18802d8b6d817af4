"""The Bayes predictive of some rows: p(y) = E p(y | f + u), over each row's random part u."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ngmm.errors import DataWarning, warn
from ngmm.families.arguments import ZERO
from ngmm.prediction.numerics.batches import where
from ngmm.prediction.numerics.integrand import Integrand
from ngmm.prediction.predictive.response import ConditionalResponse
from ngmm.prediction.random_part.joint import JointFunction, JointParts
from ngmm.prediction.random_part.rows import RandomParts
from ngmm.priors.standard import log_normal

_RARE = -6.0  # a normal score; thinner tails reach beyond what is tabulated


@dataclass(frozen=True)
class Mixture:
    response: ConditionalResponse
    fixed: Tensor
    random: RandomParts
    joint: JointParts | None = None  # with further random parts; `random` is then its normal margin

    @cached_property
    def centre(self) -> Tensor:
        return self.fixed + self.random.mean

    @cached_property
    def mean(self) -> Tensor:
        """On the scale of the family's mean, so a binomial row's is a probability."""
        response, variance = self.response, self.random.variance
        plain = response.mean(torch.arange(len(variance)), self.centre[:, None])[:, 0]
        if response.is_linear:
            return plain
        known = self._is_sure
        if (
            self.joint is None
            and (closed := response.normal_mean(self.centre, variance)) is not None
        ):
            plain, known = closed, self.random.is_normal

        def size(rows: Tensor, eta: Tensor, **shifts: Tensor) -> Tensor:
            return response.mean(rows, eta, **shifts).abs()

        rows = where(~known)
        plain[rows] = self._moment(rows, size, "mean") * plain[rows].sign()
        return (
            plain.clamp(max=1) if response.is_binomial and response.which != "dispersion" else plain
        )

    @cached_property
    def variance(self) -> Tensor:
        """On the same scale."""
        response, mean = self.response, self.mean
        result = response.variance(torch.arange(len(mean)), self.centre[:, None])[:, 0]
        if self._is_normal:
            return result + self.random.variance
        is_binary = (response.weight == 1) & response.is_binomial
        result = result.where(~is_binary, mean * (1 - mean)).masked_fill(mean.isnan(), torch.nan)
        rows = where(~self._is_sure & ~is_binary & result.isfinite())

        def square(rows: Tensor, eta: Tensor, **shifts: Tensor) -> Tensor:
            gap = response.mean(rows, eta, **shifts) - mean[rows, None]
            return response.variance(rows, eta, **shifts) + gap.square()

        result[rows] = self._moment(rows, square, "variance")
        return result

    def logp(self, rows: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """For possible values of y. Also says which results are only approximate."""
        if self._is_normal:
            sd = self.variance[rows].sqrt()
            value = log_normal((y - self.centre[rows]) / sd) - sd.log()
            return value, torch.zeros_like(rows, dtype=torch.bool)
        return self._log_expect(
            rows,
            lambda at, eta, **shifts: self.response.log_density(rows[at], y[at], eta, **shifts),
            *self.response.focus(rows, y),
        )

    def score(self, rows: Tensor, y: Tensor, target: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The normal quantile of P(Y <= y), which keeps its precision in both tails.

        A score that is far from its `target` may be rough, but is on the right side of it.
        """
        doubtful = torch.zeros_like(rows, dtype=torch.bool)
        if self._is_normal:
            return (y - self.centre[rows]) / self.variance[rows].sqrt(), doubtful
        least, most = (end[rows] for end in self.response.ends())
        y = y.floor() if self.response.is_discrete else y
        under = y < least if self.response.is_discrete or self.response.has_atom else y <= least
        result = torch.full_like(y, torch.inf).masked_fill(under, -torch.inf)
        inside = where(~under & (y < most))
        typical = self.response.log_tail(
            rows[inside], y[inside], self.centre[rows[inside], None], upper=False
        )
        high = typical[:, 0] > math.log(0.5)
        for upper, at in ((False, inside[~high]), (True, inside[high])):
            tail = (
                None
                if target is None
                else torch.special.log_ndtr(-target[at] if upper else target[at])
            )
            found, doubtful[at] = self._tail_score(rows[at], y[at], upper, tail)
            result[at] = -found if upper else found
        return result, doubtful

    def _tail_score(
        self, rows: Tensor, y: Tensor, upper: bool, threshold: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        from scipy.special import ndtri_exp

        value, doubtful = self._log_expect(
            rows,
            lambda at, eta, **shifts: self.response.log_tail(rows[at], y[at], eta, upper, **shifts),
            *self.response.focus(rows, y),
            threshold,
            cheap=self.response.is_binary,
        )
        score = torch.from_numpy(ndtri_exp(value.clamp(max=-1e-17).numpy()))
        return score, doubtful & (score > _RARE)

    @property
    def _is_normal(self) -> bool:
        return self.response.is_normal and self.joint is None and bool(self.random.is_normal.all())

    @property
    def _is_sure(self) -> Tensor:
        """The rows that have no random part."""
        return (self.random.variance == 0) & (self.joint is None)

    def _moment(self, rows: Tensor, function: JointFunction, name: str) -> Tensor:
        """The expectation of a positive function of the rows and of their predictors."""
        response, centre = self.response, self.centre[rows]
        has_pole = response.link.name.startswith("inverse") and not self.response.is_binomial
        # A probability turns from 0 to 1 around 0, however widely the effects are spread.
        width = torch.full_like(centre, 1.0 if response.link.high == 1 else torch.inf)
        turn = torch.zeros_like(centre) if response.link.high == 1 else centre

        def expect(nearest: float) -> Tensor:
            def log(at: Tensor, eta: Tensor, **shifts: Tensor) -> Tensor:
                if has_pole:
                    eta = (eta / centre[at, None]).clamp(min=nearest) * centre[at, None]
                return function(rows[at], eta, **shifts).log()

            value, doubtful = self._log_expect(rows, log, turn, width)
            report(doubtful & (not has_pole))
            return value.exp()

        value = expect(1e-3)
        if has_pole:
            # The number is worth giving only if it does not depend on how near the pole we go.
            stable = (expect(1e-2) / value - 1).abs() < 1e-3
            stable &= (centre > 0) | (response.support == "real")
            if not stable.all():
                warn(
                    f"The {name} is NaN for {int((~stable).sum()):,} of {len(self.fixed):,} rows. "
                    f"Under the {response.link} link it does not exist where the random effects "
                    "can take the linear predictor to 0. Use the median, predictive(...).ppf(0.5), "
                    "or effects='zero', or refit with link='log'.",
                    DataWarning,
                )
            value = value.masked_fill(~stable, torch.nan)
        return value

    def _log_expect(
        self,
        rows: Tensor,
        log: JointFunction,
        centre: Tensor,
        width: Tensor,
        threshold: Tensor | None = None,
        cheap: bool = True,
    ) -> tuple[Tensor, Tensor]:
        """`log` and `centre` are in terms of the linear predictor."""
        fixed = self.fixed[rows]

        def of_random(at: Tensor, u: Tensor, **shifts: Tensor) -> Tensor:
            return log(at, fixed[at, None] + u, **shifts)

        integrand = Integrand(of_random, centre - fixed, width, threshold, cheap)
        value, doubtful = torch.empty_like(fixed), torch.zeros_like(rows, dtype=torch.bool)
        left = torch.arange(len(rows))
        if joint := self.joint:
            value = joint.exact(rows, of_random)
            left = where(value.isnan())
            averaged = joint.given_main(rows, self.response.others.get(ZERO), of_random)
            integrand, doubtful = (
                replace(integrand, log=averaged),
                value.isnan() & ~joint.is_normal(rows),
            )
        for distribution, at, places in self.random.split(rows[left]):
            value[left[at]], rough = distribution.log_expect(places, integrand.take(left[at]))
            doubtful[left[at]] |= rough
        return value, doubtful


def report(doubtful: Tensor) -> None:
    if doubtful.any():
        warn(
            f"The result is approximate for {int(doubtful.sum()):,} rows, which lie far from their "
            "groups' training rows or say more than a stored posterior can resolve. Check their "
            "inputs. A fit that holds its training rows is exact over a wider range than one saved "
            "with data=False or made on Dask.",
            DataWarning,
        )
