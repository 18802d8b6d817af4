"""The covariances of the linear random effects."""

import numpy as np
import pandas as pd

from ngmm.families.arguments import MAIN
from ngmm.results.record.fit import Fit
from ngmm.terms.linear import RandomLinear

_ROUNDING = 1e-6  # in a singular fit, a standard deviation under this share of its unit is zero


def effect_covariances(fit: Fit) -> dict[str, pd.DataFrame]:
    """Return the covariance of each grouping factor's linear random effects."""
    found = {}
    for group in fit.model.layout.groups_of(fit.part):
        names, root = fit.model.effects(fit.solution.params, group, fit.part)
        found[group] = pd.DataFrame((root @ root.T).numpy(), names, names)
    return found


def term_covariance(fit: Fit, place: int) -> np.ndarray:
    """Return the covariance of one linear term of `layout.random`, with exact zeros."""
    specs = fit.model.layout.random
    group, part = specs[place].group, specs[place].part
    alike = (s for s in specs[:place] if (s.group, s.part) == (group, part) and not s.network)
    first = sum(len(s.names) for s in alike)
    own = slice(first, first + len(specs[place].names))
    root = fit.model.effects(fit.solution.params, group, part)[1][own].numpy()
    covariance = root @ root.T
    term = fit.model.random[place]
    assert isinstance(term, RandomLinear)
    unit = fit.model.unit if part == MAIN else 1.0
    least = _ROUNDING * unit * term.whitening.norm(dim=1).numpy() * fit.estimate.singular
    kept = np.diag(covariance) >= least**2
    return np.where(np.outer(kept, kept), covariance, 0.0)


def term_sd(fit: Fit, place: int) -> float:
    """Return the standard deviation of a term of one effect, or a network's root mean square."""
    if fit.model.layout.random[place].network is None:
        return float(term_covariance(fit, place)[0, 0]) ** 0.5
    return fit.rows.spreads[place].typical if place in fit.rows.spreads else np.nan
