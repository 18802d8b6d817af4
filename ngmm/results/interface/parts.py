"""What a fit says of its zero part, or of its dispersion formula."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from ngmm.devices import methods_on_cpu
from ngmm.results.effects.curves import effect
from ngmm.results.interface.means import MeanTables
from ngmm.results.plots.effects import plot_effects
from ngmm.results.record.fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_DOCSTRING = """This is `ngmm.NGMMResults.{name}` for this formula, and is used in the same way.

Example:
    >>> import ngmm
    >>> sleep = ngmm.datasets.load("sleepstudy")
    >>> fit = ngmm.glmm("Reaction ~ Days", sleep, dispersion="~ {terms}")
    >>> fit.parts["dispersion"].{name}{use}
    {shown}
"""
_GROUPS = "(1 | Subject)"


def _forwarded(name: str, use: str, shown: str, terms: str = "Days") -> property:
    """Return a member of the part's own results. The other arguments make its example."""

    def read(self: "PartResults") -> Any:
        return getattr(self._results, name)

    return property(read, doc=_DOCSTRING.format(name=name, use=use, shown=shown, terms=terms))


@methods_on_cpu
class PartResults:
    """The results of a zero part or a dispersion formula, as `fit.parts` holds them.

    It has the names that a fit has for its main formula. Everything is on the scale of this
    formula, which is the logit of the chance of a zero, or the log of the dispersion.

    Example:
        >>> import ngmm
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> fit = ngmm.glmm("Reaction ~ Days", sleep, dispersion="~ Days")
        >>> round(float(fit.parts["dispersion"].params["Days"]), 1)
        0.2
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self._results = fit, MeanTables(fit)

    params = _forwarded("params", ".index.tolist()", "['Intercept', 'Days']")
    fe_params = _forwarded("fe_params", ".index.tolist()", "['Intercept', 'Days']")
    bse = _forwarded("bse", ".round(1).tolist()", "[0.2, 0.0]")
    tvalues = _forwarded("tvalues", ".gt(2).tolist()", "[True, True]")
    pvalues = _forwarded("pvalues", ".lt(0.05).tolist()", "[True, True]")
    conf_int = _forwarded("conf_int", "().shape", "(2, 2)")
    cov_params = _forwarded("cov_params", "().shape", "(2, 2)")
    t_test = _forwarded("t_test", '("Days = 0").effect.round(1).tolist()', "[0.2]")
    wald_test = _forwarded("wald_test", '("Days = 0").pvalue.item() < 0.05', "True")
    anova = _forwarded("anova", "().index.tolist()", "['Days']")
    means = _forwarded("means", '("Days", at=[0, 9])["estimate"].round().tolist()', "[7.0, 8.0]")
    contrasts = _forwarded("contrasts", '("Days")["estimate"].round(1).tolist()', "[0.2]")
    trends = _forwarded("trends", '("Days")["estimate"].round(1).tolist()', "[0.2]")
    cov_re = _forwarded("cov_re", '["Subject"].shape', "(1, 1)", _GROUPS)
    random_effects = _forwarded("random_effects", '["Subject"].shape', "(18, 1)", _GROUPS)
    posterior = _forwarded("posterior", "().interval().shape", "(18, 2)", _GROUPS)
    random_sd = _forwarded("random_sd", "().shape", "(180,)", _GROUPS)

    @property
    def formula(self) -> str:
        """This part's one-sided formula, as text.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days", sleep, dispersion="~ Days")
            >>> fit.parts["dispersion"].formula
            '~ Days'
        """
        return self._fit.encoder.plan.parts[self._fit.part].formula

    def effect(self, column: Any, at: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Trace this formula's predictor as a column moves, averaged over the other columns.

        Args:
            column, at, level: As in `ngmm.NGMMResults.effect`.

        Returns:
            A frame with a row for each value, which holds that value, `estimate`, `se`, `lower` and
            `upper`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days", sleep, dispersion="~ Days")
            >>> fit.parts["dispersion"].effect("Days", at=[0, 9])["estimate"].round().tolist()
            [7.0, 8.0]
        """
        return effect(self._fit, column, at, level)

    def plot_effects(self, columns: Any = None, level: float = 0.95) -> "Figure":
        """Draw the curve of `effect` for each column of this formula, with its band.

        Args:
            columns, level: As in `ngmm.NGMMResults.plot_effects`.

        Returns:
            A matplotlib figure.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days", sleep, dispersion="~ Days")
            >>> len(fit.parts["dispersion"].plot_effects().axes)
            1
        """
        return plot_effects(self._fit, columns, level, None, self._fit.part)

    def __repr__(self) -> str:
        argument = self._fit.model.layout.parts[self._fit.part].argument
        return f"<PartResults of {argument}={self.formula!r}>"
