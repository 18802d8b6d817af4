"""The figures by which any fit is judged."""

import math
from abc import ABC, abstractmethod

from ngmm.fitting.estimate import Solution
from ngmm.formula import Encoder


class Criteria(ABC):
    _solution: Solution
    _encoder: Encoder

    @property
    @abstractmethod
    def nobs(self) -> float: ...

    @property
    def formula(self) -> str:
        return self._encoder.formula

    @property
    def llf(self) -> float:
        """The marginal log-likelihood, with every constant; under REML, the restricted one."""
        return self._solution.loglik

    @property
    def llf_error(self) -> float:
        """The estimated integration error in `llf`: 0 for a closed form, NaN where unknown."""
        return self._solution.error

    @property
    def method(self) -> str:
        """The integrator that ran."""
        return self._solution.method

    @property
    def converged(self) -> bool:
        return self._solution.converged

    @property
    def edf(self) -> float:
        """The effective number of parameters, variances included."""
        return self._solution.edf

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * self.edf

    @property
    def bic(self) -> float:
        return -2 * self.llf + math.log(self.nobs) * self.edf

    @property
    def n_groups(self) -> dict[str, int]:
        return {group: len(labels) for group, labels in self._encoder.layout.groups.items()}
