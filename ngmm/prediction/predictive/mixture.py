"""The Bayes predictive of some rows: p(y) = E p(y | f + u), over each row's random part u."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ngmm.errors import DataWarning, warn
from ngmm.prediction.numerics.batches import where
from ngmm.prediction.numerics.integrand import Integrand
from ngmm.prediction.numerics.logsplines import log_normal
from ngmm.prediction.numerics.trapezoid import LogFunction
from ngmm.prediction.predictive.response import Response
from ngmm.prediction.random_part.rows import RandomParts

_RARE = -6.0  # a normal score; thinner tails reach beyond what is tabulated


@dataclass(frozen=True)
class Mixture:
    response: Response
    fixed: Tensor
    random: RandomParts

    @cached_property
    def centre(self) -> Tensor:
        return self.fixed + self.random.mean

    @cached_property
    def mean(self) -> Tensor:
        """On the scale of the family's mean, so a binomial row's is a probability."""
        response, variance = self.response, self.random.variance
        plain, known = response.mean(self.centre), variance == 0
        if response.is_linear:
            return plain
        if (closed := response.normal_mean(self.centre, variance)) is not None:
            plain, known = closed, self.random.is_normal
        rows = where(~known)
        plain[rows] = self._moment(rows, lambda _, mean: mean.abs(), "mean") * plain[rows].sign()
        return plain.clamp(max=1) if self.response.is_binomial else plain

    @cached_property
    def variance(self) -> Tensor:
        """On the same scale."""
        response, mean = self.response, self.mean
        every = torch.arange(len(mean))
        result = response.variance(every, mean[:, None])[:, 0]
        if self._is_normal:
            return result + self.random.variance
        rows = where((self.random.variance != 0) & ~mean.isnan())
        if response.is_binomial:
            rows = rows[response.weight[rows] != 1]

        def square(rows: Tensor, given: Tensor) -> Tensor:
            return response.variance(rows, given) + (given - mean[rows, None]).square()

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
            lambda at, eta: self.response.log_density(rows[at], y[at], eta),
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
        under = y < least if self.response.is_discrete else y <= least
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
            lambda at, eta: self.response.log_tail(rows[at], y[at], eta, upper),
            *self.response.focus(rows, y),
            threshold,
            cheap=self.response.is_binary,
        )
        score = torch.from_numpy(ndtri_exp(value.clamp(max=-1e-17).numpy()))
        return score, doubtful & (score > _RARE)

    @property
    def _is_normal(self) -> bool:
        return self.response.is_normal and bool(self.random.is_normal.all())

    def _moment(
        self, rows: Tensor, function: Callable[[Tensor, Tensor], Tensor], name: str
    ) -> Tensor:
        """The expectation of a positive function of the rows and of their conditional means."""
        response, centre = self.response, self.centre[rows]
        has_pole = response.link.name.startswith("inverse") and not self.response.is_binomial
        # A probability turns from 0 to 1 around 0, however widely the effects are spread.
        width = torch.full_like(centre, 1.0 if response.link.high == 1 else torch.inf)
        turn = torch.zeros_like(centre) if response.link.high == 1 else centre

        def expect(nearest: float) -> Tensor:
            def log(at: Tensor, eta: Tensor) -> Tensor:
                if has_pole:
                    eta = (eta / centre[at, None]).clamp(min=nearest) * centre[at, None]
                return function(rows[at], response.mean(eta)).log()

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
        log: LogFunction,
        centre: Tensor,
        width: Tensor,
        threshold: Tensor | None = None,
        cheap: bool = True,
    ) -> tuple[Tensor, Tensor]:
        """`log` and `centre` are in terms of the linear predictor."""
        fixed = self.fixed[rows]
        integrand = Integrand(
            lambda at, u: log(at, fixed[at, None] + u), centre - fixed, width, threshold, cheap
        )
        value, doubtful = torch.empty_like(fixed), torch.zeros_like(rows, dtype=torch.bool)
        for distribution, at, places in self.random.split(rows):
            value[at], doubtful[at] = distribution.log_expect(places, integrand.take(at))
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
