"""A fit's variances and random effects."""

import math
from functools import cached_property
from typing import Any

import pandas as pd

from ngmm.families.arguments import DISPERSION
from ngmm.results.interface.estimates import Estimates
from ngmm.results.variances import shares
from ngmm.results.variances.covariances import effect_covariances
from ngmm.results.variances.processes import process_table
from ngmm.results.variances.residuals import residual_cov


class Variances(Estimates):
    """The members of the results that describe what varies between groups and within them."""

    @property
    def singular(self) -> bool:
        """Whether a random effect's variance is estimated as zero, or a correlation as 1 or -1.

        Example:
            >>> import ngmm
            >>> ngmm.glmm("Yield ~ (1 | Batch)", ngmm.datasets.load("dyestuff2")).singular
            True
        """
        return self._fit.estimate.singular

    @property
    def scale(self) -> float:
        """The residual variance of a Gaussian model, or another family's dispersion.

        It is 1 for the binomial and for counts; a negative binomial's dispersion is `family.alpha`.
        In other families it is NaN if the dispersion has a formula.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> round(fit.scale**0.5, 1)
            30.9
        """
        if self._fit.model.family.support == "count":
            return 1.0
        return math.nan if DISPERSION in self._fit.model.parts else self._fit.dispersion

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """The covariance matrix of the linear random effects, as a dict of frames by factor.

        For the size of an effect `(nn(z) | g)`, use `random_sd`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> round(float(fit.cov_re["Subject"].loc["Intercept", "Intercept"]) ** 0.5, 1)
            36.0
        """
        return effect_covariances(self._fit)

    @property
    def processes(self) -> pd.DataFrame:
        """A row for each `ar1`, `ou` or `matern` term, with its `sd`, `rho`, `range` and `nu`.

        A range is in the coordinates' units: days for dates, and kilometres with `sphere=True`.
        With `scale=nn(z)`, `sd` is the root mean square over the rows.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + ar1(Days | Subject)", sleep)
            >>> fit.processes["rho"].round(1).to_dict()
            {'ar1(Days | Subject)': 0.9}
        """
        return process_table(self._fit)

    @property
    def residual_cov(self) -> pd.DataFrame | dict[Any, pd.DataFrame]:
        """The covariance that `residual=` fitted, over the visits; with arms, a dict of them.

        Under `ar1` and `ou` the visits are the data's distinct times, up to 2,000 of them. Under
        `dispersion=`, each visit's variance is the average of its rows'.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days", sleep, residual="cs(Days | Subject)")
            >>> fit.residual_cov.shape
            (10, 10)
        """
        return residual_cov(self._fit)

    @cached_property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The posterior means of the random effects, as a dict of frames by grouping factor.

        Each frame has a row for each group and a column for each effect, on the scale of the linear
        predictor. Outside the Gaussian family, they differ a little from the modes that lme4
        reports. For their uncertainty, use `posterior`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> round(float(fit.random_effects["Subject"].loc["S308", "Intercept"]), 1)
            40.6
        """
        groups = self._fit.model.layout.groups_of(self._fit.part)
        return {
            group: self._fit.forecaster.random_effects(group, self._fit.part) for group in groups
        }

    def icc(self, group: str | None = None) -> float:
        """Compute the intraclass correlation, the groups' share of the unexplained variance.

        The variances are on the scale of the link, as Nakagawa, Johnson and Schielzeth define them.
        For a factor with a pedigree, the share is the heritability.

        Args:
            group: A grouping factor, or a process by its name in `processes`. By default, the share
                is that of all of them together.

        Returns:
            A number from 0 to 1.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> round(fit.icc(), 2)
            0.58
        """
        return shares.icc(self._fit, group)

    def r2(self) -> pd.Series:
        """Compute the share of the variance that the model explains, on the scale of the link.

        This is the R-squared of Nakagawa, Johnson and Schielzeth. It describes the training rows,
        and does not charge for a network's flexibility.

        Returns:
            A series of two shares. `marginal` is that of the fixed part, networks included, and
            `conditional` adds the random effects.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.r2().round(2).to_dict()
            {'marginal': 0.29, 'conditional': 0.7}
        """
        return shares.r2(self._fit)
