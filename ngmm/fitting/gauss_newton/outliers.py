"""Rows so far from the GLMM that a network could bend a whole corner of its inputs to meet them."""

import numpy as np

from ngmm.families.derivatives import peak_eta
from ngmm.fitting.gauss_newton.candidate import HeldOut
from ngmm.fitting.gauss_newton.rows import RowLoglik

_FAR = 4.5  # root mean squares; a normal residual passes it once in 150,000


def outlier_weights(loglik: RowLoglik, glmm: HeldOut) -> np.ndarray:
    """Weights under which no row's held-out deviance is more than a far one's."""
    rows, eta = loglik.rows, glmm.predictors[-1]
    if loglik.family.support == "ordinal":
        return np.ones(len(rows.y))
    best = eta.clone()
    best[0] = peak_eta(loglik.family, rows.y, rows.weight)
    deviance = 2 * (loglik(best).value - loglik(eta).value).clamp(min=0) / glmm.inflation[-1]
    limit = _FAR**2 * max(float(deviance.nansum() / rows.count.sum()), 1.0)
    return (limit * rows.count / deviance).nan_to_num(1.0).clamp(max=1).numpy()
