"""Whether residuals, or the effects of groups, are alike at near places."""

import numpy as np
from scipy import special

from ngmm.formula.language.scanner import quote
from ngmm.priors.centre import group_averages
from ngmm.results.checks.remedies import Remedies
from ngmm.results.checks.residual_tests import Check

_NEIGHBOURS = 4
_FEWEST_PLACES = 20
_CORRELATION = 0.1


def space(
    places: np.ndarray,
    names: list[str],
    residuals: np.ndarray,
    effects: dict[str, tuple[np.ndarray, np.ndarray]],
    remedies: Remedies,
) -> Check:
    """Moran's correlation between each place and its nearest ones; the worst of what is tested.

    A random intercept for each site would take a map out of the residuals. So `effects`, which has
    each factor's codes and one posterior draw, are tested too, at their groups' average places.
    """
    found = [(*_moran(places, residuals), "the residuals")]
    for factor, (codes, draws) in effects.items():
        centres, seen = group_averages(places, codes, np.ones(len(codes)))[0], np.unique(codes)
        found.append((*_moran(centres[seen], draws[seen]), f"the effects of '{factor}'"))
    if not (found := [x for x in found if not np.isnan(x[0])]):
        return Check()
    pvalue, size, what = min(found)
    process = f"matern({', '.join(map(quote, names))})"
    advice = (
        f"Near places are alike: {what} correlate by {size:.2f} between neighbours, so standard "
        "errors may be too small, and predictions miss the map. "
        f"Try {remedies.added(process, is_process=True)}."
    )
    return Check.of(size, min(pvalue * len(found), 1.0), size > _CORRELATION, advice)


def _moran(places: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """Return the one-sided p-value and the correlation. The values at one place are pooled."""
    from scipy.spatial import KDTree

    distinct, where = np.unique(places, axis=0, return_inverse=True)
    if len(distinct) < _FEWEST_PLACES:
        return np.nan, np.nan
    where = where.reshape(-1)
    pooled = np.bincount(where, values - values.mean()) / np.sqrt(np.bincount(where))
    near = KDTree(distinct).query(distinct, _NEIGHBOURS + 1)[1]
    pairs = np.column_stack([near[:, :1].repeat(_NEIGHBOURS), near[:, 1:].ravel()])
    one, other = pooled[np.unique(np.sort(pairs, axis=1), axis=0).T]
    if not (products := one * other).any():
        return np.nan, np.nan
    size = products.sum() / (np.linalg.norm(one) * np.linalg.norm(other))
    return float(special.ndtr(-products.sum() / np.linalg.norm(products))), float(size)
