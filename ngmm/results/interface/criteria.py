"""The figures by which any fit is judged."""

from abc import ABC, abstractmethod

from ngmm.fitting.estimate import Solution
from ngmm.formula import Encoder
from ngmm.results.record.fit import information_criteria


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
        return information_criteria(self.llf, self.edf, self.nobs)[0]

    @property
    def bic(self) -> float:
        return information_criteria(self.llf, self.edf, self.nobs)[1]

    @property
    def n_groups(self) -> dict[str, int]:
        return {group: len(labels) for group, labels in self._encoder.layout.groups.items()}
