"""Each row's mean in a typical group, with the uncertainty of the coefficients and networks."""

from typing import TYPE_CHECKING

import pandas as pd
import torch

from ngmm.formula import Design
from ngmm.results.effects.averages import Averages
from ngmm.results.record.coefficients import check_share
from ngmm.results.record.fit import Fit

if TYPE_CHECKING:
    from ngmm.prediction.rows import RowIndex


def row_means(fit: Fit, design: Design, index: "RowIndex", alpha: float) -> pd.DataFrame:
    """Return statsmodels' summary frame. The interval is found on the scale of the link."""
    check_share("alpha", alpha, 0.05)
    model, params, forecaster = fit.model, fit.solution.params, fit.forecaster
    mean, rows = forecaster.mean(design, "zero"), model.prepare(design)
    gradients = params.new_zeros(len(design), model.size)
    for part, slope in forecaster.mean_slopes(design, "zero")[0].items():
        tangents, by = model.fixed_tangents(params, rows, part)
        gradients.index_add_(1, by, slope[:, None] * tangents)
    gradients[:, model.shape_slice.start :] = forecaster.shape_slopes(design, "zero")
    link = model.family.link
    eta = link(mean)
    averages = Averages(eta, gradients / link.slope(eta)[:, None])
    found = averages.table(fit, 1 - alpha, averages.df(fit))
    ends = link.mean(torch.tensor(found[["lower", "upper"]].to_numpy())).sort(dim=1).values
    se = torch.tensor(found["se"].to_numpy()) * link.slope(eta).abs()
    columns = {
        "mean": mean,
        "mean_se": se,
        "mean_ci_lower": ends[:, 0],
        "mean_ci_upper": ends[:, 1],
    }
    return pd.DataFrame({name: index.series(x, name) for name, x in columns.items()})
