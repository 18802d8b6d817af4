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


def _forwarded(name: str) -> property:
    def read(self: "PartResults") -> Any:
        return getattr(self._results, name)

    return property(read, doc=f"The fit's `{name}`, for this part.")


@methods_on_cpu
class PartResults:
    """The names that a fit has for its main formula, for another of its formulas.

    Everything is on the scale of that formula: the logit of a chance, or the log of the dispersion.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self._results = fit, MeanTables(fit)

    params, fe_params, bse = _forwarded("params"), _forwarded("params"), _forwarded("bse")
    tvalues, pvalues = _forwarded("tvalues"), _forwarded("pvalues")
    conf_int, cov_params = _forwarded("conf_int"), _forwarded("cov_params")
    cov_re, random_effects = _forwarded("cov_re"), _forwarded("random_effects")
    t_test, wald_test, anova = _forwarded("t_test"), _forwarded("wald_test"), _forwarded("anova")
    means, contrasts = _forwarded("means"), _forwarded("contrasts")
    trends = _forwarded("trends")
    posterior, random_sd = _forwarded("posterior"), _forwarded("random_sd")

    @property
    def formula(self) -> str:
        return self._fit.encoder.plan.parts[self._fit.part].formula

    def effect(self, column: Any, at: Any = None, level: float = 0.95) -> pd.DataFrame:
        return effect(self._fit, column, at, level)

    def plot_effects(self, columns: Any = None, level: float = 0.95) -> "Figure":
        return plot_effects(self._fit, columns, level, None, self._fit.part)

    def __repr__(self) -> str:
        argument = self._fit.model.layout.parts[self._fit.part].argument
        return f"<PartResults of {argument}={self.formula!r}>"
