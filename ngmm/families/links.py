"""Link functions, with the logarithms that densities need computed without overflow."""

import math

import torch
from torch import Tensor

# A mean that leaves its family's range is held at the edge, so its log density stays finite.
FLOOR = 1e-60
_LOG_CEILING = -math.log(FLOOR)


def bounded_exp(x: Tensor) -> Tensor:
    return x.clamp(max=_LOG_CEILING).exp_()


class Link:
    """A link function, which turns a mean into a linear predictor, eta.

    A family makes its own from the name that it is given, and holds it as `family.link`. Calling it
    on a tensor of means gives eta. Its methods go the other way, from a tensor of eta.

    Attributes:
        name: The link's name, such as `"logit"`.
        low: The lower bound of the means that it can give.
        high: The upper bound of those means.

    Example:
        >>> import torch, ngmm
        >>> link = ngmm.Binomial().link
        >>> eta = link(torch.tensor(0.5))
        >>> link.name, eta.item(), link.mean(eta).item(), link.slope(eta).item()
        ('logit', 0.0, 0.5, 0.25)
    """

    name: str
    low, high = -math.inf, math.inf

    def __call__(self, mean: Tensor) -> Tensor:
        raise NotImplementedError

    def mean(self, eta: Tensor) -> Tensor:
        """Return the mean, which is the inverse link of eta."""
        raise NotImplementedError

    def log_mean(self, eta: Tensor) -> Tensor:
        """Return the log of the mean, without overflow."""
        return self.mean(eta).clamp(min=FLOOR).log()

    def log_complement(self, eta: Tensor) -> Tensor:
        """Return the log of one minus the mean, without overflow."""
        return (1 - self.mean(eta)).clamp(FLOOR, 1).log()

    def slope(self, eta: Tensor) -> Tensor:
        """Return the derivative of the mean with respect to eta."""
        with torch.inference_mode(False), torch.enable_grad():
            at = eta.clone().requires_grad_()
            return torch.autograd.grad(self.mean(at).sum(), at)[0]

    def __repr__(self) -> str:
        return self.name


class Identity(Link):
    name = "identity"

    def __call__(self, mean: Tensor) -> Tensor:
        return mean

    def mean(self, eta: Tensor) -> Tensor:
        return eta


class Log(Link):
    name, low = "log", 0.0

    def __call__(self, mean: Tensor) -> Tensor:
        return mean.log()

    def mean(self, eta: Tensor) -> Tensor:
        return bounded_exp(eta)

    def log_mean(self, eta: Tensor) -> Tensor:
        return eta


class Logit(Link):
    name, low, high = "logit", 0.0, 1.0

    def __call__(self, mean: Tensor) -> Tensor:
        return mean.logit()

    def mean(self, eta: Tensor) -> Tensor:
        return eta.sigmoid()

    def log_mean(self, eta: Tensor) -> Tensor:
        return torch.nn.functional.logsigmoid(eta)

    def log_complement(self, eta: Tensor) -> Tensor:
        return self.log_mean(-eta)


class Probit(Link):
    name, low, high = "probit", 0.0, 1.0

    def __call__(self, mean: Tensor) -> Tensor:
        return torch.special.ndtri(mean)

    def mean(self, eta: Tensor) -> Tensor:
        return 0.5 * torch.erfc(-eta / math.sqrt(2))

    def log_mean(self, eta: Tensor) -> Tensor:
        return torch.special.log_ndtr(eta)

    def log_complement(self, eta: Tensor) -> Tensor:
        return self.log_mean(-eta)


class CLogLog(Link):
    name, low, high = "cloglog", 0.0, 1.0

    def __call__(self, mean: Tensor) -> Tensor:
        return (-(-mean).log1p()).log()

    def mean(self, eta: Tensor) -> Tensor:
        return -(-bounded_exp(eta)).expm1()

    def log_mean(self, eta: Tensor) -> Tensor:
        # Below -36 the mean is exp(eta) to rounding; above 6 it is 1.
        return torch.where(eta < -36, eta, self.mean(eta.clamp(-36, 6)).log())

    def log_complement(self, eta: Tensor) -> Tensor:
        return -bounded_exp(eta)


class Power(Link):
    """eta = mean ** exponent. A negative eta gives no mean, and is treated as zero."""

    def __init__(self, name: str, exponent: float) -> None:
        self.name, self.exponent = name, exponent

    def __call__(self, mean: Tensor) -> Tensor:
        return mean**self.exponent

    def mean(self, eta: Tensor) -> Tensor:
        return self.log_mean(eta).exp()

    def log_mean(self, eta: Tensor) -> Tensor:
        return eta.clamp(min=FLOOR ** min(1, abs(self.exponent))).log() / self.exponent


class Inverse(Power):
    def __init__(self) -> None:
        super().__init__("inverse", -1)

    def mean(self, eta: Tensor) -> Tensor:
        # A Gaussian mean may be negative. The other families read `log_mean`.
        return 1 / torch.where(eta.abs() < FLOOR, FLOOR, eta)


LINKS = {
    link.name: link
    for link in (
        Identity(),
        Log(),
        Logit(),
        Probit(),
        CLogLog(),
        Inverse(),
        Power("sqrt", 0.5),
        Power("inverse_squared", -2),
    )
}
