"""The rows of `anova()` that test networks."""

import numpy as np
import pandas as pd

from ngmm.results.checks.curvature import network_test
from ngmm.results.record.fit import Fit

_COLUMNS = ["statistic", "df", "den_df", "pvalue", "pvalue_linear"]
_MEANING = (
    "For a network, pvalue tests that it is zero and pvalue_linear that it is linear; both are "
    "approximate. The latter is 1 where no curve predicted held-out groups better than a line."
)
_UNTESTED = "Networks trained by Adam have no tests. Compare fits with ngmm.cross_validate()."


def network_tests(fit: Fit) -> tuple[pd.DataFrame, list[str]]:
    """Return a row for each network of the fixed part, and notes."""
    specs = {k: x for k, x in enumerate(fit.model.layout.networks) if x.part == fit.part}
    is_testable = fit.solution.covariance is not None
    rows = {x.label: [np.nan] * len(_COLUMNS) for x in specs.values()}
    for k, spec in specs.items() if is_testable else ():
        rows[spec.label] = network_test(
            fit.estimate, fit.require_rows("anova() of a network").design, k
        )
    notes = [_MEANING if is_testable else _UNTESTED] * bool(rows)
    return pd.DataFrame.from_dict(rows, "index", float, _COLUMNS), notes
