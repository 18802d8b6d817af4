"""Tests that a network is zero, and that it is linear, after Wood's (2013) for smooths."""

import numpy as np
import pandas as pd
from scipy import linalg, special

from ngmm.results.record.fit import Fit
from ngmm.terms.smooth.ensemble import Ensemble

_ROWS = 2000  # enough to show every direction in which a network can move
_COLUMNS = ["statistic", "df", "den_df", "pvalue", "pvalue_linear"]
_MEANING = (
    "For a network, pvalue tests that it is zero and pvalue_linear that it is linear; both are "
    "approximate. The latter is 1 where no curve predicted held-out groups better than a line."
)
_UNTESTED = "Networks trained by Adam have no tests. Compare fits with ngmm.cross_validate()."


def network_tests(fit: Fit) -> tuple[pd.DataFrame, list[str]]:
    """A row for each network of the fixed part, and notes."""
    specs = {k: x for k, x in enumerate(fit.model.layout.networks) if x.part == fit.part}
    is_testable = fit.solution.covariance is not None
    rows = {x.label: _tests(fit, k) if is_testable else [np.nan] * 5 for k, x in specs.items()}
    notes = [_MEANING if is_testable else _UNTESTED] * bool(rows)
    return pd.DataFrame.from_dict(rows, "index", float, _COLUMNS), notes


def _tests(fit: Fit, k: int) -> list[float]:
    fit.require_table("anova() of a network")
    model, solution, own = fit.model, fit.solution, fit.model.slices[1 + k]
    term, spec = model.networks[k], model.layout.networks[k]
    assert isinstance(term, Ensemble) and solution.covariance is not None
    design = fit.design.take(np.random.default_rng(0).permutation(len(fit.design))[:_ROWS])
    inputs, params = design.networks[k], solution.params[own]
    prepared = term.prepare(inputs)
    values, tangents = term.value(params, prepared).numpy(), term.tangents(params, prepared)[0][0]
    variances, axes = np.linalg.eigh(solution.covariance[own, own].numpy())
    root = tangents.numpy() @ (axes * np.sqrt(variances.clip(min=0)))

    # The constant and the linear terms of its own inputs are not the network's.
    sources = model.layout.part(spec.part).fixed_columns
    is_own = [set(columns) <= set(spec.columns) and not spec.by for columns in sources]
    given = np.column_stack([np.ones(len(design)), design.part(spec.part).fixed[:, is_own]])
    taken = _basis(given)
    lines = _basis(term.members[0].columns(inputs, straight=True).numpy(), taken)
    both = np.column_stack([taken, lines])
    # A network's own lines have their long tails drawn in, which is no finding of curvature.
    both = np.column_stack([both, _basis(term.members[0].columns(inputs).numpy(), both)])
    directions, sizes, _ = linalg.svd(root - both @ (both.T @ root), full_matrices=False)
    rank = int((sizes > 1e-6 * np.linalg.norm(root)).sum())
    # Past its degrees of freedom, the penalty and not the data holds a network's directions.
    curves = directions[:, : min(rank, max(round(solution.network_edf[k]) - lines.shape[1], 1))]

    def wald(basis: np.ndarray) -> tuple[float, int, float]:
        if not (df := basis.shape[1]):
            return 0.0, 0, 1.0
        spread = basis.T @ root
        statistic = float(np.square(np.linalg.lstsq(spread, basis.T @ values)[0]).sum())
        return statistic, df, float(special.chdtrc(df, statistic))

    statistic, df, pvalue = wald(np.column_stack([lines, curves]))
    if (degrees := fit.coefficients.degrees) is None or not df:
        return [statistic, df, np.inf, pvalue, wald(curves)[2]]
    den_df, (curved, bends, _) = getattr(degrees, "count", np.inf), wald(curves)
    linear = special.fdtrc(bends, den_df, curved / bends) if bends else 1.0
    return [statistic / df, df, den_df, special.fdtrc(df, den_df, statistic / df), linear]


def _basis(columns: np.ndarray, beside: np.ndarray | None = None) -> np.ndarray:
    """Orthonormal, for what the columns add to an orthonormal `beside`."""
    columns = columns / np.linalg.norm(columns, axis=0).clip(min=1e-300)
    if beside is not None:
        columns = columns - beside @ (beside.T @ columns)
    directions, sizes, _ = linalg.svd(columns, full_matrices=False)
    return directions[:, sizes > 1e-8]
