"""One group's marginal likelihood by scipy, as an answer that owes nothing to ngmm."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import integrate, optimize, special

import ngmm

LOG_ROOT_2PI = np.log(2 * np.pi) / 2
DENSITIES = {
    "gaussian": lambda y, eta: -((y - eta) ** 2) / 2 - LOG_ROOT_2PI,
    "probit": lambda y, eta: special.log_ndtr((2 * y - 1) * eta),
    "binomial": lambda y, eta: special.log_expit((2 * y - 1) * eta),
    "poisson": lambda y, eta: y * eta - np.exp(eta) - special.gammaln(y + 1),
}


@dataclass(frozen=True)
class Group:
    """Rows with the linear predictor `fixed + sd * effect`, for a standard normal effect."""

    family: str
    y: np.ndarray
    fixed: np.ndarray
    sd: float

    def log_integrand(self, effect: float) -> float:
        rows = DENSITIES[self.family](self.y, self.fixed + self.sd * effect)
        return rows.sum() - effect**2 / 2 - LOG_ROOT_2PI

    def loglik(self) -> float:
        mode = optimize.minimize_scalar(lambda effect: -self.log_integrand(effect)).x
        return np.logaddexp(self._log_tail(mode, -1), self._log_tail(mode, 1))

    def log_truncation_error(self, limit: float) -> float:
        """log(log I - log I_M), from the tails themselves, so that it holds far below rounding."""
        outside = np.logaddexp(self._log_tail(-limit, -1), self._log_tail(limit, 1)) - self.loglik()
        return outside if outside < -30 else np.log(-np.log1p(-np.exp(outside)))

    def bound(self, limit: float) -> float:
        """Theorem 1 with its constant: the prior's tails, times the most the rows can add."""
        most = -len(self.y) * LOG_ROOT_2PI if self.family == "gaussian" else 0.0
        inside = self.loglik() - np.exp(self.log_truncation_error(limit))
        return 2 / limit * np.exp(most - inside - limit**2 / 2 - LOG_ROOT_2PI)

    def exponent(self) -> float:
        """The paper's exact C in an error of order exp(-C M²), for Gaussian and probit rows."""
        rows = len(self.y) if self.family == "gaussian" else min(sum(self.y), sum(1 - self.y))
        return (1 + rows * self.sd**2) / 2

    def _log_tail(self, start: float, side: int) -> float:
        top = self.log_integrand(start)

        def height(distance: float) -> float:
            return np.exp(self.log_integrand(start + side * distance) - top)

        # The break points let quad find a peak of any width.
        breaks = np.geomspace(1e-3, 10, 9)
        area = integrate.quad(height, 0, 15, points=breaks, epsabs=0, epsrel=1e-11, limit=200)[0]
        return top + np.log(area)


def ngmm_loglik(groups: list[Group], method: object) -> np.ndarray:
    """The same log-likelihoods by ngmm, for groups of one family."""
    family = ngmm.Binomial(link="probit") if groups[0].family == "probit" else groups[0].family
    codes = np.repeat(np.arange(len(groups)), [len(group.y) for group in groups])
    y = np.concatenate([group.y for group in groups]).astype(float)
    fixed = np.concatenate([group.fixed for group in groups])
    loadings = np.array([[group.sd] for group in groups])[codes]
    tensors = map(torch.from_numpy, (y, fixed, loadings, codes))
    return ngmm.marginal_loglik(*tensors, family, method=method).numpy()
