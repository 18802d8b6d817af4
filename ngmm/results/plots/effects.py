"""Effect curves with their bands, and surfaces for pairs of inputs."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ngmm.results import columns as known
from ngmm.results.effects import effect
from ngmm.results.fitted import Fitted
from ngmm.results.plots.canvas import (
    COLOUR,
    CONTRAST,
    level_ticks,
    name_axis,
    panels,
    plain,
    positions,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEVEL_COLOURS = ("#333333", "#e69f00", "#009e73", "#7b4fb3", "#56b4e9", "#cc79a7")
_MOST_PANELS, _MOST_CURVES, _MOST_LEVELS = 12, len(_LEVEL_COLOURS), 25
_CURVE_ROWS, _SURFACE_ROWS, _SURFACE_POINTS = 1000, 200, 30


def plot_effects(
    fit: Fitted, columns: Any, level: float, linear: Callable[[], Fitted] | None
) -> "Figure":
    """`linear` fits the linear counterpart, if its lines are wanted."""
    fit._rows("plot_effects()")
    wanted = _wanted(fit, columns)
    shown = wanted[:_MOST_PANELS] if columns is None else wanted
    other = _counterpart(fit, linear) if linear and any(len(n) == 1 for n in shown) else None
    # Everything is computed first, so that a failure leaves no empty figure open.
    frames = [_effect(fit, names, level) for names in shown]
    figure, axes = panels(len(shown))
    for panel, names, frame in zip(axes, shown, frames, strict=True):
        panel.set_ylabel(_scale(fit))
        if len(names) == 1:
            _curve(panel, fit, names[0], frame, COLOUR, "neural")
            if other is not None:
                line = effect(other, names, frame.iloc[:, 0], level, _CURVE_ROWS)
                _contrast(panel, other, names[0], line)
        else:
            (_surface if _is_surface(fit, names) else _curves)(panel, fit, names, frame)
    # On one scale, an input that hardly matters looks flat.
    curves = [
        panel for panel, names in zip(axes, shown, strict=True) if not _is_surface(fit, names)
    ]
    ends = [end for panel in curves for end in panel.get_ylim()]
    for panel in curves:
        panel.set_ylim(min(ends), max(ends))
    if other is not None:
        axes[[len(names) for names in shown].index(1)].legend(frameon=False, fontsize="small")
    bands = f", with {100 * level:g}% bands" if frames[0]["se"].notna().any() else ""
    part = f" (the first {len(shown)} of {len(wanted)})" if len(shown) < len(wanted) else ""
    figure.suptitle(plain(f"Effects on {fit._encoder.response}{bands}{part}", 64))
    return figure


def _wanted(fit: Fitted, columns: Any) -> list[tuple[str, ...]]:
    """Each panel's one or two columns. Of a pair, a continuous one goes along the bottom."""
    if columns is None:
        usable = known.fixed_columns(fit)
        pairs = [s.columns for s in fit._model.layout.networks if len(s.columns) == 2]
        columns = [*usable, *(pair for pair in pairs if set(pair) <= set(usable))]
    items = columns if isinstance(columns, list) else [columns]
    wanted = [tuple(item) if isinstance(item, tuple | list) else (item,) for item in items]
    if not wanted:
        raise ValueError("There is no effect to draw: that needs a column in the fixed part.")
    for names in wanted:
        known.check_columns(fit, names)
        if len(names) not in (1, 2):
            raise ValueError(f"A panel shows one column or a pair, not {names!r}. Use a list.")
    return [tuple(sorted(names, key=lambda name: _is_discrete(fit, name))) for names in wanted]


def _counterpart(fit: Fitted, linear: Callable[[], Fitted]) -> Fitted | None:
    """The linear model, where the fixed part has a network and one can be fitted."""
    try:
        return linear() if fit._model.layout.networks else None
    except ValueError:  # As with images, or a factor that has a level for each row.
        return None


def _is_discrete(fit: Fitted, name: str) -> bool:
    table = fit._rows("plot_effects()")
    return known.is_categorical(fit, name) or len(known.distinct(table, name)) <= _MOST_CURVES


def _is_surface(fit: Fitted, names: tuple[str, ...]) -> bool:
    return len(names) == 2 and not _is_discrete(fit, names[1])


def _effect(fit: Fitted, names: tuple[str, ...], level: float) -> pd.DataFrame:
    """The moved columns come first. Of a factor with many levels, only the commonest are drawn."""
    table, at = fit._rows("plot_effects()"), {}
    surface = _is_surface(fit, names)
    for name, most in zip(names, (_MOST_LEVELS, _MOST_CURVES), strict=False):
        at[name] = known.default_grid(fit, table, name, _SURFACE_POINTS if surface else 60)
        if known.is_categorical(fit, name):
            common = known.observed(table, name).value_counts().index[:most]
            at[name] = at[name][at[name].isin(common.tolist())]
    return effect(fit, list(names), at, level, _SURFACE_ROWS if surface else _CURVE_ROWS)


def _scale(fit: Fitted) -> str:
    link, mean = fit.family.link.name, f"mean of {fit._encoder.response}"
    return plain({"identity": mean, "logit": "log odds"}.get(link, f"{link} of the {mean}"), 36)


def _name(fit: Fitted, name: str, drawn: int) -> str:
    levels = len(known.distinct(fit._rows("plot_effects()"), name))
    return f"{name} (commonest {drawn} of {levels:,})" if drawn < levels else name


def _curve(
    panel: "Axes",
    fit: Fitted,
    name: str,
    frame: pd.DataFrame,
    colour: str,
    label: str = "",
    shift: float = 0.0,
) -> None:
    values, estimate = frame.iloc[:, 0], frame["estimate"]
    if known.is_categorical(fit, name) or len(frame) <= 2:
        places = np.arange(len(frame)) + shift
        panel.vlines(places, frame["lower"], frame["upper"], colour)
        panel.plot(places, estimate, "o", color=colour, markersize=5, label=label)
        level_ticks(panel, values.tolist())
        panel.set_xlabel(plain(_name(fit, name, len(frame))))
        return
    x = positions(values)
    panel.fill_between(x, frame["lower"], frame["upper"], color=colour, alpha=0.16, linewidth=0)
    panel.plot(x, estimate, "o-" if len(frame) <= 10 else "-", color=colour, label=label)
    name_axis(panel.xaxis, name, values)


def _contrast(panel: "Axes", other: Fitted, name: str, frame: pd.DataFrame) -> None:
    label = "GLMM" if other.n_groups else "GLM"
    if known.is_categorical(other, name) or len(frame) <= 2:
        places = np.arange(len(frame)) + 0.12
        panel.plot(places, frame["estimate"], "x", color=CONTRAST, label=label)
    else:
        x = positions(frame.iloc[:, 0])
        panel.plot(x, frame["estimate"], "--", color=CONTRAST, label=label)


def _curves(panel: "Axes", fit: Fitted, names: tuple[str, ...], frame: pd.DataFrame) -> None:
    parts = list(frame.groupby(frame.iloc[:, 1], sort=False))
    for place, ((_, part), colour) in enumerate(zip(parts, _LEVEL_COLOURS, strict=False)):
        _curve(panel, fit, names[0], part, colour, shift=0.1 * (place - (len(parts) - 1) / 2))
    # Given outright, as a legend skips any label that starts with an underscore.
    panel.legend(
        list(panel.lines),
        [plain(level, 18, 1) for level, _ in parts],
        title=plain(_name(fit, names[1], len(parts)), 20),
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        fontsize="small",
    )


def _surface(panel: "Axes", fit: Fitted, names: tuple[str, ...], frame: pd.DataFrame) -> None:
    x, y = (positions(frame.iloc[:, j].drop_duplicates()) for j in range(2))
    heights = frame["estimate"].to_numpy().reshape(len(x), len(y)).T
    filled = panel.contourf(x, y, heights, levels=14, cmap="viridis")
    assert panel.figure is not None
    panel.figure.colorbar(filled, ax=panel, label=_scale(fit))
    # The rows show where the surface is learnt, and where it is only extrapolated.
    table = fit._rows("plot_effects()")
    rows = np.random.default_rng(0).permutation(len(table))[:1000]
    points = (positions(table.take(rows).values(name)) for name in names)
    panel.plot(*points, ".", color="white", alpha=0.4, markersize=1.5)
    panel.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    for axis, name in zip((panel.xaxis, panel.yaxis), names, strict=True):
        name_axis(axis, name, known.observed(table, name))
