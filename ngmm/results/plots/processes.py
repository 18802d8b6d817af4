"""Pictures of processes: paths in time with their forecasts, maps, and learnt scales."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ngmm.errors import DataError
from ngmm.formula.data import labels
from ngmm.formula.design import ProcessSpec
from ngmm.results.display.formatting import label
from ngmm.results.effects.paths import process_posterior
from ngmm.results.plots import canvas
from ngmm.results.plots.canvas import COLOUR, CONTRAST, GUIDE, plain
from ngmm.results.record.coefficients import check_share, critical
from ngmm.results.record.fit import Fit
from ngmm.results.record.priors import placed_rows, process_places, time_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PATHS, _MAPS, _MOST_GROUPS = 6, 3, 30  # groups that are shown by default, and at most
_AHEAD = 0.25  # of the span of all the times: how far a path is forecast by default
_STEPS, _PIXELS = 400, 70  # along a path, and along each side of a map
_MOST_MARKED = 2000  # rows; more would hide the map


@dataclass(frozen=True)
class _Shown:
    """One process in one of its groups."""

    fit: Fit
    name: str
    code: int
    title: str
    rows: np.ndarray  # a mask of the group's training rows

    @property
    def spec(self) -> ProcessSpec:
        return self.fit.model.layout.processes[self.name]

    @property
    def every_place(self) -> np.ndarray:
        return placed_rows(self.fit).coordinates[self.name]

    def at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return process_posterior(self.fit, self.name, np.full(len(places), self.code), places)


def plot_processes(
    fit: Fit, term: str | None, groups: Any, ahead: float | None, level: float
) -> "Figure":
    """Draw each process, or the one that `term` names."""
    check_share("level", level, 0.95)
    if not (known := process_places(fit)):
        raise ValueError(
            "plot_processes() needs a term such as ou(t | g) or matern(x, y) in a formula. For "
            "residual=, see residual_cov and plot_diagnostics()."
        )
    if term is not None and term not in known:
        raise ValueError(f"term must be one of {', '.join(map(repr, known))}, not {term!r}.")
    if ahead is not None and not (isinstance(ahead, int | float) and 0 <= ahead < math.inf):
        raise ValueError(f"ahead must be a number of steps, days or other units, not {ahead!r}.")
    drawings: list[Callable[[Axes], None]] = []
    for name in known if term is None else [term]:
        shown = _chosen(fit, name, groups)
        if len(shown[0].spec.axes) == 1:
            drawings += [partial(_path, x, ahead, level) for x in shown]
        else:
            drawings += _maps(shown)
        if (network := fit.model.layout.random[known[name]].network) and fit.table is not None:
            drawings += [partial(_scale, fit, name, x) for x in network.columns[:_MAPS]]
    figure, axes = canvas.panels(len(drawings))
    for draw, panel in zip(drawings, axes, strict=True):
        draw(panel)
    return figure


def _chosen(fit: Fit, name: str, groups: Any) -> list[_Shown]:
    """Return the process in the groups that were named, or else in those with most rows."""
    spec, rows = fit.model.layout.processes[name], placed_rows(fit)
    if spec.group is None:
        return [_Shown(fit, name, 0, name, np.ones(len(rows.coordinates[name]), dtype=bool))]
    codes, known = rows.codes[spec.group], fit.model.layout.groups[spec.group]
    counts = np.bincount(codes)
    chosen = np.argsort(-counts, kind="stable")[: _PATHS if len(spec.axes) == 1 else _MAPS]
    chosen = np.sort(chosen[counts[chosen] > 0])
    if groups is not None:
        wanted = pd.Index(list(groups) if pd.api.types.is_list_like(groups) else [groups])
        if not 1 <= len(wanted) <= _MOST_GROUPS:
            raise ValueError(f"groups must list 1 to {_MOST_GROUPS} labels, not {len(wanted):,}.")
        if ((chosen := labels.match(spec.group, known, wanted)) < 0).any():
            raise DataError(f"'{spec.group}' has no group {labels.show(wanted[chosen < 0])}.")
    titles = (f"{spec.group} {label(known[k])}" for k in chosen)
    return [_Shown(fit, name, k, x, codes == k) for k, x in zip(chosen, titles, strict=True)]


def _path(shown: _Shown, ahead: float | None, level: float, panel: "Axes") -> None:
    spec, every = shown.spec, shown.every_place[:, 0]
    own = every[shown.rows] if shown.rows.any() else every[:1]
    ahead = max(_AHEAD * np.ptp(every), spec.kind == "ar1") if ahead is None else ahead
    times = np.linspace(every.min(), every.max() + ahead * (spec.visits is None), _STEPS)
    times = np.union1d(times.round() if spec.kind == "ar1" else times, own[:_MOST_MARKED])
    times = np.union1d(times, own.max())
    (mean, sd), z = shown.at(times[:, None]), critical(np.inf, level)
    x = pd.Series(time_labels(shown.fit, shown.name, times) if spec.is_date else times)
    panel.axhline(0, color=GUIDE, linewidth=0.8)
    for part, colour in ((times <= own.max(), COLOUR), (times >= own.max(), CONTRAST)):
        ends = (mean - z * sd)[part], (mean + z * sd)[part]
        panel.fill_between(x[part], *ends, color=colour, alpha=0.2, linewidth=0)
        panel.plot(x[part], mean[part], color=colour)
    seen = np.isin(times, every[shown.rows]) & (len(own) <= _STEPS // 4)
    panel.plot(x[seen], mean[seen], ".", color=COLOUR)
    canvas.name_axis(panel.xaxis, spec.axes[0], x)
    if spec.visits is not None:
        canvas.level_ticks(panel, list(spec.visits))
    panel.set(title=plain(shown.title), ylabel=plain(shown.name, 30))


def _maps(shown: list[_Shown]) -> list[Callable[["Axes"], None]]:
    """Return the drawings of the means, and then of the standard deviations, on shared scales.

    A third coordinate is held at its median.
    """
    every = shown[0].every_place
    sides = [np.linspace(x.min(), x.max(), _PIXELS) for x in every.T[:2]]
    rest = np.median(every[:, 2:], axis=0)
    grid = np.stack(np.meshgrid(*sides, *rest[:, None]), axis=-1).reshape(_PIXELS**2, -1)
    means, sds = np.array([x.at(grid) for x in shown]).swapaxes(0, 1)
    reach = np.abs(means).max() or 1.0
    styles = (
        ("Mean", means, {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}),
        ("Std. dev.", sds, {"cmap": "viridis", "vmin": 0, "vmax": sds.max() or 1.0}),
    )
    where = "".join(f", {shown[0].spec.axes[2]} = {x:.4g}" for x in rest)

    def draw(one: _Shown, title: str, values: np.ndarray, style: Any, panel: "Axes") -> None:
        image = panel.pcolormesh(*sides, values.reshape(_PIXELS, -1), rasterized=True, **style)
        panel.figure.colorbar(image, ax=panel, shrink=0.8)
        if len(own := every[one.rows]) <= _MOST_MARKED:
            panel.plot(own[:, 0], own[:, 1], ".", color="0.1", markersize=1.5)
        squeeze = math.cos(math.radians(sides[1].mean())) if one.spec.sphere else 1
        panel.set(xlabel=plain(one.spec.axes[0]), ylabel=plain(one.spec.axes[1]))
        panel.set(title=plain(f"{title}: {one.title}{where}", 34), aspect=1 / squeeze)
        panel.locator_params(nbins=4)

    return [
        partial(draw, one, title, values, style)
        for title, each, style in styles
        for one, values in zip(shown, each, strict=True)
    ]


def _scale(fit: Fit, name: str, column: str, panel: "Axes") -> None:
    """Draw a learnt standard deviation in each training row, against one of its inputs."""
    table, part = fit.require_table("this"), fit.model.layout.random[process_places(fit)[name]].part
    sd, values = fit.forecaster.random_sd(table, name, part).to_numpy(), table.values(column)
    if not isinstance(values, pd.Series):  # images have no axis
        values = pd.Series(np.arange(len(sd)))
    if isinstance(values.dtype, pd.CategoricalDtype):
        canvas.scatter(panel, values.cat.codes.where(values.notna()), sd)
        canvas.level_ticks(panel, list(values.cat.categories))
    else:
        canvas.scatter(panel, canvas.positions(values), sd)
    canvas.name_axis(panel.xaxis, column, values)
    panel.set(ylabel="Standard deviation", title=plain(f"Scale of {name}", 34), ylim=(0, None))
