"""Pictures of the residuals."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from ngmm.results.plots.canvas import CONTRAST, GUIDE, panels, plain, scatter
from ngmm.results.record.fit import Fit
from ngmm.results.record.predictions import predict

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS = 20_000


def plot_diagnostics(fit: Fit, seed: int) -> "Figure":
    table = fit.require_table("plot_diagnostics()")
    residuals = fit.forecaster.quantile_residuals(table, seed).to_numpy()
    # The groups' fitted effects depend on the responses, so they would tilt a right model's plots.
    fitted = predict(fit, table, "linear", "zero").to_numpy()
    figure, (quantiles, against, calibration) = panels(3)
    ordered = np.sort(residuals)
    expected = special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    quantiles.axline((0, 0), slope=1, color=GUIDE, linewidth=0.8)
    quantiles.plot(expected, ordered, ".", markersize=3, rasterized=len(ordered) > 2000)
    quantiles.set(xlabel="Normal quantile", ylabel="Quantile residual", title="Distribution")

    sample = np.random.default_rng(seed).permutation(len(fitted))[:_MOST_POINTS]
    against.axhline(0, color=GUIDE, linewidth=0.8)
    scatter(against, fitted[sample], residuals[sample])
    bins = np.array_split(np.argsort(fitted, kind="stable"), int(np.clip(len(fitted) // 25, 1, 20)))
    centres = [np.median(fitted[rows]) for rows in bins]
    bands = np.array([np.quantile(residuals[rows], [0.1, 0.5, 0.9]) for rows in bins])
    for band, style in zip(bands.T, (":", "-", ":"), strict=True):
        against.plot(centres, band, style, color=CONTRAST)
    against.set_xlabel("Fixed part of the linear predictor")
    against.set(ylabel="Quantile residual", title="Median and outer deciles")
    _calibration(calibration, fit, bins)
    return figure


def _calibration(panel: "Axes", fit: Fit, bins: list[np.ndarray]) -> None:
    design, means = fit.design, fit.forecaster.mean(fit.design, "marginal").numpy()
    weights = design.count * design.weight
    expected = [np.average(means[rows], weights=weights[rows]) for rows in bins]
    observed = [np.average(design.y[rows], weights=weights[rows]) for rows in bins]
    panel.axline((observed[0], observed[0]), slope=1, color=GUIDE, linewidth=0.8)
    panel.plot(expected, observed, "o", markersize=4)
    place = " place, from 0," * bool(fit.model.layout.categories)
    panel.set_ylabel(plain(f"Mean{place} of {fit.encoder.response}"))
    panel.set(xlabel="Predicted for a new group", title="Calibration, in bins of rows")
