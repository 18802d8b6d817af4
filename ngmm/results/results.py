"""Everything that can be asked of a fit."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import pandas as pd

from ngmm.devices import methods_on_cpu, on_cpu
from ngmm.errors import ConvergenceWarning, warn
from ngmm.fitting.estimate import Estimate
from ngmm.formula import Design, Encoder, Table
from ngmm.results.comparison.table import Comparison, comparison
from ngmm.results.display.render import Summary
from ngmm.results.interface.conventions import StatsmodelsConventions
from ngmm.results.interface.effects import Effects
from ngmm.results.interface.means import MeanTables
from ngmm.results.interface.parts import PartResults
from ngmm.results.interface.plots import Plots
from ngmm.results.record.fit import Fit
from ngmm.results.record.state import from_state, to_state
from ngmm.results.refits.bootstrap import bootstrap
from ngmm.results.refits.linear import linear_fit
from ngmm.results.refits.update import Origin, updated_fit
from ngmm.results.summary.notes import announce
from ngmm.results.summary.page import summarise


@methods_on_cpu
class NGMMResults(MeanTables, StatsmodelsConventions, Effects, Plots):
    """A fitted model, as `ngmm.glmm` returns it.

    Start with `summary`, and ask `check` whether the model suits the data. Where statsmodels has a
    name for something, such as `params`, `bse` or `llf`, it has that name here.

    On a long table, the default `nn()` may also keep a large network. That enters `predict`,
    `predictive`, `fittedvalues` and `resid`. The estimates, tests and effects describe the fit
    without it.

    Example:
        >>> import ngmm
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
        >>> fit.params.round(1).to_dict()
        {'Intercept': 251.4, 'Days': 10.5}
    """

    _origin: Origin | None = None  # the user's data and side arguments

    def __init__(
        self, estimate: Estimate, encoder: Encoder, table: Table, design: Design | None = None
    ) -> None:
        super().__init__(Fit.of(estimate, encoder, table, design))

    def fit(self) -> Self:
        """Return these results unchanged, so that statsmodels' habit of calling `fit()` works.

        Returns:
            The same object. Nothing is fitted again.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.fit() is fit
            True
        """
        return self

    @cached_property
    def parts(self) -> dict[str, PartResults]:
        """The results of the model's further formulas, as a dict of `PartResults`.

        The key is `"zero"` for `zero_inflation=` or `hurdle=`, and `"dispersion"` for
        `dispersion=`. The dict is empty for a model with one formula.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days", sleep, dispersion="~ Days")
            >>> list(fit.parts)
            ['dispersion']
        """
        return {part: PartResults(self._fit.view(part)) for part in self._fit.model.parts}

    def summary(self, alpha: float = 0.05) -> Summary:
        """Describe the fit: its coefficients, variances and networks, with notes on any doubts.

        A fit that has not converged shows its estimates without tests.

        Args:
            alpha: One minus the level of the coefficients' intervals.

        Returns:
            A `Summary`, which prints as text, shows as HTML in a notebook, and can be written as
            LaTeX or Markdown.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> "Subject" in fit.summary().as_text()
            True
        """
        return summarise(self._fit, alpha)

    def linear(self) -> "NGMMResults":
        """Fit the same model to the same rows, with each `nn(a, b)` replaced by `a + b`.

        This is the classical mixed model against which to judge a network, with `ngmm.compare`.
        Missing inputs that `missing="learn"` kept are filled in, with a warning. A network of
        images has no linear counterpart.

        Returns:
            The `NGMMResults` of the linear model. A fit without networks returns itself.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ nn(Days) + (1 | Subject)", sleep)
            >>> fit.linear().params.round(1).to_dict()
            {'Intercept': 251.4, 'Days': 10.5}
        """
        if not self._fit.is_neural:
            return self
        self._warned_linear_fit()
        return self._linear

    def update(self, formula: str = ". ~ .", data: Any = None, **changes: Any) -> "NGMMResults":
        """Fit the model again, with a changed formula, other data or other settings.

        The rows stay the same, so that the two fits can be compared, unless you give `data` or the
        new formula needs a further column.

        Args:
            formula: The new formula. A `.` stands for that side of the old one, so `". ~ . - x"`
                drops `x`.
            data: Other data. By default, the old data are used. A loaded fit holds only the columns
                that it used.
            **changes: New values for any of these arguments of `ngmm.glmm`: `family`,
                `zero_inflation`, `hurdle`, `dispersion`, `residual`, `random`, `method`, `reml`,
                `cov_type`, `training` and `seed`; and together with `data`, the offsets and
                weights. In a further formula, `.` is again the old one, and None removes it.
                `random` changes only the factors that it names, and `random=None` resets them all.

        Returns:
            The new `NGMMResults`. The old fit is not changed.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.update(". ~ . - Days").params.index.tolist()
            ['Intercept']
        """
        fit, origin = updated_fit(self._fit, formula, data, self._origin, changes)
        return NGMMResults._of(fit)._announced(origin)

    def bootstrap(self, n: int = 200, seed: int = 0, progress: bool | str = "auto") -> pd.DataFrame:
        """Run a parametric bootstrap: simulate responses from the fit, and refit to each.

        Networks are trained afresh each time, so that a neural fit takes `n` times as long as it
        did at first.

        Args:
            n: The number of refits. Use 1,000 or more for an interval.
            seed: The same seed gives the same responses.
            progress: Whether to show a progress bar. `"auto"` shows one on a terminal or in a
                notebook, once the work proves slow.

        Returns:
            A frame with a row for each refit, and a column for each coefficient, standard
            deviation, correlation and dispersion. A refit that fails leaves a row of NaN, with a
            warning.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.bootstrap(3)["Days"].shape
            (3,)
        """
        return bootstrap(self._fit, n, seed, progress)

    def save(self, path: str | os.PathLike[str], data: bool = True) -> None:
        """Write the fit to one file, which `ngmm.load` reads in this release and in later ones.

        Args:
            path: The file's name. An existing file is replaced.
            data: Whether to store the training rows. Without them the fit still prints its summary
                and predicts new rows, but what needs those rows, such as `resid` or `effect`, is an
                error.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.save("sleep.ngmm", data=False)
            >>> ngmm.load("sleep.ngmm").nobs
            180
        """
        from ngmm import storage

        storage.save(self, path, data)

    @classmethod
    def _of(cls, fit: Fit) -> Self:
        """Return the results that stand in front of a record."""
        found = cls.__new__(cls)
        found._fit = fit
        return found

    def _announced(self, origin: Origin | None) -> Self:
        """Raise the warnings of a new fit, and keep what the user gave for `update`."""
        self._origin = origin
        announce(self._fit)
        return self

    @cached_property
    def _linear_fit(self) -> Fit:
        return linear_fit(self._fit)

    @cached_property
    def _linear(self) -> "NGMMResults":
        return NGMMResults._of(self._linear_fit)

    def _warned_linear_fit(self) -> Fit:
        for doubt in self._linear_fit.solution.doubts:
            warn(doubt, ConvergenceWarning)
        return self._linear_fit

    def _state(self, data: bool = True) -> dict[str, Any]:
        return to_state(self._fit, data)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls._of(from_state(state))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves out the user's frame, and whatever can be computed again."""
        cached = (x for x in dir(type(self)) if isinstance(getattr(type(self), x), cached_property))
        left_out = {"_origin", *cached}
        return {name: value for name, value in self.__dict__.items() if name not in left_out}

    def __repr__(self) -> str:
        return f"<NGMMResults of {self.formula!r}: {self.family.name}, AIC {self.aic:.1f}>"


@on_cpu
def compare(*fits: Any, names: Sequence[str] | None = None) -> Comparison:
    """Compare fits of the same rows, by AIC and BIC, and by likelihood ratio if they are nested.

    Each linear model is tested against the largest of the others that is nested in it. Where the
    smaller one lies on a boundary, as with a variance of zero, the p-value allows for that. Models
    with networks are never tested, so read their AIC. REML fits can be compared only with one
    another, and only if they have the same fixed part.

    Args:
        *fits: The fits, one by one or as a list. Results of statsmodels' `GLM`, `OLS`, `WLS` and
            `MixedLM` may be among them.
        names: A label for each fit. By default they are "model 1", "model 2" and so on.

    Returns:
        A `Report` with a row for each fit, and the columns `llf`, `edf`, `aic`, `bic` and
        `delta_aic`. If any pair is nested, it also has the test's `lr`, `df` and `pvalue`.

    Example:
        >>> import ngmm
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
        >>> slopes = ngmm.glmm("Reaction ~ Days + (Days | Subject)", sleep)
        >>> ngmm.compare(fit, slopes, names=["intercepts", "slopes"])["aic"].round().to_dict()
        {'intercepts': 1802.0, 'slopes': 1764.0}
    """
    if len(fits) == 1 and isinstance(fits[0], list | tuple):
        fits = tuple(fits[0])
    if not fits:
        raise ValueError("compare() needs fits, as in compare(first, second).")
    return comparison([x._fit if isinstance(x, NGMMResults) else x for x in fits], names)
