"""Pictures of the residuals."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from ngmm.results.plots.canvas import COLOUR, CONTRAST, GUIDE, panels, plain, scatter
from ngmm.results.record.coefficients import critical
from ngmm.results.record.fit import Fit
from ngmm.results.record.predictions import predict
from ngmm.results.record.priors import column_places

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS = 20_000
_MOST_LAGS, _FEWEST_PAIRS = 20, 10


def plot_diagnostics(fit: Fit, seed: int, time: str | None) -> "Figure":
    table = fit.require_table("plot_diagnostics()")
    fit = replace(fit, estimate=replace(fit.estimate, enlargement=None))  # as its residuals are
    residuals = fit.forecaster.quantile_residuals(table, seed).to_numpy()
    # The groups' fitted effects depend on the responses, so they would tilt a right model's plots.
    fitted = predict(fit, table, "linear", "zero").to_numpy()
    series = _series(fit, time)
    figure, (quantiles, against, calibration, *serial) = panels(3 + bool(series))
    if series:
        _autocorrelation(serial[0], residuals, *series)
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


def _series(fit: Fit, time: str | None) -> tuple[np.ndarray, np.ndarray, str] | None:
    """Return each row's group and time, and the time's name, if the rows have an order."""
    design, table = fit.design, fit.require_table("plot_diagnostics()")
    same = np.zeros(len(design), dtype=np.int64)
    if time is None:
        for name, spec in fit.model.layout.processes.items():
            if len(spec.axes) == 1:
                groups = design.codes.get(spec.group or "", same)
                return groups, design.coordinates[name][:, 0], spec.axes[0]
        return None
    if not isinstance(time, str) or time not in table.columns:
        raise ValueError(
            f"time must be a column that the model reads, not {time!r}. Choose from: "
            f"{', '.join(map(repr, table.columns))}."
        )
    groups = max(design.codes.values(), key=np.max, default=same)
    return groups, column_places(table, [time])[:, 0], time


def _autocorrelation(
    panel: "Axes", residuals: np.ndarray, groups: np.ndarray, times: np.ndarray, name: str
) -> None:
    """Draw it by the number of a group's times that lie between, with the band of pure chance."""
    cells = pd.Series(residuals - residuals.mean()).groupby([groups, times])
    values = cells.sum() / np.sqrt(cells.size())  # rows at one time count as one
    own, values = values.index.get_level_values(0).to_numpy(), values.to_numpy()
    found = []
    for lag in range(1, min(_MOST_LAGS, len(values) - 1) + 1):
        products = (values[lag:] * values[:-lag])[own[lag:] == own[:-lag]]
        if len(products) >= _FEWEST_PAIRS:
            found.append([lag, products.mean() / np.mean(values**2), len(products) ** -0.5])
    lags, correlations, errors = np.reshape(found, (-1, 3)).T
    panel.bar(lags, 2 * (reach := critical(np.inf, 0.95) * errors), 1, -reach, color="0.9")
    panel.axhline(0, color=GUIDE, linewidth=0.8)
    panel.vlines(lags, 0, correlations, COLOUR)
    panel.plot(lags, correlations, "o", color=COLOUR, markersize=4)
    panel.set(xlabel=plain(f"Lag, in a group's values of {name}"), ylabel="Correlation")
    panel.set_title("Autocorrelation, and the reach of chance")
    panel.locator_params(axis="x", integer=True)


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
