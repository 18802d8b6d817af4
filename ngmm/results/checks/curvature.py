"""Tests that a network is zero, and that it is linear, after Wood's (2013) for smooths."""

import numpy as np
from scipy import linalg, special

from ngmm.fitting.estimate import Estimate
from ngmm.formula import Design
from ngmm.terms.smooth.ensemble import Ensemble

_ROWS = 2000  # enough to show every direction in which a network can move
_CLEARLY_CURVED = 10.0  # edf beyond a network's straight lines, past which no test is needed


def linearity_pvalues(estimate: Estimate, rows: Design) -> dict[int, float]:
    """Return the p-value of a straight line, for each network that may be no more than one."""
    solution, found = estimate.solution, {}
    if solution.covariance is None or not solution.covariance.isfinite().all():
        return {}
    for k, term in enumerate(solution.model.networks):
        if isinstance(term, Ensemble):
            lines = len(term.members[0].columns.sources)
            if solution.network_edf[k] < lines + _CLEARLY_CURVED:
                found[k] = float(network_test(estimate, rows, k)[-1])
    return found


def network_test(estimate: Estimate, rows: Design, k: int) -> list[float]:
    """Test network k. Return the statistic, its two df, and the p-values of zero and of a line."""
    solution, model = estimate.solution, estimate.solution.model
    own = model.slices[1 + k]
    term, spec = model.networks[k], model.layout.networks[k]
    assert isinstance(term, Ensemble) and solution.covariance is not None
    design = rows.take(np.random.default_rng(0).permutation(len(rows))[:_ROWS])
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
    if (degrees := estimate.degrees) is None or not df:
        return [statistic, df, np.inf, pvalue, wald(curves)[2]]
    den_df, (curved, bends, _) = getattr(degrees, "count", np.inf), wald(curves)
    linear = special.fdtrc(bends, den_df, curved / bends) if bends else 1.0
    return [statistic / df, df, den_df, special.fdtrc(df, den_df, statistic / df), linear]


def _basis(columns: np.ndarray, beside: np.ndarray | None = None) -> np.ndarray:
    """Return an orthonormal basis of what the columns add to an orthonormal `beside`."""
    columns = columns / np.linalg.norm(columns, axis=0).clip(min=1e-300)
    if beside is not None:
        columns = columns - beside @ (beside.T @ columns)
    directions, sizes, _ = linalg.svd(columns, full_matrices=False)
    return directions[:, sizes > 1e-8]
