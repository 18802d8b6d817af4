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
        """The model's main formula, as text.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.formula
            'Reaction ~ Days + (1 | Subject)'
        """
        return self._encoder.formula

    @property
    def llf(self) -> float:
        """The marginal log-likelihood, with every constant included.

        Under `reml=True` it is the restricted log-likelihood.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> round(fit.llf, 1)
            -897.0
        """
        return self._solution.loglik

    @property
    def llf_error(self) -> float:
        """An estimate of how far `llf` may be from the exact integral over the random effects.

        It is 0 for a closed form, and NaN where it is unknown, as under Laplace's approximation.

        Example:
            >>> import ngmm
            >>> seizures = ngmm.datasets.load("epilepsy")
            >>> fit = ngmm.glmm("y ~ lbase + trt + (1 | subject)", seizures, "nbinom2")
            >>> bool(fit.llf_error < 0.001)
            True
        """
        return self._solution.error

    @property
    def method(self) -> str:
        """The name of the method that integrated over the random effects.

        It is `"closed-form"`, `"ode"`, `"quadrature"`, `"ep"` (expectation propagation) or
        `"laplace"`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.method
            'closed-form'
        """
        return self._solution.method

    @property
    def converged(self) -> bool:
        """Whether the fit reached a maximum. If it did not, the summary says why.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.converged
            True
        """
        return self._solution.converged

    @property
    def edf(self) -> float:
        """The effective number of parameters, with the variances and the dispersion included.

        For a linear model this is a plain count. A network counts for less than its number of
        weights, because they are penalised.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> float(fit.edf)
            4.0
        """
        return self._solution.edf

    @property
    def aic(self) -> float:
        """Akaike's information criterion, `-2 * llf + 2 * edf`. Less is better.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> round(fit.aic)
            1802
        """
        return information_criteria(self.llf, self.edf, self.nobs)[0]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, `-2 * llf + log(nobs) * edf`. Less is better.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> round(fit.bic)
            1815
        """
        return information_criteria(self.llf, self.edf, self.nobs)[1]

    @property
    def n_groups(self) -> dict[str, int]:
        """The number of groups of each grouping factor, as a dict.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.n_groups
            {'Subject': 18}
        """
        return {group: len(labels) for group, labels in self._encoder.layout.groups.items()}
