"""The table of a fit's processes."""

import math

import pandas as pd

from ngmm.priors.process import Process
from ngmm.results.record.fit import Fit
from ngmm.results.record.priors import process_places
from ngmm.results.variances.covariances import term_sd

_COLUMNS = ["sd", "rho", "range", "nu"]


def process_table(fit: Fit) -> pd.DataFrame:
    """Return a row for each process. One with no variance has no correlation either."""
    model, rows = fit.model, {}
    for name, place in process_places(fit).items():
        prior, sd = model.priors[name], term_sd(fit, place)
        assert isinstance(prior, Process)
        found = prior.report(fit.solution.params[model.prior_slices[name]]) if sd else {}
        has_nu = prior.kind != "ar1" and (sd or not prior.is_nu_free)
        own = (float(found.get(key, math.nan)) for key in ("rho", "range"))
        rows[name] = [sd, *own, prior.nu if has_nu else math.nan]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), _COLUMNS, float)
